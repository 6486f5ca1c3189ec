"""Solves the radiative transfer moments m_0…m_N with ∂x m_{N+1} = Σ c_k(m) ∂x m_k.

A gradient closure has no flux, so the equations are differenced in quasi-linear form: sixth-order
central derivatives, plus the dissipation of Lax-Friedrichs splitting at light speed. This is WENO5
with its linear weights. It keeps P_N linear and the solution smooth in the closure's weights.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from closure.errors import require
from closure.models.speeds import transport_matrix
from closure.numerics.boundaries import Reflecting, pad
from closure.numerics.grid import Axis
from closure.numerics.solver import check_cfl, check_times
from closure.numerics.stepping import march

Coefficients = Callable[[Tensor], Tensor]
CrossSection = float | np.ndarray | Tensor

# Transport never raises the largest intensity, so growth by this factor is a blow-up.
BLOW_UP_GROWTH = 100.0


class ClosedSystem:
    """The closed moment equations on `axis`, as an ordinary differential equation in time.

    Args:
        closure: moments (..., N + 1) to coefficients (..., N + 1); None is P_N.
        decay: each moment's rate of decay, (run, N + 1, cell or 1).
    """

    def __init__(self, closure: Coefficients | None, axis: Axis, decay: Tensor, cfl: float) -> None:
        order = decay.shape[1] - 1
        self.closure, self.decay = closure, decay
        self.unit = 1 / (60 * axis.spacing)
        self.transport = torch.as_tensor(transport_matrix(order)).to(decay)
        self.last_row = decay.new_zeros(order + 1, 1)
        self.last_row[-1] = (order + 1) / (2 * order + 1)
        mirror = Reflecting([(-1.0) ** k for k in range(order + 1)])
        self.walls = None if axis.periodic else (mirror, mirror)
        self.rate = decay.amax((1, 2), keepdim=True).clamp(min=1 / (cfl * axis.spacing))

    def tendency(self, u: Tensor, t: Tensor) -> Tensor:
        padded, cells = pad(u, -1, self.walls, t), u.shape[-1]
        l3, l2, l1, r1, r2, r3 = (padded.narrow(-1, start, cells) for start in (0, 1, 2, 4, 5, 6))
        gradient = (r3 - l3).add(r2 - l2, alpha=-9).add(r1 - l1, alpha=45)
        dissipation = (r3 + l3).add(r2 + l2, alpha=-6).add(r1 + l1, alpha=15).add(u, alpha=-20)
        change = dissipation - self.transport @ gradient
        if self.closure is not None:
            coefficients = self.closure(u.transpose(1, 2)).transpose(1, 2)
            change = change - self.last_row * (coefficients * gradient).sum(1, keepdim=True)
        return self.unit * change - self.decay * u

    def step_rate(self, u: Tensor) -> Tensor:
        return self.rate


def solve_closed(
    closure: Coefficients | None,
    axis: Axis,
    initial: Tensor,
    times: Sequence[float] | np.ndarray,
    sigma_s: CrossSection,
    sigma_a: CrossSection = 0.0,
    *,
    damping: CrossSection = 0.0,
    cfl: float = 0.7,
    observe: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Solve from `initial` (run, N + 1, cell), which holds at `times[0]`. Differentiable.

    Args:
        closure: moments (..., N + 1) to coefficients (..., N + 1); None is P_N.
        axis: periodic, or bounded by reflecting walls.
        sigma_s, sigma_a: broadcastable to (run, cell); one value per run is (run, 1).
        damping: a further rate of decay for each moment, (N + 1,) or (run, N + 1), as in
            filtered P_N.
        cfl: the step in units of the time light takes to cross a cell.
        observe: reduces each frame before it is kept.

    Returns:
        The frames, stacked as (run, time, ...). A run that blew up holds NaN from then on.
    """
    check_times(times)
    check_cfl(cfl)
    require(
        initial.ndim == 3 and initial.shape[1] > 1 and initial.shape[2] == axis.cells,
        f"The initial state has the shape {tuple(initial.shape)}; "
        f"give (run, N + 1, {axis.cells}) with N at least 1.",
    )
    runs, count, cells = initial.shape
    scattering = _rates("sigma_s", sigma_s, (runs, cells), initial)[:, None]
    absorption = _rates("sigma_a", sigma_a, (runs, cells), initial)[:, None]
    filtering = _rates("damping", damping, (runs, count), initial)[..., None]
    scattered = torch.arange(count, device=initial.device)[:, None] > 0
    system = ClosedSystem(closure, axis, absorption + scattered * scattering + filtering, cfl)

    # The limit decays with the solution, or absorption would hide an instability.
    limit = BLOW_UP_GROWTH * initial.detach().abs().amax((1, 2), keepdim=True)
    least_absorption = absorption.amin(2, keepdim=True)
    sound = torch.ones_like(limit, dtype=torch.bool)
    frames = []
    for t, u in zip(times, march(system, initial, times), strict=True):
        allowed = limit * torch.exp(-least_absorption * float(t - times[0]))
        allowed = allowed.clamp(min=torch.finfo(u.dtype).tiny)
        sound = sound & (u.detach().abs().amax((1, 2), keepdim=True) <= allowed)
        frame = torch.where(sound, u, torch.nan)
        frames.append(observe(frame) if observe else frame)
    return torch.stack(frames, dim=1)


def _rates(name: str, value: CrossSection, shape: tuple[int, int], like: Tensor) -> Tensor:
    rates = value if isinstance(value, Tensor) else torch.tensor(np.array(value, float))
    fits = rates.ndim <= 2 and all(
        size in (1, wanted) for size, wanted in zip(rates.shape[::-1], shape[::-1], strict=False)
    )
    require(fits, f"{name} has the shape {tuple(rates.shape)}; it must broadcast to {shape}.")
    require(bool(((rates >= 0) & rates.isfinite()).all()), f"{name} must be finite and at least 0.")
    return rates.to(like).expand(shape)
