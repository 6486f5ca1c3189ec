"""The `closure-check-device` command: the solvers on a GPU and on the CPU, compared and timed."""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from rich.console import Console
from torch import Tensor

from closure.assimilation.nudging import nudge
from closure.cli.running import bare_errors
from closure.errors import require, require_at_least
from closure.flows.equations.euler import Euler
from closure.gas.gas import REDUCED_ARGON
from closure.gas.kinetic.dsmc import solve_dsmc
from closure.gas.solvers.solve import solve_gas
from closure.models.loading import load_closure
from closure.numerics.devices import resolve_device
from closure.numerics.grid import Axis
from closure.numerics.solver import solve
from closure.observations.records import SensorRecord
from closure.outputs.console import table, track
from closure.radiation.solvers.closed_system import solve_closed

AXIS = Axis(0, 128, 128)
# Sums in another order, and other roundings of exp and log, in float64.
ROUND_OFF = 1e-8
# DSMC is compared by its means over blocks of cells, which hold less of its noise.
PARTICLES, BLOCK = 400, 16


def _waves(device: str, runs: int, *means: float) -> Tensor:
    """(run, field, cell): each field has its mean and a wave, whose phase differs by run."""
    phases = np.arange(runs * len(means)).reshape(runs, -1, 1)
    waves = np.sin(2 * np.pi * AXIS.points / AXIS.length + phases)
    return torch.tensor(np.array(means)[:, None] * (1 + 0.3 * waves), device=device)


def _weno(device: str, runs: int, end: float) -> Tensor:
    return solve(Euler(kappa=1.0), (AXIS,), _waves(device, runs, 1, 0.3), [0, end])


def _nudging(device: str, runs: int, end: float) -> Tensor:
    times = np.linspace(0, end, 6)
    values = (1 + 0.01 * times[:, None, None]) * _waves("cpu", runs, 1, 0.3).numpy()[:, None]
    record = SensorRecord(times, (AXIS.points[::4],), values[..., ::4])
    return nudge(Euler(), (AXIS,), record, [0, end], mu=0.5, device=device).force


def _radiation(name: str, device: str, runs: int, end: float) -> Tensor:
    """The derivative of a solve by its start, as training needs it."""
    start = _waves(device, runs, *0.3 ** np.arange(6)).requires_grad_()
    sigma_s = 0.1 * (AXIS.points < AXIS.length / 2)
    frames = solve_closed(load_closure(name).to(device), AXIS, start, [0, end], sigma_s)
    return torch.autograd.grad(frames[:, -1].square().sum(), start)[0]


def _gas(device: str, runs: int, end: float) -> Tensor:
    closure, start = load_closure("pretrained-argon"), _waves(device, runs, 1, 0.3, 1)
    return solve_gas(closure, AXIS, start, [0, end / 2], REDUCED_ARGON, compiled=False)


def _dsmc(device: str, runs: int, end: float) -> Tensor:
    start, times = _waves("cpu", runs, 1, 0.3, 1), [0, end]
    sampled = solve_dsmc(AXIS, start, times, REDUCED_ARGON, particles=PARTICLES, device=device)
    return sampled.readings[:, -1].unflatten(-1, (-1, BLOCK)).mean(-1)


# From the device, the number of runs and their duration, to a result; and its tolerance.
CHECKS: dict[str, tuple[Callable[[str, int, float], Tensor], float]] = {
    "WENO5": (_weno, ROUND_OFF),
    "nudging": (_nudging, ROUND_OFF),
    "pointwise closure": (partial(_radiation, "pretrained"), ROUND_OFF),
    "landau closure": (partial(_radiation, "pretrained-landau"), ROUND_OFF),
    "gas closure": (_gas, ROUND_OFF),
    # Each device draws its own random numbers, so they differ by the sampling noise.
    "DSMC": (_dsmc, 5 / (PARTICLES * BLOCK) ** 0.5),
}


def main(argv: Sequence[str] | None = None) -> None:
    """Compare the device that the command line names with the CPU; exit with 1 if they differ."""
    parser = argparse.ArgumentParser(
        prog="closure-check-device",
        description="Run each solver on a GPU and on the CPU, compare the results and time both.",
    )
    add = parser.add_argument
    add("device", nargs="?", default="cuda", help="cuda or cuda:N; default: %(default)s")
    add("--runs", type=int, default=64, help="in each batch; default: %(default)s")
    add("--steps", type=int, default=20, help="about how many each takes; default: %(default)s")
    given = parser.parse_args(argv)
    with bare_errors():
        require_at_least(1, runs=given.runs, steps=given.steps)
        device, failed = resolve_device(given.device.removeprefix("device=")), []
        title = f"{given.runs} runs of {AXIS.cells} cells, in float64 and not compiled"
        rows = [("", "difference", "allowed", "cpu, s", f"{device}, s", "speed-up")]
        for name in track(list(CHECKS), "Checking", Console(stderr=True)):
            check, tolerance = CHECKS[name]
            (ours, cpu), (theirs, gpu) = (
                _timed(partial(check, where, given.runs), given.steps / 2)
                for where in ("cpu", device)
            )
            difference = float((theirs - ours).norm() / ours.norm())
            failed += [] if difference <= tolerance else [name]
            seconds = f"{cpu:.3f}", f"{gpu:.3f}", f"{cpu / gpu:.2f}"
            rows.append((name, f"{difference:.0e}", f"{tolerance:.0e}", *seconds))
        Console().print(table(rows, title=title))
        require(not failed, f"{device} differs from the CPU in: {'; '.join(failed)}.")


def _timed(check: Callable[[float], Tensor], end: float) -> tuple[Tensor, float]:
    """The result and its seconds, after one short call has loaded the kernels."""
    check(0.1).cpu()
    start = time.perf_counter()
    # The copy waits for the GPU to finish.
    result = check(end).cpu()
    return result, time.perf_counter() - start
