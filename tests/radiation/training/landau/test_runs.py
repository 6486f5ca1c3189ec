import json

import numpy as np
import pandas as pd
import pytest
import torch

from closure.cli.train import main
from closure.errors import InputError
from closure.models.loading import load_closure
from closure.radiation.closures.landau import LandauClosure
from closure.radiation.training.landau.data import WaveData
from closure.radiation.training.landau.fit import WaveFit, histories, mean_misfit
from closure.radiation.training.landau.growth import fault
from closure.radiation.training.landau.runs import LandauRun


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("closure.radiation.training.landau.runs.GUARD_MEDIA", 2)
    monkeypatch.setattr("closure.radiation.training.landau.fit.VALIDATION_MEDIA", 0)
    monkeypatch.setattr(LandauRun, "_test", lambda *_: {})
    monkeypatch.setattr(LandauRun, "_table", lambda *_: "")


def first_wave(closure, data):
    waves = data.read(data.runs[0]).at(torch.tensor([0]))
    return histories(closure.coefficients(waves.ratio), waves), waves.values


def test_a_high_order_reproduces_the_stored_waves(exact_store):
    data = WaveData(exact_store, 9)
    assert len(data.read(data.runs[0]).ratio) == 3
    torch.testing.assert_close(*first_wave(LandauClosure(9), data), atol=1e-5, rtol=0)


def test_a_record_that_begins_late_starts_from_its_recovered_moments(write_store):
    def lose_the_start(_, run):
        run["moment_gradient_error"][:2] = np.inf
        run["moments"][:2] = np.nan

    data = WaveData(write_store(1, edit=lose_the_start), 9)
    assert data.read(data.runs[0]).start[0, 1].abs() > 0.1
    torch.testing.assert_close(*first_wave(LandauClosure(9), data), atol=1e-4, rtol=0)


def test_the_sensors_alone_teach_a_closure_across_stores(write_store, tmp_path):
    def keep_the_readings_alone(number, run):
        for name in ("moments", "moment_gradients", "moment_gradient_error"):
            run[name].fill(np.nan)
        run["noise_level"][:2] = 1e-4
        noise = np.random.default_rng(number).normal(0, 1e-4, run["observed_moments"].shape)
        run["observed_moments"] += noise

    stores = [
        write_store(4, name="a", edit=keep_the_readings_alone),
        write_store(3, name="b", edit=keep_the_readings_alone, frames=71, cells=16),
    ]
    LandauRun(source="observed", steps=150).run(data=stores, out=tmp_path / "run")
    metrics = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert metrics["training_runs"] + metrics["validation_runs"] == 7
    assert metrics["validation_error"] < 0.1


def test_a_frame_with_a_large_estimated_error_counts_for_little(write_store, exact_store):
    def spoil(_, run):
        run["moments"][5] *= 1.5
        run["moment_gradient_error"][5] = 0.5

    def loss(store):
        stage = WaveFit(
            load_closure("pretrained-landau-7"), WaveData(store, 7, max_error=1), 1, 1, 0
        )
        return stage.loss(stage.load(np.random.default_rng(0)), 0)

    assert loss(exact_store) < loss(write_store(edit=spoil)) < 0.5


