"""Simplified P_N in two and three dimensions, with the slab's closure.

Even moments stay scalars and odd ones become vectors, and ∂x becomes ∇ on the first and ∇· on the
second. The state is held as amplitudes of waves, on which those derivatives and the closure's
Helmholtz solves are diagonal. Only a medium that varies takes it back to the cells.
"""

import math
from collections.abc import Sequence
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from closure.errors import require, require_at_least
from closure.numerics.grid import Axis, Grid
from closure.numerics.solver import check_times
from closure.numerics.stepping import STEP_PHASE, Times, march
from closure.radiation.closures.landau import LandauClosure
from closure.radiation.closures.poles import SHORTEST_WAVE, fit_poles
from closure.radiation.closures.speeds import transport_matrix
from closure.radiation.solvers.fields import CrossSection, Medium, Source, checked, float_tensor

DEFAULT_ORDER = 5
# A jump in σ or S rings through the whole grid at its shortest waves. Frames are then tapered by
# exp(−TAPER_DEPTH (k / highest k)^TAPER_ORDER), which leaves half that k within 0.3%.
TAPER_DEPTH, TAPER_ORDER = 10.0, 12


class Waves:
    """Orthonormal waves on `grid`, for fields (run, moment, part, *cells) of the type of `like`.

    A scalar has one part, and a vector one for each axis.
    """

    def __init__(self, grid: Grid, like: Tensor) -> None:
        numbers, bases = zip(*map(_axis_waves, grid), strict=True)
        self.k = like.new_tensor(np.array(np.meshgrid(*numbers, indexing="ij")))
        self.bases = [like.new_tensor(basis) for basis in bases]

    def amplitudes(self, fields: Tensor, inverse: bool = False) -> Tensor:
        """The amplitudes of `fields`; or with `inverse`, the fields of these amplitudes."""
        parts, is_vector = [], fields.shape[2] > 1
        for part, field in enumerate(fields.unbind(2)):
            for axis, bases in enumerate(self.bases):
                basis = bases[int(is_vector and axis == part)]
                # Each product moves its axis to the end, so all end where they began.
                field = field.movedim(2, -1) @ (basis.T if inverse else basis)
            parts.append(field)
        return torch.stack(parts, 2)

    def derivative(self, amplitudes: Tensor) -> Tensor:
        """∇ of scalars, or ∇· of vectors."""
        scaled = self.k * amplitudes
        return -scaled if amplitudes.shape[2] == 1 else scaled.sum(2, keepdim=True)

    def product(self, weights: Tensor, amplitudes: Tensor, mixes: bool = False) -> Tensor:
        """Multiply by `weights` (run, moment, *cells) in the cells.

        With `mixes`, they are (run, row, moment, *cells), and the moments are summed.
        """
        varies = weights.shape[-len(self.k) :].numel() > 1
        fields = self.amplitudes(amplitudes, inverse=True) if varies else amplitudes
        weights = weights.unsqueeze(-1 - len(self.k))
        fields = (weights * fields[:, None]).sum(2) if mixes else weights * fields
        return self.amplitudes(fields) if varies else fields


