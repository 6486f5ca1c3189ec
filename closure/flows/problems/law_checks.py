"""Sizes up a balance law's run before any work, and names a slip in a user's class or readings."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from closure.errors import require
from closure.generation.problem import step_seconds
from closure.numerics.grid import Grid
from closure.numerics.law import BalanceLaw
from closure.numerics.solver import Discretisation
from closure.numerics.stepping import per_run
from closure.observations.records import Observations, SensorRecord
from closure.store.limits import require_memory

# The copies of the state that a step holds, and of the readings that their conditioning does.
_STATE_COPIES, _READING_COPIES = 40, 8
# Frames cannot follow a wave that passes this many sensors between two of them.
_MOST_SENSORS_PER_FRAME = 10
# Nor do they call for so many steps between two of them for the sake of μ or a stiff source.
_MOST_STEPS_PER_FRAME = 1000


def uniform_state(values: Sequence[float] | np.ndarray, grid: Grid) -> Tensor:
    """One value for each component, as (component, *cells)."""
    column = torch.tensor(values, dtype=torch.float64).reshape(-1, *[1] * len(grid))
    return column.expand(-1, *(axis.cells for axis in grid))


def _fits(value: object, u: Tensor) -> bool:
    if not isinstance(value, Tensor):
        return isinstance(value, int | float)
    sizes = zip(reversed(value.shape), reversed(u.shape), strict=False)
    return value.ndim <= u.ndim and all(size in (1, full) for size, full in sizes)


def checked_step_rate(law: BalanceLaw, grid: Grid, state: Tensor, cfl: float) -> float:
    """Steps per unit time for `law` at `state` (component, *cells), or an `InputError`."""
    name = type(law).__name__
    shape = (len(law.components), *(axis.cells for axis in grid))
    require(
        tuple(state.shape) == shape,
        f"The initial state has the shape {tuple(state.shape)}, but {name} on this grid needs "
        f"{shape}: its components first, then the cells.",
    )
    # More runs than components, so that a result without that dimension cannot broadcast.
    u = state.double().expand(len(state) + 1, *shape)
    system = Discretisation(law, grid, cfl=cfl)
    results = {"source": law.source(u, system.x, per_run(u, 0.0)), "stiffness": law.stiffness(u)}
    for axis in range(len(grid)):
        flux = law.flux(u, axis)
        require(
            isinstance(flux, Tensor) and flux.shape == u.shape,
            f"{name}.flux must return a tensor in the shape of u, (run, component, *cells).",
        )
        results |= {"flux": flux, "wave_speed": law.wave_speed(u, axis)}
    for method, value in results.items():
        require(
            _fits(value, u),
            f"{name}.{method} must return a number, or a tensor that broadcasts to u, which is "
            "(run, component, *cells). Slice with u[:, :1] to keep the component dimension.",
        )
        require(
            bool(torch.as_tensor(value).isfinite().all()),
            f"{name}.{method} is not finite at the initial state. Check that state.",
        )
    rate = float(system.step_rate(u).max())
    require(0 <= rate < math.inf, f"{name}.wave_speed and stiffness must not be negative.")
    return rate


def require_room(law: BalanceLaw, grid: Grid, sensors: int, frames: int) -> None:
    """Refuse a run with so many `sensors` along each axis, if it would exceed the memory."""
    values = _STATE_COPIES * math.prod(axis.cells for axis in grid)
    lifts = sensors * sum(axis.cells for axis in grid)
    values += _READING_COPIES * (lifts + frames * sensors ** len(grid))
    size = 8 * len(law.components) * values
    require_memory(size, "The grid and the readings", "Use fewer cells or frames.")


def doubts_on_units(
    law: BalanceLaw,
    grid: Grid,
    state: Tensor,
    readings: Observations,
    sensors: Sequence[np.ndarray],
    steps: float,
) -> list[str]:
    """A warning if the frames are far too few for the waves in `state`, or for the `steps`."""
    spacings = [axis.length / len(row) for axis, row in zip(grid, sensors, strict=True)]
    rate = float(Discretisation(law, grid).crossing_rate(state[None], spacings))
    intervals = len(readings.times) - 1
    passed = rate * (readings.times[-1] - readings.times[0]) / intervals
    if passed <= _MOST_SENSORS_PER_FRAME and steps <= _MOST_STEPS_PER_FRAME * intervals:
        return []
    return [
        f"The units of {readings.source} look wrong: its {intervals + 1} frames need "
        f"{steps:,.0f} steps, and a wave passes {passed:.3g} sensors between two frames. "
        "Give t, x, the readings and problem.mu in the equation's units."
    ]


def eager_seconds(law: BalanceLaw, grid: Grid, steps: float, doubts: Sequence[str] = ()) -> float:
    """The rough time of so many uncompiled `steps`. Raises `InputError` if they are too many."""
    remedy = " ".join(doubts) or "Lower problem.cells or problem.mu, or shorten it."
    values = len(law.components) * math.prod(axis.cells for axis in grid)
    return len(grid) * step_seconds(steps, remedy, values)


def stops(readings: Observations, record: SensorRecord) -> Iterator[str]:
    """A warning for each quantity that cuts the `record` short of the `readings`."""
    for name, read in zip(readings.names, np.isfinite(readings.values).any(2).T, strict=True):
        for end, verb, side in ((0, "begins", "before"), (-1, "stops", "after")):
            time = record.times[end]
            if time != readings.times[end] and read.any() and time == readings.times[read][end]:
                yield (
                    f"Warning: {name} {verb} at t = {time:.6g}, and nothing is recovered {side} "
                    "that: the state is held, the force is stored as 0, and their errors as 1."
                )
