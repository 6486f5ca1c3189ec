"""The Boltzmann equation of the channel flow: one space and two velocity dimensions."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len
from scipy.interpolate import make_interp_spline

from closure.errors import require, require_at_least, require_positive
from closure.gas.kinetic.collisions import SpectralCollisions
from closure.gas.kinetic.periodic_gas import PeriodicMoments, evolve
from closure.numerics.grid import Axis

MOMENTS = ("rho", "rho_u", "rho_v", "p11", "p12", "p22", "q1")
# The velocity box, in the larger initial spread on each side; it loses 2e-6 of the collision rate.
HALF_WIDTH = 10
# A narrow beam only widens, but collisions narrow the wide one and transport shears it.
POINTS_PER_SPREAD = 1.5
POINTS_PER_LARGER_SPREAD = 3.0
# The step, as fractions of the mean free time and of the time to stream past a wavelength.
STEP_PER_COLLISION = 0.1
STEP_PER_CROSSING = 0.03
SPLINE_DEGREE = 7


@dataclass(frozen=True)
class ChannelFlow:
    """The initial state on [0, 1]: ρ = 1 + amplitude sin 2πx, times a Gaussian in each velocity.

    Attributes:
        velocity: the means of v1 and v2.
        spread: their standard deviations.
        kernel: the constant collision kernel B.
    """

    amplitude: float = 0.2
    velocity: tuple[float, float] = (1.0, 0.1)
    spread: tuple[float, float] = (0.5, 0.05)
    kernel: float = 0.2

    def __post_init__(self) -> None:
        require(
            0 < self.amplitude < 1, f"amplitude is {self.amplitude}; it must lie between 0 and 1."
        )
        require(all(map(math.isfinite, self.velocity)), "velocity must be two finite numbers.")
        require_at_least(0, kernel=self.kernel)
        for spread in self.spread:
            require_positive(spread=spread)

    def velocity_grid(self, refinement: float = 1.0) -> tuple[Axis, Axis]:
        """A box about the mean velocity, with a spacing that follows each spread."""
        reach = HALF_WIDTH * max(self.spread)
        axes = []
        for mean, spread in zip(self.velocity, self.spread, strict=True):
            density = max(POINTS_PER_SPREAD / spread, POINTS_PER_LARGER_SPREAD / max(self.spread))
            points = 2 * next_fast_len(round(refinement * reach * density), real=True)
            axes.append(Axis(mean - reach, mean + reach, points, periodic=False))
        return axes[0], axes[1]

    def distribution(self, axis: Axis, grid: tuple[Axis, Axis]) -> np.ndarray:
        """f(cell, v1, v2) at time 0."""
        first, second = (
            np.exp(-(((v.points - mean) / spread) ** 2) / 2) / (spread * math.sqrt(2 * math.pi))
            for v, mean, spread in zip(grid, self.velocity, self.spread, strict=True)
        )
        rho = 1 + self.amplitude * np.sin(2 * np.pi * axis.points)
        return np.einsum("x,i,j->xij", rho, first, second)

    def steps(self, end: float) -> int:
        """The number of time steps that reach `end`."""
        collision_rate = 2 * np.pi * self.kernel * (1 + self.amplitude)
        crossing_rate = abs(self.velocity[0]) + max(self.spread)
        rate = max(collision_rate / STEP_PER_COLLISION, crossing_rate / STEP_PER_CROSSING)
        return max(math.ceil(end * rate), SPLINE_DEGREE)


def channel_moments(f: np.ndarray, grid: tuple[Axis, Axis]) -> np.ndarray:
    """`MOMENTS` of f(cell, v1, v2): (moment, cell)."""
    first, second = (np.vander(v.points, 4, increasing=True) * v.spacing for v in grid)
    raw = np.moveaxis(first.T @ f @ second, 0, -1)
    rho, u, v = raw[0, 0], raw[1, 0] / raw[0, 0], raw[0, 1] / raw[0, 0]
    p11, p12, p22 = raw[2, 0] - rho * u**2, raw[1, 1] - rho * u * v, raw[0, 2] - rho * v**2
    energy_flux, energy = (raw[3, 0] + raw[1, 2]) / 2, (raw[2, 0] + raw[0, 2]) / 2
    q1 = energy_flux - u * energy - u * p11 - v * p12
    return np.stack([rho, raw[1, 0], raw[0, 1], p11, p12, p22, q1])


def solve_channel(
    flow: ChannelFlow, times: np.ndarray, cells: int = 16, refinement: float = 1.0
) -> PeriodicMoments:
    """`MOMENTS` at `times`. `refinement` scales the number of points along each velocity.

    Collisions are dear, so the solver takes its own even steps and splines the moments in time.
    """
    axis, grid = Axis(0.0, 1.0, cells), flow.velocity_grid(refinement)
    steps = np.linspace(0, times[-1], flow.steps(times[-1]) + 1)
    start, collide = flow.distribution(axis, grid), SpectralCollisions(grid, flow.kernel)
    frames = evolve(start, axis, grid[0].points[:, None], collide, steps, max_step=math.inf)
    moments = np.stack([channel_moments(f, grid) for f in frames])
    return PeriodicMoments(axis, make_interp_spline(steps, moments, SPLINE_DEGREE)(times))
