"""What a user may change about the benchmark's cases."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from closure.errors import require, require_at_least
from closure.moved import moved_attribute
from closure.numerics.grid import MIN_CELLS
from closure.observations.readers import read_table


@dataclass(frozen=True)
class Options:
    """What a user may change about the cases. Each physics takes those that apply to it.

    Attributes:
        runs: the size of an ensemble.
        seed: chooses the random runs.
        reference: a folder that holds published tables, itself or in its subfolders.
        long_ensemble: continue the whole ensemble as far as the other cases, to look for blow-ups.
        cells: of the grid, in the cases that take it.
        grids: the numbers of cells in a study of convergence.
        baselines: the keys of those to solve; None is all.
    """

    runs: int = 200
    seed: int = 0
    reference: Path | None = None
    long_ensemble: bool = False
    cells: int | None = None
    grids: Sequence[int] = (64, 128, 256, 512)
    baselines: Sequence[str] | None = None

    def __post_init__(self) -> None:
        require(3 <= self.runs <= 10_000, f"runs is {self.runs}; it must be from 3 to 10,000.")
        require_at_least(0, seed=self.seed)
        require_at_least(MIN_CELLS, grids=min(self.grids, default=0))
        require_at_least(MIN_CELLS, cells=MIN_CELLS if self.cells is None else self.cells)

    def thin_runs(self) -> list:
        """Radiation's runs with σs in [0.1, 10], which training's closing test solves too."""
        # A released name. The engine imports no physics, so moved.txt says where it lives.
        return moved_attribute(__name__, "thin_runs")(self)

    def file(self, name: str) -> Path | None:
        """Where the reference table `name` is, or should be; None without a `reference`."""
        if self.reference is None:
            return None
        folder = Path(self.reference).expanduser()
        return min([*folder.glob(name)] or folder.glob(f"*/{name}"), default=folder / name)

    def table(
        self, name: str, along: str, limit: float, column: str = "phi_total"
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The positions, within ±`limit`, and a `column` of the reference table `name`, if any."""
        if (file := self.file(name)) is None:
            return None
        table = read_table(file, (along,), (column,))
        points, values = table.coordinates[along], table.values[column]
        table.refuse(np.isnan(values), column, "is missing. Delete the row.")
        table.refuse(np.abs(points) > limit, along, f"is outside ±{limit:g}. Delete the row.")
        return points, values
