"""The PINN's loss, as a sum of squared residuals that are linear in P and its derivatives."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vmap

from closure.pressure.basis import unit_length
from closure.pressure.data import DivergenceData
from closure.pressure.helmholtz import potential_gradients
from closure.pressure.parts import typical_variation

Regulariser = Literal["gradient", "helmholtz"]

# Rows that pick P, ∂x P and ∂y P from the network's flattened output.
_VALUE, _ALONG_X, _ALONG_Y = np.eye(9).reshape(3, 3, 9)
# The paper's sums run over all four entries of P, so p12 counts twice.
_ENTRIES = np.sqrt([[1.0], [2.0], [1.0]])


class Term(nn.Module):
    """The mean over `points` of |operator · (P, ∂x P, ∂y P) − target|², in units of `unit`²."""

    points: Tensor
    operator: Tensor
    target: Tensor

    def __init__(
        self, points: np.ndarray, operator: np.ndarray, target: np.ndarray, unit: float
    ) -> None:
        super().__init__()
        divisor = unit * np.sqrt(len(points))
        arrays = {"points": points, "operator": operator / divisor, "target": target / divisor}
        for name, array in arrays.items():
            self.register_buffer(name, torch.tensor(array, dtype=torch.float64), persistent=False)

    def residuals(self, network: nn.Module) -> Tensor:
        return (network(self.points).flatten(-2) @ self.operator.T - self.target).flatten()

    def jacobian(self, network: nn.Module) -> Tensor:
        """The residuals' derivatives, as (residual, parameter)."""

        def at_point(parameters: dict[str, Tensor], point: Tensor) -> Tensor:
            return self.operator @ functional_call(network, parameters, point).flatten()

        parameters = {name: value.detach() for name, value in network.named_parameters()}
        blocks = vmap(jacrev(at_point), in_dims=(None, 0))(parameters, self.points)
        return torch.cat([block.flatten(2) for block in blocks.values()], dim=2).flatten(0, 1)


def loss_terms(data: DivergenceData, regulariser: Regulariser | None, scaled: bool) -> list[Term]:
    """The misfits of the divergence and of the walls, then any ‖∇P‖² or ‖P_j − ∇φ_j‖² inside.

    Args:
        scaled: measure them by the field's variation, and not in the data's units.
    """
    inside, walls = data.divergence, data.pressure
    size = typical_variation(data) if scaled else 1.0
    slope = size / unit_length(data.domain) if scaled else 1.0
    terms = [
        Term(inside.points, _ALONG_X[:2] + _ALONG_Y[1:], inside.values[-1].T, slope),
        Term(walls.points, _ENTRIES * _VALUE, (_ENTRIES * walls.values[-1]).T, size),
    ]
    if regulariser == "gradient":
        operator = np.vstack([_ENTRIES * _ALONG_X, _ENTRIES * _ALONG_Y])
        terms.append(Term(inside.points, operator, np.zeros(1), slope))
    elif regulariser == "helmholtz":
        gradients = potential_gradients(data.domain, inside).reshape(-1, 4)
        terms.append(Term(inside.points, _VALUE[[0, 1, 1, 2]], gradients, size))
    return terms
