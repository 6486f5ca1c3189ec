"""Trains a radiative transfer closure: from a store to a folder of results."""

import pkgutil
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch
from rich.console import Console

from closure.assimilation.relative_error import USABLE_ERROR
from closure.errors import require, require_at_least, require_positive
from closure.evaluation.unseen import evaluate, results_table
from closure.models.base import Closure
from closure.models.interlaced import InterlacedClosure
from closure.models.loading import (
    CLOSURE_FILE,
    CLOSURES,
    load_closure,
    read_checkpoint,
    save_closure,
)
from closure.numerics.devices import resolve_device
from closure.outputs.console import say
from closure.outputs.files import METRICS
from closure.training.data import Source, TrainingData
from closure.training.run_folder import CHECKPOINTS, FIGURE, read_metrics, run_folder, write_json

DEFAULT_STORE = "data/rte_ensemble.zarr"
# Unless told otherwise, the number of steps grows with the usable frames, within these limits.
STEPS_PER_FRAME = 3
STEP_LIMITS = (1000, 10_000)
# Unless told otherwise, fine-tuning takes a share of those steps, or none if that is too few for
# the closure to learn to damp its errors.
TUNING_SHARE = 0.1
FEWEST_TUNING_STEPS = 500
TUNING_RATE = 0.8


