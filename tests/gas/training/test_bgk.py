import json

import numpy as np
import pytest
import torch
from rich.console import Console

from closure.cli.train import main
from closure.errors import InputError
from closure.gas.cases.bgk import compare, comparison_table
from closure.gas.closures.bgk import GasClosure, RegularisedGrad
from closure.gas.problems.bgk import RelaxingGas
from closure.gas.training.bgk.data import GasData
from closure.gas.training.bgk.fit import GasFit
from closure.gas.training.bgk.runs import GasClosureRun
from closure.generation.driver import generate
from closure.models.loading import CLOSURE_FILE, load_closure, save_closure
from closure.observations.sensors import Sensors
from closure.training.trainer import train


def make_store(problem, folder, samples):
    out = folder / "gas.zarr"
    generate(problem, out, samples=samples, compile=False, console=Console(quiet=True))
    return out


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    problem = RelaxingGas(
        order=3, modes=1, end_time=0.1, cells=24, sensors=Sensors(24, 21), stored_frames=6
    )
    return make_store(problem, tmp_path_factory.mktemp("gas"), 3)


def test_a_short_fit_lowers_the_loss_and_loads_back(store, tmp_path):
    data = GasData(store, None, 0.1, seed=0)
    assert (data.order, len(data.training), len(data.validation)) == (3, 2, 1)
    assert not any(run.usable[0] for run in data.runs)
    torch.manual_seed(0)
    model = GasClosure(3, width=8, depth=1)
    stage = GasFit(model, data, steps=40, learning_rate=2e-2, seed=0)
    batch = stage.load(np.random.default_rng(1))
    before = stage.loss(batch, 0).item()
    train(stage, tmp_path / "fit.ckpt")
    assert stage.loss(batch, 0).item() < 0.7 * before
    save_closure(model, tmp_path / CLOSURE_FILE)
    assert torch.equal(load_closure(tmp_path)(batch[0][0]), model(batch[0][0]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"order": 5}, "problem.order=5"), ({"max_error": 1e-30}, "Nothing usable")],
)
def test_data_that_cannot_serve_are_refused_before_any_work(store, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        GasClosureRun(**options).run(data=store, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_missing_store_is_refused_with_the_command_that_makes_it(tmp_path):
    with pytest.raises(InputError, match=r"generate\.py problem=bgk"):
        GasClosureRun().run(data=tmp_path / "none.zarr", out=tmp_path / "run")


def test_the_closing_test_ends_where_the_flows_steepen_into_shocks(tmp_path):
    problem = RelaxingGas(tau=0.003, order=3, amplitude=0.5)
    metrics = compare(RegularisedGrad(), problem, 1, tmp_path / "figure.png")
    assert 0.2 <= metrics["smooth_until"] < 1
    assert metrics["learned_error_t0.2"] == metrics["regularised_grad_error_t0.2"] < 1e-3
    assert (metrics["learned_error_t1"], metrics["learned_blow_ups"]) == (None, 0)
    assert "as shocks form" in comparison_table(metrics).caption


@pytest.mark.slow
def test_a_dense_gas_is_trained_and_tested(tmp_path):
    problem = RelaxingGas(tau=0.003, order=3, end_time=0.1, cells=60, stored_frames=6)
    run = GasClosureRun(steps=10, width=8, depth=1, test_runs=4)
    run.run(data=make_store(problem, tmp_path, 2), out=tmp_path / "run")
    metrics = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert metrics["learned_error_t0.5"] < 1e-3
    assert metrics["learned_blow_ups"] == 0


@pytest.mark.slow
def test_the_trained_closure_beats_grads_on_unseen_runs(tmp_path):
    store, out = make_store(RelaxingGas(cells=60), tmp_path, 20), tmp_path / "run"
    main(["model=bgk", f"data={store}", f"out={out}", "model.steps=500", "model.test_runs=8"])
    metrics = json.loads((out / "metrics.json").read_text())
    assert metrics["learned_blow_ups"] == 0
    for time in ("0.2", "0.5", "1"):
        best = min(metrics[f"{name}_error_t{time}"] for name in ("grad", "regularised_grad"))
        assert metrics[f"learned_error_t{time}"] < best / 1.5
    assert isinstance(load_closure(out), GasClosure)
