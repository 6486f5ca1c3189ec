"""Removes noise patch by patch, so that a front stays sharp while the calm around it is averaged.

The series of `smoothing` reach round-off on smooth readings, but one front fills all their terms.
Here each of many overlapping patches in (t, x) keeps only the cosines that stand above its noise.
"""

import numpy as np
from scipy.fft import dctn, idctn

# The sides of the patches. A patch's weight is the inverse of the noise that it lets through, so
# the large ones prevail where the field is calm, and the small ones at a front.
_SIDES = (4, 8, 16, 32, 64)
# So many patches overlap along each axis.
_OVERLAP = 4
_TINY = 1e-300


def _places(shape: tuple[int, ...], side: int) -> np.ndarray:
    """The flat indices of overlapping patches, (patch in t, patch in x, frame, sensor)."""
    spans = []
    for count in shape:
        size = min(side, count)
        starts = np.linspace(0, count - size, -(-_OVERLAP * (count - size) // size) + 1)
        spans.append(starts.round().astype(int)[:, None] + np.arange(size))
    return spans[0][:, None, :, None] * shape[1] + spans[1][:, None, :]


def _cosines(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    return dctn(values.ravel()[places], axes=(2, 3), norm="ortho")


class PatchFilter:
    """An empirical Wiener filter of (frame, sensor) `values`.

    A first guess keeps the cosines above a threshold. Its own cosines then say what share of each
    is signal, and that fixes a linear filter, which can be applied to draws of the noise as well.

    Args:
        noise: the standard deviation of each value, if the noise is white; or else draws of it,
            as (draw, frame, sensor).
        threshold: in standard deviations of a cosine's noise.

    >>> step = np.tile(np.arange(64) > 30, (40, 1))
    >>> noisy = step + 0.1 * np.random.default_rng(0).standard_normal(step.shape)
    >>> smooth = PatchFilter(noisy, np.full(step.shape, 0.1))(noisy)
    >>> bool(np.abs(smooth - step).mean() < 0.02)
    True
    """

    def __init__(self, values: np.ndarray, noise: np.ndarray, threshold: float = 3.0) -> None:
        self.scales = [_places(values.shape, side) for side in _SIDES]
        variances, self.shares = [], []
        for places in self.scales:
            if noise.ndim == 2:
                variances.append((noise**2).ravel()[places].mean((2, 3), keepdims=True))
            else:
                variances.append(sum(_cosines(draw, places) ** 2 for draw in noise) / len(noise))
            self.shares.append(1.0 * (_cosines(values, places) ** 2 > threshold**2 * variances[-1]))
        guess = self(values)
        signals = (_cosines(guess, places) ** 2 for places in self.scales)
        self.shares = [s / (s + v + _TINY) for s, v in zip(signals, variances, strict=True)]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        total, weights = np.zeros((2, values.size))
        for places, share in zip(self.scales, self.shares, strict=True):
            weight = share[0, 0].size / (share**2).sum((2, 3), keepdims=True).clip(min=1)
            patches = idctn(share * _cosines(values, places), axes=(2, 3), norm="ortho")
            total += np.bincount(places.ravel(), (weight * patches).ravel())
            weights += np.bincount(places.ravel(), weight.repeat(share[0, 0].size))
        return (total / weights).reshape(values.shape)
