"""Estimates the noise in readings from their high-order differences, in which no signal is left."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from closure.numerics.stencils import banded, divided_difference_weights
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


def _windows(samples: np.ndarray, order: int) -> np.ndarray:
    """Indices of runs of neighbouring samples, leaving out those that span a long gap."""
    order = min(order, max(len(samples) // 3, 2))
    last = len(samples) - order - 1
    starts = np.linspace(0, last, min(last // 3 + 2, last + 1, _MOST_WINDOWS)).astype(int)
    windows = starts[:, None] + np.arange(order + 1)
    spans = samples[windows[:, -1]] - samples[starts]
    return windows[spans <= 2 * np.median(spans)]


def difference_matrix(samples: np.ndarray, order: int = _ORDER) -> sparse.csr_array:
    """High-order differences over `samples`, scaled so that white noise keeps its level."""
    return _difference_matrix(np.asarray(samples, float).tobytes(), order)


@lru_cache(maxsize=4)
def _difference_matrix(packed: bytes, order: int) -> sparse.csr_array:
    samples = np.frombuffer(packed)
    windows = _windows(samples, order)
    return banded(divided_difference_weights(samples[windows]), windows, len(samples))


def _differences(
    samples: np.ndarray, series: np.ndarray, order: int = _ORDER
) -> tuple[np.ndarray, np.ndarray]:
    """The differences of (sample, series) readings that skip gaps, and their central samples."""
    # An odd stride, so that a 2D layout is not sampled along a few lines only.
    series = series[:, :: -(-series.shape[1] // _MOST_SERIES) | 1]
    measured = np.isfinite(series)
    groups = [(measured[:, 0], series)]
    if not measured.all():
        groups = [(valid, series[:, [i]]) for i, valid in enumerate(measured.T) if valid.sum() > 2]
    differences, centres = [np.empty(0)], [np.empty(0, int)]
    for valid, columns in groups:
        matrix = difference_matrix(samples[valid], order)
        middle = matrix.indices[(matrix.indptr[:-1] + matrix.indptr[1:]) // 2]
        differences.append((matrix @ columns[valid]).ravel())
        centres.append(np.repeat(np.flatnonzero(valid)[middle], columns.shape[1]))
    return np.concatenate(differences), np.concatenate(centres)


def noise_history(times: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """The standard deviation, at each frame, of whatever in (frame, sensor) is not smooth in time.

    It is constant unless blocks of frames differ by more than chance. They do when round-off
    shrinks with a decaying signal, and during a transient that the frames do not resolve.
    """
    differences, centres = _differences(times, readings)
    blocks = centres * np.clip(len(times) // _BLOCK_FRAMES, 1, _MOST_BLOCKS) // len(times)
    counts = np.bincount(blocks)
    used = counts > 0
    middles = np.bincount(blocks, centres)[used] / counts[used]
    levels = np.sqrt(np.bincount(blocks, differences**2)[used] / counts[used])
    size = np.nan_to_num(np.abs(readings)).max(1)
    # Rounding to a unit is uniform noise, whose variance is a twelfth of the unit's square.
    floor = max(
        decimal_unit(readings) / np.sqrt(12), _LARGEST_ROUND_OFF * EPSILON * size.max(), 1e-100
    )
    levels = np.maximum(
        levels, np.maximum(_OWN_ROUND_OFF * EPSILON * size[middles.astype(int)], floor)
    )
    scatter = _STEADY_RATIO + _CHANCE_RATIO / np.sqrt(np.median(counts[used]))
    if levels.max() < scatter * levels.min():
        return np.full(len(times), np.sqrt(np.average(levels**2, weights=counts[used])))
    return np.exp(np.interp(np.arange(len(times)), middles, np.log(levels)))


def white_noise_level(coordinates: list[np.ndarray], readings: np.ndarray) -> float:
    """The level of the noise that all `readings` share, or 0 if they are clean.

    `coordinates` holds the samples along the first axes of `readings`. Noise looks the same along
    each of them, in most places, and at any order of difference. A shock is confined to a few
    places, and a coarsely sampled signal fades with the order, so neither is taken for noise.
    """
    negligible = _NEGLIGIBLE * np.nanstd(readings)
    estimates = []
    for axis, samples in enumerate(coordinates):
        series = np.moveaxis(readings, axis, 0).reshape(len(samples), -1)
        order = min(_ORDER, len(samples) // 3)
        sizes = [
            np.abs(_differences(samples, series, p)[0]) for p in (order, max(order - _LOWER_BY, 1))
        ]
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
