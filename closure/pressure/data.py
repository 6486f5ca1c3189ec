"""What is known of a pressure tensor: its divergence in a rectangle, its values on the walls."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from closure.assimilation.recovered import evenly_chosen
from closure.errors import require
from closure.numerics.grid import AXIS_NAMES
from closure.numerics.norms import unmasked
from closure.numerics.points import mesh
from closure.observations.screening import find_fillers, find_wild

MIN_DIVERGENCE_POINTS = 16
MIN_WALL_POINTS = 3
# As a fraction of the side; it allows for coordinates that were rounded when saved.
WALL_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Readings:
    """The `values` (frame, quantity, point) measured at distinct `points` (point, 2)."""

    points: np.ndarray
    values: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", unmasked(self.values))

    @cached_property
    def axes(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The x and y of the tensor grid that the points fill, in any order, if they fill one."""
        x, y = (np.unique(column) for column in self.points.T)
        return (x, y) if x.size * y.size == len(self.points) else None

    def at(self, indices: np.ndarray) -> "Readings":
        """The readings at some of the points."""
        return Readings(self.points[indices], self.values[..., indices])


@dataclass(frozen=True)
class DivergenceData:
    """The input of both pressure models.

    Attributes:
        domain: [[x lower, x upper], [y lower, y upper]].
        divergence: ∂x p11 + ∂y p12 and ∂x p12 + ∂y p22.
        pressure: p11, p12 and p22, on every wall and wherever else they were measured.
        periodic: whether the field repeats along x, and along y.
        source: where the data came from, for messages.
        notes: what `screened` has set aside, as sentences.
    """

    domain: np.ndarray
    divergence: Readings
    pressure: Readings
    periodic: tuple[bool, bool] = (False, False)
    source: str = "the data"
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name, readings, count in (
            ("divergence", self.divergence, 2),
            ("pressure", self.pressure, 3),
        ):
            expected = (len(self.divergence.values), count, len(readings.points))
            require(
                readings.values.shape == expected,
                f"The {name} of {self.source} has the shape {readings.values.shape}; "
                f"give it as (frame, quantity, point) = {expected}.",
            )
            require(
                bool(np.isfinite(readings.values).all() and np.isfinite(readings.points).all()),
                f"The {name} of {self.source} is not finite everywhere; leave those points out.",
            )
        require(
            len(self.divergence.points) >= MIN_DIVERGENCE_POINTS and bool((self.sides > 0).all()),
            f"The divergence is known at {len(self.divergence.points)} points in {self.source}; "
            f"give it at {MIN_DIVERGENCE_POINTS} or more, spread over a rectangle.",
        )
        bare = [name for name, on_wall in self.walls().items() if on_wall.size < MIN_WALL_POINTS]
        require(
            not bare,
            f"The boundary pressure is missing from {self.source} at {', '.join(bare)}. The "
            "divergence alone does not determine the tensor: give p11, p12 and p22 at "
            f"{MIN_WALL_POINTS} or more points on each of the four walls.",
        )

    @classmethod
    def on_grid(
        cls, x: np.ndarray, y: np.ndarray, divergence: np.ndarray, pressure: np.ndarray
    ) -> "DivergenceData":
        """The data of one frame on a grid that reaches the walls, `screened`.

        A point at which any component is NaN or masked counts as not measured.

        Args:
            divergence: (2, x, y).
            pressure: p11, p12 and p22 as (3, x, y), measured on the edges at least.
        """
        points, parts = mesh(np.asarray(x, float), np.asarray(y, float)), []
        for name, field, count in (("divergence", divergence, 2), ("pressure", pressure, 3)):
            shape = (count, len(x), len(y))
            require(np.shape(field) == shape, f"The {name} is {np.shape(field)}; give {shape}.")
            given = Readings(points, np.ma.stack(list(field)).reshape(1, count, -1))
            parts.append(given.at(~np.isnan(given.values).any((0, 1))))
        return cls(bounds(points), parts[0], parts[1]).screened()

    def screened(self) -> "DivergenceData":
        """Without the points at which any frame holds a code for no value, or a wild divergence."""
        kept, notes = {}, [*self.notes]
        for name, finders in (
            ("divergence", (find_fillers, find_wild)),
            ("pressure", (find_fillers,)),
        ):
            readings = getattr(self, name)
            for find in finders:
                bad = np.array([find(readings.points, frame.T) for frame in readings.values])
                if bad.any():
                    frame, first = np.argwhere(bad)[0]
                    (x, y), values = readings.points[first], readings.values[frame, :, first]
                    fault = "is wild" if find is find_wild else "holds a sentinel or a filler"
                    notes.append(
                        f"The {name} {fault} at {bad.any(0).sum()} of {bad.shape[1]} points (it "
                        f"reads {', '.join(f'{value:g}' for value in values)} at x = {x:.6g}, "
                        f"y = {y:.6g}); set aside as invalid."
                    )
                    readings = readings.at(~bad.any(0))
            kept[name] = readings
        return replace(self, notes=tuple(notes), **kept)

    @property
    def sides(self) -> np.ndarray:
        """The rectangle's width and height."""
        return self.domain[:, 1] - self.domain[:, 0]

    def frames(self, indices: np.ndarray) -> "DivergenceData":
        """The data of some of the frames."""
        divergence, pressure = (
            Readings(part.points, part.values[indices]) for part in (self.divergence, self.pressure)
        )
        return replace(self, divergence=divergence, pressure=pressure)

    def walls(self) -> dict[str, np.ndarray]:
        """The indices of the pressure readings on each wall, by a name such as `x = 0`."""
        return {
            f"{name} = {end:.8g}": np.flatnonzero(abs(column - end) <= WALL_TOLERANCE * side)
            for name, column, ends, side in zip(
                AXIS_NAMES, self.pressure.points.T, self.domain, self.sides, strict=True
            )
            for end in ends
        }


def thin(data: DivergenceData, count: int, rng: np.random.Generator) -> DivergenceData:
    """`data` with at most count² points of divergence and `count` points on each wall."""
    points = data.pressure.points
    walls = [wall[np.lexsort(points[wall].T)] for wall in data.walls().values()]
    inside = np.setdiff1d(np.arange(len(points)), np.concatenate(walls))
    if len(points) - len(inside) > 4 * count:
        walls = [wall[evenly_chosen(len(wall), count)] for wall in walls]
    inside = inside[_thin_area(data.pressure.at(inside), count, rng)]
    return replace(
        data,
        divergence=data.divergence.at(_thin_area(data.divergence, count, rng)),
        pressure=data.pressure.at(np.unique(np.concatenate([*walls, inside]))),
    )


def bounds(points: np.ndarray) -> np.ndarray:
    """The smallest domain that holds `points`."""
    return np.stack([points.min(0), points.max(0)], axis=1)


def _thin_area(readings: Readings, count: int, rng: np.random.Generator) -> np.ndarray:
    total = len(readings.points)
    if total <= count**2:
        return np.arange(total)
    if readings.axes is None:
        return rng.choice(total, count**2, replace=False)
    x, y = (axis[evenly_chosen(len(axis), count)] for axis in readings.axes)
    return np.flatnonzero(np.isin(readings.points[:, 0], x) & np.isin(readings.points[:, 1], y))
