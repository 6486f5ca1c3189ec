"""Fills in missing readings."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.sparse.linalg import LinearOperator, cg

from closure.observations.denoising.bases import Expansion, SensorBasis

# The share of the readings that is hidden, to compare the two ways of filling. They are single
# readings, as gaps are: a whole sensor held out would leave the splines nothing to go by.
_HELD_OUT = 0.02
# Splines are used only if their error there is below this share of the series' error.
_SPLINES_WIN = 0.5
# The threshold for admitting terms falls by this factor in each round.
_THRESHOLD_STEP = 10.0
# A series with more terms than this share of the readings no longer determines the gaps.
_MOST_TERMS_PER_READING = 0.5
# The solve for the gaps stops at this share of the noise level, or of its first residual.
_NOISE_TOLERANCE, _RELATIVE_TOLERANCE = 0.02, 1e-4
_MOST_ITERATIONS = 60
# Splines are of this degree, and bridge gaps of up to so many usual intervals.
_SPLINE_DEGREE, _LONGEST_GAP = 5, 6
# They may leave the range of a sensor's readings by this share of it.
_OVERSHOOT = 0.01


class Filled:
    """Replaces each NaN in (frame, *sensors), leaving the measured readings as they are.

    A series in the modes of `bases` bridges long gaps and dead sensors but rings around a shock,
    where local splines do better. A few readings held out decide which.

    Attributes:
        values: the complete readings.
        by_series: whether there were gaps, and the series filled them.
    """

    def __init__(
        self,
        times: np.ndarray,
        readings: np.ndarray,
        noise: np.ndarray,
        bases: Sequence[SensorBasis],
    ) -> None:
        self.values, self.by_series, self._missing = readings, False, np.isnan(readings)
        if not self._missing.any():
            return
        self._expansion = Expansion(times, noise, [basis.orthonormal for basis in bases])
        held = ~self._missing & (np.random.default_rng(0).random(readings.shape) < _HELD_OUT)
        series = self._fit(readings, self._missing | held)
        both = series, _by_splines(times, np.where(held, np.nan, readings), series)
        errors = [np.abs(self._expansion.scaled(each - readings))[held].sum() for each in both]
        self.by_series = errors[1] >= _SPLINES_WIN * errors[0]
        series = self._completed(np.where(held, readings, series), self._missing, self._terms)
        self.values = series if self.by_series else _by_splines(times, readings, series)

    def refilled(self, noise: np.ndarray, extra_terms: int) -> np.ndarray:
        """`noise` with the same gaps, filled by a series with `extra_terms` more."""
        # Its level was measured after filling, which adds no noise of its own.
        noise = np.where(self._missing, 0, noise / np.sqrt(1 - self._missing.mean()))
        return self._completed(noise, self._missing, self._terms + extra_terms * (self._terms > 1))

    def _fit(self, readings: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Fill by a series, admitting its largest terms first lest it fit the first guesses."""
        values, expansion = np.where(missing, readings[~missing].mean(), readings), self._expansion
        round_off, level = expansion.round_off(values), np.abs(expansion.analyse(values)).max()
        floor = max(np.sqrt(1 - missing.mean()), round_off.min())
        while True:
            level = max(level / _THRESHOLD_STEP, floor)
            for _ in range(2):
                terms = expansion.significant_terms(
                    expansion.analyse(values), round_off.clip(level)
                )
                values = self._completed(values, missing, terms, level)
            self._terms = terms
            self._expansion = expansion = expansion.lengthened(terms)
            if level == floor or terms.sum() > _MOST_TERMS_PER_READING * (~missing).sum():
                return values

    def _completed(
        self, values: np.ndarray, missing: np.ndarray, terms: np.ndarray, level: float = 1.0
    ) -> np.ndarray:
        """`values`, with each `missing` one replaced by that of the series fitted to the others.

        The series has `terms` in each mode. It is solved for to well within the noise `level`.
        """
        project, noise = self._expansion.project, self._expansion.noise[np.nonzero(missing)[0]]

        def spread(change: np.ndarray) -> np.ndarray:
            whole = np.zeros(values.shape)
            whole[missing] = noise * change
            return whole

        def roughness(change: np.ndarray) -> np.ndarray:
            return change - project(spread(change), terms)[missing] / noise

        change, _ = cg(
            LinearOperator((len(noise), len(noise)), roughness, dtype=float),
            (project(values, terms) - values)[missing] / noise,
            rtol=_RELATIVE_TOLERANCE,
            atol=_NOISE_TOLERANCE * level,
            maxiter=_MOST_ITERATIONS,
        )
        return values + spread(change)


def _by_splines(times: np.ndarray, readings: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """Short gaps from each sensor's own neighbours in time; the others keep `fallback`."""
    filled = fallback.reshape(len(times), -1).copy()
    for sensor, series in enumerate(readings.reshape(len(times), -1).T):
        valid = np.isfinite(series)
        if valid.all() or valid.sum() <= _SPLINE_DEGREE:
            continue
        known = times[valid]
        after = np.searchsorted(known, times).clip(1, len(known) - 1)
        reach = np.maximum(known[after], times) - np.minimum(known[after - 1], times)
        short = ~valid & (reach < _LONGEST_GAP * np.median(np.diff(known)))
        guess = make_interp_spline(known, series[valid], _SPLINE_DEGREE)(times[short])
        # An overshoot at a shock could make a density negative.
        margin = _OVERSHOOT * np.ptp(series[valid])
        filled[short, sensor] = guess.clip(np.nanmin(series) - margin, np.nanmax(series) + margin)
    return filled.reshape(readings.shape)
