"""The figures that the reports of all stores have: profiles, and errors in time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from closure.outputs.figures import DPI, literal, panels, with_legend

# An error of 0 is drawn at this height.
LEAST_ERROR = 1e-17


def profile_figure(
    run: xr.Dataset, variable: str, labels: Sequence[str], shares: Sequence[float]
) -> Figure:
    """Each field beside any truth, at these `shares` of the run; in 2D, along the middle."""
    frames = np.unique(np.rint(np.multiply(shares, run.sizes["time"] - 1)).astype(int))
    run = run.isel(time=frames, y=run.sizes.get("y", 0) // 2, missing_dims="ignore")
    cut = f", y = {float(run['y']):.2g}" if "y" in run else ""
    figure = Figure((3.4 * len(frames), height := 1.5 * len(labels) + 1.3), DPI)
    # Fixed margins: laying out this many panels takes longer than drawing them.
    figure.subplots_adjust(0.3 / len(frames), 0.9 / height, 0.98, 1 - 0.4 / height, 0.38, 0.25)
    grid = figure.subplots(len(labels), len(frames), sharex=True, squeeze=False)
    for prefix, style, label in (("", "C3", "recovered"), ("reference_", "k--", "truth")):
        if prefix + variable in run:
            values = run[prefix + variable].values
            for (k, frame), axes in np.ndenumerate(grid):
                axes.plot(run["x"].values, values[frame, k], style, linewidth=1.2, label=label)
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(literal(label))
    for top, bottom, time in zip(grid[0], grid[-1], run["time"].values, strict=True):
        top.set_title(f"t = {time:.3g}{cut}")
        bottom.set_xlabel("x")
    return with_legend(figure)


def error_figure(
    times: np.ndarray, histories: Mapping[str, np.ndarray], labels: Sequence[str], **sharing: Any
) -> Figure:
    """A panel for each title in `histories`, with its (time, field) errors. It has no legend."""
    figure, row = panels(len(histories), **sharing)
    for axes, (title, errors) in zip(row, histories.items(), strict=True):
        draw_errors(axes, times, errors, labels)
        axes.set(title=title, xlabel="t", ylabel="relative L1 error")
    return figure


def draw_errors(
    axes: Axes, times: np.ndarray, errors: np.ndarray, labels: Iterable[str], style: str = "-"
) -> None:
    """A line for each field of the (time, field) `errors`."""
    for k, (label, line) in enumerate(zip(labels, errors.T.clip(LEAST_ERROR), strict=True)):
        # The space keeps a label that begins with _ in the legend.
        axes.semilogy(times, line, style, color=f"C{k}", label=f" {literal(label)}")
