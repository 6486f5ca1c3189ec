"""Wave speeds that interlace with −1, the roots of P_N, and 1.

Call those N + 2 nodes z_j and let ω(x) = Π(x − z_j). A monic polynomial of degree N + 1 has one
root between each pair of neighbouring nodes exactly if it is Σ λ_j ω(x)/(x − z_j) with positive
weights λ_j that add up to 1. The coefficients are linear in that polynomial, so the interlaced
closures fill a simplex, and the network gives the weights of its vertices.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor
from torch.nn.functional import softplus

from closure.errors import InputError
from closure.radiation.closures.base import EQUILIBRIUM, Closure

# The share of P_N that always stays in the blend, which keeps the speeds apart.
MARGIN = 1e-3
# Between these values of N² |m_N / m0| × (the share of m_N in the energy), it fades to P_N.
EARLY_FADE = (0.125, 0.75)
# For a closure that long rollouts have taught to damp m_N: beyond nearly all true states.
LATE_FADE = (0.5, 1.5)


class InterlacedClosure(Closure):
    """Strictly hyperbolic, with each wave speed in an interval of its own inside (−1, 1).

    For any weights it is symmetric under x → −x, and it falls back to P_N in equilibrium, in
    vacuum, and where the moments are too large for m0 to belong to any intensity.

    It also does so where m_N is both large and dominant, as `fade` sets. Otherwise a closure that
    is only fitted feeds m_N without end in long, optically thin runs.
    """

    name = "interlaced"
    tuned_by_default = True

    vertices: Tensor
    resting: Tensor
    offset: Tensor
    parity: Tensor
    energies: Tensor

    def __init__(self, order: int = 5, width: int = 48, depth: int = 4) -> None:
        super().__init__(order, width, depth)
        self.fade = EARLY_FADE
        nodes = np.concatenate([[-1.0], legendre.leggauss(order)[0], [1.0]])
        series = np.array([legendre.legfromroots(np.delete(nodes, j)) for j in range(order + 2)]).T
        self.constant("vertices", torch.tensor(-series[:-1] / series[-1]))
        # P_N itself has N + 1 times as much weight on the two ends together as on any other node.
        ends = np.where(np.abs(nodes) == 1, (order + 1) / 2, 1.0)
        self.constant("resting", torch.tensor(2 * ends)[:, None])
        self.constant("offset", self.resting.expm1().log())
        odd = (self.first % order + self.second % order) % 2
        self.constant("parity", (1.0 - 2.0 * odd.double())[:, None])
        self.constant("energies", 2 * torch.arange(1.0, order + 1).double()[:, None] + 1)

    def outputs(self) -> int:
        return self.order + 2

    def coefficients(self, features: Tensor, ratios: Tensor) -> Tensor:
        dtype = features.dtype
        mirrored = self.network(features * self.parity.to(dtype)).flip(0)
        # Good closures lie near the simplex's faces, which a softmax approaches too slowly.
        weights = softplus(2 * (self.network(features) + mirrored) + self.offset.to(dtype))
        weights = weights + 1e-6 * self.resting.to(dtype)
        blend = self.vertices.to(dtype) @ weights / weights.sum(0)
        # A blend with P_N, whose coefficients are 0, stays inside the simplex.
        return (1 - MARGIN) * self._trust(ratios) * blend

    def widen(self) -> None:
        self.fade = LATE_FADE

    def checkpoint(self) -> dict[str, Any]:
        content = super().checkpoint()
        return content | {"fade": tuple(content["weights"].pop("fade").tolist())}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        super().restore(checkpoint)
        match checkpoint.get("fade"):
            case (float(start), float(end)) if 0 <= start < end < math.inf:
                self.fade = start, end
            case _ if checkpoint["format_version"] > 1:
                raise InputError("its fade is not an increasing pair of numbers")

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *rest)
        destination[f"{prefix}fade"] = torch.tensor(self.fade, dtype=torch.float64)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A state without a fade, as release 0.1 gave, leaves the present one.
        if (fade := state.pop(f"{prefix}fade", None)) is not None:
            self.fade = tuple(fade.tolist())
        super()._load_from_state_dict(state, prefix, *rest)

    def _trust(self, ratios: Tensor) -> Tensor:
        """1 where the network decides, falling to 0 where P_N does."""
        squares = ratios * ratios
        size, energies = squares.sum(0), squares * self.energies.to(ratios.dtype)
        anisotropic = size / (size + EQUILIBRIUM**2)
        realisable = (2 - size / self.order).clamp(0, 1)
        excess = (
            self.order**2 * ratios[-1].abs() * energies[-1] / (energies.sum(0) + EQUILIBRIUM**2)
        )
        start, end = self.fade
        room = ((end - excess) / (end - start)).clamp(0, 1)
        return anisotropic * realisable * room * room * (3 - 2 * room)
