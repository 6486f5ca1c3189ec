"""Trains the five-moment closure: from a store to a folder of results."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from rich.console import Console
from rich.table import Table

from closure.errors import require, require_at_least
from closure.gas.cases.closing import closing_table, closing_test
from closure.gas.closures.learned import LearnedGasClosure
from closure.gas.training.data import FlowData
from closure.numerics.compilation import should_compile
from closure.outputs.console import say
from closure.training.base import TrainingRun, Trains
from closure.training.data import Stores

# A shock is four mean free paths thick, and needs ten cells or more.
_CELLS_PER_PATH, _LEAST_CELLS = 2, 240


@dataclass(frozen=True, kw_only=True)
class GasRun(TrainingRun):
    """Fits the five-moment closure to readings of ρ, u and T, and tests it on unseen flows.

    Attributes:
        passes: through the training runs.
        cells: of the solver; None resolves a typical run's mean free path, with at least 240.
        recovered_moments: whether the store's recovered stress and heat flux are used too.
        compile: whether to compile the solver's step; "auto" does if there is a compiler.
    """

    default_store = "data/argon.zarr"

    passes: int = 4
    cells: int | None = None
    recovered_moments: bool = True
    compile: bool | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least(1, **{"model.passes": self.passes})
        require_at_least(24, **{"model.cells": self.cells or _LEAST_CELLS})
        require(self.processes == 1, "model=gas runs in one process, on all of its threads.")

    def _class(self) -> type[LearnedGasClosure]:
        return LearnedGasClosure

    def _read(self, stores: Stores, seed: int) -> FlowData:
        return FlowData(stores, seed, self.recovered_moments)

    def _fit(
        self, model: LearnedGasClosure, data: FlowData, seed: int, train: Trains
    ) -> dict[str, Any]:
        from closure.gas.training.fit import FlowFit

        cells = self.cells or max(_LEAST_CELLS, int(_CELLS_PER_PATH * np.median(data.paths)))
        compiled, verdict = should_compile(self.compile, math.inf)
        say(Console(), verdict)
        train(FlowFit(model, data, self.passes, cells, compiled))
        return {"cells": cells}

    def _test(self, closure: Any, data: FlowData, figure: Path, device: str) -> dict[str, Any]:
        return closing_test(closure, figure, device)

    def _table(self, metrics: dict[str, Any]) -> Table:
        return closing_table(metrics)
