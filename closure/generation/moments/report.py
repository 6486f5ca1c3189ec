"""The table and the figures that end a moment recovery."""

from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from rich.console import Console

from closure.assimilation.recovered import evenly_chosen
from closure.assimilation.relative_error import USABLE_ERROR
from closure.generation.figures import LEAST_ERROR, error_figure, profile_figure
from closure.numerics.norms import finite_median
from closure.observations.held_out import HeldOut
from closure.outputs.console import say, shown, table
from closure.outputs.figures import draw_map, panels, with_legend
from closure.store import own_frames

# The table's medians and the figures come from this many runs.
_MOST_RUNS = 64
_BLOCK_BYTES = 2**24
_MOST_NOTES = 24
_FIRST_NOTES = ("Recovery", "Warning", "Fitted")
# An estimate within this factor of the true error counts as right.
_CALIBRATED = 3
_MOST_RESIDUAL_RUNS = 3
# A true moment this far below the largest one is round-off, and has no relative error.
_VANISHING = 1e-14
_TESTS = ("held_out_error", "interpolation_error")
_HEADINGS = {
    "final_error": "at end",
    "gradient_error": "∂x error",
    "gradient_error_estimate": "∂x estimate",
    "error_estimate": "estimate",
    "reference_error": "truth's noise",
}


@dataclass(frozen=True)
class Judged:
    """The variable that a recovery is for, and the estimated error up to which it is usable."""

    variable: str = "moment_gradients"
    label: str = "gradient_error"
    symbol: str = "∂x"
    usable: float = USABLE_ERROR


def report_moments(
    store: xr.Dataset, folder: Path, console: Console, judged: Judged | None = None
) -> dict[str, float]:
    """Print each moment's errors and whether it is usable, and draw profiles and histories."""
    judged, notes = judged or Judged(), _notes(store)
    if "residuals" in store:
        _residual_figure(store).savefig(folder / "residuals.png")
    store = store.isel(sample=evenly_chosen(store.sizes["sample"], _MOST_RUNS))
    names, runs = store.attrs["moment_names"], store.sizes["sample"]
    estimates = store[f"moment_{judged.label}"].values
    columns, histories, calibrated = _errors(store, judged, estimates)
    share = (estimates <= judged.usable).mean((0, 1))
    usable = share > 0.5

    errors = table(
        [["", *(_HEADINGS.get(key, key) for key in columns), "usable frames"]],
        title="Relative L1 errors over the middle 80% of the time"
        + f", median of {runs} runs" * (runs > 1),
        # A gas's table must fit in 80 columns too.
        padding=0 if "reference_error" in columns else (0, 1),
    )
    for k, name in enumerate(names):
        cells = (shown(column[k], ".1e") for column in columns.values())
        errors.add_row(name, *cells, f"{share[k]:.0%}", style=None if usable[k] else "red")
    console.print(errors)
    if "interpolation_error" in store:
        tests = {name: finite_median(store[name].values) for name in _TESTS}
        held_out = zip(names, *tests.values(), strict=False)
        notes[:0] = [HeldOut(*test).comparison for test in held_out if test[-1] > 0]
        columns = tests | columns
    notes += _verdicts(store, judged, usable, np.median(estimates, axis=(0, 1)))
    if calibrated is not None and np.isfinite(calibrated):
        within = f"within {_CALIBRATED}× of the error in {calibrated:.0%} of frames"
        notes.append(f"The estimate for {judged.symbol} is {within}.")
    say(console, "\n".join(notes))

    first = own_frames(store.isel(sample=0))
    profile_figure(first, "moments", names, (0.25, 0.5, 1)).savefig(folder / "profiles.png")
    histories[f"Of {judged.symbol}, estimated without the truth"] = estimates
    _history_figure(store, histories, judged.usable).savefig(folder / "errors.png")
    numbers = {} if calibrated is None else {"calibrated_share": calibrated}
    for key, column in columns.items():
        numbers |= {f"{name}_{key}": n for name, n in zip(names, column.tolist(), strict=False)}
    return numbers | {"usable_moments": float(usable.sum())}


def _errors(
    store: xr.Dataset, judged: Judged, estimates: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], float | None]:
    """The table's columns; with a truth, the errors in time and the share of right `estimates`."""
    times, norms = store["time"].values, cache(partial(_norms, store))
    # The frames between 10% and 90% of the record, or all if there is none.
    middle = np.abs((times - times[0]) / np.ptp(times) - 0.5) <= 0.4 + 1e-9
    middle |= not middle.any()
    columns: dict[str, np.ndarray] = {"noise": np.ma.masked_equal(store["noise_level"].values, 0)}
    histories, expected, calibrated = {}, estimates, None
    if "reference_moments" in store:
        values, gradients = norms("moments"), norms("moment_gradients")
        histories = {"Moments": _relative(values), "Gradients": _relative(gradients)}
        columns["error"] = _relative(values[:, :, middle].sum(2))
        columns["final_error"] = histories["Moments"][:, -1]
        columns["gradient_error"] = _relative(gradients[:, :, middle].sum(2))
    # The frames are weighted as in the errors. What was recovered holds its own error.
    weights = norms(judged.variable)[0] / np.hypot(1, estimates) + 1e-300
    columns[f"{judged.label}_estimate"] = np.average(estimates[:, middle], 1, weights[:, middle])
    if "reference_error" in store:
        expected = np.hypot(estimates, noise := store["reference_error"].values)
        columns["reference_error"] = np.concatenate(noise)
    if histories:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = (expected / _relative(norms(judged.variable)))[:, middle]
            within = np.abs(np.log(ratios[np.isfinite(ratios)])) <= np.log(_CALIBRATED)
            calibrated = float(within.sum() / within.size)
    return {key: finite_median(runs) for key, runs in columns.items()}, histories, calibrated


