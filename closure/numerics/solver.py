"""The WENO5 and SSPRK3 solver for any balance law."""

from collections.abc import Callable, Sequence
from types import EllipsisType

import numpy as np
import torch
from torch import Tensor

from closure.errors import require
from closure.numerics.boundaries import Walls, pad
from closure.numerics.grid import Grid, coordinates
from closure.numerics.law import BalanceLaw
from closure.numerics.stepping import Times, march, per_run
from closure.numerics.weno import GHOST_CELLS, flux_derivative

MAX_CFL = 1.0
# A direct solve may be as long as its caller likes, short of days.
_MOST_STEPS = 1e10


def check_cfl(cfl: float) -> None:
    """Refuse a CFL number at which the scheme may be unstable."""
    require(
        0 < cfl <= MAX_CFL,
        f"cfl is {cfl}, which gives an unstable or empty step; choose it in (0, {MAX_CFL:g}].",
    )


def check_times(times: Times) -> None:
    """Refuse output times that the solver cannot march through."""
    require(
        np.ndim(times) == 1
        and len(times) > 0
        and bool(np.isfinite(times).all() and (np.diff(times) > 0).all()),
        "The output times must be finite and strictly increasing, in a list such as [0, 0.5].",
    )


def _largest(value: Tensor | float, dims: Sequence[int]) -> Tensor | float:
    """The maximum of `value` over those of the trailing `dims` that it has."""
    if not isinstance(value, Tensor):
        return value
    present = [dim for dim in dims if -dim <= value.ndim]
    return value.amax(present, keepdim=True) if present else value


class Discretisation:
    """A balance law on a grid, as an ordinary differential equation in time."""

    def __init__(
        self,
        law: BalanceLaw,
        grid: Grid,
        boundaries: Sequence[Walls | None] | None = None,
        cfl: float = 0.7,
        device: torch.device | str = "cpu",
    ) -> None:
        check_cfl(cfl)
        self.law, self.cfl = law, cfl
        self.spacings = tuple(axis.spacing for axis in grid)
        self.dims = tuple(range(-len(grid), 0))
        self.boundaries = tuple(boundaries or [None] * len(grid))
        self.x = coordinates(grid, device)

    def tendency(self, u: Tensor, t: Tensor, padded: Sequence[Tensor] = ()) -> Tensor:
        """source − ∇·flux. `padded` is `u` with other ghost cells than the walls', by axis."""
        walls = zip(self.dims, self.boundaries, strict=True)
        padded = padded or [pad(u, dim, pair, t) for dim, pair in walls]
        total = self.law.source(u, self.x, t)
        for axis, (dim, extended) in enumerate(zip(self.dims, padded, strict=True)):
            speed = _largest(self.law.wave_speed(extended, axis), self.dims)
            flux = self.law.flux(extended, axis)
            total = total - flux_derivative(flux, extended, speed, self.spacings[axis], dim)
        assert isinstance(total, Tensor)
        return total

    def strided_tendency(
        self, u: Tensor, t: Tensor, padded: Sequence[Tensor], every: Sequence[slice]
    ) -> Tensor:
        """`tendency` at the cells `[..., *every]` alone, reconstructing only their faces."""
        cells: tuple[EllipsisType | slice, ...] = (..., *every)
        total = (torch.zeros_like(u) + self.law.source(u, self.x, t))[cells]
        for axis, (dim, extended) in enumerate(zip(self.dims, padded, strict=True)):
            speed = _largest(self.law.wave_speed(extended, axis), self.dims)
            # (run, component, stencil, *cells), which keeps the long dimension last.
            flux, state = (
                field.unfold(dim, 2 * GHOST_CELLS + 1, 1).movedim(-1, 2)[cells]
                for field in (self.law.flux(extended, axis), extended)
            )
            if isinstance(speed, Tensor):
                speed = speed.expand(*u.shape[:2], *[1] * len(every))[:, :, None]
            total = total - flux_derivative(flux, state, speed, self.spacings[axis], 2)[:, :, 0]
        return total

    def crossing_rate(self, u: Tensor, lengths: Sequence[float]) -> Tensor:
        """How often each run's fastest waves cross one length per axis, summed over the axes."""
        rate = per_run(u, 0.0)
        for axis, length in enumerate(lengths):
            rate = rate + _largest(self.law.wave_speed(u, axis), range(1 - u.ndim, 0)) / length
        return rate

    def step_rate(self, u: Tensor) -> Tensor:
        """Transport and source rates added, which keeps the step stable for both at once."""
        stiffness = _largest(self.law.stiffness(u), range(1 - u.ndim, 0))
        return self.crossing_rate(u, self.spacings) / self.cfl + stiffness


def solve(
    law: BalanceLaw,
    grid: Grid,
    initial: Tensor,
    times: Times,
    *,
    boundaries: Sequence[Walls | None] | None = None,
    cfl: float = 0.7,
    compiled: bool = False,
    observe: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Solve ∂t u + ∇·flux(u) = source(u, x, t) by WENO5 in space and SSPRK3 in time.

    Args:
        law: gives the flux, its wave speed and the source.
        grid: one `Axis` per dimension.
        initial: float64 (run, component, *cells), which holds at `times[0]`.
        times: the increasing times of the frames; the solver picks its own steps between them.
        boundaries: for each axis, its (lower, upper) walls, or None if it is periodic.
        cfl: the cells that the fastest wave crosses in a step, at most 1.
        compiled: whether to compile the step, which takes seconds and pays on long runs.
        observe: reduces each frame before it is kept.

    Returns:
        The frames, stacked as (run, time, ...). A run that diverged holds NaN from then on.

    >>> from closure.flows.equations.scalar import Burgers
    >>> from closure.numerics.grid import Axis
    >>> axis = Axis(0, 1, cells=32)
    >>> u = 2 + torch.sin(2 * torch.pi * torch.tensor(axis.points))
    >>> frames = solve(Burgers(), (axis,), u[None, None], [0, 0.05, 0.1])
    >>> frames.shape, round(frames[0, -1].mean().item(), 12)  # the mean is conserved
    (torch.Size([1, 3, 1, 32]), 2.0)
    """
    check_times(times)
    cells = tuple(axis.cells for axis in grid)
    require(
        tuple(initial.shape[2:]) == cells,
        f"The initial state has the shape {tuple(initial.shape)}; give (run, component, *{cells}).",
    )
    system = Discretisation(law, grid, boundaries, cfl, initial.device)
    require(
        [walls is None for walls in system.boundaries] == [axis.periodic for axis in grid],
        "`boundaries` needs a (lower, upper) pair for each bounded axis, None for a periodic one.",
    )
    frames = march(system, initial, times, compiled=compiled, most_steps=_MOST_STEPS)
    return torch.stack([observe(u) if observe else u for u in frames], dim=1)
