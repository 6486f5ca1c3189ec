"""The notes and tables of a balance law's store."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from rich.console import Console

from closure.assimilation.force_recovery import Scheme
from closure.flows.problems.figures import history_figure, run_figures
from closure.numerics.norms import relative_l1
from closure.outputs.console import say, shown, table

NOTES = "notes.txt"
# The true errors are medians over this many runs, and this many notes are printed.
_MOST_RUNS, _MOST_NOTES = 16, 40
# By its key in the metrics: a column's heading, its variable, and what sums that up.
_ESTIMATES: dict[str, tuple[str, str, Callable]] = {
    "mean_force": ("mean |force|", "force", lambda force: abs(force[0]).mean()),
    "estimated_force_error": ("force error, median", "force_error", np.median),
    "worst_estimated_force_error": ("worst frame", "force_error", np.max),
    "estimated_state_error": ("state error, median", "state_error", np.median),
    "held_out_error": ("error on held-out sensors", "held_out_error", np.median),
    "interpolation_error": ("that of straight lines", "interpolation_error", np.median),
}
_COLUMNS = {
    "state": "state V",
    "analysis": "analysis Ũ",
    "baseline_state": "baseline state",
    "force": "force G̃",
    "baseline_force": "baseline force",
}
_NOTES = {
    Scheme.SOFTENED_FRONTS: "The readings hold a front that the sensors do not resolve. Around it "
    "the fields are blurred over a few sensor spacings; there, trust the force's integral and not "
    "its values.",
    Scheme.PAPER: "The default schemes diverged, so the paper's was used.",
}


def report_balance_law(
    store: xr.Dataset, fit: Sequence[str], folder: Path, console: Console
) -> dict[str, float]:
    """Print the notes and the errors, and draw the first run's fields and residuals."""
    if lines := _notes(store):
        (folder / NOTES).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
        rest = [f"… and more in {folder / NOTES}"] * (len(lines) > _MOST_NOTES)
        say(console, "\n".join(lines[:_MOST_NOTES] + rest))
    else:
        (folder / NOTES).unlink(missing_ok=True)
    names, numbers = store["component"].values.tolist(), {}
    for stem, figure in run_figures(store.isel(sample=0), names):
        figure.savefig(folder / f"{stem}.png")
    columns = [["", *names]]
    for key, (heading, variable, summary) in _ESTIMATES.items():
        if variable in store:
            found = {f"{n}_{key}": float(summary(store[variable].sel(component=n))) for n in names}
            columns.append([heading, *(shown(value or None, ".2e") for value in found.values())])
            numbers |= found
    console.print(table([*zip(*columns, strict=True)], title="Without the truth"))
    numbers |= {n + s: np.median(store[n + s].values) for n in fit for s in ("", "_error")}
    if "reference_state" in store:
        numbers |= _report_true_errors(store, names, folder, console)
    return numbers


def _notes(store: xr.Dataset) -> list[str]:
    """What the schemes imply, and each run's findings and warnings."""
    lines = []
    if "scheme" in store and store.attrs["config"]["method"]["name"] != "paper":
        lines = [note for scheme, note in _NOTES.items() if scheme in store["scheme"].values]
    if "notes" in store:
        labels = store.get("shot", store["sample"]).values.tolist()
        for label, notes in zip(labels, store["notes"].values.tolist(), strict=True):
            lines += [f"Run {label}: " * (len(labels) > 1) + line for line in notes.splitlines()]
    return lines


def _report_true_errors(
    store: xr.Dataset, names: list[str], folder: Path, console: Console
) -> dict[str, float]:
    runs = [store.isel(sample=k) for k in range(min(store.sizes["sample"], _MOST_RUNS))]
    columns = _COLUMNS if "force" in store else {"state": "state"}
    histories = {v: np.median([_errors(run, v) for run in runs], axis=0) for v in columns}
    history_figure(store, histories, names).savefig(folder / "errors.png")
    rows, numbers = [["", "when", *columns.values()]], {}
    for k, name in enumerate(names):
        for when, key, first in (("at end", "error", -1), ("median", "median_error", 1)):
            errors = {v: np.median(history[first:, k]) for v, history in histories.items()}
            rows.append([name, when, *(shown(error, ".2e") for error in errors.values())])
            numbers |= {f"{name}_{v}_{key}": e for v, e in errors.items() if not np.isnan(e)}
    caption = "The baseline interpolates the sensors and differentiates." * ("force" in store)
    console.print(table(rows, title="Relative L1 errors", caption=caption))
    return numbers


def _errors(run: xr.Dataset, variable: str) -> np.ndarray:
    """(time, component); NaN where the truth vanishes."""
    truth = run["reference_force" if variable.endswith("force") else "reference_state"].values
    space = tuple(range(2, truth.ndim))
    return np.where(truth.any(space), relative_l1(run[variable].values, truth, space), np.nan)
