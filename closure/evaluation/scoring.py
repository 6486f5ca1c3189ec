"""The one scorer: a closed model and its baselines on a case, against the case's truth."""

import copy
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from closure.evaluation.case import BenchmarkCase
from closure.models.closed_model import ClosedModel
from closure.outputs.files import for_json

CLOSURE = "closure"


class Score:
    """A frozen copy of `model` on `case`, beside its baselines, or `only` those of these keys.

    Attributes:
        models, labels: by method, which is "closure" or the key of a baseline.
    """

    def __init__(
        self, model: ClosedModel, case: BenchmarkCase, only: Collection[str] | None = None
    ) -> None:
        self.case = case
        self.model = copy.deepcopy(model).to(case.device, model.scoring_dtype)
        self.model.eval().requires_grad_(False)
        baselines = case.baselines(self.model)
        self.baselines = [key for key in baselines if only is None or key in only]
        self.models = {CLOSURE: self.model} | {key: baselines[key] for key in self.baselines}
        self.labels = {key: model.label or key for key, model in self.models.items()}

    def accuracy(self, t: float | None = None) -> dict[str, float]:
        """The median errors, and the error ratios: each baseline's error over the closure's."""
        runs = {key: self.case.errors(model, t) for key, model in self.models.items()}
        errors = {key: np.median(found) for key, found in runs.items()}
        numbers = {f"error_{key}": float(error) for key, error in errors.items()}
        for key in self.baselines:
            with np.errstate(all="ignore"):
                numbers[f"ratio_over_{key}"] = float(errors[key] / errors[CLOSURE])
            numbers[f"runs_better_than_{key}"] = int((runs[CLOSURE] < runs[key]).sum())
        return numbers

    def accuracy_by_time(self) -> dict[str, float]:
        """`accuracy` at each time, as `<key>_t<time>`, and its geometric means, as `mean_<key>`."""
        each = {f"_t{t:g}": self.accuracy(t) for t in self.case.times}
        numbers = {key + at: found[key] for at, found in each.items() for key in found}
        for key in (key for key in self.accuracy() if key.startswith(("error", "ratio"))):
            numbers[f"mean_{key}"] = math.prod(at[key] ** (1 / len(each)) for at in each.values())
        return numbers

    def blow_ups(self, method: str = CLOSURE) -> int:
        """How many runs have blown up by the case's last time."""
        model = self.models[method]
        return int(np.sum(model.blown_up(self.case, self.case.solved(model).solution)))

    def metrics(self) -> dict[str, Any]:
        """All the numbers, for JSON."""
        case = self.case
        numbers = {"runs": len(case.exact), **self.accuracy(), "blow_ups": self.blow_ups()}
        for key, model in self.models.items():
            for field in case.fields if len(case.fields) > 1 else ():
                numbers[f"error_{key}_{field}"] = case.error(model, field=field)
            numbers[f"seconds_{key}"] = case.solved(model).seconds
        numbers |= {f"blow_ups_{key}": self.blow_ups(key) for key in self.baselines}
        if case.main_time is not None:
            numbers |= self.accuracy_by_time()
        return for_json(numbers | case.metrics(self))
