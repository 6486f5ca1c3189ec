"""Checks the cross sections and sources that a user gives to a solver."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from closure.errors import require

CrossSection = float | np.ndarray | Tensor
Source = CrossSection | Callable[[float], CrossSection]


def checked_field(
    name: str, value: CrossSection, shape: tuple[int, ...], like: Tensor, least: float = -math.inf
) -> Tensor:
    """`value` as `shape`, (run, ...), but of size 1 along any later axis where it was given so."""
    values = value if isinstance(value, Tensor) else torch.tensor(np.array(value, float))
    fits = values.ndim <= len(shape) and all(
        size in (1, wanted) for size, wanted in zip(values.shape[::-1], shape[::-1], strict=False)
    )
    require(fits, f"{name} has the shape {tuple(values.shape)}; it must broadcast to {shape}.")
    require(
        bool(((values >= least) & values.isfinite()).all()),
        f"{name} must be finite{f' and at least {least}' if least > -math.inf else ''}.",
    )
    return values.to(like) + like.new_zeros(shape[0], *[1] * (len(shape) - 1))