def _axis_waves(axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """Wave numbers k, and bases φ and ψ, (2, cell, wave), with ∂φ = −k ψ and ∂ψ = k φ."""
    if axis.periodic:
        k = 2 * np.pi * np.fft.fftfreq(axis.cells, axis.spacing)
    else:
        k = np.pi * np.arange(axis.cells) / axis.length
    # Hartley's basis is the cosine, shifted by an eighth of a wave.
    phases = np.outer(axis.points - axis.lower, k) - axis.periodic * np.pi / 4
    return k, np.array([np.cos(phases), np.sin(phases)]) / np.linalg.norm(np.cos(phases), axis=0)


class SimplifiedSystem:
    """The simplified P_N equations for the amplitudes of waves, (run, component, *cells).

    The components are the even moments, and then each part of each odd one.
    """

    def __init__(self, closure: LandauClosure | None, grid: Grid, medium: Medium) -> None:
        self.medium, self.closed, decay = medium, closure is not None, medium.decay
        self.waves, self.order = Waves(grid, decay), decay.shape[1] - 1
        self.transport = decay.new_tensor(transport_matrix(self.order))
        source = medium.source
        self.steady = self.waves.amplitudes(source[:, None]) if isinstance(source, Tensor) else 0.0
        k_squared = self.waves.k.square().sum(0)
        highest_k = k_squared.max().sqrt().item()
        self.rate = highest_k / STEP_PHASE + decay.detach().max()
        if closure is not None:
            length = max(axis.length for axis in grid)
            table = fit_poles(closure, length, math.ceil(length * highest_k / SHORTEST_WAVE))
            # m0 decays by absorption alone.
            weights, shielding = table.in_medium(medium.seen, decay[:, 0])
            poles = decay.new_tensor(table.poles).view(-1, *[1] * (len(grid) + 1))
            self.poles, self.inverses = poles, poles / (poles**2 + k_squared)
            self.weights = weights.contiguous()
            self.shielding = torch.ones_like(poles[None, :, 0]) if shielding is None else shielding

    def tendency(self, u: Tensor, t: Tensor) -> Tensor:
        even = self.order // 2 + 1
        moments = u[:, :even, None], u[:, even:].unflatten(1, (-1, u.ndim - 2))
        slopes = [self.waves.derivative(of_parity) for of_parity in moments]
        changes = []
        for own, other in ((0, 1), (1, 0)):
            streaming = self.transport[own::2, other::2] @ slopes[other].flatten(2)
            decay = self.waves.product(self.medium.decay[:, own::2], moments[own])
            changes.append(-streaming.view_as(decay) - decay)
        if self.closed:
            last_entry = (self.order + 1) / (2 * self.order + 1)
            changes[self.order % 2][:, -1] -= last_entry * self._closing(slopes)
        if callable(self.medium.source):
            changes[0][:, :1] += self.waves.amplitudes(self.medium.emitted(t)[:, None])
        changes[0][:, :1] += self.steady
        return torch.cat([change.flatten(1, 2) for change in changes], 1)

    def step_rate(self, u: Tensor) -> Tensor:
        return self.rate

    def _closing(self, slopes: Sequence[Tensor]) -> Tensor:
        """The derivative of m_{N+1}, by the sum of poles of `closure.radiation.closures.poles`."""
        alike, unlike = (
            self.waves.product(self.weights[:, :, parity::2], slopes[parity], mixes=True)
            for parity in (1 - self.order % 2, self.order % 2)
        )
        loads = self.poles * alike[:, :-1] - self.waves.derivative(unlike[:, :-1])
        shielded = self.waves.product(self.shielding[:, None], self.inverses * loads, mixes=True)
        return alike[:, -1] + shielded[:, 0]


def solve_simplified(
    model: LandauClosure | None,
    grid: Grid,
    m0: Tensor | np.ndarray,
    times: Times,
    sigma_s: CrossSection,
    sigma_a: CrossSection = 0.0,
    source: Source | None = None,
    *,
    order: int | None = None,
    damping: CrossSection = 0.0,
) -> Tensor:
    """Solve ∂t f + v·∇f = σs (m0 − f) − σa f + S by simplified P_N. Batched and differentiable.

        ∂t m_k + (k D m_{k−1} + (k + 1) D m_{k+1}) / (2k + 1) = −(σa + σs [k > 0]) m_k + [k = 0] S,

    where D is ∇ on even moments and ∇· on odd ones, and the directions v cover the sphere. In a
    uniform medium this form is exact, and the only error is the closure's. Where σ varies it is a
    model, whose error no closure or higher N removes.

    Args:
        model: a `LandauClosure`, or None for SP_N.
        grid: a tuple of 2 or 3 axes, each periodic or between mirrors. For an open boundary, leave
            room, or end the domain with an absorbing layer.
        m0: the isotropic state (run, x, y[, z]) at `times[0]`.
        sigma_s, sigma_a: broadcastable to `m0`.
        source: the isotropic S, shaped as σ is, or a function of the number t that gives it.
        order: the N of SP_N; 5 by default.
        damping: a further rate of decay for each moment, (N + 1,), as in filtered SP_N.

    Returns:
        m0 at `times`, as (run, time, x, y[, z]).

    Example:
        A source fills an empty box.

        >>> grid = (Axis(0, 1, 8), Axis(0, 1, 8))
        >>> frames = solve_simplified(None, grid, torch.zeros(1, 8, 8), [0, 0.5], 1.0, source=2.0)
        >>> round(frames[0, -1].mean().item(), 4)
        1.0
    """
    check_times(times)
    require(
        model is None or getattr(model, "linear", False),
        "solve_simplified takes a landau closure, or None. A pointwise closure holds on a slab "
        "alone: use solve_closed.",
    )
    require(
        isinstance(grid, Sequence) and len(grid) in (2, 3),
        "grid must be a tuple of 2 or 3 axes. For a slab, use solve_closed.",
    )
    m0, cells = float_tensor(m0), tuple(axis.cells for axis in grid)
    require(m0.shape[1:] == cells, f"m0 has the shape {tuple(m0.shape)}; give (run, *{cells}).")
    m0 = checked("m0", m0, m0)[:, None]
    own_order = model.order if model else DEFAULT_ORDER
    order = own_order if order is None else order
    require_at_least(1, order=order)
    require(not model or order == own_order, f"The closure has N = {own_order}; leave order out.")

    medium = Medium(m0.expand(-1, order + 1, *cells), sigma_s, sigma_a, source, damping=damping)
    system = SimplifiedSystem(model, grid, medium)
    waves, odd = system.waves, (order + 1) // 2
    higher = m0.new_zeros(len(m0), order - odd + odd * len(grid), *cells)
    start = torch.cat([waves.amplitudes(m0[:, None])[:, 0], higher], 1)
    may_ring = source is not None or medium.decay.shape[2:].numel() > 1
    shares = torch.stack([k / k.abs().max() for k in waves.k])
    taper = torch.exp(-TAPER_DEPTH * may_ring * (shares**TAPER_ORDER).sum(0))
    later = [taper * u[:, :1] for u in islice(march(system, start, times), 1, None)]
    return torch.cat([m0, *(waves.amplitudes(u[:, None], inverse=True)[:, 0] for u in later)], 1)
