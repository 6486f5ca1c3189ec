"""The matrix of a linear closed system, whose eigenvalues show whether anything grows."""

import numpy as np
import torch
from torch import Tensor

from closure.numerics.grid import Axis
from closure.radiation.closures.landau import LandauClosure
from closure.radiation.solvers.closed_system import ClosedSystem
from closure.radiation.solvers.fields import Medium
from closure.radiation.solvers.slab import Walls


def closed_matrix(
    closure: LandauClosure | int,
    axis: Axis,
    sigma_s: np.ndarray | float,
    sigma_a: np.ndarray | float = 0.0,
    walls: Walls = None,
) -> Tensor:
    """The L of ∂t m = L m that `solve_closed` steps, with m (N + 1, cell) flattened.

    It is differentiable in the closure's weights. Without absorption or an open wall, the
    constant state gives it an eigenvalue of 0. The cells include the margins of `Slab`.

    Args:
        closure: a `LandauClosure`, or the N of P_N.
        sigma_s, sigma_a: a number, or one for each cell.
        walls: "vacuum" or "reflecting", or a pair of them.
    """
    model, order = (None, closure) if isinstance(closure, int) else (closure, closure.order)
    like = torch.empty(1, order + 1, axis.cells, dtype=torch.float64)
    system = ClosedSystem(model, axis, Medium(like, sigma_s, sigma_a), 1.0, walls)
    states = torch.eye((order + 1) * len(system.unit), dtype=torch.float64)
    states = states.unflatten(1, (order + 1, -1))
    return system.tendency(states, states.new_zeros(1, 1, 1)).flatten(1).T
