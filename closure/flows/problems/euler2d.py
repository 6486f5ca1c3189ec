"""2D gas flow whose store also holds the pressure tensor as measured on the domain's edges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.interpolate import make_interp_spline

from closure.errors import InputError, require
from closure.flows.equations.euler import TENSOR, Euler
from closure.flows.problems.balance_law import BalanceLawProblem, Fields, checked_once
from closure.generation.problem import Settings
from closure.numerics.stencils import sampling_matrix
from closure.observations.conditioning import completed
from closure.observations.interpolants import Spline
from closure.observations.records import Observations
from closure.store.layout import Layout

_EDGES = {
    "boundary_pressure_x": ("time", "side", "tensor", "y"),
    "boundary_pressure_y": ("time", "side", "tensor", "x"),
}


@dataclass(frozen=True, kw_only=True)
class PlanarFlow(BalanceLawProblem):
    """The force is −∇·P; with P on the edges, the pressure models can recover P inside.

    The sensors on the edges read P, with the same noise, jitter and dropout as the state.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.dimensions() == 2, "This problem needs a 2D domain, as in [[-1,1],[-1,1]].")

    def quantities(self) -> tuple[str, ...]:
        return (*super().quantities(), *TENSOR)

    def layout(self, settings: Settings) -> Layout:
        layout = super().layout(settings)
        if settings.observations is None:
            added = {**_EDGES, "reference_pressure": ("time", "tensor", "x", "y")}
        elif self._measured_edges(settings.observations, settings):
            added = _EDGES
        else:
            return layout
        labels = {"side": np.array(["lower", "upper"]), "tensor": np.array(TENSOR)}
        return layout | Layout(labels, added)

    def true_pressure(self, state: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(time, tensor, x, y), given the true state at `times`."""
        if not isinstance(self.truth, Euler):
            raise InputError("problem.truth must be the Euler equations.")
        pressure = self.truth.pressure(torch.tensor(state[:, 0])).numpy()
        return np.stack([pressure, np.zeros_like(pressure), pressure], axis=1)

    def pressure_at_sensors(
        self, frames: np.ndarray, sensors: Sequence[np.ndarray], state: np.ndarray
    ) -> np.ndarray:
        """The true (frame, tensor, *sensors), given the true `state` there."""
        return self.true_pressure(state, frames)

    def pressure_variables(self, pressure: np.ndarray) -> Fields:
        """A true pressure (time, tensor, x, y), and what perfect sensors give of it."""
        x_ends, y_ends = (sampling_matrix(a, np.array([a.lower, a.upper])) for a in self.grid())
        return {
            "reference_pressure": pressure,
            "boundary_pressure_x": np.einsum("sx,tcxy->tscy", x_ends, pressure),
            "boundary_pressure_y": np.einsum("sy,tcxy->tscx", y_ends, pressure),
        }

    def _observe(self, exact: Observations, rng: np.random.Generator) -> Observations:
        state = super()._observe(exact, rng)
        if not (self.sensors.noise or self.sensors.jitter or self.sensors.dropout):
            return state
        on_edge = (exact.positions[:, :, None] == np.array(self.domain)).any((1, 2))
        sensors = [np.unique(x) for x in exact.positions.T]
        on_grid = exact.values.reshape(*exact.values.shape[:2], *map(len, sensors))
        true = self.pressure_at_sensors(exact.times, sensors, on_grid).reshape(len(on_grid), 3, -1)
        pressure = np.full(true.shape, np.nan)
        pressure[..., on_edge] = self.sensors.corrupt(true[..., on_edge], rng)
        values = np.concatenate([state.values, pressure], axis=1)
        return replace(state, names=self.quantities(), values=values)

    def _known(self, readings: Observations, references: Fields, settings: Settings) -> Fields:
        if references:
            stored = self.stored_times(settings), [axis.points for axis in self.grid()]
            true = self.pressure_at_sensors(*stored, references["reference_state"])
            references = references | self.pressure_variables(true)
        return references | self._measured_edges(readings, settings)

    def _measured_edges(self, observations: Observations, settings: Settings) -> Fields:
        """The edge pressures in `observations`, if any, on the store's times and points."""
        if not set(TENSOR) & set(observations.names):
            return {}
        grid, times = self.grid(), self.stored_times(settings)
        measured = checked_once(observations, grid)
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
                record = completed(edge, TENSOR, (along,))
                frames = make_interp_spline(record.times, record.values[0], 3)(times)
                sides.append(frames @ Spline(5).matrix(along, record.positions[0], along.points).T)
            edges[name] = np.stack(sides, axis=1)
        return edges
