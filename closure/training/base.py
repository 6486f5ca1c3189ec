"""What the training of every closure shares: its options, its folder and its order of work."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from rich.console import Console
from rich.table import Table

from closure.assimilation.relative_error import USABLE_ERROR
from closure.errors import require, require_at_least, require_positive
from closure.models.closed_model import ClosedModel
from closure.models.loading import CLOSURE_FILE, load_closure, save_closure, saved_name
from closure.numerics.devices import resolve_device
from closure.outputs.console import say
from closure.outputs.files import METRICS, local_path, read_metrics, write_json
from closure.outputs.folder import Results, output_folder
from closure.training.curves import CURVE_FILES, make_logger, write_curves
from closure.training.data import Stores, TrainingData

if TYPE_CHECKING:
    from lightning.pytorch.loggers import Logger

    from closure.training.stage import Selecting

FIGURE = "rollouts.png"
CHECKPOINTS = {"fit": "fit.ckpt", "tune": "tune.ckpt"}
Trains = Callable[["Selecting"], None]


class _ClosureResults(Results):
    def changes(self, folder: Path, config: Mapping[str, Any]) -> list[str]:
        # A run without fine-tuning may go on to be fine-tuned, from the fit that it keeps.
        changes = super().changes(folder, config)
        return [change for change in changes if not change.startswith("model.tuning_steps: 0 in")]


RESULTS = _ClosureResults(
    "closure run", (FIGURE, *CURVE_FILES, CLOSURE_FILE, *reversed(CHECKPOINTS.values()))
)


@dataclass(frozen=True, kw_only=True)
class TrainingRun(ABC):
    """Trains a closure on stores, selects it on held-out runs, and tests it on unseen ones.

    Attributes:
        processes: more than one trains with DDP.
    """

    default_store: ClassVar[str]

    processes: int = 1

    def __post_init__(self) -> None:
        require_at_least(1, **{"model.processes": self.processes})

    def run(
        self,
        *,
        data: Stores | None = None,
        out: str | Path,
        method: str = "default",
        seed: int = 0,
        device: str = "cpu",
        overwrite: bool = False,
        logger: "str | Logger | None" = None,
    ) -> ClosedModel:
        """Write the closure, its checkpoints, its figures and `metrics.json` to `out`.

        The same call resumes an unfinished run, and prints the results of a finished one.

        Args:
            data: a store, a glob or a list of them. They may differ in grid and times.
            seed: sets the weights, the split and the batches.
            overwrite: replace the run in `out`, once the new one is finished.
            logger: "tensorboard", "csv" or a Lightning logger.

        Returns:
            The closure, as `load_closure(out)` gives it.
        """
        require(
            method == "default",
            f"method={method} is for model=pinn. The paper's closure is model=gradient.",
        )
        require(0 <= seed < 2**63, f"seed is {seed}; it must lie between 0 and 2^63.")
        out, device = local_path(out), resolve_device(device)
        require(
            device == "cpu"
            or (torch.device(device).index or 0) + self.processes <= torch.cuda.device_count(),
            f"model.processes is {self.processes}, and there are too few GPUs. Lower it.",
        )
        # These refuse an impossible model or logger before the stores are read.
        with torch.random.fork_rng(devices=[]):
            kind = type(self._untrained(None))
        make_logger(logger, out)
        store, console = self._read(data or self.default_store, seed), Console()
        config = {"model": self, "seed": seed, "data (a digest)": store.fingerprint}
        with output_folder(out, RESULTS, config, overwrite) as output:
            folder = output.path
            say(console, store.describe())
            if Results.changes(RESULTS, folder, config):
                # Tuning was added. The closure stays until the tuned one replaces it.
                (folder / METRICS).unlink(missing_ok=True)
                RESULTS.record(folder, config)
            if not all((folder / name).is_file() for name in (METRICS, CLOSURE_FILE, FIGURE)):
                metrics = {"model": saved_name(kind), **store.summary()}
                metrics |= self._train(store, folder, seed, device, make_logger(logger, folder))
                metrics |= self._test(load_closure(folder, kind), store, folder / FIGURE, device)
                write_json(folder / METRICS, metrics)
        console.print(self._table(read_metrics(out)))
        say(console, f"Closure: {out}\nFigure: {out / FIGURE}")
        return load_closure(out, kind)

    @abstractmethod
    def _class(self) -> type[ClosedModel]:
        """The kind of closure."""

    def _untrained(self, data: TrainingData | None) -> ClosedModel:
        """The closure that training on `data` starts from; without data, any like it."""
        return self._class()()

    @abstractmethod
    def _read(self, stores: Stores, seed: int) -> TrainingData:
        """The stores, checked and split."""

    @abstractmethod
    def _fit(self, model: Any, data: Any, seed: int, train: Trains) -> dict[str, Any]:
        """Pass each stage to `train`, and return any metrics of this kind of closure alone."""

    @abstractmethod
    def _test(self, closure: Any, data: Any, figure: Path, device: str) -> dict[str, Any]:
        """Score `closure` on unseen runs, draw them in `figure`, and return the metrics."""

    @abstractmethod
    def _table(self, metrics: dict[str, Any]) -> Table:
        """The closing test's results, for printing."""

    def _train(
        self, store: TrainingData, folder: Path, seed: int, device: str, logger: "Logger | None"
    ) -> dict[str, Any]:
        # Lightning takes seconds to import, which bad input is spared.
        from closure.training.trainer import train

        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            model, stages = self._untrained(store), []

        def train_stage(stage: "Selecting") -> None:
            train(stage, folder / CHECKPOINTS[stage.key], device, self.processes, logger)
            stages.append(stage)
            write_curves(folder, {stage.title: stage.curve for stage in stages})

        metrics = self._fit(model, store, seed, train_stage)
        save_closure(model, folder / CLOSURE_FILE)
        spent, waited = torch.stack([stage.seconds for stage in stages]).sum(0).tolist()
        metrics |= {
            "validation_error": stages[-1].best_error.item(),
            "training_seconds": spent,
            "data_wait_share": waited / spent,
        }
        # An error stays infinite if there is nothing to validate on.
        return {key: None if value == math.inf else value for key, value in metrics.items()}


@dataclass(frozen=True, kw_only=True)
class NetworkRun(TrainingRun, ABC):
    """A `TrainingRun` of a network that closes a hierarchy of moments at the order N.

    Attributes:
        order: N; None is the highest that the stores' error estimates support.
        width, depth: of the network's hidden layers.
        steps, learning_rate: of the optimiser.
        max_error: frames with a larger estimated relative error are left out.
        test_runs: the number of unseen runs in the closing test.
    """

    order: int | None = None
    width: int = 48
    depth: int = 4
    steps: int | None = None
    learning_rate: float = 5e-3
    max_error: float = USABLE_ERROR
    test_runs: int = 192

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("order", "width", "depth", "steps", "test_runs"):
            if (value := getattr(self, name)) is not None:
                require_at_least(1, **{f"model.{name}": value})
        require_positive(**{"model.max_error": self.max_error})
        require(
            0 < self.learning_rate <= 1,
            f"model.learning_rate is {self.learning_rate}; it must lie in (0, 1].",
        )

    def _untrained(self, data: TrainingData | None) -> ClosedModel:
        kind = self._class()
        return kind(data.order if data else self.order or kind.min_order, self.width, self.depth)
