"""The default recovery of a force: the sharpest scheme that one run's readings allow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from closure.assimilation.force_error import estimate_force_error
from closure.assimilation.fronts import has_front, is_band_limited, soften_fronts
from closure.assimilation.nudged_system import NudgedSystem
from closure.assimilation.nudging import nudge
from closure.assimilation.relative_error import relative_to
from closure.numerics.grid import Grid
from closure.numerics.law import BalanceLaw
from closure.observations.conditioning import completed, condition, denoised
from closure.observations.held_out import at_nearest_sensors, held_out_residuals
from closure.observations.interpolants import (
    Automatic,
    Fourier,
    GaussianKernel,
    Interpolant,
    Spline,
)
from closure.observations.records import Observations, SensorRecord


class Scheme(IntEnum):
    """How a run was recovered, as its store records it."""

    PAPER = 0
    STABILISED = 1
    SOFTENED_FRONTS = 2


@dataclass(frozen=True)
class Attempt:
    """The readings and the interpolant that a scheme nudges with."""

    scheme: Scheme
    record: SensorRecord
    interpolant: Interpolant


@dataclass(frozen=True)
class RecoveredForce:
    """One run's variables, named as in a store, and what its reader should know."""

    variables: dict[str, np.ndarray]
    notes: list[str]


def recover_force(
    law: BalanceLaw,
    grid: Grid,
    observations: Observations,
    times: np.ndarray,
    *,
    interpolant: Interpolant,
    published: bool,
    start: Callable[[SensorRecord], Tensor | None],
    **options: Any,
) -> RecoveredForce | None:
    """Nudge by the first scheme that holds, and judge the result. None if every scheme diverges.

    Args:
        published: take the readings raw, and the paper's system where it is stable.
        start: gives `nudge` its initial state, from a scheme's readings.
        options: for `nudge`.
    """
    noisy = completed(observations, law.components, grid, measure_noise=True)
    smooth = denoised(noisy, grid)

    def readings(denoise: bool) -> SensorRecord:
        return smooth if denoise else condition(observations, law.components, grid, denoise=False)

    for attempt in attempts(readings, grid, interpolant, published):
        recovery = nudge(
            law,
            grid,
            attempt.record,
            times,
            interpolant=attempt.interpolant,
            initial=start(attempt.record),
            stabilised=attempt.scheme != Scheme.PAPER,
            **options,
        )
        if recovery.force.isfinite().all():
            break
    else:
        return None
    variables = {name: field[0].cpu().numpy() for name, field in vars(recovery).items()}
    state, force = interpolate_and_differentiate(law, grid, attempt, times)
    error = estimate_force_error(law, grid, smooth, times, variables["force"])
    residuals = held_out_residuals(noisy, grid, attempt.interpolant)
    variables |= {
        "baseline_state": state,
        "baseline_force": force,
        "scheme": np.array(float(attempt.scheme)),
        "force_error": error.relative,
        "sensor_residual": at_nearest_sensors(residuals, noisy, grid, times),
        "held_out_error": relative_to(
            *(np.abs(v).mean((0, *range(2, v.ndim))) for v in (residuals, noisy.values[0]))
        ),
    }
    return RecoveredForce(variables, error.warnings)


def attempts(
    readings: Callable[[bool], SensorRecord], grid: Grid, interpolant: Interpolant, published: bool
) -> Iterator[Attempt]:
    """Schemes to try until one holds, given `readings(denoise)`.

    The automatic choice ends with the paper's own scheme, so it survives whatever that survives.
    """
    record = readings(not published)
    if published or not isinstance(interpolant, Automatic):
        literal = published and interpolant.smooths
        yield Attempt(Scheme.PAPER if literal else Scheme.STABILISED, record, interpolant)
        return
    if is_band_limited(record, grid):
        yield Attempt(Scheme.STABILISED, record, Fourier())
    elif not has_front(record):
        yield Attempt(Scheme.STABILISED, record, Spline(5))
    yield Attempt(Scheme.SOFTENED_FRONTS, soften_fronts(record, grid), GaussianKernel())
    yield Attempt(Scheme.PAPER, readings(False), GaussianKernel())


def interpolate_and_differentiate(
    law: BalanceLaw, grid: Grid, attempt: Attempt, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The baseline without nudging: the state I_h U and the force that it leaves unexplained."""
    system = NudgedSystem(law, grid, attempt.record, attempt.interpolant, mu=0.0)
    states, forces = [], []
    for t in torch.tensor(times).reshape(-1, 1, 1, *[1] * len(grid)):
        readings, rates = system.signal.at(t)
        states.append(system.lift(readings))
        forces.append(system.lift(rates) - system.known_tendency(states[-1], readings, t))
    return torch.cat(states).numpy(), torch.cat(forces).numpy()
