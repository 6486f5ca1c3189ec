"""Trains the BGK closure: from a store to a folder of results."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rich.table import Table

from closure.gas.cases.bgk import compare, comparison_table, unseen_problem
from closure.gas.closures.bgk import GasClosure
from closure.gas.training.bgk.data import GasData
from closure.training.base import NetworkRun, Trains
from closure.training.data import Stores


@dataclass(frozen=True, kw_only=True)
class GasClosureRun(NetworkRun):
    """Trains ∂x f_{N+1} = Σ c_k ∂x w_k, and compares it with Grad's closure on unseen runs.

    Its attributes are those of `NetworkRun`: `GasClosureRun(order=4).run(data=…, out=…)`.
    """

    default_store = "data/bgk.zarr"

    width: int = 64
    depth: int = 3
    steps: int = 3000
    test_runs: int = 32

    def _class(self) -> type[GasClosure]:
        return GasClosure

    def _read(self, stores: Stores, seed: int) -> GasData:
        data = GasData(stores, self.order, self.max_error, seed)
        # Refuses, before any training, a gas that the closing test cannot solve.
        unseen_problem(data.tau, data.order)
        return data

    def _fit(self, model: GasClosure, data: GasData, seed: int, train: Trains) -> dict[str, Any]:
        from closure.gas.training.bgk.fit import GasFit

        train(GasFit(model, data, self.steps, self.learning_rate, seed))
        return {"tau": data.tau}

    def _test(self, closure: Any, data: GasData, figure: Path, device: str) -> dict[str, Any]:
        problem = unseen_problem(data.tau, data.order)
        return compare(closure, problem, self.test_runs, figure, device)

    def _table(self, metrics: dict[str, Any]) -> Table:
        return comparison_table(metrics)
