"""Steadies the first and last frames of smoothed readings.

At the end of m frames, noise gives a series of n terms a false slope, or tilt, in proportion to
n³ / m^1.5. One front makes every mode's series long, while most sensors are far from it and
vary slowly there. So each sensor may take its ends from a short series over a window, if that is
tilted less.
"""

import numpy as np

from closure.observations.denoising.bases import Expansion
from closure.observations.denoising.smoothing import Smoothed

_MOST_TERMS = 32
_SHORTEST_WINDOW = 16
# A window's series has converged if it leaves this many terms unused, and misses the readings by
# less than so many times the noise.
_SPARE_TERMS, _LARGEST_MISFIT = 2, 1.5
# It replaces the readings at the end, and fades out over one part in this many of the window.
_FADE = 3


def steady_ends(smoothed: Smoothed) -> np.ndarray:
    """Its values, (frame, *sensors), with steadier end slopes."""
    times, noise = smoothed.expansion.times, smoothed.expansion.noise
    series = smoothed.values.reshape(len(times), -1)
    steadied = series.copy()
    for inwards in (slice(None), slice(None, None, -1)):
        least_tilt = np.sqrt(np.mean(smoothed.terms**6.0) / len(times) ** 3)
        elapsed, window = np.abs(times[inwards] - times[inwards][0]), len(times)
        while window >= _SHORTEST_WINDOW:
            own, out = series[inwards][:window], steadied[inwards][:window]
            most = min(_MOST_TERMS, window // 2)
            expansion = Expansion(elapsed[:window], noise[inwards][:window], length=most)
            # One more, because a term lost in the noise still has a slope.
            terms = expansion.significant_terms(expansion.analyse(own), 1.0).clip(min=2) + 1
            fit, tilts = expansion.project(own, terms), terms**3 / window**1.5
            close = expansion.scaled(fit - own).std(0) < _LARGEST_MISFIT
            better = close & (terms < most - _SPARE_TERMS) & (tilts < least_tilt)
            least_tilt = np.where(better, tilts, least_tilt)
            faded = (_FADE * elapsed[:window] / elapsed[window - 1]).clip(max=1)
            out += np.outer(np.cos(np.pi / 2 * faded) ** 2, better) * (fit - out)
            window //= 2
    return steadied.reshape(smoothed.values.shape)
