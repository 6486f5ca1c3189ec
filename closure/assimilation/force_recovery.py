"""The default recovery of a force: the sharpest scheme that one run's readings allow."""

from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from closure.assimilation.force_error import estimate_force_error
from closure.assimilation.force_residuals import calibrated, held_out_errors, sensor_residuals
from closure.assimilation.fronts import has_front, is_band_limited, soften_fronts
from closure.assimilation.nudged_system import NudgedSystem
from closure.assimilation.nudging import nudge
from closure.numerics.grid import Grid
from closure.numerics.law import BalanceLaw
from closure.observations.conditioning import denoised
from closure.observations.interpolants import (
    Automatic,
    Fourier,
    GaussianKernel,
    Interpolant,
    Spline,
)
from closure.observations.records import SensorRecord

# What is stored of a time at which not every component was read. A force of 0 is 100% off.
_UNKNOWN = {"force": 0.0, "baseline_force": 0.0, "force_error": 1.0, "state_error": 1.0}
# A relative error of this size on held-out sensors is no worse than any other.
_ROUND_OFF = 1e-6


class Scheme(IntEnum):
    """How a run was recovered, as its store records it."""

    PAPER = 0
    STABILISED = 1
    SOFTENED_FRONTS = 2


def recover_force(
    law: BalanceLaw,
    grid: Grid,
    record: SensorRecord,
    times: np.ndarray,
    *,
    interpolant: Interpolant,
    published: bool,
    start: Callable[[SensorRecord], Tensor | None],
    **options: Any,
) -> tuple[dict[str, np.ndarray], list[str]] | None:
    """Nudge by the first scheme that holds, and judge the result.

    At any of `times` beyond the record, the state is held, the force is 0, and both errors are 1.

    Args:
        record: the `completed` readings of one run, with their noise measured.
        published: take the readings raw, and the paper's system where it is stable.
        start: gives `nudge` its initial state, from a scheme's readings.
        options: for `nudge`.

    Returns:
        A store's variables, and what their reader should know. None if every scheme diverges.
    """
    names = law.components
    noisy, notes = (record, []) if published else calibrated(record, names, grid)
    smooth = denoised(noisy, grid)
    asked, (first, last) = times, record.times[[0, -1]]
    times, index = np.unique(asked.clip(first, last), return_inverse=True)
    for scheme, used, chosen in attempts(noisy, smooth, grid, interpolant, published):
        options |= {"interpolant": chosen, "stabilised": scheme != Scheme.PAPER}
        recovery = nudge(law, grid, used, times, initial=start(used), **options)
        if recovery.force.isfinite().all():
            break
    else:
        return None

    def without(rest: SensorRecord, coarse: Grid, frames: np.ndarray, lift: Interpolant) -> Tensor:
        if scheme != Scheme.PAPER and not published:
            rest = denoised(rest, grid)
        if scheme == Scheme.SOFTENED_FRONTS:
            rest = soften_fronts(rest, grid)
        changed: dict[str, Any] = options | {"interpolant": lift, "compiled": False}
        return nudge(law, coarse, rest, frames, **changed).analysis

    fields = {name: field[0].cpu().numpy() for name, field in vars(recovery).items()}
    fields["force_error"], fields["state_error"], warnings = estimate_force_error(
        law, grid, smooth, times, fields["force"], fields["state"]
    )
    plain = NudgedSystem(law, grid, used, chosen, mu=0.0)
    baselines = map(plain.baseline, torch.tensor(times).reshape(-1, 1, 1, *[1] * len(grid)))
    fields["baseline_state"], fields["baseline_force"] = np.concatenate(list(baselines), 1)
    fields["sensor_residual"] = sensor_residuals(record, grid, times)
    variables = {name: values[index] for name, values in fields.items()}
    beyond = np.abs(asked - times[index]) > 1e-9 * (last - first)
    for name, value in _UNKNOWN.items():
        variables[name][beyond] = value
    tests = held_out_errors(noisy, names, grid, chosen, without)
    variables |= {
        "scheme": np.array(float(scheme)),
        "held_out_error": np.array([test.error for test in tests]),
        "interpolation_error": np.array([test.interpolation for test in tests]),
    }
    notes += [test.note for test in tests if test.worse and test.error > _ROUND_OFF]
    return variables, [*warnings, *notes]


def attempts(
    raw: SensorRecord, smooth: SensorRecord, grid: Grid, interpolant: Interpolant, published: bool
) -> Iterator[tuple[Scheme, SensorRecord, Interpolant]]:
    """Schemes to try until one holds, each with the readings and the interpolant that it takes.

    The automatic choice ends with the paper's own scheme, so it survives whatever that survives.
    """
    record = raw if published else smooth
    if published or not isinstance(interpolant, Automatic):
        literal = published and interpolant.smooths
        yield Scheme.PAPER if literal else Scheme.STABILISED, record, interpolant
        return
    if is_band_limited(record, grid):
        yield Scheme.STABILISED, record, Fourier()
    elif not has_front(record):
        yield Scheme.STABILISED, record, Spline(5)
    softened = soften_fronts(record, grid)
    if has_front(record):
        yield Scheme.SOFTENED_FRONTS, softened, Spline(5)
    yield Scheme.SOFTENED_FRONTS, softened, GaussianKernel()
    yield Scheme.PAPER, raw, GaussianKernel()
