"""The learned five-moment closure."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from closure.gas.closures.base import Local, MomentClosure
from closure.gas.closures.classical import (
    FASTEST_SQUARED,
    HEAT_DIFFUSION,
    PRANDTL,
    STRESS_DIFFUSION,
)

# The skewness q / (p √θ) at which the wave speed stops growing; a Mach 9 shock reaches it.
_FASTEST_SKEW = 10.0
# The coefficient of q² in W. A beam's own, 6, steepens a shock's foot into a front.
_BEAM = 2.4
# Each term's weights, and what one is worth: diffusion is safe to learn, and the others unsettle.
_TERMS = {
    "third": (slice(0, 8), 1.0),
    "third_drift": (slice(8, 20), 0.32),
    "fourth_heat": (slice(20, 28), 0.3),
    "fourth_stress": (slice(28, 36), 1.0),
    "fourth_drift": (slice(36, 48), 0.32),
    "stress_rate": (slice(48, 55), 1.0),
    "heat_rate": (slice(55, 62), 1.0),
    "stress_diffusion": (slice(62, 76), 1.6),
    "heat_diffusion": (slice(76, 90), 1.6),
}
_WEIGHTS = max(own.stop for own, _ in _TERMS.values())


def _saturated(value: Tensor, limit: float) -> Tensor:
    """`value` while it is small, and never beyond ±`limit`."""
    return value / (1 + value.square() * limit**-2).sqrt()


def _factor(exponent: Tensor) -> Tensor:
    """About exp(exponent), and always between 1/9 and 9."""
    root = (4 + (1.25 * exponent).square()).sqrt()
    return (root + exponent) / (root - exponent)


class _Invariants(NamedTuple):
    """Numbers that are the same in any frame and units, and 0 at equilibrium.

    Attributes:
        stress: σ / p.
        skew: q / (p √θ), which changes sign with x, as do the slopes of ρ and θ.
        faint, mild, strong: the skew's square, saturating at 1 once the skew passes 1/3, 1 and 4.
        rho_x, u_x, theta_x: the slopes of log ρ, u / √θ and log θ per mean free path, within ±1.
    """

    stress: Tensor
    skew: Tensor
    faint: Tensor
    mild: Tensor
    strong: Tensor
    rho_x: Tensor
    u_x: Tensor
    theta_x: Tensor

    @classmethod
    def of(cls, local: Local) -> "_Invariants":
        per_pressure, thermal = 1 / (local.rho * local.theta), local.theta.sqrt()
        skew = local.heat_flux * per_pressure / thermal
        square, collision_time = skew.square(), local.viscosity * per_pressure
        per_path = collision_time * thermal * per_pressure
        return cls(
            local.stress * per_pressure,
            skew,
            square / (1 / 9 + square),
            square / (1 + square),
            square / (16 + square),
            _saturated(per_path * local.theta * local.rho_x, 1.0),
            _saturated(collision_time * local.u_x, 1.0),
            _saturated(per_path * local.rho * local.theta_x, 1.0),
        )

    @property
    def shape(self) -> tuple[Tensor, ...]:
        """What σ and q tell of the distribution's shape. None changes under x → −x."""
        a, mild, strong = self.stress, self.mild, self.strong
        return a, a.square(), self.faint, mild, strong, a * mild, a * strong


class LearnedGasClosure(MomentClosure):
    """A closure that is exact for any Gaussian, with R13's diffusion, and learned corrections.

    Each term is multiplied by a bounded function of numbers that do not change with the frame, the
    units or x → −x. The rates' factors are 1 at equilibrium, which keeps the Navier-Stokes limit.
    All of this holds for any weights. With weights of 0 it is R13, to first order in σ and q.
    """

    name, label = "gas", "learned"

    def __init__(self) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(_WEIGHTS, dtype=torch.float64))

    def with_weights(self, weights: Tensor) -> Self:
        """A frozen closure of these weights. Give (run, weight) to solve each run with its own."""
        closure = type(self)()
        weights = weights.detach() if weights.ndim == 1 else weights.detach()[:, None, None]
        closure.weights = nn.Parameter(weights, requires_grad=False)
        return closure

    def _sum(self, term: str, features: Sequence[Tensor | float]) -> Tensor:
        own, worth = _TERMS[term]
        weights = self.weights[..., own].unbind(-1)
        first, *rest = (w * feature for w, feature in zip(weights, features, strict=True))
        return worth * sum(rest, first)

    def fluxes(self, local: Local) -> tuple[Tensor, Tensor, Tensor]:
        numbers = _Invariants.of(local)
        a, skew, _, mild, strong, rho_x, u_x, theta_x = numbers
        shape: list[Tensor | float] = [1.0, *numbers.shape]
        bounded = _saturated(skew, 3.0)
        # P_xx / p, and the share of a skewed Gaussian's heat flux that c_x³ carries, over that.
        along = 1 + a
        share = along / (along.square() + (2 / 3) * (1 - 0.5 * a).square())

        def drift(term: str, *slopes: Tensor) -> Tensor:
            return self._sum(term, [x * f for x in slopes for f in (1.0, a, mild, strong)])

        third = 2 * along * share * skew * _factor(self._sum("third", shape))
        third = third + drift("third_drift", theta_x, a * rho_x, bounded * u_x)
        beam = _BEAM * share * _factor(self._sum("fourth_heat", shape))
        beam = beam * _saturated(skew, _FASTEST_SKEW)
        learned = a * self._sum("fourth_stress", shape)
        learned = learned + drift("fourth_drift", u_x, bounded * rho_x, bounded * theta_x)
        fourth = along * (3 + 2 * along) + beam * skew + 4 * learned

        pressure, thermal = local.rho * local.theta, local.theta.sqrt()
        speed = (FASTEST_SQUARED * (1 + a.abs()) + (0.7 * beam).square()).sqrt()
        return pressure * thermal * third, pressure * local.theta * fourth, thermal * speed

    def relaxation(self, local: Local) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        numbers = _Invariants.of(local)
        rho_x, u_x, theta_x = numbers.rho_x, numbers.u_x, numbers.theta_x
        shape, direction = numbers.shape, _saturated(numbers.skew, 1.0)
        slopes = u_x, direction * rho_x, direction * theta_x
        squares = rho_x.square(), u_x.square(), theta_x.square()
        every: list[Tensor | float] = [1.0, *shape, *slopes, *squares]
        rate, diffusivity = local.rho * local.theta / local.viscosity, local.viscosity / local.rho
        return (
            rate * _factor(self._sum("stress_rate", shape)),
            PRANDTL * rate * _factor(self._sum("heat_rate", shape)),
            STRESS_DIFFUSION * diffusivity * _factor(self._sum("stress_diffusion", every)),
            HEAT_DIFFUSION * diffusivity * _factor(self._sum("heat_diffusion", every)),
        )
