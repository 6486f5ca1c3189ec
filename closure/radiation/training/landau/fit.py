"""Fits the linear closure to the histories of waves, which its system gives in closed form."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot

from closure.radiation.closures.landau import LandauClosure, unit_generator
from closure.radiation.solvers.modes import evolve
from closure.radiation.training.landau.data import FITTED, WaveData, Waves
from closure.radiation.training.landau.growth import fault, wave_growth
from closure.training.stage import Stage

POOL_RUNS = 256
# A step takes this many frames of single waves, and at most so many of each wave.
BATCH_FRAMES, FRAMES_PER_WAVE = 8192, 64
# Raw readings are noisier, and in smaller batches than this the fit does not settle.
OBSERVED_BATCH_FRAMES = 20_000
# Each wave should decay at this rate, in units of k / (1 + σs/k), at these σs/k.
LEAST_DAMPING = 0.005
PENALISED_RATIOS = torch.cat([torch.zeros(1), torch.logspace(-2, 1, 10)]).double()
PENALTY = 100.0
# Waves say little of the network from the first of these σs/k on, and noise can bend it there until
# a layered medium is unstable. So its relative change beyond that is penalised too.
THICK_RATIOS = torch.tensor([[0.3], [0.6], [1.0], [3.0]]).double()
STIFFNESS = 0.05
# The layered media that each candidate is checked in.
VALIDATION_MEDIA = 6


class WaveFit(Stage):
    """Weighted least squares on m0 and m1, with each wave's amplitude projected out.

    The model is the equations 0…N with the closure, so the fit trusts no equation beyond them.
    Growth is penalised, and weights that let anything grow are never selected.
    """

    model: LandauClosure
    data: WaveData

    title = "Fitting"
    longest_round = 100
    # The noise of a few held-out runs would otherwise pick among the rounds at random.
    indifference = 0.01

    def get_ready(self) -> None:
        self.held_out = self.data.waves(self.data.selecting)
        with torch.no_grad():
            self.untrained_error = self.validation_error()

    def load(self, rng: np.random.Generator) -> Any:
        waves = self.data.waves(rng.permutation(self.data.training)[:POOL_RUNS])
        count, frames = waves.phase.shape
        if frames > FRAMES_PER_WAVE:
            # Every wave has the first two frames, however short its history.
            later = 2 + rng.choice(frames - 2, FRAMES_PER_WAVE - 2, replace=False)
            kept = (field[:, np.append([0, 1], later)] for field in waves[2:])
            waves, frames = Waves(waves.ratio, waves.start, *kept), FRAMES_PER_WAVE
        budget = OBSERVED_BATCH_FRAMES if self.data.source == "observed" else BATCH_FRAMES
        size = min(count, math.ceil(budget / frames))
        batches = [rng.choice(count, size, replace=False) for _ in range(self.round_steps)]
        return waves, torch.tensor(np.array(batches))

    def loss(self, data: Any, step: int) -> Tensor:
        waves = data[0].at(data[1][step])
        # The shortfall is nearly always 0, and its gradient would cost more than finding that out.
        with torch.no_grad():
            shortfall = self._shortfall()
        shortfall = self._shortfall() if shortfall else shortfall
        misfit = mean_misfit(self.model.coefficients(waves.ratio), waves)
        thick = self.model.network(THICK_RATIOS.to(self.device))
        change = (thick[1:] - thick[0]).square().mean() / thick[0].detach().square().mean()
        penalty = PENALTY * shortfall.to(change) + STIFFNESS * change
        # A wave that grows may overflow, and then the penalty alone has a gradient.
        return misfit + penalty if misfit.isfinite() else penalty

    def _shortfall(self) -> Tensor:
        """By how much the waves decay more slowly than they should."""
        rates = (1 + PENALISED_RATIOS) * wave_growth(self.model, PENALISED_RATIOS)
        return (rates + LEAST_DAMPING).relu().sum()

    def validation_error(self) -> float:
        """The root of the held-out waves' misfit over P_N's; infinite if anything grows."""
        if fault(self.model, VALIDATION_MEDIA):
            return math.inf
        waves = Waves(*(field.to(self.device) for field in self.held_out))
        coefficients = self.model.coefficients(waves.ratio)
        ours, pn = (mean_misfit(c, waves) for c in (coefficients, 0 * coefficients))
        return (ours / pn).sqrt().item()


def histories(coefficients: Tensor, waves: Waves) -> Tensor:
    """The closed system's a_0 and a_1, as `waves.values`, for `coefficients` (wave, N + 1)."""
    gap = waves.phase[:, 1:2]
    generator = gap[..., None] * unit_generator(coefficients, waves.ratio)
    values = evolve(generator, torch.view_as_real(waves.start), waves.phase / gap, FITTED)
    return torch.view_as_complex(values.contiguous())


def mean_misfit(coefficients: Tensor, waves: Waves) -> Tensor:
    """The mean over `waves` of their mean weighted squared residuals.

    A wave's counts by its root once it is above 1, so that none that the hierarchy fails to explain
    can dominate.
    """
    weights = waves.weights.flatten(1)
    modelled = weights * histories(coefficients, waves).flatten(1)
    measured = weights * waves.values.flatten(1)
    # The residual is least at this amplitude, so its change adds nothing to the gradient.
    with torch.no_grad():
        amplitude = vecdot(modelled, measured) / vecdot(modelled, modelled)
    residuals = torch.view_as_real(amplitude[:, None] * modelled - measured).flatten(1)
    squares = vecdot(residuals, residuals) / weights.count_nonzero(1)
    return (2 * (1 + squares).sqrt() - 2).mean()
