"""A problem with its truth, on which any closed model of its physics can be scored."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from closure.errors import require
from closure.evaluation.figures import profile_figure
from closure.models.closed_model import ClosedModel

if TYPE_CHECKING:
    from closure.evaluation.scoring import Score


class Solved(NamedTuple):
    """What a model's `solve` gave, the scored values of that, and its CPU time."""

    solution: np.ndarray
    values: np.ndarray
    seconds: float


@dataclass(frozen=True, eq=False)
class BenchmarkCase:
    """Runs that are scored together. Each model is solved once, when it is first needed.

    Attributes:
        description: the set-up, as the report states it.
        times, points: where the fields are compared.
        truth: computes them there, as (run, time, field, point). It may leave out axes of size 1.
        fields: their names.
        setup: whatever a model's `solve` needs, such as the start. A subclass may name its own.
        norm: the p of the relative Lp error.
        main_time: if given, each time is scored alone, and this one gives the plain metrics.
        device: where a model is to solve it.
    """

    description: str
    times: np.ndarray
    points: np.ndarray
    truth: Callable[[], np.ndarray]
    _: KW_ONLY
    fields: Sequence[str] = ("u",)
    setup: Any = None
    norm: int = 2
    main_time: float | None = None
    device: str = "cpu"
    _solved: dict[ClosedModel, Solved] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        # The copies that `dataclasses.replace` makes then share the truth.
        object.__setattr__(self, "truth", cache(self.truth))

    @cached_property
    def exact(self) -> np.ndarray:
        """The truth, as (run, time, field, point)."""
        exact = np.reshape(self.truth(), (-1, len(self.times), len(self.fields), len(self.points)))
        require(bool(np.isfinite(exact).all()), f"This truth is not finite: {self.description}")
        return exact

    def solved(self, model: ClosedModel) -> Solved:
        """This case as `model` solves it."""
        if model not in self._solved:
            shape, begun = self.exact.shape, time.process_time()
            solution = np.asarray(model.solve(self))
            seconds, values = time.process_time() - begun, self.observed(solution)
            require(
                values.shape == shape,
                f"{type(model).__name__}.solve gave the shape {values.shape}, and the truth's "
                f"(run, time, field, point) is {shape}.",
            )
            self._solved[model] = Solved(solution, values, seconds)
        return self._solved[model]

    def observed(self, solution: np.ndarray) -> np.ndarray:
        """The part of a model's solution that is compared with the truth."""
        return solution

    def errors(
        self, model: ClosedModel, t: float | None = None, field: str | None = None
    ) -> np.ndarray:
        """Each run's relative error, infinite after an overflow. None pools times or fields."""
        t = self.main_time if t is None else t
        frames = slice(None) if t is None else np.isclose(self.times, t, atol=0)
        rows = slice(None) if field is None else [self.fields.index(field)]
        with np.errstate(all="ignore"):
            misfit, size = (
                (np.abs(values[:, frames][:, :, rows]) ** self.norm).sum((1, 2, 3))
                for values in (self.solved(model).values - self.exact, self.exact)
            )
            ratio = np.where(misfit == 0, 0, misfit / size)
        return np.where(np.isnan(ratio), np.inf, ratio) ** (1 / self.norm)

    def error(self, model: ClosedModel, t: float | None = None, field: str | None = None) -> float:
        """The median of `errors`."""
        return float(np.median(self.errors(model, t, field)))

    def baselines(self, model: ClosedModel) -> Mapping[str, ClosedModel]:
        """The models that `model` is scored beside in this case."""
        return model.baselines()

    def metrics(self, score: "Score") -> dict[str, float]:
        """Any numbers of this kind of case, to add to those that every case has."""
        return {}

    def figure(self, score: "Score") -> Figure:
        """The case's picture in the report."""
        return profile_figure(score)
