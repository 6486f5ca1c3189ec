"""The nudged system of section 2 of the paper, and its stabilised form.

With T(u) = S(u) − ∇·F(u), the analysis state Ũ = I_h U + (I − I_h) V and the force
G̃ = ∂t I_h U − I_h T(Ũ), they are

    paper        ∂t V = T(V) + ∂t I_h U − I_h T(Ũ) + μ (I_h U − I_h V)
    stabilised   ∂t V = T(V) + ∂t I_h U − I_h T(V) + μ (I_h U − I_h V) − ν (I − I_h) V
"""

import numpy as np
import torch
from torch import Tensor

from closure.errors import require_at_least
from closure.numerics.boundaries import pad
from closure.numerics.grid import Axis, Grid
from closure.numerics.law import BalanceLaw
from closure.numerics.solver import Discretisation
from closure.numerics.weno import GHOST_CELLS
from closure.observations.interpolants import Interpolant, gaps
from closure.observations.operators import Lift, Sampler, apply_along_axes
from closure.observations.records import SensorRecord
from closure.observations.signal import Signal

# Of the polynomial through the nearest frames, which gives the readings' rates.
_TIME_DEGREE = 5
# The frames from which the damping takes the fastest wave speed.
_SURVEYED_FRAMES = 9


def _continued(u: Tensor, dim: int) -> Tensor:
    """Both ends' ghost cells along `dim`, lower first, in line with the last two cells."""
    u = u.movedim(dim, -1)
    reach = torch.arange(1, GHOST_CELLS + 1, dtype=u.dtype, device=u.device)
    lower = u[..., :1] + (u[..., :1] - u[..., 1:2]) * reach.flip(0)
    upper = u[..., -1:] + (u[..., -1:] - u[..., -2:-1]) * reach
    return torch.cat([lower, upper], -1).movedim(-1, dim)


def _ghost_bends(axis: Axis, sensors: np.ndarray, interpolant: Interpolant, lift: Tensor) -> Tensor:
    """The (ghost, sensor) weights of how far the interpolant bends away from that line."""
    if interpolant.smooths:
        return lift.new_zeros(2 * GHOST_CELLS, len(sensors))
    reach = axis.spacing * np.arange(1, GHOST_CELLS + 1)
    points = np.concatenate([axis.points[0] - reach[::-1], axis.points[-1] + reach])
    return lift.new_tensor(interpolant.matrix(axis, sensors, points)) - _continued(lift, 0)


class NudgedSystem:
    """The paper's equation for V.

    Beyond a wall V continues as a line, bent as the readings bend. G̃ already ties the wall to the
    readings, and prescribing the ghost cells as well would be unstable.
    """

    def __init__(
        self,
        law: BalanceLaw,
        grid: Grid,
        record: SensorRecord,
        interpolant: Interpolant,
        mu: float,
        cfl: float = 0.7,
        device: torch.device | str = "cpu",
    ) -> None:
        require_at_least(0, mu=mu)
        self.model = Discretisation(law, grid, cfl=cfl, device=device)
        # A tensor, so that a sweep over μ reuses one compiled step.
        self.mu = torch.tensor(mu, dtype=torch.float64, device=device)
        self.signal = Signal(record, _TIME_DEGREE, device)
        self.sample = Sampler(grid, record.positions, device)
        self.sensor_spacings: list[float] = []
        self.lifts: list[Lift] = []
        self.ghost_lifts: list[Lift | None] = []
        for axis, sensors in zip(grid, record.positions, strict=True):
            lift = torch.tensor(interpolant.matrix(axis, sensors, axis.points), device=device)
            self.sensor_spacings.append(float(gaps(axis, sensors).mean()))
            self.lifts.append(Lift(lift))
            self.ghost_lifts.append(
                None if axis.periodic else Lift(_ghost_bends(axis, sensors, interpolant, lift))
            )

    def lift(self, readings: Tensor) -> Tensor:
        """The interpolant of values at the sensors, on the grid."""
        return apply_along_axes(self.lifts, readings)

    def known_tendency(self, u: Tensor, readings: Tensor, t: Tensor) -> Tensor:
        """T(u)."""
        return self.model.tendency(u, t, self._padded(u, readings, t))

    def _tendency_at_sensors(self, u: Tensor, readings: Tensor, t: Tensor) -> Tensor:
        if self.sample.every is None:
            return self.sample(self.known_tendency(u, readings, t))
        return self.model.strided_tendency(u, t, self._padded(u, readings, t), self.sample.every)

    def _padded(self, u: Tensor, readings: Tensor, t: Tensor) -> list[Tensor]:
        padded = []
        for axis, (dim, ghost) in enumerate(zip(self.model.dims, self.ghost_lifts, strict=True)):
            if ghost is None:
                padded.append(pad(u, dim, None, t))
            else:
                lifts = [*self.lifts[:axis], ghost, *self.lifts[axis + 1 :]]
                lower, upper = (_continued(u, dim) + apply_along_axes(lifts, readings)).chunk(
                    2, dim
                )
                padded.append(torch.cat([lower, u, upper], dim))
        return padded

    def tendency(self, v: Tensor, t: Tensor) -> Tensor:
        readings, rates = self.signal.at(t)
        misfit = readings - self.sample(v)
        force = rates - self._tendency_at_sensors(v + self.lift(misfit), readings, t)
        return self.known_tendency(v, readings, t) + self.lift(force + self.mu * misfit)

    def step_rate(self, v: Tensor) -> Tensor:
        return self.model.step_rate(v) + self.mu

    def fields(self, v: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """V, Ũ and G̃."""
        readings, rates = self.signal.at(t)
        analysis = v + self.lift(readings - self.sample(v))
        force = rates - self._tendency_at_sensors(analysis, readings, t)
        return v, analysis, self.lift(force)


class StabilisedSystem(NudgedSystem):
    """Drives V by the force that V itself implies, and damps what the sensors cannot see.

    In the paper's form, wiggles between the sensors move at V's wave speed, while G̃ answers them
    at Ũ's. Where V is the slower, a sharp interpolant makes the mismatch grow at a rate of order
    speed / h. One speed for both ends that, and halves the work of a step.
    """

    def __init__(
        self,
        law: BalanceLaw,
        grid: Grid,
        record: SensorRecord,
        interpolant: Interpolant,
        mu: float,
        cfl: float = 0.7,
        device: torch.device | str = "cpu",
        damping: float = 1.0,
    ) -> None:
        super().__init__(law, grid, record, interpolant, mu, cfl, device)
        require_at_least(0, damping=damping)
        frames = np.linspace(0, len(record.times) - 1, _SURVEYED_FRAMES).astype(int)
        observed = [self.lift(self.signal.values[:, frame]) for frame in frames]
        crossings = [self.model.crossing_rate(u, self.sensor_spacings) for u in observed]
        self.nu = damping * torch.stack(crossings).amax(0)

    def tendency(self, v: Tensor, t: Tensor) -> Tensor:
        readings, rates = self.signal.at(t)
        seen = self.sample(v)
        known = self.known_tendency(v, readings, t)
        at_sensors = rates - self.sample(known) + self.mu * (readings - seen) + self.nu * seen
        return known - self.nu * v + self.lift(at_sensors)

    def step_rate(self, v: Tensor) -> Tensor:
        return super().step_rate(v) + self.nu
