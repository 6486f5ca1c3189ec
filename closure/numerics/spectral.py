"""Spectral calculus along one axis: Fourier if it is periodic, Chebyshev if it is bounded."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebint, chebvander

from closure.numerics.grid import Axis


@dataclass(frozen=True)
class SpectralNodes:
    """`count` nodes on `axis`, an odd number. The matrices act on values at the nodes."""

    axis: Axis
    count: int

    @cached_property
    def points(self) -> np.ndarray:
        index = np.arange(self.count)
        if self.axis.periodic:
            return self.axis.lower + self.axis.length * index / self.count
        return self.axis.lower + self.axis.length * np.sin(np.pi / 2 * index / index[-1]) ** 2

    @cached_property
    def derivative(self) -> np.ndarray:
        return self._matrix(self.points, 1)

    @cached_property
    def integral(self) -> np.ndarray:
        """From the lower end to each node and, in one more row, to the upper end."""
        return self._matrix(np.append(self.points, self.axis.upper), -1)

    def interpolation(self, points: np.ndarray) -> np.ndarray:
        """The (point, node) weights of the interpolant."""
        return self._matrix(points, 0)

    def _matrix(self, points: np.ndarray, order: int) -> np.ndarray:
        return np.ascontiguousarray((self._basis(points, order) @ self._analysis).real)

    @cached_property
    def _analysis(self) -> np.ndarray:
        return np.linalg.inv(self._basis(self.points, 0))

    def _basis(self, points: np.ndarray, order: int) -> np.ndarray:
        """(point, function): their derivatives of this `order`, of which −1 is the integral."""
        x, length, unit = points - self.axis.lower, self.axis.length, np.eye(self.count)
        if not self.axis.periodic:
            series = chebint(unit, lbnd=-1) if order < 0 else chebder(unit, order)
            return chebvander(2 * x / length - 1, len(series) - 1) @ (
                series * (2 / length) ** order
            )
        rates = 2j * np.pi * np.fft.fftfreq(self.count, length / self.count)
        waves = np.exp(np.outer(x, rates))
        return waves * rates**order if order >= 0 else np.c_[x, (waves[:, 1:] - 1) / rates[1:]]
