"""The contract between an experiment and the driver that fills its store."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
import xarray as xr
from rich.console import Console

from closure.assimilation.recovered import RecoveryName
from closure.errors import require, require_one_of
from closure.numerics.stepping import MOST_STEPS
from closure.observations.interpolants import Automatic, GaussianKernel, Interpolant
from closure.observations.records import Observations
from closure.store.layout import Layout, Run

MethodName = Literal["default", "paper"]
Start = Literal["warm", "cold"]
# The cost of one eager step along one axis: a fixed part, and a part per value.
_STEP_SECONDS, _VALUE_SECONDS = 1.5e-3, 5e-7


@dataclass(frozen=True, init=False)
class Method:
    """How sensors become fields. What is left out follows from the name.

    Attributes:
        name: `paper` takes the readings raw and runs the cascade on the nudged state; `default`
            removes their noise first and runs it on the smoothed readings.
        interpolant: the operator I_h of the nudged system; the paper's is `GaussianKernel()`.
        start: `cold`, the paper's, starts from the problem's poor guess; `warm` from the readings.
        recovery: of radiative transfer's moments: `cascade`, `nudging`, `smoother`, or `auto` to
            choose from the readings.

    Example:
        >>> Method("paper").start, Method(recovery="smoother").start
        ('cold', 'warm')
    """

    name: MethodName
    interpolant: Interpolant
    start: Start
    recovery: RecoveryName = field(default="auto", metadata={"released": "cascade"})

    def __init__(
        self,
        name: MethodName = "default",
        interpolant: Interpolant | None = None,
        start: Start | None = None,
        recovery: RecoveryName = "auto",
    ) -> None:
        paper = name == "paper"
        start = start or ("cold" if paper else "warm")
        require_one_of(MethodName, **{"method.name": name})
        require_one_of(Start, **{"method.start": start})
        require_one_of(RecoveryName, **{"method.recovery": recovery})
        interpolant = interpolant or (GaussianKernel() if paper else Automatic())
        vars(self).update(name=name, interpolant=interpolant, start=start, recovery=recovery)


@dataclass(frozen=True)
class Settings:
    """What every problem is told about a generation, besides its own parameters.

    Attributes:
        method, seed, device, batch_size: as given to `generate`.
        compiled: whether solver steps go through `torch.compile`.
        observations: measured readings, in place of synthetic ones.
        shot: the name of those readings, when the store holds many shots.
    """

    method: Method = field(default_factory=Method)
    seed: int = 0
    device: str = "cpu"
    compiled: bool = False
    observations: Observations | None = None
    batch_size: int = 1
    shot: str | None = None

    def rng(self, sample: int) -> np.random.Generator:
        """The random stream of one run, whatever batch or worker computes it."""
        return np.random.default_rng([self.seed, sample])

    def slots(self, sensors: int, multiple: int) -> int:
        """The store's room for `sensors`: rounded up among many shots, which may differ."""
        return sensors if self.shot is None else -(-sensors // multiple) * multiple


class Problem(ABC):
    """An experiment. Subclasses are frozen dataclasses whose fields are its config keys."""

    default_samples: ClassVar[int] = 1
    default_batch_size: ClassVar[int] = 1

    @abstractmethod
    def quantities(self) -> tuple[str, ...]:
        """The column names that a sensor file for this problem may hold."""

    def dimensions(self) -> int:
        """The number of space dimensions."""
        return 1

    def prepare(self, shots: Iterable[Observations], settings: Settings) -> "Problem":
        """The problem that runs each of many `shots`, once it has seen what they share."""
        return self

    @abstractmethod
    def layout(self, settings: Settings) -> Layout:
        """The store's shape. Raises `InputError` for whatever cannot work, before any work."""

    @abstractmethod
    def eager_seconds(self, settings: Settings, samples: int) -> float:
        """A rough time of the uncompiled solver steps, from which `compile=auto` decides."""

    @abstractmethod
    def run(self, samples: Sequence[int], settings: Settings) -> list[Run]:
        """The stored variables of each numbered run; none may depend on the others."""

    @abstractmethod
    def report(self, store: xr.Dataset, folder: Path, console: Console) -> dict[str, float]:
        """Print a table, draw figures into `folder`, and return the headline numbers.

        `store` is lazy, holds the complete runs only, and may be larger than memory.
        """


def step_seconds(steps: float, remedy: str, values: float = 0) -> float:
    """The rough time of uncompiled `steps` of so many `values`. Too many steps are refused."""
    require(
        steps <= MOST_STEPS,
        f"This run needs {steps:.2g} steps, over the limit of {MOST_STEPS:,.0f}. {remedy}",
    )
    return steps * (_STEP_SECONDS + values * _VALUE_SECONDS)
