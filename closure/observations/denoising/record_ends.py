"""Steadies the first and last frames of smoothed readings.

At the end of m frames, noise gives a series of n terms a false slope, or tilt, in proportion to
n³ / m^1.5. One front makes every mode's series long, while most sensors are far from it and
vary slowly there. So each sensor may take its ends from a short series over a window, if that is
tilted less.
"""

import numpy as np

from closure.observations.denoising.smoothing import Expansion, Smoothing

_MOST_TERMS = 32
_SHORTEST_WINDOW = 16
# A window's series has converged if it leaves this many terms unused, and misses the readings by
# less than so many times the noise.
_SPARE_TERMS, _LARGEST_MISFIT = 2, 1.5
# It replaces the readings at the end, and fades out over one part in this many of the window.
_FADE = 3


def steady_ends(times: np.ndarray, smoothed: np.ndarray, smoothing: Smoothing) -> np.ndarray:
    """`smoothed` (frame, *sensors), the result of `smoothing`, with steadier end slopes."""
    terms = np.array(len(times) if smoothing.terms is None else smoothing.terms, float)
    tilt = np.sqrt(np.mean(terms**6)) / len(times) ** 1.5
    series = smoothed.reshape(len(times), -1)
    steadied, noise = series.copy(), smoothing.expansion.noise
    for order in (slice(None), slice(None, None, -1)):
        _steady_start(times[order], series[order], noise[order], tilt, steadied[order])
    return steadied.reshape(smoothed.shape)


def _steady_start(
    times: np.ndarray, series: np.ndarray, noise: np.ndarray, tilt: float, out: np.ndarray
) -> None:
    least_tilt = np.full(series.shape[1], tilt)
    elapsed = np.abs(times - times[0])
    window = len(times)
    while window >= _SHORTEST_WINDOW:
        most = min(_MOST_TERMS, window // 2)
        expansion = Expansion.over(elapsed[:window], noise[:window], terms=most)
        scaled = expansion.scaled(series[:window])
        # One more, because a term lost in the noise still has a slope.
        terms = expansion.significant_terms(expansion.analyse(scaled), 1.0).clip(min=2) + 1
        fit, tilts = expansion.project(scaled, terms), terms**3 / window**1.5
        converged = (terms < most - _SPARE_TERMS) & (np.std(fit - scaled, axis=0) < _LARGEST_MISFIT)
        better = converged & (tilts < least_tilt)
        least_tilt[better] = tilts[better]
        share = (
            np.cos(np.pi / 2 * (_FADE * elapsed[:window] / elapsed[window - 1]).clip(max=1)) ** 2
        )
        out[:window] += np.outer(share, better) * (expansion.unscaled(fit) - out[:window])
        window //= 2
