import json
from pathlib import Path

import numpy as np
import pytest
import torch

from closure.errors import InputError
from closure.evaluation.benchmark.options import Options
from closure.evaluation.scoring import Score
from closure.models.loading import load_closure, read_checkpoint, save_closure
from closure.numerics.grid import Axis
from closure.radiation.cases.table import CASES
from closure.radiation.cases.unseen import ensemble_case, evaluate, unseen_runs
from closure.radiation.closures.gradient import GradientClosure
from closure.radiation.closures.interlaced import InterlacedClosure
from closure.radiation.solvers.closed_system import solve_closed
from closure.radiation.training.runs import CLOSURES


class Own(GradientClosure):
    name = "own"


class Nameless(GradientClosure):
    pass


class Namesake(GradientClosure):
    name = "gradient"


class MakesFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.mkdir, (self.path,)


@pytest.fixture
def file(tmp_path):
    save_closure(GradientClosure(2, 4, 1), tmp_path / "closure.ckpt")
    return tmp_path / "closure.ckpt"


@pytest.mark.parametrize("kind", CLOSURES.values())
def test_a_saved_closure_gives_the_same_coefficients(kind, tmp_path):
    torch.manual_seed(0)
    closure, moments = kind(4, 8, 2), torch.rand(7, 5) + torch.eye(5)[0]
    torch.nn.init.normal_(closure.output.weight, std=0.2)
    save_closure(closure, tmp_path / "closure.ckpt")
    loaded = load_closure(tmp_path)
    torch.testing.assert_close(loaded(moments), closure(moments))
    assert loaded(moments.double()).numpy().dtype == np.float64


@pytest.mark.parametrize("fade", [None, (0.5, 0.5), (0.1, float("nan")), "ab"])
def test_an_impossible_fade_is_refused(file, fade):
    save_closure(InterlacedClosure(2, 4, 1), file)
    torch.save(read_checkpoint(file) | {"fade": fade}, file)
    with pytest.raises(InputError, match="its fade"):
        load_closure(file)


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_format_still_means_the_same(version):
    folder = Path(__file__).with_name(f"format_{version}")
    assert read_checkpoint(folder / "closure.ckpt")["format_version"] == version
    expected = json.loads((folder / "expected.json").read_text())
    moments = torch.tensor(expected["moments"], dtype=torch.float64)
    np.testing.assert_allclose(load_closure(folder)(moments), expected["coefficients"], atol=1e-12)


def test_loading_runs_no_code(file, tmp_path):
    torch.save(read_checkpoint(file) | {"extra": MakesFolder(tmp_path / "ran")}, file)
    with pytest.raises(InputError, match="more than tensors"):
        load_closure(file)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "format version 3, newer"),
        ({"format_version": None}, "no format version"),
        ({"model": "os.system"}, "not one of interlaced"),
        ({"arguments": {"order": 3}}, "do not fit"),
    ],
)
def test_a_foreign_checkpoint_is_named_as_such(file, change, message):
    torch.save(read_checkpoint(file) | change, file)
    with pytest.raises(InputError, match=message):
        load_closure(file)


def test_damage_is_noticed(file):
    content = file.read_bytes()
    weight = read_checkpoint(file)["weights"]["hidden.0.weight"].numpy().tobytes()
    for damaged in (b"", content[:-50], content.replace(weight, weight[::-1])):
        file.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            load_closure(file)
    with pytest.raises(InputError, match="folder of a finished run"):
        load_closure(file.parent / "absent")


@pytest.mark.parametrize("kind", [Own, Nameless, Namesake])
def test_a_closure_of_your_own_loads_as_its_class_and_never_as_its_parent(kind, tmp_path):
    save_closure(kind(2, 4, 1), tmp_path / "closure.ckpt")
    assert type(load_closure(tmp_path, kind)) is kind
    with pytest.raises(InputError, match="Pass its class"):
        load_closure(tmp_path)
    with pytest.raises(InputError, match="not 'gradient'"):
        load_closure(tmp_path, GradientClosure)


def test_weights_load_into_a_subclass_but_not_into_another_model(file):
    assert type(load_closure(file, Nameless)) is Nameless
    with pytest.raises(InputError, match="holds the model 'gradient', not 'bounded'"):
        load_closure(file, CLOSURES["bounded"])


def test_a_state_dict_carries_the_fade_and_an_old_one_leaves_it():
    original, copy = load_closure("pretrained"), InterlacedClosure().double()
    moments = torch.tensor([1, 0, 0, 0, 0.005, 0.025], dtype=torch.float64)
    copy.load_state_dict({k: v for k, v in original.state_dict().items() if k != "fade"})
    assert not torch.allclose(copy(moments), original(moments))
    copy.load_state_dict(original.state_dict())
    assert torch.equal(copy(moments), original(moments))


def test_the_pretrained_closure_is_far_better_than_p5():
    score = Score(load_closure("pretrained"), ensemble_case(unseen_runs(4), [0.5], 128))
    assert score.accuracy()["ratio_over_pn"] > 10


@pytest.mark.slow
def test_the_pretrained_closure_stays_physical_in_long_thin_runs():
    axis = Axis(0, 1, 128)
    initial = torch.zeros(6, 6, axis.cells)
    initial[:, 0] = torch.tensor(np.array([run.initial(axis.points) for run in unseen_runs(6)]))
    frames = solve_closed(load_closure("pretrained").float(), axis, initial, np.arange(11), 0.1)
    assert frames[:, :, 0].min() > 0
    assert frames[:, :, 1:].abs().max() < 0.5 * initial.max()


@pytest.mark.slow
def test_the_pretrained_closure_beats_the_best_filter_in_long_runs():
    metrics = Score(load_closure("pretrained").float(), CASES["long"](Options())).metrics()
    assert min(metrics["ratio_over_pn"], metrics["ratio_over_filtered_pn"]) > 1
    assert metrics["blow_ups"] == 0


@pytest.mark.slow
def test_the_pretrained_closure_gains_fortyfold_and_never_blows_up(tmp_path):
    results = evaluate(load_closure("pretrained").float(), 5, 192, tmp_path / "figure.png")
    assert results["gain"] >= 40
    assert results["blow_ups"] == 0
