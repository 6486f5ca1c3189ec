"""Fits ∂x f_{N+1} = Σ c_k ∂x w_k point by point, and selects on rollouts."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from closure.gas.cases.bgk import flow_case
from closure.gas.closures.bgk import GasClosure, Grad, natural_units
from closure.gas.kinetic.periodic_gas import PeriodicMoments
from closure.gas.training.bgk.data import GasData
from closure.training.data import alike
from closure.training.stage import Stage

BATCH_POINTS = 512
POOL_RUNS = 48
VALIDATION_RUNS = 8
# A rollout that blows up counts as this many times Grad's error.
BLOWN_UP = 1e3


class GasFit(Stage):
    """Least squares in the natural units of each point."""

    title = "Fitting"
    longest_round = 250

    model: GasClosure
    data: GasData

    def get_ready(self) -> None:
        self.model.normalise(self.load(np.random.default_rng(self.seed))[0].flatten(0, 1))
        self.cases = []
        for group in alike(self.data.validation):
            # From the first to the last frame that all of these runs can be trusted in.
            runs, axis = group[:VALIDATION_RUNS], group[0].axis
            shared = np.flatnonzero(np.all([run.usable for run in runs], axis=0))
            if axis.periodic and len(shared) > 1:
                ends = shared[[0, -1]]
                flows = [self.data.frames(run)[0][run.usable.cumsum()[ends] - 1] for run in runs]
                self.cases.append(([PeriodicMoments(axis, w) for w in flows], runs[0].times[ends]))

    def load(self, rng: np.random.Generator) -> Any:
        runs = rng.permutation(self.data.training)[:POOL_RUNS]
        moments, gradients = (
            np.concatenate(field).swapaxes(1, 2).reshape(-1, field[0].shape[1])
            for field in zip(*map(self.data.frames, runs), strict=True)
        )
        chosen = rng.integers(len(moments), size=(self.round_steps, BATCH_POINTS))
        w, slopes = torch.from_numpy(moments[chosen]), torch.from_numpy(gradients[chosen])
        slopes /= natural_units(w, self.data.order + 2)[..., -1:]
        return w, slopes / slopes[..., -1].square().mean().sqrt()

    def loss(self, data: Any, step: int) -> Tensor:
        w, slopes = data[0][step], data[1][step]
        return ((self.model(w) * slopes[:, :-1]).sum(1) - slopes[:, -1]).square().mean()

    def validation_error(self) -> float | None:
        """The geometric mean of the rollouts' errors against the recovered flow, over Grad's."""
        ratios = []
        for recovered, times in self.cases:
            case = flow_case(recovered, self.data.tau, times, str(self.device))
            learned, grad = case.errors(self.model), case.errors(Grad())
            ratios += list(learned / np.nan_to_num(grad, posinf=1.0))
        return float(np.exp(np.log(np.minimum(ratios, BLOWN_UP)).mean())) if ratios else None
