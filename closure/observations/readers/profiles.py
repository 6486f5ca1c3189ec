"""Reads a cross section σ(x) or a source S(x, t) from samples, as a function that may jump."""

from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np
from scipy.interpolate import PchipInterpolator, make_interp_spline

from closure.errors import require
from closure.observations.readers.formats import Source
from closure.observations.readers.shots import read_table
from closure.observations.readers.table import Table

_SPLINE_DEGREE = 7
# Cell centres, and periodic samples, stop one spacing short of the ends, up to this share.
_MAX_OVERHANG = 0.1
# A step spans at most this share of the positions, and is this many times steeper than its sides.
_STEP_WIDTH, _STEP_CONTRAST = 0.05, 20
# Smaller changes, as a share of the range of the values, may be the last digit that was saved.
_LEAST_STEP = 2e-3

Interpolant = Callable[[np.ndarray], np.ndarray]


class Profile:
    """A function f(x, t) through the samples in a file. At a jump it takes the upper side's value.

    Between jumps, smooth samples get a spline of high degree, because the cascade differentiates
    them several times. Others get a monotone cubic, which never overshoots.

    `load_profile` and `load_source` make one from a file's `table`, and explain `name` and
    `sharpen`.

    Attributes:
        breakpoints: the increasing positions at which it jumps.
        steady: whether it is the same at all times.
    """

    def __init__(self, table: Table, name: str, sharpen: bool = True) -> None:
        self._label = f"{table.source} gives {name}"
        self._floor = 0.0 if table.values[name].min() >= 0 else -np.inf
        self._times, frames = _frames(table, name)
        self._frames = [_Curve(*_samples(frame, name), sharpen) for frame in frames]
        self.steady = len(frames) == 1
        self.breakpoints = np.unique(np.concatenate([frame.jumps for frame in self._frames]))
        self._latest: tuple[bytes, _Curve] | None = None

    def __call__(self, x: np.ndarray, t: float | np.ndarray = 0.0) -> np.ndarray:
        """The values at every time and position, with the shape (*t.shape, *x.shape)."""
        x, t = np.asarray(x, dtype=float), np.asarray(t, dtype=float)
        latest = self._latest  # a solver asks for the same points at every step
        if latest is None or latest[0] != x.tobytes():
            for frame in self._frames:
                frame.require_cover(x, f"{self._label} for x", "domain")
            values = np.stack([frame(x.ravel()) for frame in self._frames])
            latest = self._latest = x.tobytes(), _Curve(self._times, values, sharpen=False)
        if not self.steady:
            latest[1].require_cover(t, f"{self._label} for t", "record")
        return np.maximum(latest[1](t.ravel()), self._floor).reshape(t.shape + x.shape)


def load_profile(
    path: Source, name: str, columns: Mapping[str, str] | None = None, sharpen: bool = True
) -> Profile:
    """The non-negative column `name` of the file `path`, as a function of its column `x`.

    Two rows with the same x give the two sides of a jump. With `sharpen`, a sharp step between
    two neighbouring samples is a jump too, halfway between them. `columns` gives the file's names
    for ours, where they differ.

    >>> import xarray as xr
    >>> layers = xr.Dataset({"x": ("row", [0, 0.4, 0.4, 1]), "sigma_s": ("row", [1, 1, 5, 5])})
    >>> sigma = load_profile(layers, "sigma_s")
    >>> sigma.breakpoints, sigma(np.array([0.39, 0.41]))
    (array([0.4]), array([1., 5.]))
    """
    table = read_table(path, ("x",), (name,), columns)
    table.refuse(table.values[name] < 0, name, "is negative. It must be at least 0.")
    return Profile(table, name, sharpen)


def load_source(path: Source, columns: Mapping[str, str] | None = None) -> Profile:
    """The source S(x, t) in the columns t, x and source of the file `path`; without t it is steady.

    It jumps in x as a profile does, and in t where two frames have the same time. `columns`
    gives the file's names for ours, where they differ.
    """
    return Profile(read_table(path, ("t", "x"), ("source",), columns, ("t",)), "source")


