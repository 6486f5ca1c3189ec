"""Fits ∂x m_{N+1} = Σ c_k ∂x m_k point by point."""

from typing import Any

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from closure.radiation.closures.base import Closure
from closure.radiation.training.data import TransferData
from closure.radiation.training.rollouts import (
    Window,
    mean_error_ratio,
    modes_are_independent,
    thinned,
    validation_windows,
)
from closure.training.stage import Stage

BATCH_POINTS = 1024
POOL_POINTS = 2**17
POOL_BYTES = 16 * 2**20
# A run counts relative to its own ∂x m_{N+1}, down to this share of the largest run's.
FAINTEST_RUN = 0.3
# The chance of a point that is fitted exactly, relative to one with a typical residual.
BASE_CHANCE = 0.3
# Below 2, or the few points that no hyperbolic closure can fit would dominate the loss.
LOSS_POWER = 1.5
SHORTENED_SHARE = 0.15
_POINTS_PER_PASS = 4096
_TINY = 1e-30


class PointwiseFit(Stage):
    """Minimises the residual on pools of points, drawn afresh from the store for each round.

    Most of the residual sits at one point in a hundred. So points with a large one are drawn more
    often, and weighted to keep the loss unbiased.
    """

    title = "Fitting"
    longest_round = 200
    batch_multiple = 1

    model: Closure
    data: TransferData

    def get_ready(self) -> None:
        self.windows = [thinned(window) for window in validation_windows(self.data)]

    def load(self, rng: np.random.Generator) -> Any:
        return torch.from_numpy(draw_pool(self.data, rng))

    def prepare(self, data: Any, rng: np.random.Generator) -> Any:
        residuals = torch.cat([self.residuals(part) for part in data.split(_POINTS_PER_PASS)])
        misfit = residuals.abs().sqrt()
        chance = (misfit / misfit.mean()).nan_to_num(0, 0).double().cpu().numpy() + BASE_CHANCE
        chance /= chance.sum()
        shape = self.round_steps, self.batch_multiple * BATCH_POINTS
        chosen = rng.choice(len(chance), shape, p=chance)
        weights = torch.as_tensor(1 / (len(chance) * chance[chosen])).to(data)
        return data[torch.as_tensor(chosen, device=data.device)], weights

    def loss(self, data: Any, step: int) -> Tensor:
        points, weights = data
        return (weights[step] * self.residuals(points[step]).abs() ** LOSS_POWER).mean()

    def residuals(self, points: Tensor) -> Tensor:
        moments, gradients, target = points.split(self.data.order + 1, dim=1)
        return (self.model(moments) * gradients).sum(1) - target[:, 0]

    def validation_error(self) -> float | None:
        """The geometric mean of the rollouts' error in m0, relative to P_N's."""
        return self._error_in(self.windows)

    def _error_in(self, windows: list[Window]) -> float | None:
        moved = [window.to(self.device) for window in windows]
        return mean_error_ratio(self.model, *moved).item() if windows else None


def draw_pool(data: TransferData, rng: np.random.Generator) -> np.ndarray:
    """Rows of m_0…m_N and ∂x m_0…∂x m_{N+1}, the gradients scaled to a target of mean square 1."""
    count = int(np.clip(POOL_BYTES // data.run_bytes, 1, len(data.training)))
    fields = []
    for run in rng.choice(data.training, count, replace=False):
        moments, gradients, *sigmas = data.read(run)
        # Early frames are favoured, since their errors last.
        chance = run.usable * np.linspace(1, 0.2, len(run.usable)) ** 3
        frames = -(-POOL_POINTS // (count * run.axis.cells))
        chosen = rng.choice(len(chance), frames, p=chance / chance.sum())
        field = np.concatenate([moments[chosen], gradients[chosen]], axis=1)
        # Absorption dims a frame without changing what the closure should do.
        field /= np.maximum(np.abs(field[:, :1]).mean(-1, keepdims=True), _TINY)
        if modes_are_independent(run.axis, *sigmas):
            field = remix_modes(field, rng)
        fields.append(field.swapaxes(1, 2).reshape(-1, field.shape[1]))
    size = np.sqrt([np.square(field[:, -1], dtype=float).mean() for field in fields]) + _TINY
    weights = 1 / (size + FAINTEST_RUN * size.max())
    weights /= np.sqrt(np.mean((weights * size) ** 2))
    for field, weight in zip(fields, weights, strict=True):
        field[:, data.order + 1 :] *= weight
    return np.concatenate(fields)


def remix_modes(field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`field` (frame, quantity, point) with each Fourier mode of each frame moved along x.

    Some frames also lose their longest waves. They then look like a run later than the store goes.
    """
    frames, _, points = field.shape
    spectrum = fft.rfft(field)
    # The mean, and the mode that alternates from point to point, have no phase.
    movable = (points - 1) // 2
    spectrum[..., 1 : movable + 1] *= np.exp(2j * np.pi * rng.random((frames, 1, movable)))
    lost = rng.integers(1, 4, (frames, 1, 1)) * (rng.random((frames, 1, 1)) < SHORTENED_SHARE)
    spectrum[..., 1:] *= np.arange(1, spectrum.shape[-1]) > lost
    return fft.irfft(spectrum, points)