def test_a_sweep_trains_each_order_and_logs_it(exact_store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logger = "logger={_target_: lightning.pytorch.loggers.CSVLogger, save_dir: mine}"
    main(["-m", "model=landau", "model.order=1,4", f"data={exact_store}", "model.steps=3", logger])
    folders = sorted(tmp_path.glob("multirun/*/*/landau"))
    assert [load_closure(folder).order for folder in folders] == [1, 4]
    logged = pd.read_csv(tmp_path / "mine/lightning_logs/version_0/metrics.csv")
    curves = pd.read_csv(folders[0] / "curves.csv")
    np.testing.assert_allclose(logged["Fitting/loss"], curves["loss"], rtol=1e-5)


def test_tensorboard_gets_the_curves(exact_store, tmp_path):
    pytest.importorskip("tensorboardX")
    LandauRun(steps=2).run(data=exact_store, out=tmp_path, logger="tensorboard", overwrite=True)
    events = b"".join(file.read_bytes() for file in tmp_path.glob("logs/events.*"))
    assert events.count(b"Fitting/loss") == 2


def test_with_no_stable_candidate_the_command_fails_and_says_so(exact_store, tmp_path, capsys):
    keys = f"model=landau data={exact_store} out={tmp_path} model.steps=3 model.learning_rate=1"
    for _ in ("the run", "its resumption"):
        with pytest.raises(SystemExit, match=r"^[12]$"):
            main(keys.split())
        assert "no candidate is stable" in " ".join(capsys.readouterr().err.split())
        assert not {"closure.ckpt", "metrics.json"} & {file.name for file in tmp_path.iterdir()}


def test_a_stable_closure_that_learned_nothing_is_no_success(
    exact_store, tmp_path, monkeypatch, capsys
):
    # More damping of m_N is stable, and here it counts as worse.
    monkeypatch.setattr(WaveFit, "validation_error", lambda self: self.model.output.bias[-1].item())
    monkeypatch.setattr(WaveFit, "loss", lambda self, *_: -self.model.output.bias[-1])
    with pytest.raises(InputError, match="not saved, since the fit diverged"):
        LandauRun(steps=5, learning_rate=0.05).run(data=exact_store, out=tmp_path / "a")
    assert not (tmp_path / "a" / "closure.ckpt").exists()
    assert LandauRun(steps=5).run(data=exact_store, out=tmp_path / "b").output.bias[-1] > 1
    assert "no better than the untrained" in capsys.readouterr().out


@pytest.mark.parametrize(("order", "steps"), [(2, 10), (5, 20)])
def test_a_short_fit_at_the_default_rate_beats_the_untrained(exact_store, tmp_path, order, steps):
    trained = LandauRun(order=order, steps=steps).run(data=exact_store, out=tmp_path)
    data = WaveData(exact_store, order)
    waves = data.waves(data.runs)
    after, before = (
        mean_misfit(closure.coefficients(waves.ratio), waves)
        for closure in (trained, LandauClosure(order))
    )
    assert after < 0.8 * before


def test_growth_in_layers_is_found_where_no_uniform_medium_shows_it(monkeypatch):
    closure = LandauClosure(3)
    torch.nn.init.constant_(closure.output.bias, -0.3)
    monkeypatch.setattr("closure.radiation.training.landau.growth.RATIOS", torch.tensor([1e3]))
    assert "layered medium" in fault(closure, 4)


def layer(number, run):
    run["sigma_s"][:5] *= 1 + (number < 2)


def stream(_, run):
    run["observed_moments"][0] = run["observed_moments"][3]


@pytest.mark.parametrize(
    ("store", "source", "message"),
    [
        ({"periodic": False}, "recovered", "have walls.* model=interlaced"),
        ({"config": {"problem": {"source": "s.csv"}}}, "recovered", "a source"),
        ({"edit": layer}, "recovered", "σ that varies"),
        ({"edit": stream}, "observed", "start anisotropic"),
        ({"edit": lambda _, run: run["moment_gradient_error"].fill(9)}, "recovered", "max_error"),
        ({"edit": lambda _, run: run["noise_level"].fill(9)}, "observed", "above the noise"),
    ],
)
def test_data_that_cannot_serve_are_refused(write_store, tmp_path, store, source, message):
    with pytest.raises(InputError, match=message):
        LandauRun(source=source).run(data=write_store(2, **store), out=tmp_path / "run")


def test_layered_runs_among_others_are_left_out_aloud(write_store, capsys):
    data = WaveData(write_store(5, edit=layer))
    assert sorted(run.index for run in [*data.training, *data.validation]) == [2, 3, 4]
    assert "Left out: 2 runs" in capsys.readouterr().out


def test_the_network_is_held_level_where_the_waves_say_nothing(exact_store, monkeypatch):
    monkeypatch.setattr(
        "closure.radiation.training.landau.fit.mean_misfit", lambda *_: torch.tensor(1.0)
    )
    torch.manual_seed(0)
    stage = WaveFit(LandauClosure(3), WaveData(exact_store), 1, 1, 0)
    batch = stage.load(np.random.default_rng(0))
    monkeypatch.setattr("closure.radiation.training.landau.fit.PENALTY", 0.0)
    assert stage.loss(batch, 0) == 1
    torch.nn.init.normal_(stage.model.output.weight)
    assert stage.loss(batch, 0) > 1.001
