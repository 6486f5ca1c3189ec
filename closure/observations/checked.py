"""The one gate between readings and any recovery: they are screened, and fitted to their domain."""

from dataclasses import dataclass, field

import numpy as np

from closure.errors import require
from closure.numerics.grid import AXIS_NAMES, Axis, Grid
from closure.numerics.stepping import Times
from closure.observations.denoising.noise import noise_history
from closure.observations.records import Observations
from closure.observations.rounding import restore_even_spacing, unrounded
from closure.observations.screening import screen
from closure.observations.sensors import MIN_FRAMES, MIN_SENSORS

MAX_SENSORS = 2048
# A sensor this close to an end, as a fraction of the domain, is taken to stand on it.
_END_TOLERANCE = 1e-5
# The widest stretch without a sensor, as a fraction of the domain.
_WIDEST_HOLE = 1 / 3
# The two ends of a periodic domain may differ by these multiples of the quantity's spread, of its
# size (for round-off) and of the noise.
_ENDS_SPREAD, _ENDS_SIZE, _ENDS_NOISE = 1e-3, 1e-12, 5


@dataclass(frozen=True, eq=False)
class Checked(Observations):
    """Readings of enough frames that fit `grid`, with NaN in place of each faulty one.

    Attributes:
        findings: a sentence on each fault that was set aside.
    """

    grid: Grid = ()
    findings: tuple[str, ...] = ()
    _noise: dict[str, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def working(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The (sensor, dimension) positions that read `name`, and the (frame, sensor) readings."""
        readings = readings_of(self, name)
        own = working_sensors(readings)
        return self.positions[own], readings[:, own]

    def noise(self, name: str) -> np.ndarray:
        """The standard deviation of the readings of `name` in each frame, measured once."""
        if name not in self._noise:
            self._noise[name] = noise_history(self.times, self.working(name)[1])
        return self._noise[name]


def checked(observations: Observations, grid: Grid, *, trusted: bool = False) -> Checked:
    """`observations` screened and fitted to `grid`, unless they have been already.

    Args:
        trusted: they are known to hold noise alone, so skip the search for bad readings.

    Raises:
        InputError: they do not fit the domain, or are too few.
    """
    if isinstance(observations, Checked):
        if observations.grid == tuple(grid):
            return observations
        findings = list(observations.findings)
    else:
        observations, findings = (observations, []) if trusted else screen(observations)
    require_frames(observations)
    positions, values = _merged(observations, _on_domain(observations, grid))
    times, names = restore_even_spacing(observations.times), observations.names
    return Checked(times, positions, names, values, observations.source, (*grid,), (*findings,))


def _on_domain(observations: Observations, grid: Grid) -> np.ndarray:
    """The positions with their even spacings restored, and the ends of a periodic axis as one."""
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
    return positions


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


def _merged(observations: Observations, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct `places`, and the mean of the readings at each, which must agree."""
    positions, first, index = np.unique(places, return_index=True, return_inverse=True, axis=0)
    values = observations.values[:, :, first]
    for sensor in np.flatnonzero(np.bincount(index) > 1):
        twins = observations.values[:, :, index == sensor]
        for quantity in range(twins.shape[1]):
            _require_agreement(observations, quantity, twins[:, quantity])
        count = np.isfinite(twins).sum(-1)
        values[:, :, sensor] = np.nansum(twins, -1) / np.where(count, count, np.nan)
    return positions, values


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


def require_span(frames: np.ndarray, times: Times) -> None:
    """Refuse increasing output `times` that reach beyond the `frames`."""
    slack = 1e-9 * np.ptp(frames)
    require(
        frames[0] - slack <= times[0] and times[-1] <= frames[-1] + slack,
        f"The readings cover t in [{frames[0]:g}, {frames[-1]:g}]; "
        "ask for output times within that.",
    )


def require_coverage(source: str, name: str, grid: Grid, positions: np.ndarray) -> None:
    """Refuse a quantity whose sensors are too few along an axis, or leave too much of it bare."""
    for label, axis, sensors in zip(AXIS_NAMES, grid, map(np.unique, positions.T), strict=False):
        require(
            len(sensors) >= MIN_SENSORS,
            f"{source} has {len(sensors)} sensor(s) of {name} along {label} with {MIN_FRAMES} or "
            f"more readings. Give at least {MIN_SENSORS}.",
        )
        require(
            len(sensors) <= MAX_SENSORS,
            f"{source} has {len(sensors)} sensors of {name} along {label}, over the limit of "
            f"{MAX_SENSORS}. Keep fewer of them.",
        )
        edges = np.concatenate([[axis.lower], sensors, [axis.upper]])
        start, end = edges[np.diff(edges).argmax() :][:2]
        require(
            end - start <= _WIDEST_HOLE * axis.length,
            f"{source} has no sensor of {name} between {label} = {start:g} and {end:g}, over a "
            "third of the domain. Correct problem.domain, or add sensors there.",
        )
