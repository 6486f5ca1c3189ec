"""Figures of a reconstructed pressure and heat flux."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from closure.flows.equations.euler import TENSOR
from closure.outputs.figures import draw_map, panels
from closure.pressure.data import Readings
from closure.pressure.piv.vectors import VectorField

_ARROWS = 24


def tensor_figure(
    title: str, rows: Sequence[tuple[str, np.ndarray, np.ndarray]], signed: bool
) -> Figure:
    """A row of maps for each (title with {} for the component, points, P or ∇·P at those)."""
    names = TENSOR if len(rows[0][-1]) == len(TENSOR) else "xy"
    figure, grid = panels(len(rows) * len(names), len(names), title)
    for row, (label, points, values) in enumerate(rows):
        x, y = points.T
        if filled := Readings(points, values).axes:
            values = values[:, np.lexsort((y, x))].reshape(len(names), *map(len, filled))
            x, y = filled
        for axes, name, field in zip(grid[row * len(names) :], names, values, strict=False):
            draw_map(axes, label.format(name), x, y, field, signed)
    return figure


def heat_flux_figure(found: xr.DataArray, truth: np.ndarray | None, frame: int) -> Figure:
    """∇·q (time, x, y) in one frame and over time, with its error if that is known."""
    figure, (*maps, history) = panels(2 if truth is None else 3)
    times, x, y = (found[name].values for name in found.dims)
    draw_map(maps[0], f"∇·q at t = {times[frame]:.4g}", x, y, found[frame])
    history.plot(times, abs(found).mean(("x", "y")), label="|∇·q|")
    if truth is not None:
        draw_map(maps[1], "recovered − true", x, y, (found - truth)[frame])
        history.semilogy(times, abs(found - truth).mean(("x", "y")), label="|error|")
    history.set(xlabel="t", title="mean over the domain")
    history.legend()
    return figure


def vector_figure(field: VectorField, found: xr.Dataset, frame: int) -> Figure:
    """The velocity in one frame, its pressure and the standard error."""
    when = "" if field.times is None else f" at t = {field.times[frame]:.4g}"
    title = f"Pressure from {Path(field.source).name}{when}"
    figure, (left, middle, right) = panels(3, title=title, sharex=True, sharey=True)
    vectors, cell = field.vectors[frame], np.ptp(field.vectors[frame].points, axis=0) / _ARROWS
    shown = vectors.at(np.unique(vectors.points // cell, axis=0, return_index=True)[1])
    left.quiver(*shown.points.T, *shown.values[0], angles="xy", pivot="middle")
    left.plot(*field.wild[frame].points.T, ".", color="tab:red", markersize=3)
    left.set(title="velocity; wild vectors in red", xlabel="x", ylabel="y", aspect="equal")
    for axes, name, label in ((middle, "p", "pressure"), (right, "p_error", "its standard error")):
        draw_map(axes, label, found.x, found.y, found[name][frame], signed=False, aspect="equal")
    return figure
