"""Moves fields between a grid and a tensor-product layout of sensors, one axis at a time."""

from collections.abc import Sequence
from types import EllipsisType

import numpy as np
import torch
from torch import Tensor

from closure.numerics.grid import Grid
from closure.numerics.stencils import sampling_stencil

# With fewer sensors, halving a lift costs more than it saves.
_FEWEST_TO_HALVE = 24
_ROUND_OFF = 1e-13


class Sampler:
    """Grid values (..., *cells) to values at the sensors (..., *sensors).

    Attributes:
        every: the sensors as slices of the grid, if they are on every n-th point of each axis.
    """

    def __init__(
        self, grid: Grid, positions: Sequence[np.ndarray], device: torch.device | str = "cpu"
    ) -> None:
        self.stencils, every = [], []
        for axis, where in zip(grid, positions, strict=True):
            cells, weights = sampling_stencil(axis, where)
            self.stencils.append(
                [torch.tensor(a.T.copy(), device=device) for a in (cells, weights)]
            )
            steps = set(np.diff(cells[:, 0]).tolist())
            if cells.shape[1] == 1 and len(steps) == 1 and min(steps) > 0:
                every.append(slice(int(cells[0, 0]), int(cells[-1, 0]) + 1, min(steps)))
        self.every = every if len(every) == len(grid) else None

    def __call__(self, field: Tensor) -> Tensor:
        if self.every:
            # A copy, so that kept readings do not keep their whole field alive.
            index: tuple[EllipsisType | slice, ...] = (..., *self.every)
            return field[index].clone(memory_format=torch.contiguous_format)
        for dim, (cells, weights) in enumerate(self.stencils, start=-len(self.stencils)):
            weights = weights.reshape(*weights.shape, *[1] * (-dim - 1))
            terms = [field.index_select(dim, c) * w for c, w in zip(cells, weights, strict=True)]
            field = sum(terms[1:], terms[0])
        return field


class Lift:
    """Applies a (point, sensor) matrix along the last dimension, or the one before it.

    Evenly spaced periodic sensors give a matrix [[A, B], [B, A]]. Compiled, it is then applied to
    the sum and the difference of the two halves, at half the cost, and the sum's is halved again.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix.contiguous()
        self.halves: tuple[Lift, Lift] | None = None
        points, sensors = matrix.shape
        if matrix.is_cpu and points % 2 == sensors % 2 == 0 and sensors >= _FEWEST_TO_HALVE:
            turned = matrix.roll((points // 2, sensors // 2), (0, 1))
            if (turned - matrix).abs().max() < _ROUND_OFF:
                a, b = (0.25 * (matrix + turned))[: points // 2].chunk(2, 1)
                self.halves = Lift(a + b), Lift(a - b)

    def __call__(self, values: Tensor, dim: int) -> Tensor:
        if self.halves is None or not torch.compiler.is_compiling():
            return values @ self.matrix.T if dim == -1 else self.matrix @ values
        first, second = values.chunk(2, dim)
        even, odd = self.halves[0](first + second, dim), self.halves[1](first - second, dim)
        return torch.cat([even + odd, even - odd], dim)


def apply_along_axes(lifts: Sequence[Lift], values: Tensor) -> Tensor:
    """Apply one lift to each of the last one or two dimensions of `values`."""
    values = lifts[-1](values, -1)
    return lifts[0](values, -2) if len(lifts) == 2 else values
