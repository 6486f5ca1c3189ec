"""Trains the BGK closure: from a store to a folder of results."""

from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from rich.console import Console

from closure.assimilation.relative_error import USABLE_ERROR
from closure.equations.bgk import CONSERVED
from closure.errors import require, require_at_least, require_positive
from closure.evaluation.gas_comparison import compare, comparison_table, unseen_problem
from closure.models.gas import GasClosure
from closure.models.loading import CLOSURE_FILE, save_closure
from closure.numerics.devices import resolve_device
from closure.outputs.console import say
from closure.outputs.files import METRICS
from closure.training.gas.data import GasData
from closure.training.run_folder import CHECKPOINTS, FIGURE, read_metrics, run_folder, write_json

DEFAULT_STORE = "data/bgk.zarr"


@dataclass(frozen=True, kw_only=True)
class GasClosureRun:
    """Fit, select on validation rollouts, and compare with Grad's closure on unseen runs.

    Attributes:
        order: N; None is the highest that the store's error estimates support.
        width, depth: of the network's hidden layers.
        max_error: frames with a larger estimated relative error are left out.
        test_runs: the number of unseen runs in the closing test.
    """

    order: int | None = None
    width: int = 64
    depth: int = 3
    steps: int = 3000
    learning_rate: float = 5e-3
    max_error: float = USABLE_ERROR
    test_runs: int = 32

    def __post_init__(self) -> None:
        for name in ("width", "depth", "steps", "test_runs"):
            require_at_least(1, **{f"model.{name}": getattr(self, name)})
        if self.order is not None:
            require_at_least(CONSERVED, **{"model.order": self.order})
        require_positive(**{"model.max_error": self.max_error})
        require(
            0 < self.learning_rate <= 1,
            f"model.learning_rate is {self.learning_rate}; it must lie in (0, 1].",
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
        """Write the closure, its checkpoint, its figure and `metrics.json` to `out`.

        The same call resumes an unfinished run, and prints the results of a finished one.
        """
        require(method == "default", f"The paper has no BGK closure. Drop method={method}.")
        require(0 <= seed < 2**63, f"seed is {seed}; it must lie between 0 and 2^63.")
        path, out = Path(data or DEFAULT_STORE).expanduser(), Path(out).expanduser()
        require(
            path.exists(),
            f"There is no store at {path}. Make it with "
            f"`python generate.py problem=bgk samples=96 out={path}`.",
        )
        device, console = resolve_device(device), Console()
        store = GasData(path, self.order, self.max_error, seed)
        problem = unseen_problem(store.tau, store.order)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            model = GasClosure(store.order, self.width, self.depth)
        config = {"model": asdict(self), "seed": seed, "data (a digest)": store.fingerprint}
        with run_folder(out, config, overwrite):
            say(
                console,
                f"N = {store.order}, tau = {store.tau:g}. Training runs: {len(store.training)}.",
            )
            if not all((out / name).is_file() for name in (METRICS, CLOSURE_FILE, FIGURE)):
                # Lightning takes seconds to import, which bad input is spared.
                from closure.training.gas.fit import GasFit
                from closure.training.stage import train

                stage = GasFit(model, store, self.steps, self.learning_rate, seed)
                train(stage, out / CHECKPOINTS["fit"], device)
                save_closure(model, out / CLOSURE_FILE)
                say(console, f"Solving {self.test_runs} unseen runs.")
                metrics = {"model": model.name, "order": store.order, "tau": store.tau}
                results = compare(model.to(device), problem, self.test_runs, out / FIGURE, device)
                write_json(out / METRICS, metrics | store.summary() | results)
            console.print(comparison_table(read_metrics(out)))
            say(console, f"Closure: {out}\nFigure: {out / FIGURE}")
