"""The five-moment and the Navier-Stokes equations on a grid, split for the IMEX scheme.

Fields are (run, 5, cell): ρ, u, θ = R T, the stress σ = P_xx − p and the heat flux q. The conserved
state is ρ, ρu, E = (ρu² + 3p)/2, and for five moments P = ρu² + P_xx and Q = u (E + P_xx) + q.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import torch
from torch import Tensor

from closure.numerics.boundaries import Outflow, Reservoir, pad
from closure.numerics.compilation import stored
from closure.numerics.grid import Axis
from closure.numerics.imex import Relaxed, StiffSystem, Transport
from closure.numerics.tridiagonal import diffuse
from closure.numerics.weno import GHOST_CELLS

if TYPE_CHECKING:
    from closure.gas.closures.base import GasModel, MomentClosure

End = Literal["open", "fixed"]
# The most that |q| / (p √θ) may be. Ahead of a shock it peaks at about the Mach number.
MAX_SKEW = 20.0
# Navier-Stokes's σ = −(4/3) μ ∂x u and q = −(15/4) μ ∂x θ.
_VISCOUS, _CONDUCTIVE = 4 / 3, 15 / 4


class Local(NamedTuple):
    """The gas at some points, in any consistent units. It holds no velocity, so no closure can
    depend on the frame.

    Attributes:
        theta: R T.
        stress: P_xx − p.
        rho_x, u_x, theta_x: the slopes along x.
    """

    rho: Tensor
    theta: Tensor
    stress: Tensor
    heat_flux: Tensor
    viscosity: Tensor
    rho_x: Tensor
    u_x: Tensor
    theta_x: Tensor


def _density(u: Sequence[Tensor]) -> Tensor:
    return u[0]


def _pressure(u: Sequence[Tensor]) -> Tensor:
    return (2 * u[2] - u[1].square() / u[0]) * (1 / 3)


def _flow(u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """ρ, u and θ."""
    rho, momentum, energy = u[:, :3].split(1, 1)
    volume = 1 / rho
    velocity = momentum * volume
    return rho, velocity, (2 * energy * volume - velocity.square()) * (1 / 3)


def _difference(values: Tensor) -> Tensor:
    return values[..., 1:] - values[..., :-1]


def _mean(values: Tensor) -> Tensor:
    return 0.5 * (values[..., 1:] + values[..., :-1])


class GasSystem(StiffSystem):
    """What both sets of equations share. Nothing is checked, since fits solve many trials at once.

    Args:
        fields: at the start. They set the scales, and the reservoirs of fixed ends.
        viscosity, exponent: numbers, or one for each run; μ = viscosity · θ^exponent.
        ends: of a bounded axis.
    """

    margins = (_density, _pressure)

    def __init__(
        self,
        model: "GasModel",
        axis: Axis,
        fields: Tensor,
        viscosity: Tensor | float,
        exponent: Tensor | float,
        ends: Sequence[End] = ("open", "open"),
        cfl: float = 0.7,
    ) -> None:
        self.model, self.cfl, self.start = model, cfl, self.conserved(fields)
        # As tensors, so that one compiled step serves any gas and any length.
        self.spacing, self.viscosity, self.exponent = (
            (torch.zeros_like(fields[:, 0, 0]) + value)[:, None, None]
            for value in (axis.spacing, viscosity, exponent)
        )
        lower, upper = (
            Reservoir(self.start[..., [cell]]) if end == "fixed" else Outflow()
            for end, cell in zip(ends, (0, -1), strict=True)
        )
        self.walls = None if axis.periodic else (lower, upper)
        rho, velocity, theta = fields[:, :3].detach().split(1, 1)
        # The thermal speed that the run would have if it came to rest.
        mass = rho.mean(-1, keepdim=True)
        relative = velocity - (rho * velocity).mean(-1, keepdim=True) / mass
        thermal = ((rho * (theta + relative.square() / 3)).mean(-1, keepdim=True) / mass).sqrt()
        powers = (1, 2, 3, 3, 4)[: self.start.shape[1]]
        self.scale = torch.cat([mass * thermal**power for power in powers], 1)
        # Nothing diffuses through the ends of a bounded axis.
        self.inner_faces = fields.new_ones(fields.shape[-1] + 1)
        self.inner_faces[0] = self.inner_faces[-1] = axis.periodic

    def conserved(self, fields: Tensor) -> Tensor:
        """The state that has these fields."""
        rho, velocity, theta = fields[:, :3].split(1, 1)
        return torch.cat([rho, rho * velocity, 0.5 * rho * (velocity.square() + 3 * theta)], 1)

    @abstractmethod
    def fields(self, u: Tensor) -> Tensor:
        """The five fields of a state."""

    def _padded(self, u: Tensor) -> Tensor:
        return pad(u, -1, self.walls, self.spacing)

    def _extended(self, values: Tensor, cells: int = 1) -> Tensor:
        """`values` with more `cells` at each end, which repeat the last unless they wrap around."""
        padded = pad(values, -1, (Outflow(), Outflow()) if self.walls else None, self.spacing)
        return padded[..., GHOST_CELLS - cells : padded.shape[-1] - GHOST_CELLS + cells]

    def _slope(self, values: Tensor) -> Tensor:
        return _mean(_difference(self._extended(values))) * (1 / self.spacing)

    def _viscosity(self, theta: Tensor) -> Tensor:
        return self.viscosity * (self.exponent * stored(theta.log())).exp()


def _safe_speed(
    rho: Tensor, velocity: Tensor, theta: Tensor, stress: Tensor | float, heat_flux: Tensor
) -> Tensor:
    """Zhang's (2017) speed, above which Lax-Friedrichs keeps ρ and p positive for any σ and q."""
    pressure = rho * theta
    root = (heat_flux.square() + 3 * theta * (pressure + stress).square()).sqrt()
    return velocity.abs() + (root + heat_flux.abs()) / (3 * pressure)


