"""Estimates the noise in readings from their high-order differences, in which no signal is left."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from closure.numerics.stencils import banded, divided_difference_weights
from closure.observations.rounding import decimal_unit

EPSILON = float(np.finfo(float).eps)
_ORDER = 14
_BLOCK_FRAMES = 30
_MOST_SERIES = 256
_MOST_WINDOWS = 2000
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

    It follows the readings where it has to: round-off and printed digits shrink with a decaying
    signal, and an unresolved transient is as bad as noise while it lasts.
    """
    differences, centres = _differences(times, readings)
    blocks = centres * np.clip(len(times) // _BLOCK_FRAMES, 1, 40) // len(times)
    counts = np.bincount(blocks)
    used = counts > 0
    middles = np.bincount(blocks, centres)[used] / counts[used]
    levels = np.sqrt(np.bincount(blocks, differences**2)[used] / counts[used])
    size = np.nan_to_num(np.abs(readings)).max(1)
    floor = max(decimal_unit(readings) / np.sqrt(12), 1e-12 * EPSILON * size.max(), 1e-100)
    levels = np.maximum(levels, np.maximum(0.1 * EPSILON * size[middles.astype(int)], floor))
    scatter = 1.5 + 25 / np.sqrt(np.median(counts[used]))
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
        sizes = [np.abs(_differences(samples, series, p)[0]) for p in (order, max(order - 3, 1))]
        if not sizes[0].size:
            continue
        quietest, typical = np.quantile(sizes[0], [0.1, 0.5]) / ndtri([0.55, 0.75])
        if quietest <= negligible:
            return 0.0
        if typical < 4 * quietest and np.median(sizes[1]) < 2 * np.median(sizes[0]):
            estimates.append(typical)
        elif axis == 0:
            return 0.0
    return float(estimates[0]) if estimates and min(estimates) > 0.1 * estimates[0] else 0.0
