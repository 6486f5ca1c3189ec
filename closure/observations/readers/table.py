"""The form that every reader produces: columns of numbers that remember where they came from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from closure.errors import InputError, require
from closure.observations.readers.names import VALIDITY, Request, listing
from closure.observations.readers.numbers import UNLABELLED
from closure.observations.readers.positions import parse_probe

MAX_NUMBERS = 150_000_000
ROUND_OFF = 1e-12

T = TypeVar("T")


def require_within_limit(source: str, count: int, what: str) -> None:
    """Refuse `what`, which would take `count` numbers, before any memory is set aside for it."""
    require(
        count <= MAX_NUMBERS,
        f"{source}: {what} would take {count:,} numbers, above the limit of {MAX_NUMBERS:,}. "
        "Keep fewer times or sensors, or split the record into several files.",
    )


@dataclass(frozen=True)
class Table:
    """Rows of a file, in the file's order.

    Attributes:
        source: the file's name, for messages.
        coordinates: one finite float64 column per coordinate.
        values: one float64 column per quantity that was found; NaN is "not measured".
        locate: says where a row stands in the file, such as "line 12".
    """

    source: str
    coordinates: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    locate: Callable[[int], str]

    def in_seconds(self) -> "Table":
        """With any time stamps as seconds from the first."""
        t = self.coordinates.get("t")
        if t is None or t.dtype.kind != "M":
            return self
        seconds = (t - t.min()) / np.timedelta64(1, "s")
        return replace(self, coordinates=self.coordinates | {"t": seconds})

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def refuse(self, bad: np.ndarray, column: str, problem: str) -> None:
        """Raise an `InputError` about the first row that `bad` marks, if there is one."""
        if bad.any():
            row = int(bad.argmax())
            value = (self.coordinates | self.values)[column][row]
            found = "" if np.isnan(value) else f" = {value:.10g}"
            raise InputError(f"{self.source}, {self.locate(row)}: {column}{found} {problem}")

    def take(self, rows: np.ndarray) -> "Table":
        """The given rows."""
        locate = self.locate
        return Table(
            self.source,
            {name: data[rows] for name, data in self.coordinates.items()},
            {name: data[rows] for name, data in self.values.items()},
            lambda row: locate(int(rows[row])),
        )

    def groups(self, index: np.ndarray) -> list["Table"]:
        """The rows of each value of `index`, in increasing order of those values."""
        return [self.take(rows) for rows in _indices(index).values()]

    def distinct(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """The sorted distinct points (point, len(names)), and each row's index among them."""
        points, index = _levels(self.coordinates[names[0]])
        points = points[:, None]
        for name in names[1:]:
            levels, inner = _levels(self.coordinates[name])
            pairs, index = np.unique(index * len(levels) + inner, return_inverse=True)
            points = np.column_stack([points[pairs // len(levels)], levels[pairs % len(levels)]])
        return points, index

    def collect(self, name: str, slots: np.ndarray, size: int) -> np.ndarray:
        """An array of `size` with each row's reading of `name` in its slot, and NaN elsewhere.

        Rows may share a slot if they agree, or if only one of them has a reading.
        """
        rows = np.flatnonzero(~np.isnan(self.values[name]))
        readings, targets = self.values[name][rows], slots[rows]
        collected = np.full(size, np.nan)
        collected[targets] = readings
        overwritten = collected[targets] != readings
        if overwritten.any():
            rivals = rows[targets == targets[overwritten.argmax()]]
            held = self.values[name][rivals]
            other = int((held != held[0]).argmax())
            point = ", ".join(f"{c} = {v[rivals[0]]:.10g}" for c, v in self.coordinates.items())
            raise InputError(
                f"{self.source}: conflicting duplicates of {name} at {point}: "
                f"{held[0]} ({self.locate(rivals[0])}) and {held[other]} "
                f"({self.locate(rivals[other])}). Delete one, or average them."
            )
        return collected


# What reads each run of a file, by the run's label. A file that names no runs has the label "".
Runs = dict[str, Callable[[], Table]]


def tabulate(columns: Mapping[str, Any], request: Request, locate: Callable[[int], str]) -> Table:
    """The readings in `columns`, which have our names, with a row per time and position.

    Rows and columns that hold no reading are left out, and infinities are refused.
    """
    source, count = request.source, len(next(iter(columns.values())))
    common = {name: data for name, data in columns.items() if "@" not in name}
    sensors: dict[tuple[float, ...], dict[str, Any]] = {}
    for name in columns:
        if "@" in name and (probe := parse_probe(name, request.axes)):
            at = dict(zip(request.axes, probe.position, strict=True))
            sensors.setdefault(probe.position, common | at)[probe.label] = columns[name]
    if sensors:
        columns = stacked(list(sensors.values()), source)
    coordinates = {name: columns[name] for name in request.coordinates if name in columns}
    found = {name: columns[name] for name in request.quantities if name in columns}
    if VALIDITY in columns:
        found = {n: np.where(columns[VALIDITY] < 0, np.nan, v) for n, v in found.items()}
    values = {name: data for name, data in found.items() if not np.isnan(data).all()}
    require(
        bool(values),
        f"{source} holds no readings: it has no number under {', '.join(found)}. "
        "Check that the file was saved completely.",
    )
    table = Table(source, coordinates, values, lambda row: locate(row % count))
    measured = np.logical_or.reduce([~np.isnan(data) for data in values.values()])
    for name, data in values.items():
        table.refuse(np.isinf(data), name, "is not finite. Correct it, or mark it as NaN.")
    for name, data in coordinates.items():
        table.refuse(
            measured & ~np.isfinite(data),
            name,
            "is not a time stamp. Write it as 2024-12-31 23:59:59, or delete the row."
            if data.dtype.kind == "M"
            else "is missing or not finite. Fill it in, or delete the row.",
        )
    return table if measured.all() else table.take(np.flatnonzero(measured))


def by_run(labels: Any, read: Callable[[Any, Request], Table], request: Request) -> Runs:
    """A run for each of the `labels`, if any. It is `read` from the indices of its label."""
    runs: Runs = {
        label: partial(read, rows, request.within(f"run {label}"))
        for label, rows in _indices(labels).items()
    }
    if UNLABELLED in runs:
        problem = "some rows have no entry under `run`. Fill it in on every row."
        runs[UNLABELLED] = partial(fail, f"{request.source}: {problem}")
    return runs or {"": partial(read, slice(None), request)}


def fail(message: str) -> NoReturn:
    """Stands in for what cannot be read, so that the rest of its file still can."""
    raise InputError(message)


def only_run(runs: Mapping[str, T], source: str) -> T:
    """The one value of `runs`."""
    require(
        len(runs) == 1,
        f"{source} holds {len(runs)} runs: {listing(list(runs))}. Select a single run, or read "
        "them all with list_shots.",
    )
    return next(iter(runs.values()))


def joined(tables: Sequence[Table], source: str) -> Table:
    """The rows of all `tables`, with NaN for a quantity that one of them lacks."""
    require(
        len({tuple(x.dtype.kind for x in table.coordinates.values()) for table in tables}) == 1,
        f"{source}: some files give time stamps and others numbers, or no time. Give all the "
        "same clock.",
    )
    columns = stacked([table.coordinates | table.values for table in tables], source)
    coordinates = {name: columns.pop(name) for name in tables[0].coordinates}
    starts = np.cumsum([0, *map(len, tables)])
    places = [(table.source, table.locate) for table in tables]

    def locate(row: int) -> str:
        part = np.searchsorted(starts, row, side="right") - 1
        name, within = places[part]
        return f"{name}, " * (name != source) + within(row - starts[part])

    return Table(source, coordinates, columns, locate)


def stacked(parts: Sequence[Mapping[str, Any]], source: str) -> dict[str, np.ndarray]:
    """The columns of all `parts`, end to end. A number fills its column, and NaN an absent one."""
    sized = [(part, len(next(iter(part.values())))) for part in parts]
    names = dict.fromkeys(name for part in parts for name in part)
    require_within_limit(source, sum(n for _, n in sized) * len(names), "its rows")
    return {
        name: np.concatenate([np.broadcast_to(part.get(name, np.nan), n) for part, n in sized])
        for name in names
    }


def _indices(keys: Any) -> dict[Any, np.ndarray]:
    return dict(sorted(pd.Series(keys).groupby(keys).indices.items()))


def _levels(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted distinct values and each row's index; 0.3 and 0.1 + 0.2 count as one value."""
    levels, index = np.unique(column, return_inverse=True)
    tolerance = max(ROUND_OFF * np.ptp(levels), 4 * np.spacing(np.abs(levels).max()))
    starts = np.concatenate([[True], np.diff(levels) > tolerance])
    # Adding zero turns -0.0 into 0.0, so that the result does not depend on the rows' order.
    return levels[starts] + 0.0, (np.cumsum(starts) - 1)[index]
