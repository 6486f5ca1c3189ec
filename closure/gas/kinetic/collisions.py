"""The Boltzmann collision operator of Maxwell molecules in two velocity dimensions."""

import numpy as np
from scipy import fft

from closure.numerics.grid import Axis


class SpectralCollisions:
    """Q(f) = ∫∫ B (f′ f′∗ − f f∗) dσ dv∗ with constant B, by the fast spectral method.

    In Carleman's form (Mouhot and Pareschi, 2006) the gain at v is an integral over directions e
    of the product of two line integrals of f through v, one along e and one across it. A line
    integral is a Fourier multiplier, so each direction costs two transforms.

    Args:
        grid: the two velocity axes. f must be negligible near their ends.
        kernel: B.
        directions: how many cover a quarter turn. The rule is exact for the rates of all
            moments of a degree below twice this number.
    """

    def __init__(self, grid: tuple[Axis, Axis], kernel: float, directions: int = 6) -> None:
        self._shape = (grid[0].cells, grid[1].cells)
        k1 = fft.fftfreq(grid[0].cells, grid[0].spacing)[:, None]
        k2 = fft.rfftfreq(grid[1].cells, grid[1].spacing)
        # A longer line would reach the periodic images of f.
        length = min(axis.length for axis in grid)
        angles = (np.arange(2 * directions)[:, None, None] + 0.5) * np.pi / (2 * directions)
        lines = length * np.sinc(length * (k1 * np.cos(angles) + k2 * np.sin(angles)))
        # The shortest wave of an even grid has no mirror image, and would break the symmetry.
        lines *= np.maximum(grid[0].spacing * np.abs(k1), grid[1].spacing * k2) < 0.5 - 1e-9
        self._pairs = list(zip(lines[:directions], lines[directions:], strict=True))
        self._weight = 2 * np.pi * kernel / directions
        # The loss takes the same rule as the gain, so that they cancel in the mass.
        self._loss = sum(along * across for along, across in self._pairs)

    def __call__(self, f: np.ndarray) -> np.ndarray:
        """Q(f) for f(cell, v1, v2)."""
        # One cell at a time keeps the transforms in the cache.
        return np.stack([self._collide(cell) for cell in f])

    def _collide(self, f: np.ndarray) -> np.ndarray:
        modes = fft.rfft2(f)
        total = -f * fft.irfft2(self._loss * modes, self._shape)
        for pair in self._pairs:
            along, across = (fft.irfft2(line * modes, self._shape) for line in pair)
            total += along * across
        return self._weight * total
