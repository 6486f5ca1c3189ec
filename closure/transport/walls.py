"""Walls for the moment equations."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss, legvander
from torch import Tensor

from closure.errors import require
from closure.kinetic.rte_walls import Inflow, Mirror, Vacuum, Wall
from closure.numerics.boundaries import Boundary, Reflecting
from closure.numerics.grid import Axis

NAMED_WALLS: dict[str, Wall] = {"vacuum": Vacuum(), "reflecting": Mirror()}
# Enough to integrate a beam whose width in v is 0.02.
INFLOW_ORDINATES = 96

WallChoice = Wall | str | Sequence[Wall | str] | None


def choose_walls(walls: WallChoice, axis: Axis) -> tuple[Wall, Wall] | None:
    """The lower and upper wall of `axis`, from one wall or a pair. Mirrors are the default."""
    if axis.periodic:
        require(walls is None, "A periodic axis has no walls. Use `Axis(…, periodic=False)`.")
        return None
    given = walls if isinstance(walls, list | tuple) else [walls or Mirror()] * 2
    pair = [NAMED_WALLS.get(wall) if isinstance(wall, str) else wall for wall in given]
    known = [wall for wall in pair if isinstance(wall, Wall)]
    require(
        len(known) == len(pair) == 2,
        f"walls is {walls!r}. Give one wall or a (lower, upper) pair, each 'vacuum', "
        "'reflecting' or `Inflow(intensity)`.",
    )
    return known[0], known[1]


def moment_boundary(wall: Wall, inward: int, like: Tensor) -> Boundary:
    """`wall` for states `like` (run, N + 1, cell); `inward` is 1 at the lower end, else −1."""
    if isinstance(wall, Mirror):
        return Reflecting([(-1.0) ** k for k in range(like.shape[1])])
    return OpenWall(wall, inward, like)


class OpenWall(Boundary):
    """Marshak's condition: over the entering v, the odd moments of f are those of the inflow.

    P_N's entering waves take the sizes that meet it, and its leaving waves are the last cell's.
    """

    def __init__(self, wall: Inflow, inward: int, like: Tensor) -> None:
        order = like.shape[1] - 1
        nodes, weights = leggauss(INFLOW_ORDINATES)
        v = inward * (nodes + 1) / 2
        polynomials = legvander(v, order)
        tests = polynomials[:, 1::2].T * weights
        marshak = tests @ polynomials * (2 * np.arange(order + 1) + 1)
        entering = legvander(inward * leggauss(order + 1)[0][-len(tests) :], order).T
        lift = entering @ np.linalg.inv(marshak @ entering)
        self.entering = like.new_tensor(lift @ marshak)
        self.from_inflow = like.new_tensor(lift @ tests)
        self.intensity, self.v = wall.intensity, like.new_tensor(v[:, None])
        self.brightest = like.new_zeros(())

    def ghosts(self, inside: Tensor, t: Tensor) -> Tensor:
        given = self.intensity(self.v, t) if callable(self.intensity) else self.intensity
        inflow = torch.as_tensor(given).to(inside) * torch.ones_like(self.v)
        self.brightest = torch.maximum(self.brightest, inflow.detach().abs().max())
        last = inside[..., :1]
        return (last - self.entering @ last + self.from_inflow @ inflow).expand_as(inside)