class MomentSystem(GasSystem):
    """Transport is explicit; the relaxation and the diffusion of σ and q are implicit."""

    model: "MomentClosure"

    def conserved(self, fields: Tensor) -> Tensor:
        rho, velocity, theta, stress, heat_flux = fields.split(1, 1)
        u, along = super().conserved(fields), rho * theta + stress
        fluxes = u[:, 1:2] * velocity + along, velocity * (u[:, 2:] + along) + heat_flux
        return torch.cat([u, *fluxes], 1)

    def fields(self, u: Tensor) -> Tensor:
        return torch.cat(self._fields(u), 1)

    def _fields(self, u: Tensor) -> tuple[Tensor, ...]:
        rho, velocity, theta = _flow(u)
        along = u[:, 3:4] - u[:, 1:2] * velocity
        return rho, velocity, theta, along - rho * theta, u[:, 4:] - velocity * (u[:, 2:3] + along)

    def transport(self, u: Tensor) -> Transport:
        slopes = [self._extended(self._slope(field), GHOST_CELLS) for field in _flow(u)]
        u = self._padded(u)
        rho, velocity, theta, stress, heat_flux = map(stored, self._fields(u))
        local = Local(rho, theta, stress, heat_flux, self._viscosity(theta), *slopes)
        third, fourth, speed = map(stored, self.model.fluxes(local))
        safe_speed = stored(_safe_speed(rho, velocity, theta, stress, heat_flux))
        pressure, drift = rho * theta, rho * velocity.square()
        along = pressure + stress
        carried = velocity * (drift + 3 * pressure + 5 * along) + 4 * heat_flux + 2 * third
        higher = velocity * (drift + 3 * along) + third, 0.5 * (velocity * carried + fourth)
        flux = torch.cat([u[:, 1:2], u[:, 3:], *higher], 1)
        return Transport(u, flux, velocity.abs() + speed, safe_speed)

    def relax(self, u: Tensor, guess: Tensor, dt: Tensor) -> Relaxed:
        rho, velocity, theta, stress, heat_flux = map(stored, self._fields(u))
        slopes = [self._slope(field) for field in (rho, velocity, theta)]
        expected = _realisable(rho, theta, *self._fields(guess)[3:])
        local = Local(rho, theta, *expected, self._viscosity(theta), *slopes)
        stress_rate, heat_rate, *diffusivities = map(stored, self.model.relaxation(local))
        stress_faces, heat_faces = (self._conductance(value) for value in diffusivities)

        new_stress = diffuse(1 + dt * stress_rate, dt * stress_faces, stress)
        stress_flow = stress_faces * _difference(self._extended(new_stress))
        # The part of ⟨c_x³⟩ that diffuses does work on the heat flux.
        work = _mean(stress_flow * _difference(self._extended(velocity)))
        new_heat = diffuse(1 + dt * heat_rate, 0.5 * dt * heat_faces, heat_flux + dt * work)
        heat_flow = 0.5 * heat_faces * _difference(self._extended(new_heat))

        stress_source = _difference(stress_flow) - stress_rate * new_stress
        heat_source = _difference(heat_flow) - heat_rate * new_heat + work
        sources = torch.zeros_like(u[:, :3]), stress_source, velocity * stress_source + heat_source
        new_stress, new_heat = _realisable(rho, theta, new_stress, new_heat)
        change = new_stress - stress
        higher = u[:, 3:4] + change, u[:, 4:] + velocity * change + (new_heat - heat_flux)
        return Relaxed(torch.cat([u[:, :3], *higher], 1), 0.0, torch.cat(sources, 1))

    def _conductance(self, diffusivity: Tensor) -> Tensor:
        """On the faces. The harmonic mean keeps a dense gas from flooding a thin one beside it."""
        resistance = _mean(self._extended(1 / diffusivity))
        return stored(self.inner_faces / (resistance * self.spacing.square()))


