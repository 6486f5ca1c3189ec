"""∂x m_{N+1} on a slab, from the moments and their gradients, for each kind of closure."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, pad

from closure.kinetic.rte_walls import Mirror, Wall
from closure.models.poles import PoleTable
from closure.numerics.grid import Axis

Coefficients = Callable[[Tensor], Tensor]
# The moments and their gradients, each (run, N + 1, cell), to (run, 1, cell).
ClosingTerm = Callable[[Tensor, Tensor], Tensor]


class PointwiseTerm:
    """Σ c_k(m) ∂x m_k, with the c_k of means over the length `smoothing`.

    They are interpolated linearly, which keeps interlaced wave speeds interlaced.
    """

    def __init__(self, closure: Coefficients, axis: Axis, smoothing: float, like: Tensor) -> None:
        self.closure = closure
        self.means = max(1, round(axis.length / max(smoothing, axis.spacing)))
        below, share = np.divmod((np.arange(axis.cells) + 0.5) * self.means / axis.cells - 0.5, 1)
        around = np.array([below, below + 1], int)
        around = around % self.means if axis.periodic else around.clip(0, self.means - 1)
        self.around, self.share = torch.tensor(around, device=like.device), like.new_tensor(share)

    def __call__(self, moments: Tensor, gradients: Tensor) -> Tensor:
        if self.means == moments.shape[-1]:
            coefficients = self.closure(moments.mT).mT
        else:
            coarse = self.closure(adaptive_avg_pool1d(moments, self.means).mT).mT
            below, above = (coarse[..., index] for index in self.around)
            coefficients = torch.lerp(below, above, self.share)
        return (coefficients * gradients).sum(1, keepdim=True)


class LandauTerm:
    """The sum of poles of `closure.models.poles`, for `sigma_s` (run, cell or 1).

    Each u_j lives on the faces and obeys the box scheme. Its even and odd parts then see the same
    wave number, 2 tan(kh / 2) / h, so the grid adds no error to their ratio.
    """

    def __init__(
        self, table: PoleTable, widths: np.ndarray, sigma_s: Tensor, walls: tuple[Wall, Wall] | None
    ) -> None:
        self.weights = table.at(sigma_s).movedim(1, -1).contiguous()
        order, ph = self.weights.shape[2] - 1, np.outer(table.poles, widths)
        self.faces = _FaceSystem(ph, order, walls)
        self.half_ph = sigma_s.new_tensor(ph / 2)
        # The moments whose weights act through an even and through an odd kernel.
        self.parities = range(order - 1, -1, -2), range(order, -1, -2)

    def __call__(self, moments: Tensor, gradients: Tensor) -> Tensor:
        even, odd = (self._weighted(gradients, rows) for rows in self.parities)
        mean, odd = self.half_ph * even[:, :-1], odd[:, :-1]
        loads = pad(mean - odd, (0, 1))
        loads[..., 1:] += mean + odd
        u = _SymmetricSolve.apply(loads, self.faces).sum(1, keepdim=True)
        return even[:, -1:].add(u[..., 1:] + u[..., :-1], alpha=0.5)

    def _weighted(self, gradients: Tensor, rows: range) -> Tensor:
        """Σ w_jl ∂x m_l over the l in `rows`: (run, pole + 1, cell)."""
        total = self.weights[:, :, rows[0]] * gradients[:, rows[0], None]
        for row in rows[1:]:
            total.addcmul_(self.weights[:, :, row], gradients[:, row, None])
        return total


class _FaceSystem:
    """The factors of p − ∂x² / p on the faces, for all poles as one tridiagonal matrix.

    `ph` is each pole times each cell's width, (pole, cell).
    """

    def __init__(self, ph: np.ndarray, order: int, walls: tuple[Wall, Wall] | None) -> None:
        self.poles = len(ph)
        own = np.pad(ph / 4 + 1 / ph, ((0, 0), (1, 1)))
        own = own[:, 1:] + own[:, :-1]
        coupling = np.pad(ph / 4 - 1 / ph, ((0, 0), (0, 1)))
        for face, wall in zip((0, -1), walls or (None, None), strict=True):
            if not isinstance(wall, Mirror):
                # Nothing varies beyond an open wall, so u decays there as exp(−p |x|).
                own[:, face] += 1
            elif order % 2:
                # ∂x m_{N+1} is odd about the mirror.
                own[:, face] = np.inf
        self.factors = lapack.dpttrf(own.ravel(), coupling.ravel()[:-1])[:2]
        self.wrapping = None
        if walls is None:
            # What leaves by one end enters by the other: a load of twice the u that arrives.
            ends = np.zeros((2, *own.shape))
            ends[0, :, 0] = ends[1, :, -1] = 2
            responses = self.solve(ends)
            responses[np.abs(responses) < 1e-30] = 0  # Subnormal numbers are slow.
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
