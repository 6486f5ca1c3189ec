"""Solves the radiative transfer moments m_0…m_N on a slab, with a closure for ∂x m_{N+1}.

A gradient closure has no flux, so the equations are differenced in quasi-linear form: sixth-order
central derivatives, plus the dissipation of Lax-Friedrichs splitting at light speed. This is WENO5
with its linear weights. It keeps P_N linear and the solution smooth in the closure's weights.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise, repeat

import numpy as np
import torch
from torch import Tensor

from closure.errors import InputError, require, require_at_least
from closure.numerics.grid import Axis
from closure.numerics.solver import check_cfl, check_times
from closure.numerics.stepping import Times, march
from closure.radiation.closures.bare import BareClosure
from closure.radiation.closures.base import TransferModel
from closure.radiation.closures.closing_terms import Coefficients as Coefficients
from closure.radiation.closures.speeds import transport_matrix
from closure.radiation.solvers.fields import CrossSection, Medium, Source, checked_moments
from closure.radiation.solvers.modes import wave_generator
from closure.radiation.solvers.slab import Slab, Walls, differences

AnyClosure = Coefficients | TransferModel | None

# Transport never raises the largest intensity, so growth by this factor is a blow-up.
BLOW_UP_GROWTH = 100.0
# The steps follow the time between collisions until a solve would take more than this many.
# Beyond that m_1…m_N relax in one step instead, which lags by this fraction of the solve at most.
MOST_COLLISION_STEPS = 2000
# The best on the random waves of benchmarks/slab_constants.py, which are like the training runs'.
SMOOTHING_LENGTH = 1 / 192
# On grids with fewer cells in a smoothing length, the scheme's own dissipation does better.
CELLS_WORTH_SMOOTHING = 2


class ClosedSystem:
    """The closed moment equations on `axis`, as an ordinary differential equation in time.

    Args:
        closure: None is P_N.
        walls: of a bounded axis; mirrors by default.
        smoothing: the length over which a pointwise closure sees the mean state.
        fastest_decay: m_1…m_N are slowed where they decay faster than this and than one step.
    """

    def __init__(
        self,
        closure: TransferModel | None,
        axis: Axis,
        medium: Medium,
        cfl: float,
        walls: Walls = None,
        smoothing: float = 0.0,
        fastest_decay: float = math.inf,
    ) -> None:
        order, linear = medium.decay.shape[1] - 1, closure is not None and closure.linear
        self.slab = slab = Slab(axis, walls, medium.decay, margins=linear)
        self.decay = decay = slab.extended(medium.decay)
        self.medium, self.strongest_source = medium, decay.new_zeros(len(decay), 1, 1)
        self.unit = decay.new_tensor(1 / (60 * axis.spacing * slab.stretch))
        self.transport = decay.new_tensor(transport_matrix(order))
        self.last_entry = (order + 1) / (2 * order + 1)
        seen = slab.extended(medium.seen)
        self.closing = closure and closure.closing_term(slab, seen, decay[:, 0], smoothing)

        light = 1 / (cfl * axis.spacing)
        # m0 is never slowed. It and B approach each other at twice the rate of absorption.
        exchange = (1 + (medium.material is not None)) * decay[:, :1].detach()
        followed = decay.detach().clamp(max=max(fastest_decay, light)).maximum(exchange)
        fastest = followed.amax((1, 2), keepdim=True)
        slowed = fastest_decay < math.inf and bool((decay > fastest).any())
        ceiling = fastest.clamp(min=light)
        self.slowing = ceiling / decay.maximum(ceiling) if slowed else None
        # A linear closure damps the shortest waves at about the rate of light, on top of decay.
        self.rate = medium.shared(fastest + light if linear else ceiling)

    def tendency(self, u: Tensor, t: Tensor) -> Tensor:
        m = u if self.medium.material is None else u[:, :-1]
        first, sixth = differences(self.slab.padded(m, t))
        gradient = self.unit * first
        change = self.unit * sixth - self.transport @ gradient - self.decay * m
        if self.closing is not None:
            change[:, -1:].sub_(self.closing(m, gradient), alpha=self.last_entry)
        if self.slowing is not None:
            change = self.slowing * change
        if self.medium.source is not None:
            source = self.medium.emitted(t)
            self.strongest_source = self.strongest_source.maximum(_largest(source))
            change[:, :1, self.slab.inside] += source
        if self.medium.material is None:
            return change
        absorption, energy = self.decay[:, :1], u[:, -1:]
        change[:, :1] += absorption * energy
        return torch.cat([change, absorption * (m[:, :1] - energy)], 1)

    def step_rate(self, u: Tensor) -> Tensor:
        return self.rate

    def frames(self, initial: Tensor, times: Times) -> Iterator[tuple[Tensor, Tensor | float]]:
        """The state on the axis at each time, and the most that sources and walls have added."""
        for t, state in zip(times, march(self, self.slab.extended(initial), times), strict=True):
            inflow = sum(wall.brightest for wall in self.slab.open.values())
            supplied = float(t - times[0]) * self.strongest_source + inflow
            yield state[..., self.slab.inside], supplied


def solve_closed(
    closure: AnyClosure,
    axis: Axis,
    initial: Tensor | np.ndarray,
    times: Times,
    sigma_s: CrossSection,
    sigma_a: CrossSection = 0.0,
    *,
    source: Source | None = None,
    walls: Walls = None,
    asymmetry: CrossSection = 0.0,
    material: CrossSection | None = None,
    smoothing: float | None = None,
    damping: CrossSection = 0.0,
    spectral: bool | None = None,
    cfl: float = 0.7,
    observe: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Solve the moments of ∂t f + v ∂x f = scattering − σa f + S. Batched and differentiable.

        ∂t m_k + (k ∂x m_{k−1} + (k + 1) ∂x m_{k+1}) / (2k + 1)
            = −(σa + σs (1 − g^k)) m_k + [k = 0] (S + σa B),       ∂t B = σa (m0 − B).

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
        material: B at `times[0]`, shaped as σ is: the energy of Su and Olson's material, which
            emits what it absorbs. Each frame then has B as a last row, after m_N.
        smoothing: a pointwise closure takes its coefficients from means over this length, or it
            steepens its own solution on fine grids. 0 is none; see `default_smoothing`.
        damping: a further rate of decay for each moment, (N + 1,) or (run, N + 1), as in
            filtered P_N.
        spectral: propagate each Fourier mode exactly, with no time steps. That needs a uniform,
            periodic medium without source or material, and no pointwise closure. By default a
            `LandauClosure` does so where it can.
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
    if not (closure is None or callable(closure)):
        raise InputError(
            f"The closure is {closure!r}. Pass what `load_closure` returns, or None for P_N."
        )
    start = checked_moments(initial, axis, least=2)
    count = start.shape[1]
    order = getattr(closure, "order", count - 1)
    require(order == count - 1, f"The closure takes m0…m{order}; give {order + 1} initial moments.")
    smoothing = default_smoothing(axis) if smoothing is None else smoothing
    require_at_least(0, smoothing=smoothing)
    if not (closure is None or isinstance(closure, TransferModel)):
        closure = BareClosure(closure, order)
    medium = Medium(start, sigma_s, sigma_a, source, material, asymmetry, damping)
    require(bool((medium.asymmetry.abs() <= 1).all()), "asymmetry must be from −1 to 1.")
    start = medium.with_material(start)

    uniform = axis.periodic and medium.decay.shape[-1] == 1 and source is material is walls is None
    exact = uniform and spectral is not False and (closure.linear if closure else spectral)
    require(
        exact or not spectral,
        "spectral=True needs landau or P_N, a periodic axis, one σ for each run, and no source "
        "or material. Leave it out.",
    )
    states: Iterator[tuple[Tensor, Tensor | float]]
    if exact:
        states = zip(_exact_waves(closure, axis, start, times, medium), repeat(0.0))
    else:
        fastest_decay = MOST_COLLISION_STEPS / float(times[-1] - times[0] or 1)
        system = ClosedSystem(closure, axis, medium, cfl, walls, smoothing, fastest_decay)
        states = system.frames(start, times)

    # The limit decays with the solution, or absorption would hide an instability.
    least_absorption = medium.absorption.amin(2, keepdim=True) * (material is None)
    largest, sound = _largest(start), torch.ones_like(least_absorption, dtype=torch.bool)
    frames = []
    for t, (u, supplied) in zip(times, states, strict=True):
        bound = largest * torch.exp(-least_absorption * float(t - times[0])) + supplied
        allowed = (BLOW_UP_GROWTH * bound).clamp(min=torch.finfo(u.dtype).tiny)
        sound = sound & (_largest(u) <= allowed)
        frame = torch.where(sound, u, torch.nan)
        frames.append(observe(frame) if observe else frame)
    return torch.stack(frames, dim=1)


def _largest(fields: Tensor) -> Tensor:
    return fields.detach().abs().amax((1, 2), keepdim=True)


def _exact_waves(
    closure: TransferModel | None, axis: Axis, initial: Tensor, times: Times, medium: Medium
) -> Iterator[Tensor]:
    """The moments at each of `times` in a uniform, periodic medium, one Fourier mode at a time."""
    yield initial
    # In float32, a thick medium's slow diffusion would be lost beside its collisions.
    waves, count = torch.fft.rfft(initial.double()).mT, initial.shape[1]
    k = 2 * math.pi / axis.length * torch.arange(waves.shape[1]).to(waves.real)
    # The mean has k = 0, which makes its coefficients irrelevant.
    ratio = medium.seen / k.clamp(min=k[1])
    coefficients = closure.wave_coefficients(ratio).to(k) if closure else None
    generator = wave_generator(k, medium.decay.mT.to(k), coefficients)
    phases = waves.new_tensor([1j**order for order in range(count)])
    amplitudes, last = torch.view_as_real(phases * waves), math.nan
    # All moments are wanted in every frame, and then a step for each is faster than `evolve`.
    for gap in (float(end - start) for start, end in pairwise(times)):
        if not math.isclose(gap, last, rel_tol=1e-12):
            propagator, last = torch.linalg.matrix_exp(gap * generator), gap
        amplitudes = propagator @ amplitudes
        waves = torch.view_as_complex(amplitudes) * phases.conj()
        yield torch.fft.irfft(waves.mT, axis.cells).to(initial)


def default_smoothing(axis: Axis) -> float:
    """1/192 of the unit length or of a shorter slab, if that spans two cells; else none."""
    length = SMOOTHING_LENGTH * min(axis.length, 1)
    return length if length >= CELLS_WORTH_SMOOTHING * axis.spacing else 0.0