def _norms(store: xr.Dataset, name: str) -> np.ndarray:
    """The L1 norms of a variable, of its error and of its truth, as (3, run, time, moment)."""
    count, norms = max(1, _BLOCK_BYTES // store[name][0].nbytes), []
    for start in range(0, store.sizes["sample"], count):
        runs = store.isel(sample=slice(start, start + count))
        found = runs[name].values
        truth = np.asarray(runs.get(f"reference_{name}", found))
        norms.append([np.abs(field).sum(-1) for field in (found, found - truth, truth)])
    return np.concatenate(norms, axis=1)


def _relative(norms: np.ndarray) -> np.ndarray:
    """The relative errors that `_norms` give; NaN where the truth vanishes."""
    _, error, size = norms
    return error / np.where(size > _VANISHING * size.max(-1, keepdims=True), size, np.nan)


def _notes(store: xr.Dataset) -> list[str]:
    """What the recoveries said: warnings first, and each sentence once."""
    if "notes" not in store.coords:
        return []
    runs: dict[str, list[object]] = {}
    labels = store.get("shot", store["sample"]).values
    for run, notes in zip(labels, store["notes"].values, strict=True):
        for line in dict.fromkeys(str(notes).splitlines()):
            runs.setdefault(line, []).append(run)
    lines = []
    for line in sorted(runs, key=lambda line: [not line.startswith(w) for w in _FIRST_NOTES]):
        which = f" ({len(runs[line])} runs)" if runs[line][1:] else f" (run {runs[line][0]})"
        lines.append(line + which * (len(runs[line]) < len(labels)))
    if lines[_MOST_NOTES:]:
        lines[_MOST_NOTES:] = [f"The store's `notes` hold {len(lines) - _MOST_NOTES} more."]
    return lines


def _verdicts(
    store: xr.Dataset, judged: Judged, usable: np.ndarray, estimate: np.ndarray
) -> list[str]:
    names = np.array(store.attrs["moment_names"])
    lines = [
        f"Usable (estimated error of {judged.symbol} at most {judged.usable:g} in most frames): "
        f"{', '.join(names[usable]) or 'none'}."
    ]
    if not usable.all():
        lines.append(f"Not usable: {', '.join(names[~usable])}.")
    # The other recoveries warn in their own notes.
    if "recovery" in store.coords and "cascade" not in store["recovery"].values:
        return lines
    inconsistency = finite_median(store["inconsistency"].values)
    at_odds = (inconsistency > 0.7 * estimate) & (inconsistency > 0.1 * USABLE_ERROR)
    if at_odds.any():
        lines.append(
            f"From {names[at_odds][0]} on, the readings disagree with the equations by more than "
            "their noise. Check the coefficients, the domain and the units, and that the sensors "
            "resolve the solution. A wrong coefficient also spoils the moment before, unnoticed."
        )
    return lines


def _residual_figure(store: xr.Dataset) -> Figure:
    """By sensor and time, for the runs that are explained worst."""
    misfits, observed = store["misfit"].values, store.sizes["observed"]
    worst = np.argsort(-misfits, kind="stable")[: (misfits > 1).sum().clip(1, _MOST_RESIDUAL_RUNS)]
    title = "Readings less the fit: a pattern is something unexplained"
    figure, grid = panels(len(worst) * observed, observed, title)
    for axes, (sample, k) in zip(grid, product(worst, range(observed)), strict=True):
        run = own_frames(store.isel(sample=sample))
        if not (used := run["sensor_readings"].values[k] > 0).any():
            axes.set_axis_off()
            continue
        residuals = run["residuals"].values[:, k, used].T
        limit = np.quantile(np.abs(residuals), 0.999) or 1.0
        name = f"{store.attrs['moment_names'][k]}, run {run['sample'].item()}"
        x, t = run["sensor_x"].values[used], run["time"].values
        draw_map(axes, name, x, t, residuals.clip(-limit, limit), xlabel="sensor's x", ylabel="t")
    return figure


def _history_figure(store: xr.Dataset, histories: dict[str, np.ndarray], usable: float) -> Figure:
    medians = {title: finite_median(history) for title, history in histories.items()}
    figure = error_figure(store["time"].values, medians, store.attrs["moment_names"], sharey=True)
    # In an isotropic first frame the high moments are exactly 0, and would flatten the curves.
    later = np.array([median[1:] for median in medians.values()])
    for axes in figure.axes:
        axes.axhline(usable, color="grey", linestyle=":")
    axes.set_ylim(bottom=max(later.min(where=later > 0, initial=usable), LEAST_ERROR) / 3)
    return with_legend(figure)
