import numpy as np
import pytest

from closure.pressure.results import tensor_errors


def test_a_vanishing_component_is_measured_against_the_diagonal():
    reference = np.array([[1.0, 1.0], [0.0, 0.0], [3.0, 3.0]])
    errors = tensor_errors(reference + 0.3, reference)
    assert errors == pytest.approx({"p11": 0.3, "p12": 0.15, "p22": 0.1, "tensor": 0.3})
