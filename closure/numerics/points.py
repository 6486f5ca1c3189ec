"""Points in the plane, and exact derivatives of formulas at them."""

from collections.abc import Callable

import numpy as np


def mesh(*axes: np.ndarray) -> np.ndarray:
    """The (point, dimension) of a tensor grid, with the last of the `axes` running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def partial_derivative(
    function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, axis: int
) -> np.ndarray:
    """The derivative of an analytic function of points (point, 2), exact by the complex step."""
    step = 1e-30
    return function(points + 1j * step * np.eye(2)[axis]).imag / step


def tensor_divergence(tensor: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """∇·P (2, point) of an analytic function that returns p11, p12 and p22 as (3, point)."""
    return partial_derivative(tensor, points, 0)[:2] + partial_derivative(tensor, points, 1)[1:]
