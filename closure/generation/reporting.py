"""Ends a generation: names the failed runs, and has the problem report on the others."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from rich.console import Console

from closure.errors import InputError
from closure.outputs.console import progress, say
from closure.outputs.files import METRICS, for_json, write_json
from closure.store.reader import complete_runs
from closure.store.schema import REASON, SHOT, STATUS, Status

if TYPE_CHECKING:
    from closure.generation.problem import Problem

MAX_REASONS = 10


def report_folder(store: Path) -> Path:
    """Where the figures and metrics of a store go: `runs_report` beside `runs.zarr`."""
    return store.with_name(f"{store.name.removesuffix('.zarr')}_report")


def require_a_result(store: xr.Dataset, out: Path) -> None:
    """Refuse a finished store in which every run failed."""
    remedy = (
        "Mend the shots" if SHOT in store.coords else "Change the config and pass overwrite=true"
    )
    if (store[STATUS].values == Status.FAILED).all():
        raise InputError(f"Every run of {out} failed:{_reasons(store)}\n{remedy}.")


def report(problem: "Problem", store: xr.Dataset, out: Path, console: Console) -> None:
    """Write the report of a finished store, unless it is there already."""
    failed = store[STATUS].values == Status.FAILED
    if failed.any():
        count = f"{failed.sum()} of {failed.size}"
        say(console, f"{count} runs failed and are marked so:{_reasons(store)}")
    folder = report_folder(out)
    if not (folder / METRICS).is_file():
        folder.mkdir(exist_ok=True)
        with progress("Drawing the report", console=console):
            numbers = problem.report(complete_runs(store), folder, console)
        metrics = for_json({name: float(number) for name, number in numbers.items()})
        metrics |= {"complete_runs": int((~failed).sum()), "failed_runs": int(failed.sum())}
        # Written last: its presence says that the report is whole.
        write_json(folder / METRICS, metrics)
    say(console, f"Store: {out}\nReport: {folder}")


def _reasons(store: xr.Dataset) -> str:
    """A line for each failed shot, or for each of the commonest reasons."""
    failed = np.flatnonzero(store[STATUS].values == Status.FAILED)
    names, reasons = (store.get(key, store[REASON]).values.tolist() for key in (SHOT, REASON))
    if SHOT in store.coords:
        lines = [f"{names[run]}: {reasons[run]}" for run in failed]
    else:
        counts = Counter(reasons[run] for run in failed).most_common()
        lines = [f"{count} × {reason}" for reason, count in counts]
    if lines[MAX_REASONS:]:
        lines[MAX_REASONS:] = [f"and {len(lines) - MAX_REASONS} more, in the store's {REASON}"]
    return "".join(f"\n  {line}" for line in lines)
