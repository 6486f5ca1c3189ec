"""A problem that costs nothing, for testing everything around the numerics."""

import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from rich.console import Console

from closure.errors import InputError, require_positive
from closure.generation.driver import generate
from closure.generation.problem import Problem
from closure.outputs.locking import locked
from closure.store.layout import Failure, Layout
from closure.store.writer import beside

YAML = """\
_target_: tests.generation.toy.Toy
cells: 6
scale: 1.0
faulty: []
fault: failure
"""


@dataclass(frozen=True)
class Toy(Problem):
    """Random fields that, like real round-off, depend slightly on batch and compilation."""

    default_samples = 5
    default_batch_size = 2

    cells: int = 6
    scale: float = 1.0
    faulty: tuple[int, ...] = ()
    fault: Literal["failure", "nan", "singular", "overflow", "shape", "input", "bug"] = "failure"
    profile: str | None = None
    seconds: float = 0.0

    def __post_init__(self):
        require_positive(scale=self.scale)

    def quantities(self):
        return ("u",)

    def layout(self, settings):
        return Layout(
            {
                "time": np.linspace(0, 1, 3),
                "component": np.array(["rho", "rho_u"]),
                "x": np.arange(self.cells) / self.cells,
            },
            {"state": ("time", "component", "x"), "energy": ()},
            {"equation": "toy", "domain": [[0.0, 1.0]], "periodic": True},
        )

    def eager_seconds(self, settings, samples):
        return 0.0

    def run(self, samples, settings):
        time.sleep(self.seconds)
        return [self._one(sample, settings, len(samples)) for sample in samples]

    def _one(self, sample, settings, batch_size):
        state = self.scale * settings.rng(sample).standard_normal((3, 2, self.cells))
        state += 1e-14 * (batch_size + 10 * settings.compiled)
        if settings.observations is not None:
            state[:] = settings.observations.values.sum()
        if sample in self.faulty:
            match self.fault:
                case "failure":
                    return Failure("the [bold]step[/x] blew up")
                case "nan":
                    state[1, 1, 1] = np.nan
                case "singular":
                    np.linalg.inv(np.zeros((2, 2)))
                case "overflow":
                    math.exp(1000)
                case "shape":
                    state = state[0]
                case "input":
                    raise InputError("too few sensors")
                case "bug":
                    raise KeyError("bug")
        return {"state": state, "energy": np.square(state).mean()}

    def report(self, store, folder, console):
        (folder / "runs.txt").write_text(str(store["sample"].values.tolist()))
        return {"energy": float(store["energy"].mean()), "undefined": np.nan}


def quietly(problem, out, **options):
    return generate(problem, out, console=Console(quiet=True), **options)


def another_writer(out):
    return locked(beside(out, "lock"), out)


def contents(folder):
    """Every file under `folder`, with its bytes."""
    files = (file for file in Path(folder).rglob("*") if file.is_file())
    return {str(file.relative_to(folder)): file.read_bytes() for file in files}