def _frames(table: Table, name: str) -> tuple[np.ndarray, list[Table]]:
    """The times, in order, and the rows of each. A time that is listed twice over stays twice."""
    if "t" not in table.coordinates:
        return np.zeros(1), [table]
    x = table.coordinates["x"]
    times, frame = table.distinct(["t"])
    positions, place = table.distinct(["x"])
    restarts = (x[1:] == x[0]) & (x[:-1] == x[-1]) & (x[0] != x[-1])
    group = np.r_[0, np.cumsum((np.diff(frame) != 0) | restarts)]
    if (np.diff(frame) < 0).any():
        # Only the rows' order tells the two sides of a jump apart.
        table.collect(name, frame * len(positions) + place, len(times) * len(positions))
        group = frame
    return times[frame[np.unique(group, return_index=True)[1]], 0], table.groups(group)


def _samples(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Increasing positions and their values. A position stands twice where the value jumps."""
    positions, slots = table.distinct(["x"])
    values = table.values[name]
    if (np.diff(slots) <= 0).all():
        slots, values, table = slots[::-1], values[::-1], table.take(np.arange(len(slots))[::-1])
    if (np.diff(slots) >= 0).all():
        inside = (slots > 0) & (slots < len(positions) - 1)
        jumps = np.r_[False, (np.diff(slots) == 0) & (np.diff(values) != 0)] & inside
        jumps[1:] &= ~jumps[:-1]  # a third value at one position is a conflict
        positions = np.insert(positions, slots[jumps], positions[slots[jumps]], axis=0)
        slots = slots + np.cumsum(jumps)
    return positions[:, 0], table.collect(name, slots, len(positions))


class _Curve:
    """Interpolates `values` (node, ...) between increasing `nodes`, piece by piece."""

    def __init__(self, nodes: np.ndarray, values: np.ndarray, sharpen: bool) -> None:
        self._nodes = nodes
        gaps = np.diff(nodes)
        cuts = gaps == 0
        if sharpen and len(gaps) > 2:
            change = np.abs(np.diff(values))
            slope = change / np.where(cuts, np.inf, gaps)
            beside = np.maximum(np.r_[np.inf, slope[:-1]], np.r_[slope[1:], np.inf])
            narrow = gaps <= _STEP_WIDTH * np.ptp(nodes)
            large = change > _LEAST_STEP * np.ptp(values)
            cuts |= narrow & large & (slope > _STEP_CONTRAST * beside)
        starts = np.flatnonzero(cuts) + 1
        self.jumps = (nodes[starts - 1] + nodes[starts]) / 2
        self._pieces = [
            _interpolant(nodes[a:b], values[a:b]) for a, b in pairwise([0, *starts, len(nodes)])
        ]
        self._shape = values.shape[1:]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        piece = np.searchsorted(self.jumps, points, side="right")
        values = np.empty(points.shape + self._shape)
        for index in np.unique(piece):
            values[piece == index] = self._pieces[index](points[piece == index])
        return values

    def require_cover(self, points: np.ndarray, label: str, whole: str) -> None:
        """Refuse points that lie further beyond the nodes than their spacing."""
        lower, upper = self._nodes[[0, -1]]
        reach = 1.001 * min(np.diff(self._nodes).max(initial=0), _MAX_OVERHANG * (upper - lower))
        require(
            lower < upper and lower - reach <= points.min() and points.max() <= upper + reach,
            f"{label} in [{lower:g}, {upper:g}], but it is needed in [{points.min():g}, "
            f"{points.max():g}]. Add rows that cover the whole {whole}.",
        )


def _interpolant(x: np.ndarray, values: np.ndarray) -> Interpolant:
    if len(x) == 1:
        return lambda points: values
    if _is_smooth(x, values):
        return make_interp_spline(x, values, _SPLINE_DEGREE)
    cubic = PchipInterpolator(x, values)
    return lambda points: cubic(np.clip(points, x[0], x[-1]))


def _is_smooth(x: np.ndarray, values: np.ndarray) -> bool:
    """Whether a spline through every other sample predicts the rest far better than the cubic."""
    if len(x) <= 2 * _SPLINE_DEGREE:
        return False
    known = x[::2], values[::2]
    spline, cubic = (
        np.abs(fit(x[1:-1:2]) - values[1:-1:2]).max()
        for fit in (make_interp_spline(*known, _SPLINE_DEGREE), PchipInterpolator(*known))
    )
    return bool(spline < cubic / 4)
