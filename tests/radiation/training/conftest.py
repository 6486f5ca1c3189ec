import numpy as np
import pytest

from closure.numerics.grid import Axis
from closure.radiation.kinetic.ensemble import Ensemble
from closure.radiation.kinetic.exact import ExactSolution
from closure.store.layout import Failure, Layout
from closure.store.writer import StoreWriter

FIELD = ("time", "moment", "x")


def _write_store(
    path, runs=6, *, edit=None, failed=(), periodic=True, truth=False, frames=11, cells=24, **attrs
):
    """Exact moments for N = 3. `edit(number, variables)` may change each run, and add to it."""
    axis, times = Axis(0, 1, cells, periodic), np.linspace(0, 0.5, frames)
    optional = {"run_time": ("time",), "asymmetry": ()}
    variables = {
        "observed_moments": ("time", "observed", "x"),
        "noise_level": ("moment",),
        "sensor_readings": ("moment", "x"),
        "moments": FIELD,
        "moment_gradients": FIELD,
        "moment_gradient_error": FIELD[:2],
        "sigma_s": ("x",),
        "sigma_a": ("x",),
    }
    if truth:
        variables |= {"reference_moments": FIELD, "reference_moment_gradients": FIELD}
    contents = {}
    for number in set(range(runs)) - set(failed):
        draw = Ensemble(modes=3, sigma_s=(0.5, 2)).draw(np.random.default_rng(number))
        exact = ExactSolution(draw.initial, draw.sigma_s, draw.sigma_a, times, 4)
        run = contents[number] = {
            "moment_gradient_error": np.zeros((frames, 5)),
            "sigma_s": np.full(axis.cells, draw.sigma_s),
            "sigma_a": np.full(axis.cells, draw.sigma_a),
        }
        for prefix in ("", "reference_"):
            run[f"{prefix}moments"] = exact.moments(axis.points)
            run[f"{prefix}moment_gradients"] = exact.gradients(axis.points)
        run |= {"observed_moments": run["moments"][:, :2].copy(), "noise_level": np.zeros(5)}
        run["sensor_readings"] = np.full((5, cells), float(frames))
        if edit:
            edit(number, run)
        variables |= {name: optional[name] for name in optional if name in run}
    clock = 1 / attrs.get("light_speed", 1)
    layout = Layout(
        {"time": times * clock, "moment": np.arange(5), "observed": np.arange(2), "x": axis.points},
        variables,
        {"equation": "rte", "domain": [[0, 1]], "periodic": periodic, **attrs},
    )
    writer = StoreWriter(path)
    writer.reserve(layout, runs, layout.attributes)
    writer.add(contents | dict.fromkeys(failed, Failure("diverged")))
    return path


@pytest.fixture
def write_store(tmp_path):
    return lambda *args, name="own", **options: _write_store(
        tmp_path / f"{name}.zarr", *args, **options
    )


@pytest.fixture(scope="session")
def exact_store(tmp_path_factory):
    return _write_store(tmp_path_factory.mktemp("exact") / "runs.zarr")


@pytest.fixture
def small_sizes(monkeypatch):
    """Shrinks the pools and the closing test, which have no config keys."""
    monkeypatch.setattr("closure.radiation.training.pointwise.POOL_POINTS", 2048)
    monkeypatch.setattr("closure.radiation.training.pointwise.BATCH_POINTS", 128)
    monkeypatch.setattr("closure.radiation.cases.unseen.ERROR_CELLS", 48)
    monkeypatch.setattr("closure.radiation.cases.unseen.STABLE_CELLS", 8)
