"""Hermite moments w = (ρ, u, θ, f3, …) of the BGK equation.

∂t w + A_N(w) ∂x w = −(N + 1) ∂x f_{N+1} e_N − (0, 0, 0, f3, …, f_N) / τ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from closure.errors import require_at_least, require_positive
from closure.gas.equations.conservation import Conservation, conserved
from closure.numerics.grid import Axis
from closure.numerics.hierarchy import Hierarchy, KnownMoments
from closure.numerics.law import BalanceLaw

CONSERVED = 3
# The ratio of specific heats, with one degree of freedom.
_GAMMA = 3.0


def transport_row(k: int, w: Sequence[Any]) -> dict[int, Any]:
    """By column, the non-zero entries of row k of A, given w_0…w_max(k, 2) as arrays or tensors.

    Column k + 1 is included: in row N it multiplies the unclosed ∂x f_{N+1}.
    """
    rho, u, theta = w[:CONSERVED]
    if k < CONSERVED:
        return [
            {0: u, 1: rho},
            {0: theta / rho, 1: u, 2: 1.0},
            {1: 2 * theta, 2: u, 3: 6 / rho},
        ][k]
    f = [rho, 0.0, 0.0, *w[CONSERVED:]]
    row = {
        0: -theta * f[k - 1] / rho,
        1: (k + 1) * f[k],
        2: ((k - 1) * f[k - 1] + theta * f[k - 3]) / 2,
        3: -3 * f[k - 2] / rho,
    }
    if k > CONSERVED:
        row[k - 1] = row.get(k - 1, 0.0) + theta
    return row | {k: u, k + 1: k + 1.0}


@dataclass(frozen=True)
class HermiteHierarchy(Hierarchy):
    """ρ, u, θ, f3…f_{N+1}, of which the first three have sensors inside the domain.

    Attributes:
        tau: the relaxation time.
        order: N.
    """

    tau: float
    order: int = 5

    def __post_init__(self) -> None:
        require_positive(tau=self.tau)
        require_at_least(CONSERVED, order=self.order)

    @property
    def names(self) -> tuple[str, ...]:
        return ("rho", "u", "theta", *(f"f{k}" for k in range(CONSERVED, self.order + 2)))

    @property
    def observed(self) -> int:
        return CONSERVED

    def gradient(self, k: int, known: KnownMoments) -> np.ndarray:
        row, below = transport_row(k - 1, known.values), known.values[k - 1]
        balance = known.dt(below) + sum(row[i] * known.gradients[i] for i in row if i < k)
        if k > CONSERVED:
            balance += below / self.tau
        return -balance / row[k]

    @classmethod
    def observed_law(cls, runs: Sequence[Self], axis: Axis, device: str) -> BalanceLaw:
        # It leaves out the heat flux 3 f3, which acts as the force −3 ∂x f3 on the energy.
        return Conservation(_GAMMA)

    def forced_gradients(self, force: np.ndarray) -> dict[int, np.ndarray]:
        return {CONSERVED: -force[:, 2] / 3}

    def to_state(self, moments: np.ndarray) -> np.ndarray:
        return conserved(moments, _GAMMA)

    def from_state(self, state: np.ndarray) -> np.ndarray:
        rho, momentum, energy = state.swapaxes(0, 1)
        u = momentum / rho
        return np.stack([rho, u, 2 * energy / rho - u**2], axis=1)
