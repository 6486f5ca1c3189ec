import numpy as np
import pytest

from closure.numerics.grid import Axis
from closure.numerics.norms import relative_l1
from closure.numerics.stencils import sampling_matrix


def test_quintics_are_sampled_exactly_up_to_the_walls():
    rng = np.random.default_rng(0)
    axis, quintic = Axis(-1, 2, 12, periodic=False), np.polynomial.Polynomial(rng.normal(size=6))
    where = np.append(rng.uniform(-1, 2, 20), [-1, 2])
    sampled = sampling_matrix(axis, where) @ quintic(axis.points)
    np.testing.assert_allclose(sampled, quintic(where), atol=1e-11)


@pytest.mark.parametrize("where", [[0.013, 0.999, 1.0], [0.0, 0.5, 1.0]])
def test_periodic_sampling_wraps_around(where):
    axis = Axis(0, 1, 100)
    sampled = sampling_matrix(axis, np.array(where)) @ np.cos(2 * np.pi * axis.points)
    np.testing.assert_allclose(sampled, np.cos(2 * np.pi * np.array(where)), atol=1e-9)


def test_relative_error_against_a_vanishing_reference():
    values, references = np.array([[1.0, 3], [0, 0], [1, 0]]), np.array([[2.0, 2], [0, 0], [0, 0]])
    assert relative_l1(values, references, 1).tolist() == [0.5, 0, np.inf]
