"""The form that every reader produces: columns of numbers that remember where they came from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from closure.errors import InputError, require

MAX_NUMBERS = 150_000_000
ROUND_OFF = 1e-12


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

    def refuse(self, bad: np.ndarray, column: str, problem: str) -> None:
        """Raise an `InputError` about the first row that `bad` marks, if there is one."""
        if bad.any():
            row = int(bad.argmax())
            value = (self.coordinates | self.values)[column][row]
            found = "" if np.isnan(value) else f" = {value:.10g}"
            raise InputError(f"{self.source}, {self.locate(row)}: {column}{found} {problem}")

    def checked(self) -> "Table":
        """This table without the rows and columns that hold no reading, and free of infinities."""
        values = {name: data for name, data in self.values.items() if not np.isnan(data).all()}
        require(
            bool(values),
            f"{self.source} holds no readings: it has no number under {', '.join(self.values)}. "
            "Check that the file was saved completely.",
        )
        measured = np.logical_or.reduce([~np.isnan(data) for data in values.values()])
        for name, data in values.items():
            self.refuse(np.isinf(data), name, "is not finite. Correct it, or mark it as NaN.")
        for name, data in self.coordinates.items():
            self.refuse(
                measured & ~np.isfinite(data),
                name,
                "is missing or not finite. Fill it in, or delete the row.",
            )
        table = Table(self.source, self.coordinates, values, self.locate)
        return table if measured.all() else table.take(np.flatnonzero(measured))

    def take(self, rows: np.ndarray, source: str | None = None) -> "Table":
        """The given rows, under another name if one is given."""
        locate = self.locate
        return Table(
            source or self.source,
            {name: data[rows] for name, data in self.coordinates.items()},
            {name: data[rows] for name, data in self.values.items()},
            lambda row: locate(int(rows[row])),
        )

    def split(self, labels: Sequence[str], index: np.ndarray, faults: Mapping[str, str]) -> "Runs":
        """The runs, given each row's index among their `labels`. One with a fault raises it."""
        order = np.argsort(index, kind="stable")
        groups = np.split(order, np.searchsorted(index[order], range(1, len(labels))))

        def read(label: str, rows: np.ndarray) -> Table:
            require(label not in faults, faults.get(label, ""))
            return self.take(rows, f"{self.source}, run {label}")

        return {name: partial(read, name, rows) for name, rows in zip(labels, groups, strict=True)}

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


def joined(tables: Sequence[Table], source: str) -> Table:
    """The rows of all `tables`, with NaN for a quantity that one of them lacks."""
    sizes = [len(next(iter(table.values.values()))) for table in tables]
    starts = np.cumsum([0, *sizes])
    names = dict.fromkeys(name for table in tables for name in table.values)
    axes = list(tables[0].coordinates)
    require_within_limit(source, starts[-1] * (len(names) + len(axes)), "its rows")
    values = {name: np.full(starts[-1], np.nan) for name in names}
    for table, start in zip(tables, starts, strict=False):
        for name, column in table.values.items():
            values[name][start : start + len(column)] = column
    places = [(table.source, table.locate) for table in tables]

    def locate(row: int) -> str:
        part = np.searchsorted(starts, row, side="right") - 1
        name, within = places[part]
        return f"{name}, " * (name != source) + within(row - starts[part])

    coordinates = {x: np.concatenate([table.coordinates[x] for table in tables]) for x in axes}
    return Table(source, coordinates, values, locate)


def _levels(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted distinct values and each row's index; 0.3 and 0.1 + 0.2 count as one value."""
    levels, index = np.unique(column, return_inverse=True)
    tolerance = max(ROUND_OFF * np.ptp(levels), 4 * np.spacing(np.abs(levels).max()))
    starts = np.concatenate([[True], np.diff(levels) > tolerance])
    # Adding zero turns -0.0 into 0.0, so that the result does not depend on the rows' order.
    return levels[starts] + 0.0, (np.cumsum(starts) - 1)[index]