@dataclass(frozen=True, kw_only=True)
class ClosureRun:
    """Fit, fine-tune, select on validation rollouts, and test on unseen runs.

    Attributes:
        kind: a name in `CLOSURES`, or `module.Class` for a `Closure` of your own.
        order: N; None is the highest that the store's error estimates support.
        width, depth: of the network's hidden layers.
        steps: of the pointwise fit; None chooses them from the amount of data.
        tuning_steps: of fine-tuning through the solver; None chooses them from `steps`.
        learning_rate: of the fit; fine-tuning's is in proportion.
        max_error: frames with a larger estimated relative error are left out.
        source: `reference` trains on the true moments, for comparison.
        processes: more than one trains with DDP.
        test_runs: the number of unseen runs in the closing test.
    """

    kind: str = "interlaced"
    order: int | None = None
    width: int = 48
    depth: int = 4
    steps: int | None = None
    tuning_steps: int | None = None
    learning_rate: float = 5e-3
    max_error: float = USABLE_ERROR
    source: Source = "recovered"
    processes: int = 1
    test_runs: int = 192

    def __post_init__(self) -> None:
        for name in ("order", "steps", "processes", "test_runs"):
            if (value := getattr(self, name)) is not None:
                require_at_least(1, **{f"model.{name}": value})
        require_at_least(0, **{"model.tuning_steps": self.tuning_steps or 0})
        require_positive(**{"model.max_error": self.max_error})
        require(
            0 < self.learning_rate <= 1,
            f"model.learning_rate is {self.learning_rate}; it must lie in (0, 1].",
        )
        require(
            self.source in get_args(Source),
            f"model.source is {self.source!r}; use recovered or reference.",
        )

    def run(
        self,
        *,
        data: str | Path | None = None,
        out: str | Path,
        method: str = "default",
        seed: int = 0,
        device: str = "cpu",
        overwrite: bool = False,
    ) -> None:
        """Write the closure, its checkpoints, its figure and `metrics.json` to `out`.

        The same call resumes an unfinished run, and prints the results of a finished one.
        """
        require(
            method == "default",
            f"method={method} is for model=pinn. The paper's closure is model=gradient.",
        )
        require(0 <= seed < 2**63, f"seed is {seed}; it must lie between 0 and 2^63.")
        out, device, kind = Path(out).expanduser(), resolve_device(device), self._class()
        require(
            device == "cpu"
            or (torch.device(device).index or 0) + self.processes <= torch.cuda.device_count(),
            f"model.processes is {self.processes}, and there are too few GPUs. Lower it.",
        )
        # Refuses an impossible order or size before the store is read.
        self._untrained(kind, self.order or kind.min_order, seed)
        store = TrainingData(
            Path(data or DEFAULT_STORE).expanduser(),
            self.order,
            min_order=kind.min_order,
            max_error=self.max_error,
            source=self.source,
            seed=seed,
        )
        config = {"model": asdict(self), "seed": seed, "data (a digest)": store.fingerprint}
        console = Console()
        with run_folder(out, config, overwrite):
            say(console, _describe(store))
            if not all((out / name).is_file() for name in (METRICS, CLOSURE_FILE, FIGURE)):
                model = self._untrained(kind, store.order, seed)
                metrics = {"model": kind.name, "order": store.order, **store.summary()}
                metrics |= self._train(model, store, out, seed, device)
                say(console, f"Solving {self.test_runs} unseen runs.")
                trained = load_closure(out, kind).float().to(device)
                metrics |= evaluate(trained, store.order, self.test_runs, out / FIGURE, device)
                write_json(out / METRICS, metrics)
            console.print(results_table(kind.name, store.order, read_metrics(out)))
            say(console, f"Closure: {out}\nFigure: {out / FIGURE}")

    def _train(
        self, model: Closure, store: TrainingData, out: Path, seed: int, device: str
    ) -> dict[str, Any]:
        # Lightning takes seconds to import, which bad input is spared.
        from closure.training.pointwise import PointwiseFit
        from closure.training.stage import train
        from closure.training.tuning import FineTuning

        steps = self.steps or int(np.clip(STEPS_PER_FRAME * store.usable.sum(), *STEP_LIMITS))
        stage = PointwiseFit(model, store, steps, self.learning_rate, seed)
        train(stage, out / CHECKPOINTS["fit"], device, self.processes)
        fitted_error, seconds = stage.best_error.item(), stage.seconds.clone()
        if tuning_steps := self._tuning_steps(model, steps):
            stage = FineTuning(model, store, tuning_steps, TUNING_RATE * self.learning_rate, seed)
            fitted_error = stage.fitted_error
            checkpoint = out / CHECKPOINTS["tune"]
            if checkpoint.exists() and read_checkpoint(checkpoint)["format_version"] == 1:
                print("Fine-tuning starts again from the fit: format 1 used another optimiser.")
                checkpoint.unlink()
            if stage.starts.any():
                with stage.fading_late(tuning_steps >= FEWEST_TUNING_STEPS):
                    train(stage, checkpoint, device, self.processes)
                seconds += stage.seconds
            else:
                print("No fine-tuning: no two usable frames are close enough for a rollout.")
        save_closure(model, out / CLOSURE_FILE)
        return {
            "validation_error_fitted": _finite(fitted_error),
            "validation_error": _finite(stage.best_error.item()),
            "training_seconds": seconds[0].item(),
            "data_wait_share": (seconds[1] / seconds[0]).item(),
        }

    def _tuning_steps(self, model: Closure, steps: int) -> int:
        if self.tuning_steps is not None:
            return self.tuning_steps
        share = round(TUNING_SHARE * steps)
        return share if isinstance(model, InterlacedClosure) and share >= FEWEST_TUNING_STEPS else 0

    def _class(self) -> type[Closure]:
        if self.kind in CLOSURES:
            return CLOSURES[self.kind]
        try:
            kind = pkgutil.resolve_name(self.kind)
        except (ImportError, AttributeError, ValueError):
            kind = None
        require(
            isinstance(kind, type) and issubclass(kind, Closure),
            f"model.kind is {self.kind!r}; use one of {', '.join(CLOSURES)}, or name a subclass "
            "of closure.models.base.Closure as module.Class.",
        )
        return kind

    def _untrained(self, kind: type[Closure], order: int, seed: int) -> Closure:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            return kind(order, self.width, self.depth)


def _describe(store: TrainingData) -> str:
    counts = store.summary()
    validation = f"{counts['validation_runs']} for validation"
    if not counts["validation_runs"]:
        validation = "validated on itself for want of another"
    return (
        f"N = {store.order} (the store goes up to {store.highest_order}). Runs: "
        f"{counts['training_runs']} for training, {validation}. Frames: "
        f"{counts['usable_frames']} usable, {counts['dropped_frames']} dropped for their "
        "estimated error."
    )


def _finite(value: float) -> float | None:
    return value if np.isfinite(value) else None
