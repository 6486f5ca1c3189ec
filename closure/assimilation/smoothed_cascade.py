"""The cascade on smoothed readings, repeated on plausible alternatives to estimate its error."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import convolve1d, maximum_filter1d

from closure.assimilation.cascade import Calculus, Moments, cascade
from closure.assimilation.time_grids import TimeGrid, time_grid
from closure.errors import require
from closure.numerics.hierarchy import Hierarchy
from closure.numerics.spectral import SpectralNodes
from closure.observations.checked import Checked, require_coverage
from closure.observations.denoising.bases import sensor_bases
from closure.observations.denoising.smoothing import Smoothed
from closure.observations.denoising.spreading import spreading_matrix
from closure.observations.sensors import MIN_FRAMES

_TINY = 1e-200
_NODE_RANGE = (64, 1024)
# Besides its fresh noise, each repetition has so many extra terms, and perhaps a higher order.
_ALTERNATIVES = ((0, False), (1, False), (0, True), (1, False))
# Their matrices are built once for all the runs that share them.
_shared_nodes = lru_cache(maxsize=4)(SpectralNodes)


@dataclass(frozen=True)
class Estimate:
    """Moments at some times, on spectral nodes.

    Attributes:
        fields: (2, time, moment, node), the values and the gradients.
        errors: (2, time, moment), the expected mean of |error| in each.
        inconsistency: the part of the second that comes from readings at odds with the equations.
    """

    fields: np.ndarray
    errors: np.ndarray
    inconsistency: np.ndarray


def moment_readings(readings: Checked, hierarchy: Hierarchy) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each moment, the sensors that the cascade uses and their (frame, sensor) readings.

    A moment that is not observed inside is read at the ends, of which a periodic axis has one.

    Raises:
        InputError: some are lacking.
    """
    (axis,), rows = readings.grid, []
    for name in hierarchy.names[: hierarchy.observed]:
        positions, values = readings.working(name)
        require_coverage(readings.source, name, readings.grid, positions)
        rows.append((positions[:, 0], values))
    for level, name in enumerate(hierarchy.names[hierarchy.observed :]):
        positions, values = (
            readings.working(name) if name in readings.names else np.empty((2, 0, 1))
        )
        x, ends = positions[:, 0], [axis.lower, axis.upper]
        if axis.periodic:
            ends = [x[0] if hierarchy.any_anchor and x.size else axis.lower]
        lower = f", or lower problem.order to stop before {name}" if level > 1 else ""
        for end in ends:
            require(
                end in x,
                f"{readings.source} lacks the boundary moment {name} at x = {end:g}. Add it to "
                f"{MIN_FRAMES} or more rows at that end, check problem.domain and "
                f"problem.periodic{lower}.",
            )
        rows.append((np.array(ends), values[:, np.isin(x, ends)]))
    return rows


