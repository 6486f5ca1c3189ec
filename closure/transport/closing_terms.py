"""∂x m_{N+1} on a slab, from the moments and their gradients, for each kind of closure."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor
from torch.nn.functional import pad

from closure.kinetic.rte_walls import Mirror, Wall
from closure.models.landau import LandauClosure
from closure.models.poles import fit_poles
from closure.numerics.grid import Axis

Coefficients = Callable[[Tensor], Tensor]
# The moments and their gradients, each (run, N + 1, cell), to (run, 1, cell).
ClosingTerm = Callable[[Tensor, Tensor], Tensor]


class PointwiseTerm:
    """Σ c_k(m) ∂x m_k."""

    def __init__(self, closure: Coefficients) -> None:
        self.closure = closure

    def __call__(self, moments: Tensor, gradients: Tensor) -> Tensor:
        return (self.closure(moments.mT).mT * gradients).sum(1, keepdim=True)


class LandauTerm:
    """The sum of poles of `closure.models.poles`, for `sigma_s` (run, cell or 1).

    Each u_j lives on the faces and obeys the box scheme. Its even and odd parts then see the same
    wave number, 2 tan(kh / 2) / h, so the grid adds no error to their ratio.
    """

    def __init__(
        self, closure: LandauClosure, axis: Axis, sigma_s: Tensor, walls: tuple[Wall, Wall] | None
    ) -> None:
        table = fit_poles(closure, axis.length, axis.cells)
        self.faces = _FaceSystem(table.poles * axis.spacing, axis.cells, closure.order, walls)
        weights = table.at(sigma_s).movedim(1, -1)
        ph = sigma_s.new_tensor(table.poles * axis.spacing)[:, None, None]
        odd = (torch.arange(closure.order, -1, -1, device=ph.device) % 2 == 0)[:, None]
        # What a cell gives to its lower and upper face, halved for the mean of the two.
        lower, upper = (torch.where(odd, side * ph / 2, ph * ph / 4) for side in (-1, 1))
        poles, local = weights[:, :-1], weights[:, -1:]
        self.weights = torch.cat([lower * poles, upper * poles, local], 1).contiguous()

    def __call__(self, moments: Tensor, gradients: Tensor) -> Tensor:
        if self.weights.shape[-1] == 1:
            shares = self.weights[..., 0] @ gradients
        else:
            shares = (self.weights * gradients[:, None]).sum(2)
        lower, upper, local = shares.split(self.faces.poles, 1)
        loads = pad(lower, (0, 1))
        loads[..., 1:] += upper
        u = _SymmetricSolve.apply(loads, self.faces).sum(1, keepdim=True)
        return local + u[..., 1:] + u[..., :-1]


class _FaceSystem:
    """The factors of h² (p² − ∂x²) on the faces, for all poles as one tridiagonal matrix."""

    def __init__(
        self, ph: np.ndarray, cells: int, order: int, walls: tuple[Wall, Wall] | None
    ) -> None:
        self.poles = len(ph)
        own = np.outer(ph * ph / 4 + 1, np.r_[1, np.full(cells - 1, 2), 1])
        coupling = np.outer(ph * ph / 4 - 1, np.r_[np.ones(cells), 0])
        for face, wall in zip((0, -1), walls or (None, None), strict=True):
            if not isinstance(wall, Mirror):
                # Nothing varies beyond an open wall, so u decays there as exp(−p |x|).
                own[:, face] += ph
            elif order % 2:
                # ∂x m_{N+1} is odd about the mirror.
                own[:, face] = np.inf
        self.factors = lapack.dpttrf(own.ravel(), coupling.ravel()[:-1])[:2]
        self.wrapping = None
        if walls is None:
            # What leaves by one end enters by the other: a load of 2ph × the u that arrives.
            ends = np.zeros((2, *own.shape))
            ends[0, :, 0] = ends[1, :, -1] = 2 * ph
            responses = self.solve(ends)
            self.wrapping = responses.swapaxes(0, 1) / (1 - responses[0, :, -1, None, None])

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """u (run, pole, face) under `loads` of that shape."""
        u = lapack.dpttrs(*self.factors, loads.reshape(len(loads), -1).T)[0].T.reshape(loads.shape)
        if self.wrapping is not None:
            u += (u[:, :, None, [-1, 0]] @ self.wrapping)[:, :, 0]
        return u


class _SymmetricSolve(torch.autograd.Function):
    """torch has no tridiagonal solver, so LAPACK's serves, on the CPU."""

    @staticmethod
    def forward(ctx: Any, loads: Tensor, system: _FaceSystem) -> Tensor:
        ctx.system = system
        return torch.from_numpy(system.solve(loads.detach().cpu().numpy())).to(loads)

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor, None]:
        return _SymmetricSolve.apply(slopes[0], ctx.system), None
