import numpy as np
import pytest

from closure.numerics.points import mesh
from closure.pressure.basis import KernelBasis, Sampler

DOMAIN = np.array([[-1.0, 2.0], [0.5, 1.5]])


def scattered(count):
    return np.random.default_rng(0).uniform(*DOMAIN.T, (count, 2))


def matrix(basis, points, orders=(0, 0)):
    """The modes or their derivatives as (point, mode), one product at a time."""
    x, y = (basis.axes[k](points[:, k], orders[k])[:, basis.pairs[k]] for k in range(2))
    return x * y


@pytest.mark.parametrize("periodic", [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("scale", [0.15, 0.6])
def test_modes_sum_to_the_gaussian_kernel(scale, periodic):
    points = scattered(40)
    modes = matrix(KernelBasis(DOMAIN, scale, periodic), points)
    kernel = np.ones((40, 40))
    for column, side, wraps in zip(points.T, np.ptp(DOMAIN, axis=1), periodic, strict=True):
        images = np.arange(-8, 9) if wraps else np.zeros(1)
        distances = np.subtract.outer(column, column)[..., None] / side + images
        kernel *= np.exp(-0.5 * (distances / scale) ** 2).sum(-1)
        kernel /= np.exp(-0.5 * (images / scale) ** 2).sum()
    np.testing.assert_allclose(modes @ modes.T, kernel, atol=1e-12)


@pytest.mark.parametrize("axis", [0, 1])
def test_slopes_match_finite_differences(axis):
    basis, points = KernelBasis(DOMAIN, 0.3, (False, True)), scattered(10)
    step = 1e-6 * np.eye(2)[axis]
    difference = matrix(basis, points + step) - matrix(basis, points - step)
    slopes = matrix(basis, points, (1 - axis, axis))
    np.testing.assert_allclose(slopes, difference / 2e-6, atol=1e-8)


@pytest.mark.parametrize(
    "points",
    [scattered(5000), mesh(np.linspace(-1, 2, 9) ** 3 / 4, np.linspace(0.5, 1.5, 7))[:5:-1]],
)
def test_fast_products_equal_those_of_the_full_matrices(points):
    basis = KernelBasis(DOMAIN, 0.8, (False, False))
    weights = np.random.default_rng(2).normal(size=(2, 2, 3))
    sampler = Sampler(basis, {(1, 0): weights[0], (0, 1): weights[1]}, points)
    full = sum(np.kron(weights[axis], matrix(basis, points, (1 - axis, axis))) for axis in range(2))
    np.testing.assert_allclose(sampler.gram(), full.T @ full, atol=1e-10)
    coefficients = np.random.default_rng(1).normal(size=(3, basis.size))
    values = sampler.apply(coefficients)
    np.testing.assert_allclose(values.ravel(), full @ coefficients.ravel(), atol=1e-12)
    np.testing.assert_allclose(sampler.adjoint(values).ravel(), values.ravel() @ full, atol=1e-9)
