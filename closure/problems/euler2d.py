"""2D gas flow whose store also holds the pressure tensor as measured on the domain's edges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.interpolate import make_interp_spline

from closure.equations.euler import TENSOR, Euler
from closure.errors import require
from closure.numerics.sampling import sampling_matrix
from closure.observations.checks import fit_to_domain
from closure.observations.conditioning import condition
from closure.observations.interpolants import Spline
from closure.observations.records import Observations
from closure.problems.balance_law import BalanceLawProblem
from closure.problems.base import Settings
from closure.store.layout import Failure, Layout, Run

_EDGES = {
    "boundary_pressure_x": ("time", "side", "tensor", "y"),
    "boundary_pressure_y": ("time", "side", "tensor", "x"),
}


@dataclass(frozen=True, kw_only=True)
class PlanarFlow(BalanceLawProblem):
    """The force is −∇·P; with P on the edges, the pressure models can recover P inside."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.dimensions() == 2, "This problem needs a 2D domain, as in [[-1,1],[-1,1]].")

    def quantities(self) -> tuple[str, ...]:
        return (*super().quantities(), *TENSOR)

    def layout(self, settings: Settings) -> Layout:
        layout = super().layout(settings)
        if settings.observations is None:
            added = {**_EDGES, "reference_pressure": ("time", "tensor", "x", "y")}
        elif self._measured_edges(settings):
            added = _EDGES
        else:
            return layout
        labels = {"side": np.array(["lower", "upper"]), "tensor": np.array(TENSOR)}
        return replace(
            layout,
            coordinates={**layout.coordinates, **labels},
            variables={**layout.variables, **added},
        )

    def true_pressure(self, state: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(time, tensor, x, y), given the true state at `times`."""
        require(isinstance(self.truth, Euler), "problem.truth must be the Euler equations.")
        assert isinstance(self.truth, Euler)
        pressure = self.truth.pressure(torch.tensor(state[:, 0])).numpy()
        return np.stack([pressure, np.zeros_like(pressure), pressure], axis=1)

    def simulate(
        self, frames: np.ndarray, sensors: Sequence[np.ndarray], settings: Settings
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        readings, variables = super().simulate(frames, sensors, settings)
        pressure = self.true_pressure(variables["reference_state"], self.stored_times(settings))
        return readings, {**variables, **self.pressure_variables(pressure)}

    def pressure_variables(self, pressure: np.ndarray) -> dict[str, np.ndarray]:
        """A true pressure (time, tensor, x, y), and what is measured of it."""
        x_ends, y_ends = (sampling_matrix(a, np.array([a.lower, a.upper])) for a in self.grid())
        return {
            "reference_pressure": pressure,
            "boundary_pressure_x": np.einsum("sx,tcxy->tscy", x_ends, pressure),
            "boundary_pressure_y": np.einsum("sy,tcxy->tscx", y_ends, pressure),
        }

    def run(self, samples: Sequence[int], settings: Settings) -> list[Run]:
        edges = self._measured_edges(settings)
        runs = super().run(samples, settings)
        return [run if isinstance(run, Failure) else {**run, **edges} for run in runs]

    def _measured_edges(self, settings: Settings) -> dict[str, np.ndarray]:
        """The edge pressures of a sensor file, on the store's times and points; none is fine."""
        if not (settings.observations and set(TENSOR) & set(settings.observations.names)):
            return {}
        grid, times = self.grid(), self.stored_times(settings)
        measured = fit_to_domain(settings.observations, grid)
        edges = {}
        for normal, name in enumerate(_EDGES):
            across, along = grid[normal], grid[1 - normal]
            sides = []
            for end in (across.lower, across.lower if across.periodic else across.upper):
                on_edge = measured.positions[:, normal] == end
                edge = Observations(
                    measured.times,
                    measured.positions[on_edge][:, [1 - normal]],
                    measured.names,
                    measured.values[:, :, on_edge],
                    f"{measured.source}, on the edge {name[-1]} = {end:g},",
                )
                record = condition(edge, TENSOR, (along,), denoise=False)
                frames = make_interp_spline(record.times, record.values[0], 3)(times)
                sides.append(frames @ Spline(5).matrix(along, record.positions[0], along.points).T)
            edges[name] = np.stack(sides, axis=1)
        return edges
