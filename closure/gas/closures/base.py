"""What a closure of the five-moment equations gives the solver."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from closure.gas.solvers.systems import GasSystem, Local, MomentSystem, NavierStokesSystem
from closure.models.closed_model import ClosedModel
from closure.models.exportable import Export
from closure.models.loading import load_closure

BASELINES = {"navier_stokes": "navier-stokes", "grad13": "grad13", "r13": "r13"}


class GasModel(ClosedModel):
    """Equations of a monatomic gas that `solve_gas` solves."""

    def system(self, *setting: Any) -> GasSystem:
        """These equations on a grid, for the further arguments of `GasSystem`."""
        return NavierStokesSystem(self, *setting)

    def solve(self, case: Any) -> np.ndarray:
        return case.solve_with(self)

    def blown_up(self, case: Any, solution: np.ndarray) -> np.ndarray:
        is_gas = (solution[:, :, [0, 2]] > 0).all(axis=(1, 2, 3))
        return super().blown_up(case, solution) | ~is_gas

    def baselines(self) -> Mapping[str, ClosedModel]:
        models = {key: load_closure(name) for key, name in BASELINES.items()}
        return {key: model for key, model in models.items() if type(model) is not type(self)}

    def benchmark(self) -> Any:
        from closure.gas.cases.table import BENCHMARK

        return BENCHMARK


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
