"""The leading eigenfunctions of a Gaussian kernel on a rectangle.

They are scaled so that independent coefficients of unit variance give a field with that kernel as
its covariance. Each is a product f(x) g(y), which keeps the cost nearly free of the grid's size.
"""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import khatri_rao
from scipy.sparse import csr_array

# Modes weaker than this, relative to the strongest, are lost in the normal equations' round-off.
WEAKEST_MODE = 1e-8
MAX_MODES = 900
_CHUNK = 4096
# Points lie on a lattice if they fill at least this share of the grid of their x and y.
FILLED = 0.2

# How often to differentiate along x and along y.
Orders = tuple[int, int]
VALUE, ALONG_X, ALONG_Y = (0, 0), (1, 0), (0, 1)
# For each derivative of some fields, its weight (quantity, field) in the quantities that are read.
Operator = Mapping[Orders, np.ndarray]


class AxisModes:
    """The eigenfunctions along one axis, as sums of sines and cosines.

    `scale` is the kernel's length as a fraction of the axis. The singular values of its Fourier
    features give small eigenvalues far more exactly than the kernel's own matrix would.
    """

    def __init__(self, ends: np.ndarray, scale: float, periodic: bool) -> None:
        self._lower, self._side = ends[0], np.ptp(ends)
        # At 9 lengths the kernel, and at a wavenumber of 9 / length its spectrum, is below 1e-17.
        reach = 9
        period = 1.0 if periodic else 1 + reach * scale
        self._wavenumbers = np.arange(0, reach / scale + 2 * np.pi / period, 2 * np.pi / period)
        power = np.exp(-0.5 * (scale * self._wavenumbers) ** 2)
        power[0] /= 2
        amplitudes = np.tile(np.sqrt(power / power.sum()), 2)
        nodes = np.linspace(ends[0], ends[1], 4 * len(power), endpoint=not periodic)
        features = self._waves(nodes, 0) * amplitudes
        _, strengths, rotation = np.linalg.svd(features, full_matrices=False)
        count = np.count_nonzero(strengths >= WEAKEST_MODE * strengths[0])
        self.strengths = strengths[:count] / strengths[0]
        self._mixing = amplitudes[:, None] * rotation[:count].T

    def __call__(self, positions: np.ndarray, order: int) -> np.ndarray:
        """The modes, or their derivatives of this order, as (position, mode)."""
        return self._waves(positions, order) @ self._mixing

    def _waves(self, positions: np.ndarray, order: int) -> np.ndarray:
        rates = self._wavenumbers / self._side
        waves = (1j * rates) ** order * np.exp(1j * np.outer(positions - self._lower, rates))
        return np.hstack([waves.real, waves.imag])


class KernelBasis:
    """The strongest products of the two axes' modes; `most` of them, or a few more."""

    def __init__(
        self, domain: np.ndarray, scale: float, periodic: tuple[bool, bool], most: int = MAX_MODES
    ) -> None:
        self.domain, self.scale = domain, float(scale)
        self.axes = [AxisModes(domain[axis], scale, periodic[axis]) for axis in range(2)]
        strengths = np.outer(*(axis.strengths for axis in self.axes))
        # The margin keeps modes of equal strength together, so that x and y are treated alike.
        weakest = max(WEAKEST_MODE, np.sort(strengths, axis=None)[-most:][0]) * (1 - 1e-6)
        self.pairs = np.nonzero(strengths >= weakest)
        self.size = len(self.pairs[0])


class Sampler:
    """The linear map from fields in a `basis` to what an `operator` reads of them at `points`.

    On a lattice, full or not, each sum over the points is a sum along x and then one along y.
    """

    def __init__(self, basis: KernelBasis, operator: Operator, points: np.ndarray) -> None:
        self._pairs = i, j = basis.pairs
        (x, column), (y, row) = (np.unique(at, return_inverse=True) for at in points.T)
        self._cells, self._on_lattice = (column, row), FILLED * len(x) * len(y) <= len(points)
        modes_x, modes_y = basis.axes
        self._derivatives = [
            (weights, modes_x(x, dx)[:, : i.max() + 1], modes_y(y, dy)[:, : j.max() + 1])
            for (dx, dy), weights in operator.items()
        ]

    def apply(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients (..., field, mode) to values (..., quantity, point)."""

        def series(amplitudes: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
            table, (column, row) = np.zeros((x.shape[1], y.shape[1])), self._cells
            table[self._pairs] = amplitudes
            if self._on_lattice:
                return (x @ table @ y.T)[column, row]
            return np.vecdot((x @ table)[column], y[row])

        terms = ((weights @ coefficients, x, y) for weights, x, y in self._derivatives)
        return np.add.reduce([np.apply_along_axis(series, -1, *term) for term in terms])

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `apply`."""

        def sums(row: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return (x.T @ (csr_array((row, self._cells)) @ y))[self._pairs]

        terms = ((weights.T @ values, x, y) for weights, x, y in self._derivatives)
        return np.add.reduce([np.apply_along_axis(sums, -1, *term) for term in terms])

    def gram(self) -> np.ndarray:
        """The matrix of `adjoint` after `apply`, as (field · mode, field · mode)."""
        fields, modes = self._derivatives[0][0].shape[1], len(self._pairs[0])
        blocks = np.zeros((fields, modes, fields, modes))
        for (left, *one), (right, *other) in combinations_with_replacement(self._derivatives, 2):
            couplings, products = left.T @ right, self._products(*one, *other)
            for f, g in np.argwhere(couplings):
                blocks[f, :, g] += couplings[f, g] * products
                if left is not right:
                    blocks[g, :, f] += couplings[f, g] * products.T
        return blocks.reshape(fields * modes, -1)

    def _products(self, x: np.ndarray, y: np.ndarray, x2: np.ndarray, y2: np.ndarray) -> np.ndarray:
        """Each mode of one derivative times each of another, summed over the points."""
        (i, j), (column, row) = self._pairs, self._cells
        if not self._on_lattice:
            chunks = np.array_split(np.stack(self._cells), 1 + len(row) // _CHUNK, axis=1)
            modes = ((x[c][:, i] * y[r][:, j], x2[c][:, i] * y2[r][:, j]) for c, r in chunks)
            return np.add.reduce([one.T @ other for one, other in modes])
        filled = csr_array((np.ones(len(row)), (column, row)))
        sums = khatri_rao(x.T, x2.T) @ (filled @ khatri_rao(y.T, y2.T).T)
        return sums[i[:, None] * x.shape[1] + i, j[:, None] * y.shape[1] + j]


def unit_length(domain: np.ndarray) -> float:
    """A field's variation over its slope, if it has one wave across the shorter side."""
    return float(np.ptp(domain, axis=1).min() / (2 * np.pi))
