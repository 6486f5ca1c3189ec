"""The PINN's network, (x, y) → (p11, p12, p22)."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Literal, cast

import numpy as np
import torch
from torch import Tensor, nn

from closure.pressure.data import DivergenceData
from closure.pressure.parts import TO_TENSOR, typical_variation

_LEAST_STRESS = 1e-2


class PressureNetwork(nn.Module):
    """A fully connected network in float64, which returns P with its first derivatives.

    The derivatives are carried through the layers beside the values, which is exact and several
    times cheaper than differentiating twice by autograd.
    """

    centre: Tensor
    stretch: Tensor
    offset: Tensor
    mixing: Tensor

    def __init__(
        self, width: int = 20, depth: int = 3, activation: Literal["sin", "tanh"] = "sin"
    ) -> None:
        super().__init__()
        self.activation = activation
        self.layers = nn.ModuleList(
            nn.Linear(*sizes, dtype=torch.float64) for sizes in pairwise([2, *[width] * depth, 3])
        )
        self.register_buffer("centre", torch.zeros(2, dtype=torch.float64))
        self.register_buffer("stretch", torch.ones(2, dtype=torch.float64))
        self.register_buffer("offset", torch.zeros(3, dtype=torch.float64))
        self.register_buffer("mixing", torch.eye(3, dtype=torch.float64))

    @torch.no_grad()
    def adapt(self, data: DivergenceData) -> None:
        """Make the network free of the data's units, and start it from a uniform field.

        Its outputs become the scalar pressure and the two stresses. Each stress is scaled by its
        variation on the walls, so that a gas that is isotropic there tends to stay so inside.
        """
        measured, variation = data.pressure.values[-1], typical_variation(data)
        on_walls = np.linalg.solve(TO_TENSOR, measured).std(axis=1)
        sizes = np.maximum(on_walls, variation * np.array([1, _LEAST_STRESS, _LEAST_STRESS]))
        self.centre.copy_(torch.tensor(data.domain.mean(axis=1)))
        self.stretch.copy_(torch.tensor(2 * np.pi / data.sides))
        self.offset.copy_(torch.tensor(measured.mean(axis=1)))
        self.mixing.copy_(torch.tensor(TO_TENSOR * sizes))
        for parameter in self.layers[-1].parameters():
            parameter.zero_()

    def forward(self, points: Tensor) -> Tensor:
        """Points (..., 2) to (..., 3, 3): the rows P, ∂x P and ∂y P of (p11, p12, p22)."""
        value = ((points - self.centre) * self.stretch).unsqueeze(-2)
        slopes = torch.diag(self.stretch)
        *hidden, last = cast(Iterable[nn.Linear], self.layers)
        for layer in hidden:
            inputs = layer(value)
            value = inputs.sin() if self.activation == "sin" else inputs.tanh()
            gain = inputs.cos() if self.activation == "sin" else 1 - value**2
            slopes = gain * (slopes @ layer.weight.T)
        pressure = self.offset + last(value) @ self.mixing.T
        return torch.cat([pressure, slopes @ (self.mixing @ last.weight).T], dim=-2)

    def pressure(self, points: np.ndarray) -> np.ndarray:
        """p11, p12 and p22 at points (point, 2), as (1, 3, point)."""
        return self._rows(points)[None, 0]

    def divergence(self, points: np.ndarray) -> np.ndarray:
        """∇·P as (1, 2, point)."""
        _, along_x, along_y = self._rows(points)
        return (along_x[:2] + along_y[1:])[None]

    @torch.no_grad()
    def _rows(self, points: np.ndarray) -> np.ndarray:
        return self(self.centre.new_tensor(points)).permute(1, 2, 0).cpu().numpy()