def _realisable(
    rho: Tensor, theta: Tensor, stress: Tensor, heat_flux: Tensor
) -> tuple[Tensor, Tensor]:
    """σ and q, held where no pressure is negative, and where q cannot drain a cell in no time."""
    pressure = rho * theta
    most = MAX_SKEW * pressure * theta.sqrt()
    return stress.clamp(-pressure, 2 * pressure), heat_flux.clamp(-most, most)


class NavierStokesSystem(GasSystem):
    """Euler's equations are explicit; viscosity and then conduction are implicit."""

    def fields(self, u: Tensor) -> Tensor:
        rho, velocity, theta = _flow(u)
        viscosity = self._viscosity(theta)
        stress = -_VISCOUS * viscosity * self._slope(velocity)
        heat_flux = -_CONDUCTIVE * viscosity * self._slope(theta)
        return torch.cat([rho, velocity, theta, stress, heat_flux], 1)

    def transport(self, u: Tensor) -> Transport:
        u = self._padded(u)
        rho, velocity, theta = map(stored, _flow(u))
        momentum, pressure = u[:, 1:2], rho * theta
        fluxes = momentum, momentum * velocity + pressure, velocity * (u[:, 2:] + pressure)
        speed = velocity.abs() + (5 / 3 * theta).sqrt()
        safe_speed = _safe_speed(rho, velocity, theta, 0.0, torch.zeros_like(rho))
        return Transport(u, torch.cat(fluxes, 1), speed, safe_speed)

    def relax(self, u: Tensor, guess: Tensor, dt: Tensor) -> Relaxed:
        rho, momentum, energy = u.split(1, 1)
        theta, ratio = _flow(u)[2], dt / self.spacing
        # The second pass has the viscosity of the new temperature, as second order needs.
        for _ in range(2):
            viscosity = _mean(self._extended(self._viscosity(theta)))
            conductance = stored(viscosity * self.inner_faces / self.spacing)
            velocity = diffuse(rho, _VISCOUS * ratio * conductance, momentum)
            around = self._extended(velocity)
            stress = -_VISCOUS * conductance * _difference(around)
            work = stress * _mean(around)
            heat = energy - ratio * _difference(work) - 0.5 * rho * velocity.square()
            theta = diffuse(1.5 * rho, _CONDUCTIVE * ratio * conductance, heat)
        heat_flux = -_CONDUCTIVE * conductance * _difference(self._extended(theta))
        flux = torch.cat([torch.zeros_like(stress), stress, work + heat_flux], 1)
        return Relaxed(stored(u - ratio * _difference(flux)), flux, torch.zeros_like(u))
