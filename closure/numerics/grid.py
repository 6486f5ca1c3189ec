"""Uniform grids in one or two dimensions."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from closure.errors import require, require_at_least

AXIS_NAMES = ("x", "y")
MIN_CELLS = 6


@dataclass(frozen=True)
class Axis:
    """An interval cut into equal cells.

    A periodic axis has its points at the cells' left edges, so it starts at `lower`. A bounded
    one has them at the cells' centres, so that its walls lie on cell faces.

    Attributes:
        lower, upper: the interval's ends.
        cells: their number, at least 6.
        periodic: whether `upper` is the same point as `lower`.

    >>> Axis(0, 6, cells=6, periodic=False).points
    array([0.5, 1.5, 2.5, 3.5, 4.5, 5.5])
    """

    lower: float
    upper: float
    cells: int
    periodic: bool = True

    def __post_init__(self) -> None:
        require(
            0 < self.length < math.inf,
            f"The domain [{self.lower}, {self.upper}] must be finite, with its lower end first.",
        )
        require_at_least(MIN_CELLS, cells=self.cells)

    @property
    def length(self) -> float:
        return self.upper - self.lower

    @property
    def spacing(self) -> float:
        return self.length / self.cells

    @property
    def points(self) -> np.ndarray:
        offset = 0.0 if self.periodic else 0.5
        return self.lower + (np.arange(self.cells) + offset) * self.spacing


Grid = tuple[Axis, ...]


def coordinates(grid: Grid, device: torch.device | str = "cpu") -> tuple[Tensor, ...]:
    """One float64 tensor of points per axis, each with the shape of the whole grid."""
    meshes = np.meshgrid(*(axis.points for axis in grid), indexing="ij")
    return tuple(torch.as_tensor(mesh, device=device) for mesh in meshes)
