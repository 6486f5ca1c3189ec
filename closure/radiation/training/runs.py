"""Trains a pointwise closure of radiative transfer: a fit, then fine-tuning through the solver."""

import pkgutil
from abc import ABC
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from rich.table import Table

from closure.errors import require, require_at_least
from closure.models.loading import built_in
from closure.radiation.cases.unseen import comparison_table, evaluate
from closure.radiation.closures.base import Closure
from closure.radiation.training.data import TransferData
from closure.radiation.training.rollouts import startable
from closure.training.base import NetworkRun, Trains
from closure.training.data import Source, Stores

CLOSURES = {name: built_in(name) for name in ("interlaced", "gradient", "symmetrized", "bounded")}
# Unless told otherwise, the number of steps grows with the usable frames, within these limits.
STEPS_PER_FRAME = 3
STEP_LIMITS = (1000, 10_000)
# Unless told otherwise, fine-tuning takes a share of those steps, or none if that is too few.
TUNING_SHARE = 0.1
# Fine-tuning's learning rate, relative to the fit's.
TUNING_RATE = 0.8


class TransferRun(NetworkRun, ABC):
    """A `NetworkRun` that ends on the ensemble of unseen runs."""

    def _test(self, closure: Any, data: Any, figure: Path, device: str) -> dict[str, Any]:
        return evaluate(closure, data.order, self.test_runs, figure, device)

    def _table(self, metrics: dict[str, Any]) -> Table:
        return comparison_table({metrics["model"]: metrics})


@dataclass(frozen=True, kw_only=True)
class ClosureRun(TransferRun):
    """Trains ∂x m_{N+1} = Σ c_k(m) ∂x m_k: `ClosureRun(steps=2000).run(data=…, out=…)`.

    Attributes:
        kind: a name in `CLOSURES`, or `module.Class` for a `Closure` of your own.
        steps: of the pointwise fit; None chooses them from the amount of data.
        tuning_steps: of fine-tuning through the solver; None chooses them from `steps`.
        source: `reference` trains on the true moments, for comparison.

    The others are those of `NetworkRun`.
    """

    default_store = "data/rte_ensemble.zarr"

    kind: str = "interlaced"
    tuning_steps: int | None = None
    source: Source = "recovered"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least(0, **{"model.tuning_steps": self.tuning_steps or 0})
        require(
            self.source in ("recovered", "reference"),
            f"model.source is {self.source!r}; use recovered or reference. "
            "Only model=landau can learn from the observed moments alone.",
        )

    def _class(self) -> type[Closure]:
        require(self.kind != "landau", "Use model=landau, or LandauRun, not model.kind=landau.")
        try:
            kind: Any = CLOSURES.get(self.kind) or pkgutil.resolve_name(self.kind)
        except (ImportError, AttributeError, ValueError):
            kind = None
        require(
            isinstance(kind, type) and issubclass(kind, Closure),
            f"model.kind is {self.kind!r}; use one of {', '.join(CLOSURES)}, or name a subclass "
            "of closure.Closure as module.Class.",
        )
        return kind

    def _read(self, stores: Stores, seed: int) -> TransferData:
        lowest = self._class().min_order
        return TransferData(stores, self.order, self.max_error, self.source, seed, lowest)

    def _fit(self, model: Closure, data: TransferData, seed: int, train: Trains) -> dict[str, Any]:
        from closure.radiation.training.pointwise import PointwiseFit
        from closure.radiation.training.tuning import FEWEST_TUNING_STEPS, FineTuning

        steps = self.steps or int(np.clip(STEPS_PER_FRAME * data.usable_frames, *STEP_LIMITS))
        train(fit := PointwiseFit(model, data, steps, self.learning_rate, seed))
        fitted_error, tuning_steps = fit.best_error.item(), self.tuning_steps
        share = round(TUNING_SHARE * steps)
        if tuning_steps is None and model.tuned_by_default and share >= FEWEST_TUNING_STEPS:
            tuning_steps = share
        if tuning_steps and startable(data.training):
            tuning = FineTuning(model, data, tuning_steps, TUNING_RATE * self.learning_rate, seed)
            train(tuning)
            fitted_error = tuning.fitted_error
        elif tuning_steps:
            print("No fine-tuning: it needs two usable frames close together, and no source.")
        return {"validation_error_fitted": fitted_error}
