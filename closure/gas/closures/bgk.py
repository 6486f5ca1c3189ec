"""A gradient closure of the BGK hierarchy: ∂x f_{N+1} = Σ c_k ∂x w_k, w = (ρ, u, θ, f3…f_N)."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor, nn

from closure.errors import InputError, require, require_at_least
from closure.gas.equations.bgk import CONSERVED, transport_row
from closure.gas.solvers.bgk import grad_closure, regularised_grad
from closure.models.closed_model import ClosedModel, require_network_size
from closure.models.exportable import Export

# The share of its interval that a speed keeps clear at each end, so that none coincide.
MARGIN = 0.02
# Departures from equilibrium below this, in units of the training data's, count as none.
QUIET = 0.01


def natural_units(w: Tensor, count: int) -> Tensor:
    """ρ, √θ, θ, then ρ θ^(k/2): the units of the first `count` moments."""
    rho, thermal = w[..., 0], w[..., 2].sqrt()
    higher = [rho * thermal**k for k in range(CONSERVED, count)]
    return torch.stack([rho, thermal, w[..., 2], *higher], dim=-1)


def coefficients_for_speeds(shape: Tensor, speeds: Tensor) -> Tensor:
    """The coefficients that give the system these N + 1 distinct wave speeds.

    Everything is in natural units and the frame of the flow; `shape` holds f3…f_N. Each row of A
    gives the next entry of the eigenvector of a speed, and the closure must give its last.
    """
    one = torch.ones_like(speeds[..., :1])
    w = [one, 0 * one, one, *shape.split(1, dim=-1)]
    vector = [torch.ones_like(speeds)]
    for k in range(len(w)):
        row = transport_row(k, w)
        rest = sum(entry * vector[i] for i, entry in row.items() if i <= k)
        vector.append((speeds * vector[k] - rest) / row[k + 1])
    # `solve_ex` lets the NaN of one diverged run pass, where `solve` would raise.
    return torch.linalg.solve_ex(torch.stack(vector[:-1], dim=-1), vector[-1]).result


class HermiteModel(ClosedModel):
    """A map from the moments w to the coefficients c_k, which is scored beside Grad's."""

    def solve(self, case: Any) -> np.ndarray:
        with torch.no_grad():
            return case.setup(self)[:, 1:, :CONSERVED].cpu().numpy()

    def baselines(self) -> Mapping[str, ClosedModel]:
        return {"grad": Grad(), "regularised_grad": RegularisedGrad()}

    def benchmark(self) -> NoReturn:
        raise InputError(
            "A BGK closure has no benchmark, since it serves the τ of its training alone. The "
            "metrics.json of that run compares it with Grad's."
        )


class Grad(HermiteModel):
    """Grad's closure, f_{N+1} = 0."""

    label = "Grad"
    forward = staticmethod(grad_closure)


class RegularisedGrad(HermiteModel):
    """Cai, Fan and Li's regularisation of it."""

    label = "regularised Grad"
    forward = staticmethod(regularised_grad)


class GasClosure(HermiteModel):
    """A network sets the wave speeds, from the shape of f alone.

    For any weights the system is strictly hyperbolic, and invariant under a change of frame, a
    change of units and x → −x. Each speed stays between two neighbouring speeds of Grad's system
    of one order less. The untrained closure is Cai, Fan and Li's regularisation of Grad's.

    Args:
        order: N.
        width, depth: of the hidden layers.
    """

    name, label = "bgk", "learned"
    min_order = CONSERVED

    def __init__(self, order: int = 5, width: int = 64, depth: int = 3) -> None:
        super().__init__()
        require_at_least(CONSERVED, order=order)
        require_network_size(width, depth)
        self.order, self.width, self.depth = order, width, depth
        layers: list[nn.Module] = []
        for inputs in [order - 1] + [width] * (depth - 1):
            layers += [nn.Linear(inputs, width), nn.SiLU()]
        last = nn.Linear(width, order + 1)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.network = nn.Sequential(*layers, last).double()

        grad_speeds, inner = hermegauss(order + 1)[0], hermegauss(order)[0]
        limit = 2 * grad_speeds[-1] - inner[-1]
        edges = np.r_[-limit, inner, limit]
        lower, span = edges[:-1] + MARGIN * np.diff(edges), (1 - 2 * MARGIN) * np.diff(edges)
        offset = -np.log(span / (grad_speeds - lower) - 1)
        self.scale = nn.Buffer(torch.ones(order - 2, dtype=torch.float64))
        self.parity, self.lower, self.span, self.offset = (
            nn.Buffer(torch.tensor(values), persistent=False)
            for values in ((-1.0) ** np.arange(CONSERVED, order + 1), lower, span, offset)
        )

    def normalise(self, w: Tensor) -> None:
        """Take the typical size of each input from the training moments `w`."""
        self.scale.copy_(self._shape(w).square().mean(0).sqrt().clamp(min=1e-12))

    def speeds(self, w: Tensor) -> Tensor:
        """The closed system's N + 1 wave speeds, in increasing order."""
        return w[..., 1:2] + w[..., 2:3].sqrt() * self._thermal_speeds(self._shape(w))

    def forward(self, w: Tensor) -> Tensor:
        """The coefficients (..., N + 1) of the moments `w` (..., N + 1)."""
        require(
            w.shape[-1:] == (self.order + 1,) and w.is_floating_point(),
            f"This closure takes the floating-point moments ρ, u, θ, f3…f{self.order} "
            "along the last dimension.",
        )
        shape, units = self._shape(w), natural_units(w, self.order + 2)
        coefficients = coefficients_for_speeds(shape, self._thermal_speeds(shape))
        return (coefficients * units[..., -1:] / units[..., :-1]).to(w.dtype)

    def export(self) -> Export:
        generator = torch.Generator().manual_seed(0)
        uniform = torch.rand(1000, self.order + 1, generator=generator, dtype=torch.float64)
        states = torch.cat([0.5 + uniform[:, :CONSERVED], 0.02 * uniform[:, CONSERVED:] - 0.01], 1)
        limit = "The BGK closure solves a linear system, which ONNX cannot express, and it has no "
        return Export(limit + "C or Fortran form.", states, ("torch", "torchscript"))

    def _shape(self, w: Tensor) -> Tensor:
        return (w / natural_units(w, self.order + 1))[..., CONSERVED:].to(self.scale.dtype)

    def _thermal_speeds(self, shape: Tensor) -> Tensor:
        # Direction and size apart: in a weak wave the direction alone tells how far f has streamed.
        scaled = torch.stack([shape, self.parity * shape]) / self.scale
        size = (scaled.square().sum(-1, keepdim=True) + QUIET**2).sqrt()
        seen, mirrored = self.network(torch.cat([scaled / size, size.log() / 2], dim=-1))
        return self.lower + self.span * torch.sigmoid(self.offset + seen - mirrored.flip(-1))
