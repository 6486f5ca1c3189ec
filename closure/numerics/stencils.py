"""Linear finite differences and interpolation of high order, on any increasing nodes."""

import numpy as np
from scipy import sparse

from closure.numerics.grid import Axis

# A grid function is read between its points to sixth order.
_SAMPLING_WIDTH = 6


def divided_difference_weights(nodes: np.ndarray) -> np.ndarray:
    """Weights of unit norm along the last axis that annihilate all lower polynomials."""
    scaled = (nodes - nodes[..., :1]) / (nodes[..., -1:] - nodes[..., :1])
    distances = scaled[..., :, None] - scaled[..., None, :] + np.eye(nodes.shape[-1])
    weights = 1 / distances.prod(-1)
    return weights / np.linalg.norm(weights, axis=-1, keepdims=True)


def windows(centres: np.ndarray, count: np.ndarray | int, width: int) -> np.ndarray:
    """(centre, width) consecutive indices below `count`, centred as far as the ends allow."""
    return (centres - width // 2).clip(0, count - width)[:, None] + np.arange(width)


def banded(weights: np.ndarray, columns: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix of `count` columns whose rows hold `weights` at `columns`."""
    starts = np.arange(len(weights) + 1) * weights.shape[1]
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(weights), count))


def derivative_matrix(nodes: np.ndarray, width: int) -> sparse.csr_array:
    """The first derivative at the nodes, of order `width` − 1, one-sided near the ends."""
    rows = np.arange(len(nodes))
    columns = windows(rows, len(nodes), min(width, len(nodes)))
    own = columns == rows[:, None]
    barycentric = divided_difference_weights(nodes[columns])
    distances = np.where(own, np.inf, nodes[:, None] - nodes[columns])
    weights = barycentric / barycentric[own][:, None] / distances
    weights[own] = -weights.sum(1)
    return banded(weights, columns, len(nodes))


def lagrange(nodes: np.ndarray, points: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The `width` nodes around each of `points`, and their weights; both (point, width)."""
    columns = windows(np.searchsorted(nodes, points), len(nodes), min(width, len(nodes)))
    distances = points[:, None] - nodes[columns]
    hits = np.abs(distances) <= 1e-15 * (nodes[-1] - nodes[0])
    weights = divided_difference_weights(nodes[columns]) / np.where(hits, 1.0, distances)
    weights = np.where(hits.any(1, keepdims=True), hits, weights)
    return columns, weights / weights.sum(1, keepdims=True)


def interpolation_matrix(nodes: np.ndarray, points: np.ndarray, width: int) -> sparse.csr_array:
    """Lagrange interpolation to each of `points` from the `width` nodes around it."""
    columns, weights = lagrange(nodes, points, width)
    return banded(weights, columns, len(nodes))


def sampling_stencil(axis: Axis, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells and weights of `lagrange` on `axis`; one of each, if all are grid points."""
    where = (np.asarray(positions, dtype=float) - axis.points[0]) / axis.spacing
    where, margin = (where % axis.cells, _SAMPLING_WIDTH) if axis.periodic else (where, 0)
    nodes = np.arange(-margin, axis.cells + margin)
    nearest = np.rint(where).clip(nodes[0], nodes[-1])
    if np.abs(where - nearest).max() < 1e-11:
        return nearest.astype(int)[:, None] % axis.cells, np.ones((len(where), 1))
    columns, weights = lagrange(nodes, where, _SAMPLING_WIDTH)
    return nodes[columns] % axis.cells, weights


def sampling_matrix(axis: Axis, positions: np.ndarray) -> np.ndarray:
    """The (position, cell) matrix that takes grid values to `positions`."""
    cells, weights = sampling_stencil(axis, positions)
    return banded(weights, cells, axis.cells).toarray()
