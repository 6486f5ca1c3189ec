"""Ends a generation: names the failed runs, and has the problem report on the others."""

import json
import math
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr
from rich.console import Console

from closure.errors import require
from closure.outputs.console import say
from closure.outputs.files import METRICS, write_atomically
from closure.store.reader import complete_runs
from closure.store.schema import REASON, STATUS, Status

if TYPE_CHECKING:
    from closure.problems.base import Problem

MAX_REASONS = 5


def report_folder(store: Path) -> Path:
    """Where the figures and metrics of a store go: `runs_report` beside `runs.zarr`."""
    return store.with_name(f"{store.name.removesuffix('.zarr')}_report")


def report(problem: "Problem", store: xr.Dataset, out: Path, console: Console) -> None:
    """Write the report of a finished store, unless it is there already.

    Raises:
        InputError: every run failed.
    """
    failed = store[STATUS].values == Status.FAILED
    reasons = Counter(store[REASON].values[failed].tolist()).most_common(MAX_REASONS)
    listing = "".join(f"\n  {count} × {reason}" for reason, count in reasons)
    require(
        not failed.all(),
        f"Every run of {out} failed:{listing}\nChange the config and pass overwrite=true.",
    )
    if failed.any():
        say(console, f"{failed.sum()} of {failed.size} runs failed and are marked so:{listing}")
    folder = report_folder(out)
    if not (folder / METRICS).is_file():
        folder.mkdir(exist_ok=True)
        numbers = problem.report(complete_runs(store), folder, console)
        metrics = {
            **{name: float(n) if math.isfinite(n) else None for name, n in numbers.items()},
            "complete_runs": int((~failed).sum()),
            "failed_runs": int(failed.sum()),
        }
        # Written last: its presence says that the report is whole.
        write_atomically(folder / METRICS, f"{json.dumps(metrics, indent=2)}\n".encode())
    say(console, f"Store: {out}\nReport: {folder}")
