import numpy as np

from closure.numerics.norms import relative_l1
from closure.numerics.points import mesh
from closure.pressure.data import Readings
from closure.pressure.helmholtz import potential_gradients


def test_solves_both_poisson_problems():
    """φ1 = x(2 − x) y(1 − y), whose source does not vanish on the walls; φ2 = sin πx sin πy."""
    points = mesh(np.linspace(0, 2, 32)[1:-1], np.linspace(0, 1, 22)[1:-1])
    x, y = points.T
    sx, sy, cx, cy = np.sin(np.pi * x), np.sin(np.pi * y), np.cos(np.pi * x), np.cos(np.pi * y)
    laplacians = [-2 * y * (1 - y) - 2 * x * (2 - x), -2 * np.pi**2 * sx * sy]
    exact = [
        [(2 - 2 * x) * y * (1 - y), x * (2 - x) * (1 - 2 * y)],
        [np.pi * cx * sy, np.pi * sx * cy],
    ]
    found = potential_gradients(
        np.array([[0, 2], [0, 1]]), Readings(points, np.array([laplacians]))
    )
    assert relative_l1(found, np.transpose(exact, (2, 0, 1)), axis=0).max() < 1e-3