class SmoothedCascade:
    """One run's readings, with their gaps filled and their noise removed, ready for the cascade.

    Attributes:
        rows, moments: for each moment, its `moment_readings`, and those filled and smoothed.
        sensors: every position at which some observed moment is measured.
        anchors: as in `cascade`.
    """

    def __init__(self, hierarchy: Hierarchy, readings: Checked) -> None:
        (axis,), times, observed = readings.grid, readings.times, hierarchy.observed
        self.hierarchy, self.times = hierarchy, times
        self.rows = moment_readings(readings, hierarchy)
        self.sensors = np.unique(np.concatenate([x for x, _ in self.rows[:observed]]))
        count = np.clip(len(self.sensors) * (1.2 if axis.periodic else 2), *_NODE_RANGE)
        self.nodes = _shared_nodes(axis, int(count) | 1)
        self.anchors = {k: x[0] for k, (x, _) in enumerate(self.rows) if x[0] != axis.lower}
        self.moments, self._spreading = [], []
        for k, (x, values) in enumerate(self.rows):
            bases = sensor_bases(readings.grid, [x]) if k < observed else []
            moment = Smoothed(times, values, readings.noise(hierarchy.names[k]), bases)
            self.moments.append(moment)
            spreading = spreading_matrix(moment, x, self.nodes) if bases else np.eye(len(x))
            self._spreading.append(spreading)

    def at_sensors(self, *, smoothed: bool) -> np.ndarray:
        """The observed moments at every frame and sensor: (frame, moment, sensor)."""
        moments = []
        for k, moment in enumerate(self.moments[: self.hierarchy.observed]):
            values = moment.values if smoothed else moment.filled
            if not (own := np.isin(self.sensors, self.rows[k][0])).all():
                weights = self.nodes.interpolation(self.sensors) @ self._spreading[k]
                weights[own] = np.eye(own.sum())
                values = values @ weights.T
            moments.append(values)
        return np.stack(moments, axis=1)

    def estimate(self, times: np.ndarray) -> Estimate:
        """The moments at `times`, and how wrong they may be."""
        grid, length = self._time_grid(), self.nodes.axis.length
        sampling, weights = grid.to(times), self.nodes.integral[-1] / length
        best = self._cascade(grid)
        fields = best.at(sampling)

        # A fixed stream: the same readings always get the same estimate.
        rng = np.random.default_rng(0)
        others = [self._cascade(grid, rng, *alternative) for alternative in _ALTERNATIVES]
        spread = _rms([np.abs(other.at(sampling) - fields) @ weights for other in others])
        inconsistency = np.zeros(spread.shape[1:])
        for k in best.misfits:
            inconsistency[:, k] = np.interp(times, grid.times, _unexplained(k, best, others))
        # Observed moments that contradict each other leave every gradient in doubt.
        doubt = inconsistency[:, self.hierarchy.redundant].max(1, initial=0, keepdims=True)
        inconsistency = _handed_up(np.maximum(inconsistency, doubt), spread[1])
        # An inconsistency spoils a moment in the same proportion as its gradient.
        sizes = np.abs(fields) @ weights
        lengths = (sizes[0] / (sizes[1] + _TINY)).clip(max=length / 4)
        errors, last = np.hypot(spread, [inconsistency * lengths, inconsistency]), best.values[-1]
        offset = self.hierarchy.mean_error(last, grid.rates[0](last), self.nodes)
        errors[0, :, -1] = errors[0, :, -1].clip(min=offset)
        return Estimate(fields, errors, inconsistency)

    def _time_grid(self) -> TimeGrid:
        """For the longest series in time at each wave number, or overall on a bounded axis."""
        observed, periodic = self.moments[: self.hierarchy.observed], self.nodes.axis.periodic
        by_wave = np.zeros(len(self.sensors) // 2 + 1, int)
        for terms in (moment.terms for moment in observed):
            np.maximum.at(by_wave, (np.arange(len(terms)) + 1) // 2, terms)
        size = np.max([np.abs(moment.filled).max(1) for moment in observed], axis=0)
        return time_grid(self.times, by_wave if periodic else by_wave.max(keepdims=True), size)

    def _cascade(
        self,
        grid: TimeGrid,
        rng: np.random.Generator | None = None,
        extra_terms: int = 0,
        higher_order: bool = False,
    ) -> Moments:
        fields = [
            moment.resampled(grid.from_frames[higher_order], spreading, rng, extra_terms)
            for moment, spreading in zip(self.moments, self._spreading, strict=True)
        ]
        hierarchy = self.hierarchy.alternative() if rng else self.hierarchy
        calculus = Calculus(grid.times, grid.rates[higher_order], self.nodes)
        observed = fields[: hierarchy.observed]
        boundary = dict(enumerate(fields[len(observed) :], len(observed)))
        return cascade(hierarchy, calculus, observed, boundary, anchors=self.anchors)


def _rms(samples: list[np.ndarray]) -> np.ndarray:
    return np.sqrt(np.mean(np.square(samples), axis=0))


def _unexplained(k: int, best: Moments, others: list[Moments]) -> np.ndarray:
    """How far the misfit of moment `k` exceeds what noise accounts for, at each working time.

    There are more readings than the cascade needs, and the spare ones test its result. This
    catches what no repetition can: aliasing, a sensor's offset, a wrong coefficient.
    """
    misfit = best.misfits[k]
    window = len(misfit) // 20 | 1
    expected = _rms([np.abs(other.misfits[k] - misfit).mean(1) for other in others])
    excess = np.maximum(np.abs(misfit).mean(1) - 4 * maximum_filter1d(expected, window), 0)
    return convolve1d(excess, np.full(window, 1 / window))


def _handed_up(inconsistency: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Each moment inherits that of the one below, since symmetry can hide every other misfit.

    It grows as it did over the last two levels, but no faster than the `spread` that noise causes.
    """
    inherited = inconsistency.copy()
    for k in range(3, spread.shape[1]):
        last, earlier = inconsistency[:, k - 1], inconsistency[:, k - 3]
        growth = np.sqrt(last / np.where(earlier > 0, earlier, last + _TINY))
        fastest = spread[:, k] / (spread[:, k - 1] + _TINY)
        inherited[:, k] = np.maximum(inconsistency[:, k], last * np.minimum(growth, fastest))
    return inherited
