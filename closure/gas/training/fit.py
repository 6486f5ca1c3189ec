"""Fits the closure's weights to the readings, by Gauss-Newton steps through the solver.

`settle` holds the Jacobian of all readings at once, which a store would not fit in. Here each step
linearises one group of runs anew, and keeps only its normal equations. The other groups keep
theirs from their last turn, so every step draws on all the runs seen so far.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from closure.errors import require
from closure.gas.closures.learned import LearnedGasClosure
from closure.gas.training.data import FlowData
from closure.gas.training.forecast import GasRecord, forecast
from closure.training.stage import Selecting

# All of these were chosen on validation flows.
_GROUP_RUNS, _MOST_GROUPS = 4, 12
# The weights' prior standard deviation.
_SPREAD = 0.25
# Levenberg's damping at the first step and at the last.
_DAMPING = 300.0, 10.0
# The closure's own error, as a share of a field's range in the frame. It counts as noise.
_MODEL_ERROR = 0.005
# The first frames count less: the start is rough, and molecules fly freely from a diaphragm.
_SETTLING_SHARE = 0.1
# The degrees of freedom of the residuals' Student distribution, which makes light of wild readings.
_FREEDOM = 25
# The Jacobian only steers, so it is taken on cells this many times as wide.
_COARSENING = 4
_DIFFERENCE = 1e-7
# A residual that is this sensitive to the weights lies where the solution is unstable, and would
# freeze the fit. It is left out.
_UNSTABLE = 150.0
# The recovered stress and heat flux are filtered, so about this many of them share one error.
_SHARED = 100


def _weights(record: GasRecord, expected: Tensor) -> Tensor:
    """One over the standard deviation of each residual, and 0 where there is no value."""
    ranges = expected.amax(-1, True) - expected.amin(-1, True)
    variance = record.noise[1:].square() + (_MODEL_ERROR * ranges).square()
    squares = (record.values[1:] - expected).square()
    # A frame that no closure can follow, such as one of two beams that cross, counts less.
    read = record.noise[1:, :3].isfinite().sum((1, 2), True).clamp(min=1)
    misfit = (squares / variance)[:, :3].sum((1, 2), True) / read
    variance = (variance + squares / _FREEDOM) * misfit.clamp(min=1)
    variance[:, 3:] *= _SHARED
    age = expected.new_tensor(record.times[1:] - record.times[0])[:, None, None]
    return (variance * (1 + (_SETTLING_SHARE * age[-1] / age).square())).rsqrt()


class FlowFit(Selecting):
    """Passes through the training runs `passes` times, and keeps the weights that validate best.

    Attributes:
        curvatures, pulls: each group's normal equations, curvature · weights = pull.
        sound: the last weights with which a group's forecasts were all finite.
    """

    title = "Fitting the closure"
    longest_round = 1

    model: LearnedGasClosure
    data: FlowData

    def __init__(
        self, model: LearnedGasClosure, data: FlowData, passes: int, cells: int, compiled: bool
    ) -> None:
        count = min(math.ceil(len(data.training) / _GROUP_RUNS), _MOST_GROUPS)
        super().__init__(model, data, passes * count)
        self.groups, self.cells, self.compiled = (
            np.array_split(data.training, count),
            cells,
            compiled,
        )
        self.automatic_optimization = False
        weights = model.weights.detach()
        self.curvatures = nn.Buffer(weights.new_zeros(count, len(weights), len(weights)))
        self.pulls = nn.Buffer(weights.new_zeros(count, len(weights)))
        self.sound = nn.Buffer(weights.clone())

    def validation_error(self) -> float:
        """The mean square of the weighted residuals; infinite if a forecast fails."""
        records = (self.data.read(run, self.device) for run in self.data.selecting)
        squares = [self._residuals(record)[0].square().mean() for record in records]
        return torch.stack(squares).mean().nan_to_num(math.inf).item()

    @torch.no_grad()
    def training_step(self, step: int) -> Tensor:
        weights, group = self.model.weights, self.current_epoch % len(self.groups)
        parts = [self._linearised(self.data.read(run, self.device)) for run in self.groups[group]]
        curvature, descent, loss = (torch.stack(each) for each in zip(*parts, strict=True))
        sound = loss.isfinite()
        if not sound.any():
            weights.copy_((weights + self.sound) / 2)
            return loss.mean()
        self.sound.copy_(weights)
        self.curvatures[group] = curvature[sound].sum(0)
        self.pulls[group] = descent[sound].sum(0) + self.curvatures[group] @ weights

        curvature = self.curvatures.sum(0)
        curvature.diagonal().add_(_SPREAD**-2)
        descent = self.pulls.sum(0) - curvature @ weights
        curvature.diagonal().add_(np.geomspace(*_DAMPING, self.rounds)[self.current_epoch])
        weights.add_(torch.linalg.solve(curvature, descent))
        return loss[sound].mean()

    def finish(self) -> None:
        require(
            bool(self.best_error.isfinite()),
            "No weights gave a finite solution of the validation runs. Check the store's report, "
            "and the units of its gas.",
        )
        super().finish()

    def configure_optimizers(self) -> None:
        """There is none: `training_step` moves the weights."""

    def _residuals(self, record: GasRecord) -> tuple[Tensor, Tensor]:
        """The weighted residuals, and their weights."""
        model = self.model.with_weights(self.model.weights)
        expected = forecast(model, record, self.cells, 1, self.compiled)[0]
        weights = _weights(record, expected)
        return (weights * (record.values[1:] - expected)).flatten(), weights

    def _linearised(self, record: GasRecord) -> tuple[Tensor, Tensor, Tensor]:
        """JᵀJ, Jᵀ residuals, and the loss, which is NaN if any of the solves failed."""
        residuals, weights = self._residuals(record)
        point = self.model.weights
        trials = torch.cat([point[None], point + _DIFFERENCE * torch.ones_like(point).diag()])
        model, cells = self.model.with_weights(trials), self.cells // _COARSENING
        solved = forecast(model, record, cells, len(trials), self.compiled)
        columns = ((solved[1:] - solved[0]) * (weights / _DIFFERENCE)).flatten(1)
        loss = torch.where(columns.isfinite().all(), residuals.square().mean(), torch.nan)
        trusted = columns / (1 + (columns.norm(dim=0) / _UNSTABLE) ** 4)
        return trusted @ columns.T, trusted @ residuals, loss
