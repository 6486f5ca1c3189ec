"""What holds for any ideal gas: mass, momentum and energy are conserved."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from closure.gas.gas import GAMMA
from closure.numerics.law import BalanceLaw


@dataclass(frozen=True)
class Conservation(BalanceLaw):
    """Euler's equations, whose unknown force is −∂x (0, σ, σu + q).

    σ is the stress P_xx − p, and q the heat flux.
    """

    gamma: float = GAMMA

    components = ("rho", "rho_u", "E")
    unforced = ("rho",)

    def flux(self, u: Tensor, axis: int) -> Tensor:
        rho, momentum, energy = u[:, 0], u[:, 1], u[:, 2]
        speed = momentum / rho
        pressure = (self.gamma - 1) * (energy - momentum * speed / 2)
        return torch.stack([momentum, momentum * speed + pressure, speed * (energy + pressure)], 1)

    def wave_speed(self, u: Tensor, axis: int) -> Tensor:
        speed, energy = u[:, 1:2] / u[:, :1], u[:, 2:] / u[:, :1]
        # Between noisy sensors the temperature may dip below 0.
        return speed.abs() + (self.gamma * (self.gamma - 1) * (energy - speed**2 / 2)).abs().sqrt()


def conserved(state: np.ndarray, gamma: float = GAMMA) -> np.ndarray:
    """From ρ, u and θ = RT to ρ, ρu and E, as (..., 3, point)."""
    rho, speed, theta = np.moveaxis(state, -2, 0)
    return np.stack([rho, rho * speed, rho * (speed**2 / 2 + theta / (gamma - 1))], -2)


def euler_flux(fields: np.ndarray) -> np.ndarray:
    """The flux of `conserved` fields (frame, 3, point)."""
    return Conservation().flux(torch.as_tensor(fields), 0).numpy()
