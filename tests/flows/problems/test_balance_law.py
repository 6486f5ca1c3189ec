import json
import re
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from rich.console import Console

import closure
from closure.assimilation import force_recovery
from closure.assimilation.force_recovery import Scheme
from closure.cli.generate import main
from closure.flows.equations.euler import Euler
from closure.flows.equations.scalar import Scalar
from closure.flows.problems.anisotropic2d import ManufacturedFlow
from closure.flows.problems.balance_law import BalanceLawProblem
from closure.flows.problems.euler2d import PlanarFlow
from closure.generation.problem import Settings
from closure.numerics.norms import relative_l1
from closure.observations.interpolants import Automatic
from closure.observations.sensors import Sensors

QUIET = Console(quiet=True)


def run(tmp_path, name, arguments):
    main([*arguments.split(), f"out={tmp_path / name}.zarr"])
    metrics = json.loads((tmp_path / f"{name}_report" / "metrics.json").read_text())
    return xr.open_zarr(tmp_path / f"{name}.zarr").isel(sample=0), metrics


def small_gas(**changes):
    fields = {
        "equation": Euler(),
        "truth": Euler(1, 1.0),
        "domain": (0.0, 2.0),
        "cells": 60,
        "end_time": 0.2,
        "sensors": Sensors(30, 21),
        "stored_frames": 3,
    }
    return BalanceLawProblem(**fields | changes)


def test_the_page_on_own_equations_recovers_the_bed(tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs" / "own-equations.md").read_text()
    law, config, command, reading = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("shallow_water.py").write_text(law)
    Path("configs/problem").mkdir(parents=True)
    Path("configs/problem/shallow_water.yaml").write_text(config)
    main(shlex.split(command)[1:])
    names = {}
    exec(reading, names)
    bed = names["bed"]
    np.testing.assert_allclose(bed, 0.05 * np.sin(2 * np.pi * bed["x"]), atol=5e-5)


def test_the_true_force_is_the_pressure_gradient_and_spares_the_mass():
    (result,) = small_gas().run([0], Settings())
    x = np.arange(60) / 30
    gradient = 1.4 * (1 + 0.2 * np.sin(np.pi * x)) ** 0.4 * 0.2 * np.pi * np.cos(np.pi * x)
    np.testing.assert_allclose(result["reference_force"][0, 1], -gradient, atol=1e-6)
    assert not result["reference_force"][:, 0].any()
    assert relative_l1(result["force"][:, 1], result["reference_force"][:, 1]) < 1e-3


def test_uneven_sensors_with_gaps_on_a_bounded_domain():
    sensors = Sensors(30, 41, jitter=0.3, dropout=0.05)
    (result,) = small_gas(periodic=False, sensors=sensors, end_time=0.1).run([0], Settings())
    inside = (1, 1, slice(10, -10))
    assert relative_l1(result["force"][inside], result["reference_force"][inside]) < 1e-2


def test_a_2d_file_gives_the_force_and_the_edge_pressure(tmp_path):
    t, x, y = np.linspace(0, 0.1, 11), np.linspace(0, 1, 12), np.linspace(0, 2, 14)
    tt, xx, yy = np.meshgrid(t, x, y, indexing="ij")
    edge = np.where((xx % 1 == 0) | (yy % 2 == 0), 1.0, np.nan)
    # A uniform gas pushed by the pressure 9 − 2x + 3y.
    pressure = (9 - 2 * xx + 3 * yy) * edge
    fields = {"rho": 1 + 0 * tt, "rho_u": 2 * tt, "rho_v": -3 * tt}
    fields |= {"p11": pressure, "p12": 0 * edge, "p22": pressure}
    data = xr.Dataset(
        {k: (("t", "x", "y"), v) for k, v in fields.items()}, {"t": t, "x": x, "y": y}
    )
    problem = PlanarFlow(
        equation=Euler(2), domain=((0, 1), (0, 2)), periodic=False, cells=(24, 28), stored_frames=3
    )
    store = closure.generate(problem, tmp_path / "a.zarr", observations=data, console=QUIET)
    end = store.isel(sample=0, time=-1)
    assert float(end["time"]) == pytest.approx(0.1)
    assert "reference_force" not in store
    np.testing.assert_allclose(end["force"].T, np.broadcast_to([0, 2, -3], (28, 24, 3)), atol=1e-8)
    np.testing.assert_allclose(end["boundary_pressure_x"][1, 0], 7 + 3 * end["y"], atol=1e-9)
    np.testing.assert_allclose(end["boundary_pressure_y"][1, 2], 15 - 2 * end["x"], atol=1e-9)


def test_short_resolved_waves_are_not_taken_for_a_front():
    times, x = np.linspace(0, 1, 9), np.arange(24) / 24
    values = np.sin(2 * np.pi * 7 * (x - 0.1 * times[:, None]))[None, :, None]
    record, grid = closure.SensorRecord(times, (x,), values), (closure.Axis(0, 1, 96),)
    *_, first = next(force_recovery.attempts(record, record, grid, Automatic(), published=False))
    assert first == closure.Fourier()


def test_the_default_ends_with_the_papers_scheme_when_its_own_diverge(monkeypatch):
    def ruined(record, grid):
        return closure.SensorRecord(record.times, record.positions, record.values * np.inf)

    monkeypatch.setattr(force_recovery, "is_band_limited", lambda record, grid: False)
    monkeypatch.setattr(force_recovery, "has_front", lambda record: True)
    monkeypatch.setattr(force_recovery, "soften_fronts", ruined)
    (default,) = small_gas().run([0], Settings())
    (paper,) = small_gas().run([0], Settings(closure.Method("paper", start="warm")))
    assert default["scheme"] == Scheme.PAPER
    np.testing.assert_array_equal(default["force"], paper["force"])


@dataclass(frozen=True)
class Careless(Euler):
    def wave_speed(self, u, axis):
        return (u[:, 1] / u[:, 0]).abs()


class Empty(Scalar):
    def initial_state(self, x):
        return torch.full_like(x[0], torch.nan)[None]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cfl": 1.5}, "unstable"),
        ({"mu": -1.0}, "mu"),
        ({"mu": 1e9}, "steps"),
        ({"fit": ("viscosity",)}, "It has: dimensions, kappa"),
        ({"hidden": ("rho", "rho_u")}, "but not all"),
        ({"sensors": Sensors(5)}, "sensors.count"),
        ({"cells": (20, 20)}, "dimension"),
        ({"cold_start": (1.0, np.inf)}, "finite value"),
        ({"truth": None}, "observations=FILE"),
        ({"truth": Scalar()}, "shape"),
        ({"equation": Careless()}, "Careless.wave_speed"),
        ({"equation": Scalar(), "truth": Empty()}, "not finite"),
    ],
)
def test_an_impossible_problem_is_refused_before_any_work(changes, message):
    with pytest.raises(closure.InputError, match=re.escape(message)):
        small_gas(**changes).layout(Settings())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "published"),
    [
        ("scalar", {"u": 3.37e-2}),
        ("euler1d", {"rho_u": 3.56e-2}),
        ("euler2d", {"rho_u": 1.80e-2, "rho_v": 1.79e-2}),
    ],
)
def test_the_paper_is_reproduced_and_beaten(tmp_path, problem, published):
    store, paper = run(tmp_path, "paper", f"problem={problem} method=paper")
    _, default = run(tmp_path, "default", f"problem={problem}")
    for name, error in published.items():
        assert paper[f"{name}_force_error"] == pytest.approx(error, rel=0.15)
        assert default[f"{name}_force_error"] <= 2e-3
    early = store.sel(time=slice(0, 0.4))
    error = abs(early["state"] - early["reference_state"])
    history = error.mean([dim for dim in error.dims if dim != "time"])
    rate = -np.polyfit(early["time"], np.log(history), 1)[0]
    assert rate == pytest.approx(store.attrs["mu"], rel=0.1)


