"""A closure's baselines: P_N, filtered P_N and discrete ordinates."""

import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from closure.evaluation.case import BenchmarkCase
from closure.models.closed_model import ClosedModel
from closure.radiation.closures.base import TransferModel

# The best of these is then refined, to within a factor of √2.
FILTER_STRENGTHS = (0.0, 0.25, 1.0, 4.0, 16.0, 64.0)


class Baseline(TransferModel):
    """A method with the unknowns of a closure of this `order`. Its `solver` gives m0 alone."""

    def __init__(self, label: str, order: int, solver: Callable[[Any], np.ndarray]) -> None:
        super().__init__()
        self.label, self.order, self.solver = label, order, solver

    def solve(self, case: Any) -> np.ndarray:
        return self.solver(case)


# A case remembers its solutions by their model, so equal models are one object.
@cache
def filtered_pn(order: int, strength: float) -> Baseline:
    """P_order, with m_N damped at the rate `strength` by the filter 1 / (1 + (k / (N + 1))⁴)."""
    shape = np.log1p((np.arange(order + 1) / (order + 1)) ** 4)
    return Baseline(f"P{order}", order, lambda case: case.truncated(strength * shape / shape[-1]))


def pn(order: int) -> Baseline:
    """P_order."""
    return filtered_pn(order, 0.0)


@cache
def sn(count: int) -> Baseline:
    """S_count on double-Gauss points."""
    return Baseline(f"S{count}", count - 1, lambda case: case.ordinates(count))


def baselines(order: int) -> dict[str, ClosedModel]:
    """Those with as many unknowns as m0…m_order, or one more for an even count of ordinates."""
    best = Baseline(f"filtered P{order}", order, partial(_best_filtered, order))
    return {"pn": pn(order), "filtered_pn": best, "sn": sn(order // 2 * 2 + 2)}


def _best_filtered(order: int, case: BenchmarkCase) -> np.ndarray:
    best = (filtered_pn(order, _best_strength(order, case, t)) for t in case.times)
    return np.stack([case.solved(model).solution[:, k] for k, model in enumerate(best)], 1)


def _best_strength(order: int, case: BenchmarkCase, t: float | None) -> float:
    """The filter's strength that suits this very case and time, which no user could know."""

    def error(strength: float) -> float:
        return case.error(filtered_pn(order, strength), case.main_time and t)

    best = min(FILTER_STRENGTHS, key=error)
    for factor in (2, math.sqrt(2)):
        best = min((best / factor, best, best * factor), key=error)
    return best


def filter_strengths(case: BenchmarkCase, order: int) -> dict[str, float]:
    """The metrics that say which filter is best: in all, and at each time."""
    times = {"": None} | {f"_t{t:g}": t for t in case.times}
    return {f"filter_strength{at}": _best_strength(order, case, t) for at, t in times.items()}


def released_keys(numbers: Mapping[str, float]) -> dict[str, float]:
    """The error ratios over P_N and filtered P_N, under the keys that earlier releases wrote."""
    ratios = (key for key in numbers if "ratio_over_" in key and "_pn" in key)
    return {key.replace("ratio_over_", "gain_over_"): numbers[key] for key in ratios}
