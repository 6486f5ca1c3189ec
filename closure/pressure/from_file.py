"""Takes a pressure model's input from a user's table or arrays."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from closure.errors import InputError, require
from closure.flows.equations.euler import TENSOR
from closure.observations.readers import read_table
from closure.observations.readers.shots import Sources
from closure.observations.readers.table import require_within_limit
from closure.pressure.case import Case, Flow, even_axes, frame_index
from closure.pressure.data import DivergenceData, Readings, bounds
from closure.pressure.from_store import STATE

DIVERGENCE = ("div_x", "div_y")
REFERENCE = tuple(f"reference_{name}" for name in TENSOR)


def read_rows(
    source: Sources, quantities: Sequence[str], columns: dict[str, str] | None
) -> tuple[str, pd.DataFrame]:
    """The source's name, and a sorted row for each t, x and y. What it lacks is NaN, even t."""
    table = read_table(source, ("t", "x", "y"), quantities, columns, optional=("t",))
    places, slots = table.distinct([*table.coordinates])
    values = {name: table.collect(name, slots, len(places)) for name in table.values}
    rows = pd.DataFrame(places, columns=[*table.coordinates]).assign(**values)
    return table.source, rows.reindex(columns=["t", "x", "y", *quantities])


def gathered(source: str, rows: pd.DataFrame, names: Sequence[str]) -> Readings:
    """The named quantities in every frame of `rows`; they must be given together, and in each."""
    times, rows = np.unique(rows.t), rows.dropna(subset=names, how="all")
    # Complex numbers sort as points do, by x and then y.
    points, place = np.unique(rows.x + 1j * rows.y, return_inverse=True)
    require_within_limit(source, len(times) * len(names) * len(points), "every point at every time")
    values = np.full((len(times), len(names), len(points)), np.nan)
    values[times.searchsorted(rows.t), :, place] = rows[[*names]]
    if len(gaps := np.argwhere(np.isnan(values))):
        frame, quantity, point = gaps[0]
        when = "" if np.isnan(times[frame]) else f"t = {times[frame]:.8g}, "
        raise InputError(
            f"{source}: {'the boundary pressure ' * (names == TENSOR)}{names[quantity]} is missing "
            f"at {when}x = {points[point].real:.8g}, y = {points[point].imag:.8g}. Give "
            f"{', '.join(names)} together, or leave the point out."
        )
    return Readings(np.stack([points.real, points.imag], axis=1), values)


def file_case(path: Path, frame: int, with_flow: bool, columns: dict[str, str] | None) -> Case:
    """The readings in `path`. The domain is the smallest rectangle that holds them all."""
    source, rows = read_rows(path, DIVERGENCE + TENSOR + STATE + REFERENCE, columns)
    times = np.unique(rows.t)
    time = float(times[frame := frame_index(frame, len(times), source)])
    chosen = rows[rows.t.isin([time])]
    used = rows if with_flow else chosen
    divergence, pressure = gathered(source, used, DIVERGENCE), gathered(source, used, TENSOR)
    require(
        len(divergence.points) > 0,
        f"{path} holds no divergence. Give div_x = ∂x p11 + ∂y p12 and div_y = ∂x p12 + ∂y p22.",
    )
    domain = bounds(np.concatenate([divergence.points, pressure.points]))
    data = DivergenceData(domain, divergence, pressure, source=str(path)).screened()
    x, y = divergence.axes or even_axes(domain)
    reference, flow = gathered(source, chosen, REFERENCE), None
    if with_flow:
        state = gathered(source, rows.dropna(subset=DIVERGENCE), STATE)
        require(
            divergence.axes is not None and len(state.points) == len(divergence.points),
            f"The heat flux needs {', '.join(DIVERGENCE + STATE)} on one full grid in t, x and y, "
            f"which {source} does not have. Add them, or drop model.heat_flux.",
        )
        flow = Flow(times, state.values.reshape(-1, 3, len(x), len(y)))
    when, truth = None if np.isnan(time) else time, reference if len(reference.points) else None
    return Case(data, (x, y), frame if with_flow else 0, when, truth, flow)
