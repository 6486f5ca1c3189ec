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
from closure.numerics.stencils import interpolation_matrix
from closure.numerics.weno import GHOST_CELLS
from closure.observations.interpolants import Interpolant, gaps
from closure.observations.operators import Lift, Sampler, apply_along_axes
from closure.observations.records import SensorRecord
from closure.observations.signal import Signal

# Of the polynomial through the nearest frames, which gives the readings' rates.
_TIME_DEGREE = 5
# The frames from which the damping takes the fastest wave speed.
_SURVEYED_FRAMES = 9


def _matrices(axis: Axis, sensors: np.ndarray, interpolant: Interpolant) -> list[np.ndarray]:
    """The weights (cell, sensor) of I_h. Between walls, two more give the ghost cells, lower first:
    the line through the last two cells, and how far the interpolant bends away from it.
    """
    lift = interpolant.matrix(axis, sensors, axis.points)
    if axis.periodic:
        return [lift]
    reach = axis.spacing * np.arange(1, GHOST_CELLS + 1)
    beyond = np.concatenate([axis.points[0] - reach[::-1], axis.points[-1] + reach])
    line = interpolation_matrix(axis.points, beyond, 2).toarray()
    bends = interpolant.matrix(axis, sensors, beyond) - line @ lift
    return [lift, line, 0 * bends if interpolant.smooths else bends]


class NudgedSystem:
    """The equation for V: the paper's, or with a `damping` the stabilised one.

    In the paper's form, wiggles between the sensors move at V's wave speed, while G̃ answers them
    at Ũ's. Where V is the slower, a sharp interpolant makes the mismatch grow at a rate of order
    speed / h. The stabilised form drives V by the force that V itself implies, which ends that and
    halves the work of a step, and it damps what the sensors cannot see.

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
        damping: float | None = None,
    ) -> None:
        require_at_least(0, mu=mu, damping=damping or 0)
        self.model = Discretisation(law, grid, cfl=cfl, device=device)
        # A tensor, so that a sweep over μ reuses one compiled step.
        self.mu = torch.tensor(mu, dtype=torch.float64, device=device)
        self.signal = Signal(record, _TIME_DEGREE, device)
        self.sample = Sampler(grid, record.positions, device)
        rows = list(zip(grid, record.positions, strict=True))
        matrices = [_matrices(axis, sensors, interpolant) for axis, sensors in rows]
        lifts = [[Lift(torch.tensor(m, device=device)) for m in own] for own in matrices]
        self.lifts, self.ghosts = [own[0] for own in lifts], [own[1:] for own in lifts]
        self.stabilised, self.nu = damping is not None, torch.zeros_like(self.mu)
        if damping:
            spacings = [float(gaps(axis, sensors).mean()) for axis, sensors in rows]
            frames = np.linspace(0, len(record.times) - 1, _SURVEYED_FRAMES).astype(int)
            observed = [self.lift(self.signal.values[:, frame]) for frame in frames]
            crossings = [self.model.crossing_rate(u, spacings) for u in observed]
            self.nu = damping * torch.stack(crossings).amax(0)

    def lift(self, readings: Tensor) -> Tensor:
        """The interpolant of values at the sensors, on the grid."""
        return apply_along_axes(self.lifts, readings)

    def known_tendency(self, u: Tensor, readings: Tensor, t: Tensor) -> Tensor:
        """T(u)."""
        return self.model.tendency(u, t, self._padded(u, readings, t))

    def tendency(self, v: Tensor, t: Tensor) -> Tensor:
        readings, rates = self.signal.at(t)
        seen, known = self.sample(v), self.known_tendency(v, readings, t)
        misfit = readings - seen
        if not self.stabilised:
            force = rates - self._tendency_at_sensors(v + self.lift(misfit), readings, t)
            return known + self.lift(force + self.mu * misfit)
        at_sensors = rates - self.sample(known) + self.mu * misfit + self.nu * seen
        return known - self.nu * v + self.lift(at_sensors)

    def step_rate(self, v: Tensor) -> Tensor:
        return self.model.step_rate(v) + self.mu + self.nu

    def fields(self, v: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """V, Ũ and G̃."""
        readings, rates = self.signal.at(t)
        analysis = v + self.lift(readings - self.sample(v))
        return v, analysis, self.lift(rates - self._tendency_at_sensors(analysis, readings, t))

    def baseline(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Without nudging: the state I_h U, and the force that it leaves unexplained."""
        readings, rates = self.signal.at(t)
        state = self.lift(readings)
        return state, self.lift(rates) - self.known_tendency(state, readings, t)

    def _tendency_at_sensors(self, u: Tensor, readings: Tensor, t: Tensor) -> Tensor:
        if self.sample.every is None:
            return self.sample(self.known_tendency(u, readings, t))
        return self.model.strided_tendency(u, t, self._padded(u, readings, t), self.sample.every)

    def _padded(self, u: Tensor, readings: Tensor, t: Tensor) -> list[Tensor]:
        padded = []
        for k, (dim, ghosts) in enumerate(zip(self.model.dims, self.ghosts, strict=True)):
            if ghosts:
                line, bends = ghosts
                bent = apply_along_axes([*self.lifts[:k], bends, *self.lifts[k + 1 :]], readings)
                lower, upper = (line(u, dim) + bent).chunk(2, dim)
            padded.append(torch.cat([lower, u, upper], dim) if ghosts else pad(u, dim, None, t))
        return padded
