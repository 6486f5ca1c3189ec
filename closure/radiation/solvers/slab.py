"""The cells and walls on which the moment equations are solved."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss, legvander
from torch import Tensor

from closure.errors import require
from closure.numerics.boundaries import Boundary, Reflecting, pad
from closure.numerics.grid import Axis
from closure.radiation.kinetic.walls import Inflow, Mirror, Vacuum, Wall

NAMED_WALLS: dict[str, Wall] = {"vacuum": Vacuum(), "reflecting": Mirror()}
# Enough to integrate a beam whose width in v is 0.02.
INFLOW_ORDINATES = 96
# A margin's cell i is cosh(MARGIN_GROWTH × (i + ½)) cells wide, and it is MARGIN_LENGTH slabs long.
# In benchmarks/slab_constants.py, halving or doubling either changes the errors by under 1%.
MARGIN_GROWTH = 0.4
MARGIN_LENGTH = 8

Walls = Wall | str | Sequence[Wall | str] | None


class Slab:
    """The cells of `axis` between `walls`, for moments `like` (run, N + 1, cell).

    A closure that reaches across space must see the radiation that has left through an open wall,
    and that which is about to enter. With `margins`, each open wall therefore has a void behind
    it, of some twenty widening cells, whose state is its departure from the inflow.

    Attributes:
        walls: the lower and the upper one, or None if `axis` is periodic.
        stretch: each cell's width over that of `axis`.
        inside: the cells of `axis`.
    """

    def __init__(self, axis: Axis, walls: Walls, like: Tensor, margins: bool = False) -> None:
        self.axis, self.walls = axis, wall_pair(walls, axis)
        self.open = {
            side: OpenWall(wall, 1 - 2 * side, like)
            for side, wall in enumerate(self.walls or ())
            if isinstance(wall, Inflow)
        }
        mirror = Reflecting([(-1.0) ** k for k in range(like.shape[1])])
        ends = self.open.get(0, mirror), self.open.get(1, mirror)
        self.boundaries = ends if self.walls else None
        depth = math.ceil(math.asinh(MARGIN_GROWTH * MARGIN_LENGTH * axis.cells) / MARGIN_GROWTH)
        self.margins = lower, upper = [depth * (margins and side in self.open) for side in (0, 1)]
        widening = np.cosh(MARGIN_GROWTH * (np.arange(depth) + 0.5))
        self.stretch = np.r_[widening[:lower][::-1], np.ones(axis.cells), widening[:upper]]
        self.inside = slice(lower, lower + axis.cells)

    def extended(self, values: Tensor) -> Tensor:
        """`values` (..., cell or 1) on the axis, with zeros in the margins."""
        if not any(self.margins):
            return values
        return torch.nn.functional.pad(
            values.expand(*values.shape[:-1], self.axis.cells), self.margins
        )

    def padded(self, state: Tensor, t: Tensor) -> Tensor:
        """The moments of `state` at the time `t`, with ghost cells."""
        for side, wall in self.open.items():
            if self.margins[side] and wall.intensity != 0:
                state = state.clone()
                behind = slice(self.inside.stop, None) if side else slice(self.inside.start)
                state[..., behind] += wall.inflow(t)
        return pad(state, -1, self.boundaries, t)


class OpenWall(Boundary):
    """Marshak's condition: over the entering v, the odd moments of f are those of the inflow.

    P_N's entering waves take the sizes that meet it, and its leaving waves are the last cell's.

    Attributes:
        brightest: the largest intensity that has entered so far.
    """

    def __init__(self, wall: Inflow, inward: int, like: Tensor) -> None:
        count = like.shape[1]
        nodes, weights = leggauss(INFLOW_ORDINATES)
        v = inward * (nodes + 1) / 2
        tests = legvander(v, count)[:, 1::2].T * weights
        marshak = tests @ legvander(v, count - 1) * (2 * np.arange(count) + 1)
        # For even N one wave stands still, and one test is left over.
        waves = legvander(inward * leggauss(count)[0][-(count // 2) :], count - 1).T
        conditions = marshak[: count // 2]
        self.entering = like.new_tensor(waves @ np.linalg.solve(conditions @ waves, conditions))
        even = np.eye(count)[:, ::2]
        self.to_moments = like.new_tensor(even @ np.linalg.solve(marshak @ even, tests))
        self.intensity, self.v = wall.intensity, like.new_tensor(v[:, None])
        self.brightest = like.new_zeros(())

    def inflow(self, t: Tensor) -> Tensor:
        """The moments (..., N + 1, 1) of the state, even in v, that meets the condition."""
        given = self.intensity(self.v, t) if callable(self.intensity) else self.intensity
        intensity = torch.as_tensor(given, dtype=self.v.dtype, device=self.v.device)
        require(
            intensity.shape[-2:] in ((), (1,), (1, 1), self.v.shape),
            f"The inflow has the shape {tuple(intensity.shape)}. Give a number, or a function that "
            "lets its tensors v and t broadcast.",
        )
        require(bool(intensity.isfinite().all()), "The inflow must be finite.")
        intensity = intensity * torch.ones_like(self.v)
        self.brightest = self.brightest.maximum(intensity.detach().abs().max())
        return self.to_moments @ intensity

    def ghosts(self, inside: Tensor, t: Tensor) -> Tensor:
        last = inside[..., :1]
        excess = last if self.intensity == 0 else last - self.inflow(t)
        return (last - self.entering @ excess).expand_as(inside)


def differences(padded: Tensor) -> tuple[Tensor, Tensor]:
    """60 h ∂x to sixth order, and the sixth difference, which upwinding adds to it."""
    cells = padded.shape[-1] - 6
    l3, l2, l1, centre, r1, r2, r3 = (padded.narrow(-1, start, cells) for start in range(7))
    first = (r3 - l3).add(r2 - l2, alpha=-9).add(r1 - l1, alpha=45)
    return first, (r3 + l3).add(r2 + l2, alpha=-6).add(r1 + l1, alpha=15).add(centre, alpha=-20)


def wall_pair(walls: Walls, axis: Axis) -> tuple[Wall, Wall] | None:
    """The lower and the upper wall, checked; None on a periodic axis."""
    if axis.periodic:
        require(walls is None, "A periodic axis has no walls. Use `Axis(…, periodic=False)`.")
        return None
    given = walls if isinstance(walls, list | tuple) else [Mirror() if walls is None else walls] * 2
    pair = [NAMED_WALLS.get(wall) if isinstance(wall, str) else wall for wall in given]
    known = [wall for wall in pair if isinstance(wall, Wall)]
    require(
        len(known) == len(pair) == 2,
        f"walls is {walls!r}. Give one wall or a (lower, upper) pair, each 'vacuum', "
        "'reflecting' or `Inflow(intensity)`.",
    )
    return known[0], known[1]
