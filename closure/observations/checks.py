"""Checks readings against their domain."""

from dataclasses import replace

import numpy as np

from closure.errors import require
from closure.numerics.grid import AXIS_NAMES, Axis, Grid
from closure.observations.denoising.noise import noise_history
from closure.observations.records import Observations
from closure.observations.rounding import restore_even_spacing, unrounded
from closure.observations.sensors import MIN_FRAMES, MIN_SENSORS

MAX_SENSORS = 2048
# A sensor this close to an end, as a fraction of the domain, is taken to stand on it.
_END_TOLERANCE = 1e-5
# The widest stretch without a sensor, as a fraction of the domain.
_WIDEST_HOLE = 1 / 3
# The two ends of a periodic domain may differ by these multiples of the quantity's spread, of its
# size (for round-off) and of the noise.
_ENDS_SPREAD, _ENDS_SIZE, _ENDS_NOISE = 1e-3, 1e-12, 5


def fit_to_domain(observations: Observations, grid: Grid) -> Observations:
    """`observations` with even spacings restored and periodic ends merged, or an `InputError`."""
    source, positions = observations.source, observations.positions.copy()
    require(
        positions.shape[1] == len(grid),
        f"{source} has sensors in {positions.shape[1]} dimension(s), and the problem has "
        f"{len(grid)}. Give the column(s) {', '.join(AXIS_NAMES[: len(grid)])}.",
    )
    for name, axis, column in zip(AXIS_NAMES, grid, positions.T, strict=False):
        for end in (axis.lower, axis.upper):
            column[np.abs(column - end) <= _END_TOLERANCE * axis.length] = end
        outside = column[(column < axis.lower) | (column > axis.upper)]
        require(
            not outside.size,
            f"{source} has a sensor at {name} = {outside[:1].sum():g}, outside the domain "
            f"[{axis.lower:g}, {axis.upper:g}]. Correct problem.domain, or remove its rows.",
        )
        if axis.periodic:
            column[column == axis.upper] = axis.lower
        column[:] = _evened(column, axis)
    times = restore_even_spacing(observations.times)
    return _merged(replace(observations, times=times, positions=positions))


def _evened(column: np.ndarray, axis: Axis) -> np.ndarray:
    """`column` without its rounding, if it holds the edges or centres of equal cells of `axis`."""
    distinct, index = np.unique(column, return_inverse=True)
    if len(distinct) < MIN_SENSORS:
        return column
    half_steps = 2 * max(round(axis.length / np.median(np.diff(distinct))), 1)
    steps = np.rint((distinct - axis.lower) / axis.length * half_steps)
    lattice = axis.lower + axis.length * steps / half_steps
    lattice[steps == half_steps] = axis.upper
    return unrounded(distinct, lattice)[index]


def _merged(observations: Observations) -> Observations:
    """Sensors that now coincide, as one."""
    positions, index = np.unique(observations.positions, axis=0, return_inverse=True)
    values = observations.values[:, :, np.unique(index, return_index=True)[1]]
    for sensor in np.flatnonzero(np.bincount(index) > 1):
        twins = observations.values[:, :, index == sensor]
        for quantity in range(twins.shape[1]):
            _require_agreement(observations, quantity, twins[:, quantity])
        count = np.isfinite(twins).sum(-1)
        values[:, :, sensor] = np.nansum(twins, -1) / np.where(count, count, np.nan)
    return replace(observations, positions=positions, values=values)


def _require_agreement(observations: Observations, quantity: int, twins: np.ndarray) -> None:
    difference = twins[:, 0] - twins[:, -1]
    both = np.isfinite(difference)
    if both.sum() < MIN_FRAMES:
        return
    mismatch = np.sqrt(np.mean(difference[both] ** 2))
    allowed = _ENDS_SPREAD * np.nanstd(observations.values[:, quantity])
    allowed += _ENDS_SIZE * np.nanmax(np.abs(twins))
    if mismatch > allowed:
        allowed += _ENDS_NOISE * noise_history(observations.times[both], twins[both]).max()
    require(
        mismatch <= allowed,
        f"{observations.source}: {observations.names[quantity]} differs by {mismatch:.2g} between "
        "the two ends of a periodic domain. Correct problem.domain, or pass "
        "problem.periodic=false.",
    )


def readings_of(observations: Observations, name: str) -> np.ndarray:
    """The (frame, sensor) readings of a quantity that must have been measured."""
    require(
        name in observations.names,
        f"{observations.source} has no readings of {name}. Add that column, or give its name "
        f"with columns={{{name}:NAME}}.",
    )
    return observations.values[:, observations.names.index(name)]


def working_sensors(readings: np.ndarray) -> np.ndarray:
    """Which sensors of (frame, sensor) have enough readings to be of use."""
    return np.isfinite(readings).sum(0) >= MIN_FRAMES


def require_frames(observations: Observations) -> None:
    require(
        len(observations.times) >= MIN_FRAMES,
        f"{observations.source} has {len(observations.times)} frame(s), too few for derivatives "
        f"in time. Give readings at {MIN_FRAMES} or more values of t.",
    )


def require_coverage(source: str, name: str, axis: Axis, label: str, sensors: np.ndarray) -> None:
    """Refuse a quantity whose increasing `sensors` are too few or leave too much of `axis` bare."""
    require(
        len(sensors) >= MIN_SENSORS,
        f"{source} has {len(sensors)} sensor(s) of {name} along {label} with {MIN_FRAMES} or more "
        f"readings. Give at least {MIN_SENSORS}.",
    )
    require(
        len(sensors) <= MAX_SENSORS,
        f"{source} has {len(sensors)} sensors of {name} along {label}, over the limit of "
        f"{MAX_SENSORS}. Keep fewer of them.",
    )
    edges = np.concatenate([[axis.lower], sensors, [axis.upper]])
    widest = np.diff(edges).argmax()
    require(
        edges[widest + 1] - edges[widest] <= _WIDEST_HOLE * axis.length,
        f"{source} has no sensor of {name} between {label} = {edges[widest]:g} and "
        f"{edges[widest + 1]:g}, over a third of the domain. Correct problem.domain, or add "
        "sensors there.",
    )
