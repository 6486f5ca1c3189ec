"""Figures of a reconstructed pressure tensor and heat flux."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from closure.pressure.data import Readings


def draw_fields(
    file: Path, title: str, rows: Sequence[tuple[Sequence[str], Readings, bool]]
) -> None:
    """Draw a row of maps for each (titles, one frame of readings, whether they are errors)."""
    width = max(len(titles) for titles, _, _ in rows)
    figure = Figure(figsize=(4.2 * width, 3.3 * len(rows) + 0.3), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = figure.subplots(len(rows), width, squeeze=False)
    for row, (titles, readings, signed) in zip(panels, rows, strict=True):
        for axes, name, values in zip(row, titles, readings.values[0], strict=True):
            _draw_map(axes, name, readings, values, signed)
    figure.savefig(file, dpi=110)


def draw_heat_flux(
    file: Path, times: np.ndarray, frame: int, found: Readings, reference: np.ndarray | None
) -> None:
    """Draw ∇·q (time, 1, point) in one frame and over time, with its error if that is known."""
    values = found.values[:, 0]
    figure = Figure(figsize=(8.6 if reference is None else 12.8, 3.5), layout="constrained")
    first, *middle, history = figure.subplots(1, 2 if reference is None else 3)
    _draw_map(first, f"∇·q at t = {times[frame]:.4g}", found, values[frame], True)
    history.plot(times, abs(values).mean(axis=1), label="|∇·q|")
    if reference is not None:
        error = values - reference
        _draw_map(middle[0], "recovered − true", found, error[frame], True)
        history.semilogy(times, abs(error).mean(axis=1), label="|error|")
    history.set(xlabel="t", title="mean over the domain")
    history.legend()
    figure.savefig(file, dpi=110)


def _draw_map(axes: Axes, title: str, where: Readings, values: np.ndarray, signed: bool) -> None:
    limit = float(abs(values).max()) or 1.0
    colours: dict = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if signed else {}
    if where.axes is None:
        dots = axes.scatter(where.points[:, 0], where.points[:, 1], c=values, s=12, **colours)
        axes.figure.colorbar(dots, ax=axes)
    else:
        x, y = where.axes
        image = values[np.lexsort(where.points.T)].reshape(len(y), len(x))
        axes.figure.colorbar(axes.pcolormesh(x, y, image, **colours), ax=axes)
    axes.set(title=title, xlabel="x", ylabel="y")
