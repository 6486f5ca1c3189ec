"""Solves the closed BGK moment system for smooth periodic flows."""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from closure.gas.equations.bgk import CONSERVED, transport_row
from closure.numerics.grid import Axis
from closure.numerics.stepping import STEP_PHASE, march

Coefficients = Callable[[Tensor], Tensor]

# The damping of a fifth-order upwind scheme is speed × h⁵ k⁶ / 60.
UPWIND_DAMPING = 1 / 60


def grad_closure(w: Tensor) -> Tensor:
    """Grad's closure, f_{N+1} = 0."""
    return torch.zeros_like(w)


def regularised_grad(w: Tensor) -> Tensor:
    """Cai, Fan and Li's closure, which keeps Grad's equilibrium speeds in every state."""
    order = w.shape[-1] - 1
    coefficients = torch.zeros_like(w)
    coefficients[..., 1] = -w[..., order]
    if order > CONSERVED:
        coefficients[..., 2] = -w[..., order - 1] / 2
    return coefficients


def roll_out(
    closure: Coefficients, initial: Tensor, axis: Axis, tau: float, times: np.ndarray
) -> Tensor:
    """Solve ∂t w = −A(w) ∂x w − relaxation, with Fourier derivatives, from (run, moment, cell).

    The closed system is not in conservation form, so it does not define shock speeds. It gives the
    moments (run, time, moment, cell); NaN once a run has blown up.
    """
    order, k = initial.shape[1] - 1, 2 * np.pi * np.fft.rfftfreq(axis.cells, axis.spacing)
    symbols = torch.tensor(np.array([1j * k, UPWIND_DAMPING * axis.spacing**5 * k**6]))
    symbols = symbols.to(initial.device)[:, None, None]
    # Above every speed that a `GasClosure` can have, in thermal speeds.
    fastest = 2 * np.sqrt(order)

    def tendency(u: Tensor, t: Tensor) -> Tensor:
        gradients, damping = torch.fft.irfft(symbols * torch.fft.rfft(u), axis.cells)
        closing = (closure(u.mT).mT * gradients).sum(1)
        w, slopes = u.unbind(1), [*gradients.unbind(1), closing]
        rates = [
            -sum(entry * slopes[i] for i, entry in transport_row(row, w).items())
            - (row >= CONSERVED) / tau * w[row]
            for row in range(order + 1)
        ]
        return torch.stack(rates, 1) - u[:, 2:3].mean(-1, keepdim=True).sqrt() * damping

    def step_rate(u: Tensor) -> Tensor:
        speed = (u[:, 1:2].abs() + fastest * u[:, 2:3].sqrt()).amax(-1, keepdim=True)
        return speed * k[-1] / STEP_PHASE + 1 / tau

    system = SimpleNamespace(tendency=tendency, step_rate=step_rate)
    return torch.stack(list(march(system, initial, times)), dim=1)
