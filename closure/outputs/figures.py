"""What the figures of all reports are made of: panels, a legend and coloured maps."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

DPI = 110


def panels(
    count: int, columns: int = 3, title: str = "", **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, in even rows of at most `columns`."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = Figure((3.2 * columns + 3, 3.1 * rows + 0.5), DPI, layout="constrained")
    figure.suptitle(literal(title), wrap=True)
    for spare in figure.subplots(rows, columns, squeeze=False, **sharing).flat[count:]:
        spare.remove()
    return figure, figure.axes


def with_legend(figure: Figure, columns: int = 6) -> Figure:
    """`figure`, with the legend of its first panel below it."""
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def draw_map(
    axes: Axes, title: str, x: Any, y: Any, values: Any, signed: bool = True, **settings: Any
) -> None:
    """Colour `values`, which are (x, y) or one for each point. If `signed`, 0 is white."""
    colours: dict[str, Any] = {"cmap": "RdBu_r", "norm": CenteredNorm()} if signed else {}
    if np.ndim(values) == 1:
        image: Any = axes.scatter(x, y, s=12, c=values, **colours)
    else:
        image = axes.pcolormesh(x, y, np.asarray(values).T, **colours)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    axes.set(**{"title": literal(title), "xlabel": "x", "ylabel": "y"} | settings)


def literal(value: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(value).replace("$", r"\$")
