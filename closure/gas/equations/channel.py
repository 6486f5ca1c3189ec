"""Moments of a gas that varies along x and moves in two velocity dimensions.

∂t ρ + ∂x(ρu) = 0,    ∂t(ρu) + ∂x(ρu² + p11) = 0,    ∂t(ρv) + ∂x(ρuv + p12) = 0,
∂t(ρe) + ∂x(ρeu + q1) + p11 ∂x u + p12 ∂x v = 0,    with ρe = (p11 + p22) / 2.

No gradient reveals p22, so it is evolved. With Q = ∫ c1 c2² f dv, c = v − u and the Maxwell
molecules' exact rate ν = πBρ:

∂t p22 + ∂x(u p22 + Q) = ν (p11 − p22) / 2 − 2 p12 ∂x v
∂t Q + ∂x(u Q + p11 p22 / ρ) = ν (q1 − 3Q) / 2 − Q ∂x u + (p22 / ρ) ∂x p11

The first is exact. The second gives ∫ c1² c2² f its Gaussian value and drops the terms of second
order in the shear. The start is Q = 0, with p22 / ρ linear between its values at the two ends.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from closure.errors import require_at_least
from closure.flows.equations.euler import Euler
from closure.numerics.grid import Axis
from closure.numerics.hierarchy import Hierarchy, KnownMoments
from closure.numerics.law import BalanceLaw
from closure.numerics.stepping import ssprk3_step
from closure.numerics.weno import GHOST_CELLS, flux_derivative
from closure.observations.interpolants import Spline

P11, P12, P22, Q1 = 3, 4, 5, 6
# The model of p22 errs by a percent, which is far more than this grid does.
_CELLS, _CFL = 96, 0.7


@dataclass(frozen=True)
class ChannelHierarchy(Hierarchy):
    """ρ, ρu and ρv, which have sensors inside the domain, then p11, p12, p22 and q1.

    Attributes:
        kernel: the collision kernel B of the Maxwell molecules.
        domain, periodic: where the gas lies.
        neglect_p22: take ρe = p11 / 2, as the paper does. p22 is then no part of the hierarchy.
        transverse_flux: model the flux Q of p22; otherwise the flow alone carries p22.
    """

    # p12 and p22 may be tiny beside q1, so their sizes say nothing of its size.
    graded: ClassVar[bool] = False

    kernel: float
    domain: tuple[float, float] = (0.0, 1.0)
    periodic: bool = True
    neglect_p22: bool = False
    transverse_flux: bool = True

    def __post_init__(self) -> None:
        require_at_least(0, kernel=self.kernel)

    @property
    def names(self) -> tuple[str, ...]:
        transverse = () if self.neglect_p22 else ("p22",)
        return ("rho", "rho_u", "rho_v", "p11", "p12", *transverse, "q1")

    @property
    def observed(self) -> int:
        return P11

    def gradient(self, k: int, known: KnownMoments) -> np.ndarray:
        if k in (P11, P12):
            rho, rho_u, momentum = known.values[0], known.values[1], known.values[k - 2]
            return -known.dt(momentum) - known.dx(momentum * rho_u / rho)
        return _heat_flux_gradient(known, 0.0 if self.neglect_p22 else known.values[P22])

    def auxiliary(self, k: int, known: KnownMoments) -> np.ndarray | None:
        return self._transverse_pressure(known) if self.names[k] == "p22" else None

    def alternative(self) -> Self:
        return replace(self, transverse_flux=False)

    @classmethod
    def observed_law(cls, runs: Sequence[Self], axis: Axis, device: str) -> BalanceLaw:
        # Pressureless flow in the plane, of which only the flux along x is ever asked.
        return Euler(dimensions=2)

    def forced_gradients(self, force: np.ndarray) -> dict[int, np.ndarray]:
        return {P11: -force[:, 1], P12: -force[:, 2]}

    def _transverse_pressure(self, known: KnownMoments) -> np.ndarray:
        """p22 as (frame, point), by WENO5 on a grid of its own."""
        rho, rho_u, rho_v, p11, p12 = known.values[:P22]
        times, u, axis = known.times, rho_u / rho, Axis(*self.domain, _CELLS, self.periodic)
        slopes = known.dx(u), known.gradients[P11], _heat_flux_gradient(known, 0.0)
        driving = np.stack([rho, u, p11, 2 * p12 * known.dx(rho_v / rho), *slopes], axis=1)
        if not (np.isfinite(driving).all() and rho.min() > 0):
            return np.full_like(rho, np.nan)
        history = CubicSpline(times, driving @ Spline(3).matrix(axis, known.points, axis.points).T)
        ends = CubicSpline(times, np.stack([known.boundary[P22], known.boundary[Q1]], axis=1))
        speed = (np.abs(u) + np.sqrt(np.abs(p11 / rho))).max()

        def tendency(state: np.ndarray, t: float) -> np.ndarray:
            rho, u, p11, shear_work, dx_u, dx_p11, dx_q1_without_p22 = history(t)
            (p22, flux), (p22_ends, q1_ends), rate = state, ends(t), np.pi * self.kernel * rho
            gain = rate * (p11 - p22) / 2 - shear_work
            # The energy equation, with that of p22 in place of ∂t p22.
            q1 = cumulative_trapezoid(dx_q1_without_p22 - gain / 2, axis.points, initial=0)
            q1 += flux / 2
            q1 += np.interp(axis.points, self.domain, q1_ends) - np.linspace(q1[0], q1[-1], _CELLS)
            source = np.array([gain, rate * (q1 - 3 * flux) / 2 - flux * dx_u + p22 / rho * dx_p11])

            ghosts = [(0, 0), (GHOST_CELLS, GHOST_CELLS)]
            padded = np.pad([p22, flux, u, p11 / rho], ghosts, "wrap" if self.periodic else "edge")
            wide, (u, theta) = padded[:2], padded[2:]
            if not self.periodic:
                wide[:, :GHOST_CELLS], wide[:, -GHOST_CELLS:] = ([[end], [0]] for end in p22_ends)
            fluxes = torch.tensor(u * wide + [wide[1], theta * wide[0]])
            transport = flux_derivative(fluxes, torch.tensor(wide), speed, axis.spacing)
            return (source - transport.numpy()) * [[1], [self.transverse_flux]]

        at_ends = known.boundary[P22][0] / rho[0, [0, 0 if self.periodic else -1]]
        start = history(times[0])[0] * np.interp(axis.points, self.domain, at_ends)
        states = [np.stack([start, np.zeros(_CELLS)])]
        step_rate = speed / (_CFL * axis.spacing) + 1.5 * np.pi * self.kernel * rho.max()
        count = math.ceil(np.ptp(times) * step_rate) + 2
        steps, dt = np.linspace(times[0], times[-1], count, retstep=True)
        for t in steps[:-1]:
            states.append(ssprk3_step(tendency, states[-1], t, dt))
        p22 = CubicSpline(steps, np.stack(states)[:, 0])(times)
        return p22 @ Spline(3).matrix(axis, axis.points, known.points).T


def _heat_flux_gradient(known: KnownMoments, p22: np.ndarray | float) -> np.ndarray:
    rho, rho_u, rho_v, p11, p12 = known.values[:P22]
    energy, u = (p11 + p22) / 2, rho_u / rho
    work = p11 * known.dx(u) + p12 * known.dx(rho_v / rho)
    return -known.dt(energy) - known.dx(energy * u) - work
