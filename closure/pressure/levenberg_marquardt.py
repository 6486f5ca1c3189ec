"""A damped Gauss-Newton optimiser for small networks whose loss is a sum of squares.

It is not the engine's Gauss-Newton, which seeks the mode of a posterior, and so needs a prior and
the readings' noise. A PINN has neither: its damping only steadies the steps, and it must be a torch
optimiser for Lightning to save and resume it.
"""

from typing import Any

import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

_ATTEMPTS = 30
# The damping starts here, falls by the first factor after a success, and rises by the second.
_FIRST_DAMPING, _RELAX, _TIGHTEN = 1e-2, 3, 2


class LevenbergMarquardt(torch.optim.Optimizer):
    """Each step solves (JᵀJ + damping I) δ = −Jᵀr, raising the damping until the loss falls.

    The `model`'s `residuals()` and `jacobian()` give r and J at its present parameters.
    """

    def __init__(self, model: Any) -> None:
        super().__init__(model.parameters(), {"damping": _FIRST_DAMPING})
        self._model = model

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Take one step; the parameters stay as they are if no damping lowers the loss."""
        (group,) = self.param_groups
        residuals, jacobian = self._model.residuals(), self._model.jacobian()
        start = parameters_to_vector(group["params"])
        normal, gradient = jacobian.T @ jacobian, jacobian.T @ residuals
        undamped = normal.diagonal().clone()
        for damping in (group["damping"] * _TIGHTEN**attempt for attempt in range(_ATTEMPTS)):
            normal.diagonal().copy_(undamped + damping)
            factor, failed = torch.linalg.cholesky_ex(normal)
            if not failed:
                change = torch.cholesky_solve(gradient[:, None], factor)[:, 0]
                vector_to_parameters(start - change, group["params"])
                if self._model.residuals().square().sum() < residuals.square().sum():
                    group["damping"] = damping / _RELAX
                    return
        vector_to_parameters(start, group["params"])
