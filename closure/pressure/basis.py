"""The leading eigenfunctions of a Gaussian kernel on a rectangle.

They are scaled so that independent coefficients of unit variance give a field with that kernel as
its covariance. Each is a product f(x) g(y), which keeps the cost nearly free of the grid's size.
"""

import numpy as np

from closure.pressure.data import Readings

# Modes weaker than this, relative to the strongest, are lost in the normal equations' round-off.
WEAKEST_MODE = 1e-8
MAX_MODES = 900
_CHUNK = 4096


class AxisModes:
    """The eigenfunctions along one axis, as sums of sines and cosines.

    `scale` is the kernel's length as a fraction of the axis. The singular values of its Fourier
    features give small eigenvalues far more exactly than the kernel's own matrix would.
    """

    def __init__(self, lower: float, upper: float, scale: float, periodic: bool) -> None:
        self._lower, self._side = lower, upper - lower
        # At 9 lengths the kernel, and at a wavenumber of 9 / length its spectrum, is below 1e-17.
        reach = 9
        period = 1.0 if periodic else 1 + reach * scale
        self._wavenumbers = np.arange(0, reach / scale + 2 * np.pi / period, 2 * np.pi / period)
        power = np.exp(-0.5 * (scale * self._wavenumbers) ** 2)
        power[0] /= 2
        amplitudes = np.tile(np.sqrt(power / power.sum()), 2)
        nodes = np.linspace(lower, upper, 4 * len(power), endpoint=not periodic)
        features = self._waves(nodes, False) * amplitudes
        _, strengths, rotation = np.linalg.svd(features, full_matrices=False)
        count = np.count_nonzero(strengths >= WEAKEST_MODE * strengths[0])
        self.strengths = strengths[:count] / strengths[0]
        self._mixing = amplitudes[:, None] * rotation[:count].T

    def __call__(self, positions: np.ndarray, derivative: bool = False) -> np.ndarray:
        """The modes, or their slopes, as (position, mode)."""
        distinct, index = np.unique(positions, return_inverse=True)
        return (self._waves(distinct, derivative) @ self._mixing)[index]

    def _waves(self, positions: np.ndarray, derivative: bool) -> np.ndarray:
        rates = self._wavenumbers / self._side
        phase = np.outer(positions - self._lower, rates)
        if derivative:
            return np.hstack([-rates * np.sin(phase), rates * np.cos(phase)])
        return np.hstack([np.cos(phase), np.sin(phase)])


class KernelBasis:
    """The strongest products of the two axes' modes."""

    def __init__(self, domain: np.ndarray, scale: float, periodic: tuple[bool, bool]) -> None:
        self.scale = scale
        self.axes = [
            AxisModes(lower, upper, scale, wraps)
            for (lower, upper), wraps in zip(domain, periodic, strict=True)
        ]
        strengths = np.outer(*(axis.strengths for axis in self.axes))
        ranked = np.sort(strengths, axis=None)[::-1]
        # The margin keeps modes of equal strength together, so that x and y are treated alike.
        weakest = max(WEAKEST_MODE, ranked[:MAX_MODES][-1]) * (1 - 1e-6)
        self.pairs = np.nonzero(strengths >= weakest)
        self.size = len(self.pairs[0])


class Sampler:
    """A basis, or its derivative along the axis `along`, at fixed points."""

    def __init__(self, basis: KernelBasis, points: np.ndarray, along: int | None = None) -> None:
        self._i, self._j = basis.pairs
        self._x, self._y = (
            modes(points[:, axis], along == axis) for axis, modes in enumerate(basis.axes)
        )

    def matrix(self, rows: slice = slice(None)) -> np.ndarray:
        """The modes at some of the points, as (point, mode)."""
        return self._x[rows][:, self._i] * self._y[rows][:, self._j]

    def apply(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients (..., mode) to values (..., point)."""
        table = np.zeros((self._x.shape[1], self._y.shape[1]))
        values = np.empty((*coefficients.shape[:-1], len(self._x)))
        for index in np.ndindex(coefficients.shape[:-1]):
            table[self._i, self._j] = coefficients[index]
            values[index] = np.einsum("pj,pj->p", self._x @ table, self._y)
        return values

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `apply`."""
        sums = np.empty((*values.shape[:-1], len(self._i)))
        for index in np.ndindex(values.shape[:-1]):
            sums[index] = ((self._x.T * values[index]) @ self._y)[self._i, self._j]
        return sums


def slope_products(basis: KernelBasis, readings: Readings) -> np.ndarray:
    """Σ over the readings' points of ∂a(mode m) ∂b(mode n), as (a, b, m, n).

    On a tensor grid each sum is a product of two sums along the axes.
    """
    products = np.ones((2, 2, basis.size, basis.size))
    if readings.axes is not None:
        for axis, (modes, index) in enumerate(zip(basis.axes, basis.pairs, strict=True)):
            factors = [modes(readings.axes[axis], along == axis) for along in range(2)]
            for a, b in np.ndindex(2, 2):
                products[a, b] *= (factors[a].T @ factors[b])[index][:, index]
        return products
    slopes = [Sampler(basis, readings.points, along) for along in range(2)]
    total = np.zeros((2 * basis.size, 2 * basis.size))
    for start in range(0, len(readings.points), _CHUNK):
        block = np.hstack([slope.matrix(slice(start, start + _CHUNK)) for slope in slopes])
        total += block.T @ block
    return total.reshape(2, basis.size, 2, basis.size).transpose(0, 2, 1, 3)
