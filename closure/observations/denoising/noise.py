"""Estimates the noise in readings from their high-order differences, in which no signal is left.

Every estimate from raw readings is a statistic of `differences`: their root mean square here, and
their median where faults are not yet screened out. A fit measures its residuals instead
(`Channels.variance`), since they show the noise even where the frames do not resolve the signal.
"""

from collections import defaultdict
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from closure.numerics.stencils import banded, divided_difference_weights, windows
from closure.observations.rounding import decimal_unit

EPSILON = float(np.finfo(float).eps)
# Differences of this order leave 4e-6 of a wave with eight samples in its period.
_ORDER = 14
# The noise is measured in blocks of at least this many frames, and in at most so many blocks.
_BLOCK_FRAMES, _MOST_BLOCKS = 30, 40
# Larger records are sampled: more series or windows would not change the estimate.
_MOST_SERIES, _MOST_WINDOWS = 256, 2000
# Steady noise gives blocks of n differences whose levels differ by a factor below a + b / √n.
_STEADY_RATIO, _CHANCE_RATIO = 1.5, 25
# A frame's noise is at least this share of its own round-off, and of the largest frame's.
_OWN_ROUND_OFF, _LARGEST_ROUND_OFF = 0.1, 1e-12
# White noise gives one level, within these factors: from the smallest tenth of the differences and
# from their median; at two orders, `_LOWER_BY` apart; and along time and each axis of space.
_SAME_EVERYWHERE, _SAME_AT_ANY_ORDER, _SAME_ALONG_AXES = 4, 2, 10
_LOWER_BY = 3
# Below this fraction of the signal's spread, noise does no harm to a first derivative.
_NEGLIGIBLE = 1e-8


@lru_cache(maxsize=4)
def _stencils(packed: bytes, order: int, everywhere: bool) -> tuple[np.ndarray, sparse.csr_array]:
    """The central samples, and the matrix of the differences around them."""
    samples = np.frombuffer(packed)
    count = len(samples)
    if everywhere:
        centres = np.arange(count)
    else:
        order = min(order, max(count // 3, 2))
        last = count - order - 1
        starts = np.linspace(0, last, min(last // 3 + 2, last + 1, _MOST_WINDOWS)).astype(int)
        spans = samples[starts + order] - samples[starts]
        centres = starts[spans <= 2 * np.median(spans)] + (order + 1) // 2
    around = windows(centres, count, order + 1)
    return centres, banded(divided_difference_weights(samples[around]), around, count)


def difference_matrix(samples: np.ndarray) -> sparse.csr_array:
    """The matrix of `differences` for complete series."""
    return _stencils(np.asarray(samples, float).tobytes(), _ORDER, False)[1]


def differences(
    samples: np.ndarray, series: np.ndarray, order: int = _ORDER, *, everywhere: bool = False
) -> np.ndarray:
    """Of (sample, series) readings, skipping gaps, and scaled so that white noise keeps its level.

    Each stands at its central sample, with NaN elsewhere. Unless they are wanted `everywhere`,
    they are taken at some samples of some series, and span no long gap.
    """
    if not everywhere:
        # An odd stride, so that a 2D layout is not sampled along a few lines only.
        series = series[:, :: -(-series.shape[1] // _MOST_SERIES) | 1]
    measured, found = np.isfinite(series), np.full(series.shape, np.nan)
    alike = defaultdict(list)
    for column, pattern in enumerate(measured.T):
        alike[pattern.tobytes()].append(column)
    for columns in alike.values():
        own = np.flatnonzero(measured[:, columns[0]])
        if len(own) > (order if everywhere else 2):
            centres, matrix = _stencils(samples[own].astype(float).tobytes(), order, everywhere)
            found[own[centres, None], columns] = matrix @ series[own[:, None], columns]
    return found


def noise_history(times: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """The standard deviation, at each frame, of what in (frame, *sensors) is not smooth in time.

    It is constant unless blocks of frames differ by more than chance. They do when round-off
    shrinks with a decaying signal, and during a transient that the frames do not resolve.
    """
    readings = readings.reshape(len(times), -1)
    rough = differences(times, readings)
    centres, squares = np.nonzero(~np.isnan(rough))[0], rough[~np.isnan(rough)] ** 2
    blocks = centres * np.clip(len(times) // _BLOCK_FRAMES, 1, _MOST_BLOCKS) // len(times)
    _, blocks, counts = np.unique(blocks, return_inverse=True, return_counts=True)
    middles, variances = (np.bincount(blocks, each) / counts for each in (centres, squares))
    size = EPSILON * np.nan_to_num(np.abs(readings)).max(1)
    # Rounding to a unit is uniform noise, whose variance is a twelfth of the unit's square.
    floor = max(decimal_unit(readings) / np.sqrt(12), _LARGEST_ROUND_OFF * size.max(), 1e-100)
    levels = np.sqrt(variances).clip(_OWN_ROUND_OFF * size[middles.astype(int)]).clip(floor)
    if levels.max() < (_STEADY_RATIO + _CHANCE_RATIO / np.sqrt(np.median(counts))) * levels.min():
        return np.full(len(times), np.sqrt(np.average(levels**2, weights=counts)))
    return np.exp(np.interp(np.arange(len(times)), middles, np.log(levels)))


def white_noise_level(coordinates: list[np.ndarray], readings: np.ndarray) -> float:
    """The level of the noise that all `readings` share, or 0 if they are clean.

    `coordinates` holds the samples along the first axes of `readings`. Noise looks the same along
    each of them, in most places, and at any order of difference. A shock is confined to a few
    places, and a coarsely sampled signal fades with the order, so neither is taken for noise.
    `noise_history` counts both, as the cascade must, but a law's shock has to pass unsmoothed.
    """
    negligible = _NEGLIGIBLE * np.nanstd(readings)
    estimates = []
    for axis, samples in enumerate(coordinates):
        series = np.moveaxis(readings, axis, 0).reshape(len(samples), -1)
        order = min(_ORDER, len(samples) // 3)
        both = (differences(samples, series, p) for p in (order, max(order - _LOWER_BY, 1)))
        sizes = [np.abs(rough[~np.isnan(rough)]) for rough in both]
        if not sizes[0].size:
            continue
        # The standard deviations of Gaussian noise that has these quantiles of its size.
        quietest, typical = np.quantile(sizes[0], [0.1, 0.5]) / ndtri([0.55, 0.75])
        if quietest <= negligible:
            return 0.0
        everywhere = typical < _SAME_EVERYWHERE * quietest
        if everywhere and np.median(sizes[1]) < _SAME_AT_ANY_ORDER * np.median(sizes[0]):
            estimates.append(typical)
        elif axis == 0:
            return 0.0
    isotropic = estimates and _SAME_ALONG_AXES * min(estimates) > estimates[0]
    return float(estimates[0]) if isotropic else 0.0
