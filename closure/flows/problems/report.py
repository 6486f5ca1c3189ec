"""The notes, tables and figures of a balance law's store."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from rich.console import Console

from closure.assimilation.force_recovery import Scheme
from closure.generation.figures import LEAST_ERROR, draw_errors, error_figure, profile_figure
from closure.numerics.norms import relative_l1
from closure.outputs.console import say, shown, table
from closure.outputs.figures import draw_map, panels, with_legend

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
    names = store["component"].values.tolist()
    for stem, figure in _run_figures(store.isel(sample=0), names):
        figure.savefig(folder / f"{stem}.png")
    numbers = {n + s: np.median(store[n + s].values) for n in fit for s in ("", "_error")}
    columns = [["", *names]]
    for key, (heading, variable, summary) in _ESTIMATES.items():
        if variable in store:
            found = {f"{n}_{key}": float(summary(store[variable].sel(component=n))) for n in names}
            columns.append([heading, *(shown(value or None, ".2e") for value in found.values())])
            numbers |= found
    console.print(table([*zip(*columns, strict=True)], title="Without the truth"))
    if "reference_state" in store:
        numbers |= _report_true_errors(store, names, folder, console)
    return numbers


def _notes(store: xr.Dataset) -> list[str]:
    """What the schemes imply, and each run's notes: not pooled as moments' are, for the file."""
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
    _error_figure(store, histories, names).savefig(folder / "errors.png")
    rows = [["", "when", *columns.values()]]
    numbers: dict[str, float] = {}
    for k, name in enumerate(names):
        for when, key, first in (("at end", "error", -1), ("median", "median_error", 1)):
            errors = {v: np.median(history[first:, k]) for v, history in histories.items()}
            rows.append([name, when, *(shown(error, ".2e") for error in errors.values())])
            numbers |= {f"{name}_{v}_{key}": e for v, e in errors.items() if not np.isnan(e)}
    caption = "The baseline interpolates the sensors and differentiates." * ("force" in store)
    console.print(table(rows, title="Relative L1 errors", caption=caption))
    return numbers


def _errors(run: xr.Dataset, variable: str) -> np.ndarray:
    """(time, component); NaN only where the truth is 0, as components differ in their units."""
    truth = run["reference_force" if variable.endswith("force") else "reference_state"].values
    space = tuple(range(2, truth.ndim))
    return np.where(truth.any(space), relative_l1(run[variable].values, truth, space), np.nan)


def _run_figures(run: xr.Dataset, names: list[str]) -> Iterator[tuple[str, Figure]]:
    """The figures of one run with the components `names`, each with its file's stem."""
    # A complete law has no force, and a store that an earlier release began lacks some estimates.
    for variable, prefix in (("state", ""), ("force", "force on ")):
        if variable in run:
            labels = [prefix + name for name in names]
            yield variable, profile_figure(run, variable, labels, (0, 1 / 3, 2 / 3, 1))
    if "y" in run:
        fields = {"force on ": run["force"][-1]}
        if "reference_force" in run:
            fields["its error, "] = run["force"][-1] - run["reference_force"][-1]
        yield "force_maps", _map_figure(list(fields.items()), names)
    if "sensor_residual" in run:
        # In 2D, the largest over y, and the largest over time.
        views = [residuals := run["sensor_residual"].load()]
        if "y" in run:
            views = [residuals.isel(abs(residuals).argmax([along])) for along in ("y", "time")]
        title = "Readings minus the fit of the other sensors"
        yield "residuals", _map_figure([("", view) for view in views], names, title)
    if "force_error" in run:
        labels = [n + ", of its equation's terms" * (n in run.attrs["unforced"]) for n in names]
        errors = {"Estimated error of the force": run["force_error"].values}
        yield "force_error", with_legend(error_figure(run["time"].values, errors, labels), 2)


def _error_figure(store: xr.Dataset, histories: dict[str, np.ndarray], names: list[str]) -> Figure:
    """The true errors of the state and of any force, beside the baseline's."""
    times, variables = store["time"].values, [v for v in ("state", "force") if v in histories]
    figure = error_figure(times, {v.capitalize(): histories[v] for v in variables}, names)
    for axes, variable in zip(figure.axes, variables, strict=True):
        if (baseline := histories.get(f"baseline_{variable}")) is not None:
            draw_errors(axes, times, baseline, (f"{name}, baseline" for name in names), ":")
    if store.attrs["config"]["method"]["start"] == "cold":
        decay = np.nanmax(histories["state"][0]) * np.exp(-store.attrs["mu"] * (times - times[0]))
        figure.axes[0].plot(times, decay.clip(LEAST_ERROR), "k--", linewidth=0.8, label="exp(−μt)")
    return with_legend(figure, 4)


def _map_figure(rows: list[tuple[str, xr.DataArray]], names: list[str], title: str = "") -> Figure:
    """For each (prefix of the titles, field over x and one more axis), a map of each component."""
    figure, grid = panels(len(rows) * len(names), len(names), title)
    for axes, ((prefix, fields), name) in zip(grid, product(rows, names), strict=True):
        field = fields.sel(component=name).transpose("x", ...)
        x, upward = field.dims
        draw_map(axes, prefix + name, field[x], field[upward], field.values, ylabel=upward)
    return figure
