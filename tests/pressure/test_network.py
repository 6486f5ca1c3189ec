import pytest
import torch

from closure.pressure.examples import FIELDS
from closure.pressure.network import PressureNetwork


@pytest.mark.parametrize("activation", ["sin", "tanh"])
def test_carried_derivatives_equal_autograd(activation):
    torch.manual_seed(0)
    network = PressureNetwork(7, 3, activation)
    network.adapt(FIELDS["channel"].observe(6))
    network.layers[-1].reset_parameters()
    for point in torch.rand(3, 2, dtype=torch.float64):
        slopes = torch.autograd.functional.jacobian(lambda at: network(at)[0], point)
        assert slopes.abs().min() > 0
        torch.testing.assert_close(network(point)[1:], slopes.T)
