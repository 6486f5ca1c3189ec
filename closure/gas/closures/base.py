"""What a closure of the five-moment equations gives the solver."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from closure.gas.cases.scored import ScoredGasModel
from closure.gas.solvers.systems import GasSystem, Local, MomentSystem, NavierStokesSystem
from closure.models.exportable import Export


class GasModel(ScoredGasModel):
    """Equations of a monatomic gas that `solve_gas` solves."""

    def system(self, *setting: Any) -> GasSystem:
        """These equations on a grid, for the further arguments of `GasSystem`."""
        return NavierStokesSystem(self, *setting)


class MomentClosure(GasModel, ABC):
    """Closes the equations of ρ, u, T, the stress σ and the heat flux q, point by point.

    With the peculiar velocity c, it gives ⟨c_x³⟩ = M − D_σ ∂x σ and ⟨c_x² c²⟩ = W − D_q ∂x q, and
    the rates ν_σ and ν_q at which collisions relax σ and q.
    """

    @abstractmethod
    def fluxes(self, local: Local) -> tuple[Tensor, Tensor, Tensor]:
        """M, W, and the speed of the fastest wave relative to the gas."""

    @abstractmethod
    def relaxation(self, local: Local) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """ν_σ, ν_q, D_σ and D_q, none of them negative."""

    def system(self, *setting: Any) -> GasSystem:
        return MomentSystem(self, *setting)

    def export(self) -> Export:
        from closure.gas.export import gas_export

        return gas_export(self)
