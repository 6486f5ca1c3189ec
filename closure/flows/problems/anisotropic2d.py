"""Sensors of ρ and ρu in a manufactured flow, whose pressure tensor and heat flux are known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from closure.errors import require
from closure.flows.problems.anisotropic_flow import AnisotropicFlow
from closure.flows.problems.euler2d import PlanarFlow
from closure.generation.problem import Settings
from closure.numerics.grid import Grid
from closure.numerics.points import mesh, tensor_divergence
from closure.store.layout import Layout

HEAT_FLUX = "reference_heat_flux_divergence"


@dataclass(frozen=True, kw_only=True)
class ManufacturedFlow(PlanarFlow):
    """The 2D problem with an exact `flow` in place of a simulated truth."""

    flow: AnisotropicFlow = field(default_factory=AnisotropicFlow)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            all(not axis.periodic or axis.length % 2 == 0 for axis in self.grid()),
            "The flow repeats every 2 in x and y. Keep problem.domain a multiple of that, or set "
            "problem.periodic=false.",
        )

    def layout(self, settings: Settings) -> Layout:
        true = Layout(variables={} if settings.observations else {HEAT_FLUX: ("time", "x", "y")})
        return super().layout(settings) | true

    def true_initial_state(self, grid: Grid) -> torch.Tensor:
        return torch.tensor(_sample(self.flow.state, [0.0], [axis.points for axis in grid])[0])

    def simulate(
        self, frames: np.ndarray, sensors: Sequence[np.ndarray], settings: Settings
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        stored = self.stored_times(settings), [axis.points for axis in self.grid()]
        return _sample(self.flow.state, frames, sensors), {
            "reference_state": _sample(self.flow.state, *stored),
            "reference_force": _sample(self._force, *stored),
            HEAT_FLUX: _sample(self.flow.heat_flux_divergence, *stored),
        }

    def pressure_at_sensors(
        self, frames: np.ndarray, sensors: Sequence[np.ndarray], state: np.ndarray
    ) -> np.ndarray:
        return _sample(self.flow.pressure, frames, sensors)

    def _force(self, points: np.ndarray, t: float) -> np.ndarray:
        divergence = tensor_divergence(lambda at: self.flow.pressure(at, t), points)
        return np.vstack([np.zeros(len(points)), -divergence])


def _sample(
    function: Callable[[np.ndarray, float], np.ndarray],
    times: Sequence[float] | np.ndarray,
    axes: Sequence[np.ndarray],
) -> np.ndarray:
    """`function` on a grid, as (time, ..., x, y)."""
    values = np.stack([function(mesh(*axes), t) for t in times])
    return values.reshape(*values.shape[:-1], *map(len, axes))
