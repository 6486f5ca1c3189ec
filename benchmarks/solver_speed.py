"""Times the WENO5 + SSPRK3 step and the nudging step beside their rivals, in float64.

Contestants take turns, each keeps its best round, and their results are compared first.
"""

import importlib.util
import os
import sys
import tempfile
import time
from contextlib import chdir
from typing import Any

import numpy as np
import rival_steps
import torch
from rich.console import Console
from rich.table import Table
from scipy.interpolate import make_interp_spline
from torch import Tensor

from closure.assimilation.nudged_system import NudgedSystem
from closure.flows.equations.scalar import Burgers
from closure.numerics.compilation import compile_function
from closure.numerics.grid import Axis, Grid, coordinates
from closure.numerics.solver import Discretisation
from closure.numerics.stepping import System, per_run, ssprk3_step
from closure.observations.interpolants import Fourier, GaussianKernel
from closure.observations.operators import Sampler
from closure.observations.records import SensorRecord

ROUNDS, SECONDS_PER_ROUND = 4, 0.5
OURS = "ours, compiled"
MU = 5.0
Contestants = dict[str, tuple[rival_steps.Step, Any]]


def waves(grid: Grid, runs: int, t: float = 0.0) -> Tensor:
    phase = torch.linspace(0, 1, runs, dtype=torch.float64).reshape(-1, 1, *[1] * len(grid))
    return 0.5 + 0.3 * torch.sin(2 * torch.pi * (sum(coordinates(grid)) + phase - t))


def our_step(system: System, u: Tensor, dt: float, compiled: bool) -> rival_steps.Step:
    t, step = per_run(u, 0.0), per_run(u, dt)
    advance = compile_function(ssprk3_step) if compiled else ssprk3_step
    return lambda v: advance(system.tendency, v, t, step)


def race(title: str, contestants: Contestants, cells: int) -> None:
    expected = contestants[OURS][0](contestants[OURS][1]).numpy().ravel()
    for name, (step, start) in contestants.items():
        # PyClaw's scheme differs, and its joined rows have kinks.
        tolerance = 1e-2 if name.startswith("PyClaw") else 1e-9
        np.testing.assert_allclose(np.asarray(step(start)).ravel(), expected, atol=tolerance)
    best = dict.fromkeys(contestants, (np.inf, 0.0))
    for _ in range(ROUNDS):
        for name, (step, start) in contestants.items():
            # Idle thread pools spin for a while, and would take a core from the next contestant.
            time.sleep(0.5)
            steps, wall, cpu = 0, time.perf_counter(), time.process_time()
            while (elapsed := time.perf_counter() - wall) < SECONDS_PER_ROUND:
                step(start)
                steps += 1
            best[name] = min(best[name], (elapsed / steps, (time.process_time() - cpu) / elapsed))
    table = Table("", "ns per cell and step", "cores busy", "ours is faster by", title=title)
    for name, (seconds, cores) in best.items():
        ratio = seconds / best[OURS][0]
        table.add_row(name, f"{1e9 * seconds / cells:.1f}", f"{cores:.1f}", f"{ratio:.1f}")
    Console().print(table)


def weno() -> None:
    grid = (Axis(0, 1, 300),)
    u, dx = waves(grid, 512), grid[0].spacing
    dt, system = 0.5 * dx, Discretisation(Burgers(), grid)
    contestants: Contestants = {
        OURS: (our_step(system, u, dt, True), u),
        "ours, eager": (our_step(system, u, dt, False), u),
        "NumPy": (rival_steps.numpy_step(dx, dt), u.numpy()),
    }
    if importlib.util.find_spec("jax"):
        step = rival_steps.jax_step(dx, dt)
        contestants["jax.jit"] = (step, sys.modules["jax"].numpy.asarray(u.numpy()))
    if importlib.util.find_spec("clawpack"):
        # Importing PyClaw leaves a log file in the working directory.
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            contestants["PyClaw SharpClaw"] = (rival_steps.pyclaw_step(u.numpy(), dx, dt), None)
    race("WENO5 + SSPRK3, 512 runs of 300 cells", contestants, u.numel())


def nudging(grid: Grid, runs: int, stabilised: bool) -> None:
    sensors = tuple(np.arange(60) / 60 for _ in grid)
    times, read = np.linspace(-0.02, 0.02, 21), Sampler(grid, sensors)
    readings = torch.stack([read(waves(grid, runs, t)) for t in times], 1).numpy()
    record = SensorRecord(times, sensors, readings)
    if stabilised:
        system = NudgedSystem(Burgers(), grid, record, Fourier(), MU, damping=1.0)
        nu = system.nu.numpy()
    else:
        system, nu = NudgedSystem(Burgers(), grid, record, GaussianKernel(), MU), None
    v, dx = 0.9 * waves(grid, runs), grid[0].spacing
    lifts = [lift.matrix.numpy() for lift in system.lifts]
    signal = make_interp_spline(times, readings, 5, axis=1)
    contestants: Contestants = {
        OURS: (our_step(system, v, 0.3 * dx, True), v),
        "NumPy": (rival_steps.numpy_nudging_step(dx, 0.3 * dx, lifts, signal, MU, nu), v.numpy()),
    }
    shape = "×".join(str(axis.cells) for axis in grid)
    kind = "Stabilised" if stabilised else "The paper's"
    race(f"{kind} nudging step, {runs} runs of {shape} cells", contestants, v.numel())


def main(parts: list[str]) -> None:
    print(f"{os.cpu_count()} cores, torch {torch.__version__}, {torch.get_num_threads()} threads")
    if "weno" in parts:
        weno()
    for stabilised in (True, False):
        if "1d" in parts:
            nudging((Axis(0, 1, 300),), 512, stabilised)
        if "2d" in parts:
            nudging((Axis(0, 1, 180),) * 2, 4, stabilised)


if __name__ == "__main__":
    main(sys.argv[1:] or ["weno", "1d", "2d"])
