"""Training on flows that R13 itself made, so that the right closure is known."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr

from closure import Axis, Gas, GasRun, InputError, load_closure, solve_gas
from closure.gas.closures.learned import LearnedGasClosure
from closure.gas.gas import REDUCED_ARGON
from closure.gas.kinetic.flows import hot_spot
from closure.gas.training.data import FlowData
from closure.gas.training.fit import FlowFit
from closure.gas.training.forecast import forecast
from closure.training.trainer import train

AXIS, TIMES = Axis(-8, 8, 48, periodic=False), np.linspace(0, 0.8, 5)


@pytest.fixture(scope="module")
def flows():
    starts = np.stack([hot_spot(AXIS.points, heat, 3) for heat in (1, 2)])
    return solve_gas(load_closure("r13"), AXIS, starts, TIMES, REDUCED_ARGON).numpy()


@pytest.fixture
def opened(flows, monkeypatch):
    """The `FlowData` of a store of the flows in the units of `gas`, whose truth is NaN."""

    def opening(gas=REDUCED_ARGON, rho=1.0, temperature=1.0, path=".", attrs=(), **options):
        units, length = gas.units(rho, temperature), gas.mean_free_path(rho, temperature)
        fields, spread = flows * units[:, None], np.ones_like(flows) * 1e-3 * units[:, None]
        whole, read = ("sample", "time", "moment", "x"), ("sample", "time", "observed", "sensor")
        store = xr.Dataset(
            {
                "status": ("sample", [1, 1]),
                "moments": (whole, fields),
                "reference_moments": (whole, fields * np.nan),
                "moment_spread": (whole, spread),
                "readings": (read, fields[:, :, :3]),
                "reading_noise": (read, spread[:, :, :3]),
                "sensor_x": (("sample", "sensor"), [AXIS.points * length] * 2),
            },
            {"time": TIMES * length / units[1]},
            {"equation": "gas", "gas": vars(gas), "domain": [[-8 * length, 8 * length]]}
            | {"periodic": False, **dict(attrs)},
        )
        monkeypatch.setattr("closure.training.data.open_store", lambda _: store)
        return FlowData(path, **options)

    return opening


def read(data, run):
    return data.read(data.runs[run])


def test_the_true_closure_forecasts_the_readings_in_any_units(opened):
    for record in (read(opened(), 1), read(opened(Gas(), 1e-4, 300), 1)):
        found = forecast(load_closure("r13"), record, AXIS.cells, 1, False)[0]
        assert ((found - record.values[1:]) / record.noise[1:]).abs().max() < 1e-6


def test_the_nudging_mends_a_wrong_start(opened):
    record = read(opened(), 0)
    start = record.start * torch.tensor([1.1, 1, 1, 1, 1])[:, None]
    found = forecast(load_closure("r13"), replace(record, start=start), AXIS.cells, 1, False)[0]
    excess = (found[:, 0] / record.values[1:, 0]).mean(-1) - 1
    np.testing.assert_allclose(excess, 0.2 / np.arange(2, 6), rtol=0.05)


def test_the_recovered_moments_can_be_left_out(opened):
    assert read(opened(), 0).noise.isfinite().all()
    assert read(opened(recovered_moments=False), 0).noise[:, 3:].isinf().all()


@pytest.mark.slow
def test_the_fit_lowers_the_error_of_another_run_and_resumes(opened, tmp_path):
    def fit():
        return FlowFit(LearnedGasClosure(), opened(), passes=3, cells=AXIS.cells, compiled=False)

    whole, resumed, stopped = fit(), fit(), fit()
    with torch.no_grad():
        before = whole.validation_error()
    train(whole)
    assert whole.best_error < before / 2

    def interrupt_the_third(*_):
        if stopped.current_epoch == 2:
            raise KeyboardInterrupt

    stopped.on_train_batch_start = interrupt_the_third
    with pytest.raises(KeyboardInterrupt):
        train(stopped, tmp_path / "fit.ckpt")
    train(resumed, tmp_path / "fit.ckpt")
    assert torch.equal(resumed.model.weights, whole.model.weights)


def test_moments_that_came_from_a_closure_get_a_warning(opened, caplog):
    with caplog.at_level(logging.WARNING):
        opened(attrs={"closure": "pretrained-argon"})
    assert "the closure pretrained-argon. They are not independent" in caplog.text


def test_what_cannot_be_trained_on_is_refused(opened):
    with pytest.raises(InputError, match="holds the equation rte"):
        opened(attrs={"equation": "rte"})
    with pytest.raises(InputError, match="in the data twice"):
        opened(path=[".", "."])
    with pytest.raises(InputError, match=r"mean free paths long.*Check the units"):
        opened(attrs={"gas": vars(Gas())})
    with pytest.raises(InputError, match=r"model\.passes"):
        GasRun(passes=0)
