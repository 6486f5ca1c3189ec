"""Fine-tunes a closure through the differentiable closed-system solver."""

import copy
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from closure.radiation.closures.base import EQUILIBRIUM
from closure.radiation.training.pointwise import PointwiseFit
from closure.radiation.training.rollouts import (
    Window,
    duration,
    earliest_start,
    magnified,
    read_window,
    startable,
    thinned,
    validation_windows,
)

# In fewer steps than this, a closure does not learn to damp its errors.
FEWEST_TUNING_STEPS = 500
RUNS_PER_STEP = 6
# Finer grids take fewer runs, since a rollout keeps every stage for its gradient.
POINTS_PER_STEP = 600
# An episode covers this many windows of the store, and more once it is magnified.
EPISODE_WINDOWS = 2
# Each kind of episode: its magnification, and its share of the store's cells.
EPISODES = ((1, 1.0), (1, 1.0), (2, 0.8), (3, 0.64))
# The share of runs whose longest wave is weakened. Those are the hardest to follow.
WEAKENED_SHARE = 0.5
# Runs count most where a window is between these numbers of mean free times long.
THIN, THICK = 0.1, 2.0
# An error in m_N counts this much less than one in m0, which it takes long to reach.
LAST_MOMENT_WEIGHT = 0.12
# Relative errors below this are the grid's.
SMALLEST_ERROR = 1e-3
# Rollouts alone leave the closure free wherever they are insensitive to it.
POINTWISE_WEIGHT = 1.5


class FineTuning(PointwiseFit):
    """Adds the error of rollouts to the pointwise loss.

    A pointwise fit sees true states only, and in a long run it amplifies its own errors. Here
    the closure meets the states that it makes, and learns to damp them.

    The weights that it starts from are a candidate too, so it cannot raise the validation error.
    """

    title = "Fine-tuning"
    longest_round = 25
    batch_multiple = 4
    key, oldest_format = "tune", 2

    def get_ready(self) -> None:
        super().get_ready()
        self.groups = startable(self.data.training)
        self.long_windows = [
            thinned(magnified(window, *EPISODES[-1]) if window.has_independent_modes else window)
            for window in validation_windows(self.data, EPISODE_WINDOWS)
        ]
        self.select()
        self.fitted_error = self.best_error.item()
        self.fitted = copy.deepcopy(self.model.state_dict())
        if self.steps >= FEWEST_TUNING_STEPS and any(map(_is_magnified, self.long_windows)):
            self.model.widen()

    def finish(self) -> None:
        if self.best_error >= self.fitted_error:
            self.model.load_state_dict(self.fitted)
        super().finish()

    def validation_error(self) -> float | None:
        """The geometric mean of the error in a short and in a long rollout, relative to P_N's."""
        short, long = self._error_in(self.windows), self._error_in(self.long_windows)
        return short if short is None or long is None else (short * long) ** 0.5

    def load(self, rng: np.random.Generator) -> Any:
        legs: list[tuple[Window, bool]] = []
        while len(legs) < self.round_steps:
            legs += self._draw_episode(rng)
        return super().load(rng), legs

    def prepare(self, data: Any, rng: np.random.Generator) -> Any:
        pool, legs = data
        return super().prepare(pool, rng), legs

    def loss(self, data: Any, step: int) -> Tensor:
        points, legs = data
        window, is_first = legs[step]
        if is_first:
            self._reached = window.moments[:, 0]
        solved = window.solve(self.model, self._reached)
        sound = solved[:, -1].isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        self._reached = torch.where(sound, solved[:, -1].detach(), window.moments[:, -1])
        # The gradient's size varies a thousandfold between rollouts, so only its direction counts.
        weights = list(self.model.parameters())
        error = _rollout_loss(window, solved)
        gradients = torch.autograd.grad(error, weights, materialize_grads=True)
        size = torch.nn.utils.get_total_norm(gradients) + SMALLEST_ERROR
        directions = ((gradient / size).nan_to_num(0) for gradient in gradients)
        # This term is 0, and has those directions for its gradient.
        pull = sum(((w - w.detach()) * d).sum() for w, d in zip(weights, directions, strict=True))
        return error.detach() + pull + POINTWISE_WEIGHT * super().loss(points, step)

    def _draw_episode(self, rng: np.random.Generator) -> list[tuple[Window, bool]]:
        """Successive windows, and whether each is the first.

        All the others start where the closure's own run has got to.
        """
        factor, share = EPISODES[rng.integers(len(EPISODES))]
        sizes = np.array([possible.any(1).sum() for _, possible in self.groups])
        group = rng.choice(len(sizes), p=sizes / sizes.sum()) if len(sizes) > 1 else 0
        runs, possible = self.groups[group]
        axis, times = runs[0].axis, runs[0].times
        # The start leaves time for a whole episode, or else is the earliest.
        latest = max(times[-1] - EPISODE_WINDOWS * duration(axis), times[earliest_start(possible)])
        chance = possible.sum(0) * (times <= latest)
        start = rng.choice(len(chance), p=chance / chance.sum())

        runs = rng.permutation(runs[possible[:, start]])[: 3 * RUNS_PER_STEP]
        depths = np.array([self.data.read(run).sigma_s.mean() for run in runs], float)
        depths *= duration(axis) / factor
        chance = (depths / THIN).clip(0.2, 1) / (1 + (depths / THICK) ** 2)
        size = min(len(runs), RUNS_PER_STEP, max(1, POINTS_PER_STEP // axis.cells))
        runs = rng.choice(runs, size, replace=False, p=chance / chance.sum())
        episode, count = read_window(self.data, runs, start, EPISODE_WINDOWS), EPISODE_WINDOWS
        if episode.has_independent_modes:
            scales = np.exp(2j * np.pi * rng.random((len(runs), axis.cells)))
            scales[:, 0] *= (rng.random(len(runs)) / WEAKENED_SHARE).clip(max=1)
            episode, count = magnified(episode, factor, share, scales), factor * count
        episode = thinned(episode)
        cuts = np.unique(np.linspace(0, len(episode.times) - 1, count + 1).round().astype(int))
        return [(episode.part(slice(a, b + 1)), a == 0) for a, b in pairwise(cuts.tolist())]


def _is_magnified(window: Window) -> bool:
    """Whether the long window is longer than the store's, and has waves left in it."""
    if not window.has_independent_modes:
        return False
    return bool(window.mean_squares(window.moments)[:, 1:].max() > EQUILIBRIUM**2)


def _rollout_loss(window: Window, solved: Tensor) -> Tensor:
    """Grows with the error in all moments, relative to the runs' departure from equilibrium."""
    k = torch.arange(solved.shape[2], device=solved.device)
    energies = (2 * k + 1) * LAST_MOMENT_WEIGHT ** ((k / k[-1]) ** 1.5)
    departure = window.mean_squares(window.moments)[:, 1:] @ energies[1:] + 1e-12
    squares = window.mean_squares(solved - window.moments) @ energies / departure
    errors = (squares + SMALLEST_ERROR**2).sqrt()
    # The root keeps well-followed runs in play, and the linear part those that have gone astray.
    return 2 * (errors.sqrt() + errors).mean()
