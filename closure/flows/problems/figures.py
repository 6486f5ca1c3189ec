"""The figures of a balance law's store."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from closure.generation.figures import LEAST_ERROR, draw_errors, error_figure, profile_figure
from closure.outputs.figures import draw_map, panels, with_legend


def run_figures(run: xr.Dataset, names: list[str]) -> Iterator[tuple[str, Figure]]:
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


def history_figure(store: xr.Dataset, histories: dict[str, np.ndarray], names: list[str]) -> Figure:
    """The true errors of the state and of any force, beside the baseline's."""
    times, variables = store["time"].values, [v for v in ("state", "force") if v in histories]
    figure = error_figure(times, {v.capitalize(): histories[v] for v in variables}, names)
    for axes, variable in zip(figure.axes, variables, strict=True):
        if (baseline := histories.get(f"baseline_{variable}")) is not None:
            draw_errors(axes, times, baseline, (f"{name}, baseline" for name in names), ":")
    if store.attrs["config"]["method"]["start"] == "cold":
        decay = np.nanmax(histories["state"][0]) * np.exp(-store.attrs["mu"] * (times - times[0]))
        figure.axes[0].plot(times, decay.clip(LEAST_ERROR), "k--", linewidth=0.8, label="exp(−μt)")
    return with_legend(figure)


def _map_figure(rows: list[tuple[str, xr.DataArray]], names: list[str], title: str = "") -> Figure:
    """For each (prefix of the titles, field over x and one more axis), a map of each component."""
    figure, grid = panels(len(rows) * len(names), len(names), title)
    for axes, ((prefix, fields), name) in zip(grid, product(rows, names), strict=True):
        field = fields.sel(component=name).transpose("x", ...)
        x, upward = field.dims
        draw_map(axes, prefix + name, field[x], field[upward], field.values, ylabel=upward)
    return figure