@pytest.mark.slow
def test_splines_survive_the_cold_start_on_pressureless_euler(tmp_path):
    _, metrics = run(tmp_path, "a", "problem=euler1d method=paper method/interpolant=spline")
    assert metrics["rho_u_force_error"] <= 2e-3


@pytest.mark.slow
def test_with_noise_the_default_beats_every_bandwidth(tmp_path):
    noisy = "problem=scalar problem.sensors.noise=1e-4"
    _, default = run(tmp_path, "default", noisy)
    for width in (1, 2, 3):
        _, paper = run(
            tmp_path, f"h{width}", f"{noisy} method=paper method.interpolant.bandwidth={width}"
        )
        for key in ("u_force_error", "u_force_median_error"):
            assert default[key] < paper[key]


@pytest.mark.slow
def test_the_default_recovers_the_pressure_across_shocks(tmp_path):
    store, metrics = run(tmp_path, "a", "problem=shock")
    assert store["scheme"] == Scheme.SOFTENED_FRONTS
    assert metrics["rho_analysis_error"] < 2e-2
    shocked = store.sel(time=slice(0.7, 1.4))
    force = shocked["force"].sel(component="rho_u")
    found = -(force - force.mean("x")).cumulative_integrate("x")
    true = shocked["reference_state"].sel(component="rho") ** 1.4
    assert relative_l1((found + (true - found).mean("x")).values, true.values) < 0.1


@pytest.mark.parametrize("kind", [PlanarFlow, ManufacturedFlow])
def test_the_wall_pressure_is_as_noisy_as_the_state(kind):
    keys = {"domain": ((-1, 1), (-1, 1)), "cells": 16, "end_time": 0.05, "stored_frames": 5}
    exact, noisy = (
        kind(equation=Euler(2), truth=Euler(2, 0.5), sensors=Sensors(16, 9, noise), **keys).run(
            [0], Settings()
        )[0]
        for noise in (0.0, 1e-3)
    )
    for name in ("boundary_pressure_x", "boundary_pressure_y"):
        assert np.std(noisy[name] - exact[name]) == pytest.approx(1e-3, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "problem=scalar",
        "problem=euler1d problem.sensors.noise=1e-3 problem.sensors.jitter=0.3",
        "problem=euler2d problem.cells=48 problem.sensors.count=24 problem.sensors.noise=1e-5",
    ],
)
def test_force_error_is_within_a_factor_of_three_in_most_frames(tmp_path, arguments):
    store, _ = run(tmp_path, "a", f"{arguments} compile=false")
    force, truth = (store[name].values[:, -1] for name in ("force", "reference_force"))
    ratio = store["force_error"].values[:, -1] / relative_l1(force, truth, (1, 2)[: force.ndim - 1])
    assert np.mean((ratio > 1 / 3) & (ratio < 3)) >= 0.9
    assert store["notes"].values.item() == ""


def test_the_kink_that_a_wall_sends_in_is_no_fault_of_a_sensor():
    keys = {"domain": (0.0, 4.0), "periodic": False, "cells": 80, "sensors": Sensors(20, 21)}
    (result,) = small_gas(**keys).run([0], Settings())
    assert "corrected" not in result["notes"]
