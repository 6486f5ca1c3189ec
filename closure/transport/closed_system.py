"""Solves the radiative transfer moments m_0…m_N on a slab, with a closure for ∂x m_{N+1}.

A gradient closure has no flux, so the equations are differenced in quasi-linear form: sixth-order
central derivatives, plus the dissipation of Lax-Friedrichs splitting at light speed. This is WENO5
with its linear weights. It keeps P_N linear and the solution smooth in the closure's weights.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from closure.errors import require
from closure.kinetic.rte_walls import Wall
from closure.models.landau import LandauClosure
from closure.models.speeds import transport_matrix
from closure.numerics.boundaries import pad
from closure.numerics.grid import Axis
from closure.numerics.solver import check_cfl, check_times
from closure.numerics.stepping import march
from closure.transport.closing_terms import ClosingTerm, LandauTerm, PointwiseTerm
from closure.transport.closing_terms import Coefficients as Coefficients
from closure.transport.walls import OpenWall, WallChoice, choose_walls, moment_boundary

CrossSection = float | np.ndarray | Tensor
Source = CrossSection | Callable[[float], CrossSection]
AnyClosure = Coefficients | LandauClosure | None

# Transport never raises the largest intensity, so growth by this factor is a blow-up.
BLOW_UP_GROWTH = 100.0
# The steps follow the time between collisions until a solve would take more than this many.
# Beyond that m_1…m_N relax in one step instead, which lags by this fraction of the solve at most.
MOST_COLLISION_STEPS = 2000


class ClosedSystem:
    """The closed moment equations on `axis`, as an ordinary differential equation in time.

    Args:
        closure: a pointwise closure, a `LandauClosure`, or None for P_N.
        decay: each moment's rate of decay, (run, N + 1, cell or 1).
        scattering: the σs that a `LandauClosure` sees, (run, cell or 1).
        walls: of a bounded axis; mirrors by default.
        source: (run, cell), or a function of t that gives it.
        material: whether the state has a further row V, which holds what m0 loses by decay.
        fastest_decay: m_1…m_N are slowed where they decay faster than this and than one step.
    """

    def __init__(
        self,
        closure: AnyClosure,
        axis: Axis,
        decay: Tensor,
        cfl: float,
        *,
        scattering: Tensor | None = None,
        walls: tuple[Wall, Wall] | None = None,
        source: Tensor | Callable[[float], Tensor] | None = None,
        material: bool = False,
        fastest_decay: float = math.inf,
    ) -> None:
        order = decay.shape[1] - 1
        self.decay, self.source, self.material = decay, source, material
        self.unit = 1 / (60 * axis.spacing)
        self.transport = torch.as_tensor(transport_matrix(order)).to(decay)
        self.last_entry = (order + 1) / (2 * order + 1)
        self.strongest_source = decay.new_zeros(len(decay))

        walls = choose_walls(walls, axis)
        self.walls = walls and (
            moment_boundary(walls[0], 1, decay),
            moment_boundary(walls[1], -1, decay),
        )
        self.closing: ClosingTerm | None = None
        if isinstance(closure, LandauClosure):
            seen = decay[:, -1] - decay[:, 0] if scattering is None else scattering
            self.closing = LandauTerm(closure, axis, seen, walls)
        elif closure is not None:
            self.closing = PointwiseTerm(closure)

        # m0 and V approach each other at twice the rate of absorption.
        exchange = (1 + material) * decay[:, :1]
        rates = torch.maximum(decay.clamp(max=fastest_decay), exchange).detach()
        self.rate = rates.amax((1, 2), keepdim=True).clamp(min=1 / (cfl * axis.spacing))
        if callable(source):
            self.rate = self.rate.max().expand_as(self.rate)
        slowed = fastest_decay < math.inf and bool((decay > self.rate).any())
        self.slowing = self.rate / torch.maximum(decay, self.rate) if slowed else None

    def tendency(self, u: Tensor, t: Tensor) -> Tensor:
        m = u[:, :-1] if self.material else u
        padded, cells = pad(m, -1, self.walls, t), u.shape[-1]
        l3, l2, l1, r1, r2, r3 = (padded.narrow(-1, start, cells) for start in (0, 1, 2, 4, 5, 6))
        gradient = (r3 - l3).add(r2 - l2, alpha=-9).add(r1 - l1, alpha=45)
        dissipation = (r3 + l3).add(r2 + l2, alpha=-6).add(r1 + l1, alpha=15).add(m, alpha=-20)
        change = dissipation - self.transport @ gradient
        if self.closing is not None:
            change[:, -1:] -= self.last_entry * self.closing(m, gradient)
        change = self.unit * change - self.decay * m
        if self.slowing is not None:
            change = self.slowing * change
        if self.source is not None:
            source = self.source(t.flatten()[0].item()) if callable(self.source) else self.source
            self.strongest_source = self.strongest_source.maximum(source.detach().abs().amax(1))
            change[:, 0] += source
        if not self.material:
            return change
        absorption, energy = self.decay[:, :1], u[:, -1:]
        change[:, :1] += absorption * energy
        return torch.cat([change, absorption * (m[:, :1] - energy)], 1)

    def step_rate(self, u: Tensor) -> Tensor:
        return self.rate

    def supplied(self, duration: float) -> Tensor:
        """The most that the sources and walls met so far can add to an intensity, (run, 1, 1)."""
        inflow = sum(wall.brightest for wall in self.walls or () if isinstance(wall, OpenWall))
        return (duration * self.strongest_source + inflow)[:, None, None]


def solve_closed(
    closure: AnyClosure,
    axis: Axis,
    initial: Tensor,
    times: Sequence[float] | np.ndarray,
    sigma_s: CrossSection,
    sigma_a: CrossSection = 0.0,
    *,
    source: Source | None = None,
    walls: WallChoice = None,
    asymmetry: CrossSection = 0.0,
    material: CrossSection | None = None,
    damping: CrossSection = 0.0,
    cfl: float = 0.7,
    observe: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Solve the moments of ∂t f + v ∂x f = scattering − σa f + S. Batched and differentiable.

        ∂t m_k + (k ∂x m_{k−1} + (k + 1) ∂x m_{k+1}) / (2k + 1)
            = −(σa + σs (1 − g^k)) m_k + [k = 0] (S + σa V),       ∂t V = σa (m0 − V).

    Args:
        closure: a `LandauClosure`; a pointwise closure, from moments (..., N + 1) to
            coefficients (..., N + 1); or None for P_N.
        axis: periodic, or bounded by `walls`.
        initial: the moments (run, N + 1, cell) at `times[0]`.
        sigma_s, sigma_a: broadcastable to (run, cell); one value per run is (run, 1).
        source: the isotropic S, shaped as σ is, or a function of the number t that gives it.
        walls: one wall or a (lower, upper) pair: "reflecting" (the default), "vacuum", or
            `Inflow(intensity)`, with a number or a function of the tensors v and t.
        asymmetry: g of Henyey and Greenstein's scattering, shaped as σ is; 0 is isotropic.
        material: V at `times[0]`, shaped as σ is: the energy of Su and Olson's material, which
            emits what it absorbs. Each frame then has V as a last row, after m_N.
        damping: a further rate of decay for each moment, (N + 1,) or (run, N + 1), as in
            filtered P_N.
        cfl: the step in units of the time light takes to cross a cell.
        observe: reduces each frame before it is kept.

    Returns:
        The frames, stacked as (run, time, ...). A run that blew up holds NaN from then on.

    Example:
        A source fills an empty slab between mirrors.

        >>> axis, empty = Axis(0, 1, 16, periodic=False), torch.zeros(1, 4, 16)
        >>> frames = solve_closed(None, axis, empty, [0, 0.5], sigma_s=1.0, source=2.0)
        >>> round(frames[0, -1, 0].mean().item(), 4)
        1.0
    """
    check_times(times)
    check_cfl(cfl)
    require(
        initial.ndim == 3 and initial.shape[1] > 1 and initial.shape[2] == axis.cells,
        f"The initial state has the shape {tuple(initial.shape)}; "
        f"give (run, N + 1, {axis.cells}) with N at least 1.",
    )
    runs, count, cells = initial.shape
    order = getattr(closure, "order", count - 1)
    require(order == count - 1, f"The closure takes m0…m{order}; give {order + 1} initial moments.")

    def field(name: str, value: CrossSection, least: float = -math.inf) -> Tensor:
        return _field(name, value, (runs, cells), initial, least)

    g = field("asymmetry", asymmetry)[:, None]
    require(bool((g.abs() <= 1).all()), "asymmetry must be from −1 to 1.")
    orders = torch.arange(count + 1, device=initial.device)[:, None]
    scattering = field("sigma_s", sigma_s, 0)[:, None] * (1 - g**orders)
    absorption = field("sigma_a", sigma_a, 0)[:, None]
    filtering = _field("damping", damping, (runs, count), initial, 0)[..., None]
    emission: Tensor | Callable[[float], Tensor] | None = None
    if source is not None:
        emission = (
            (lambda t: field("source", source(t))) if callable(source) else field("source", source)
        )
    system = ClosedSystem(
        closure,
        axis,
        absorption + scattering[:, :-1] + filtering,
        cfl,
        # The closure stands for the moments beyond m_N, so it sees their rate of scattering.
        scattering=scattering[:, -1],
        walls=choose_walls(walls, axis),
        source=emission,
        material=material is not None,
        fastest_decay=MOST_COLLISION_STEPS / float(times[-1] - times[0] or 1),
    )
    if material is not None:
        energy = field("material", material)[:, None].expand(-1, -1, cells)
        initial, absorption = torch.cat([initial, energy], 1), 0 * absorption

    # The limit decays with the solution, or absorption would hide an instability.
    largest = initial.detach().abs().amax((1, 2), keepdim=True)
    least_absorption = absorption.amin(2, keepdim=True)
    sound = torch.ones_like(largest, dtype=torch.bool)
    frames = []
    for t, u in zip(times, march(system, initial, times), strict=True):
        elapsed = float(t - times[0])
        bound = largest * torch.exp(-least_absorption * elapsed) + system.supplied(elapsed)
        allowed = (BLOW_UP_GROWTH * bound).clamp(min=torch.finfo(u.dtype).tiny)
        sound = sound & (u.detach().abs().amax((1, 2), keepdim=True) <= allowed)
        frame = torch.where(sound, u, torch.nan)
        frames.append(observe(frame) if observe else frame)
    return torch.stack(frames, dim=1)


def _field(
    name: str, value: CrossSection, shape: tuple[int, int], like: Tensor, least: float
) -> Tensor:
    """`value` as (run, shape[1]), or as (run, 1) if it was given so."""
    values = value if isinstance(value, Tensor) else torch.tensor(np.array(value, float))
    fits = values.ndim <= 2 and all(
        size in (1, wanted) for size, wanted in zip(values.shape[::-1], shape[::-1], strict=False)
    )
    require(fits, f"{name} has the shape {tuple(values.shape)}; it must broadcast to {shape}.")
    require(
        bool(((values >= least) & values.isfinite()).all()),
        f"{name} must be finite{f' and at least {least}' if least > -math.inf else ''}.",
    )
    return torch.atleast_2d(values.to(like)).expand(shape[0], -1)
