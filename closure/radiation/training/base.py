"""What the training runs of radiative transfer share: their closing test."""

from abc import ABC
from pathlib import Path
from typing import Any

from rich.table import Table

from closure.radiation.cases.unseen import comparison_table, evaluate
from closure.training.base import NetworkRun


class TransferRun(NetworkRun, ABC):
    """A `NetworkRun` that ends on the ensemble of unseen runs."""

    def _test(self, closure: Any, data: Any, figure: Path, device: str) -> dict[str, Any]:
        return evaluate(closure, data.order, self.test_runs, figure, device)

    def _table(self, metrics: dict[str, Any]) -> Table:
        return comparison_table({metrics["model"]: metrics})
