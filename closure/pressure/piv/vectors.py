"""Reads a velocity field, sets its bad vectors aside, and finds where there is fluid."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from closure.errors import require
from closure.numerics.points import mesh
from closure.observations.readers.names import MARKS
from closure.observations.readers.shots import Sources
from closure.observations.readers.table import require_within_limit
from closure.observations.screening import find_fillers, find_sentinels, find_wild
from closure.pressure.basis import FILLED
from closure.pressure.case import even_axes
from closure.pressure.data import Readings, bounds
from closure.pressure.from_file import gathered, read_rows

MIN_VECTORS, MIN_LINES = 25, 4
# An isotropic pressure may be given under any of these names.
_PRESSURE = ["p", "p11", "p22"]
# A gap of up to this many grid points is a drop-out, and is filled. A larger one is a mask.
_DROP_OUT = 4
# A scattered vector speaks for the fluid as far as this many of its neighbours lie.
_REACH = 8


@dataclass(frozen=True)
class VectorField:
    """A screened velocity field. Each list has an entry for each frame.

    Attributes:
        times: of the frames, or None if the file has no times.
        axes: the x and y of the output grid, which is the vectors' own if they have one.
        vectors, wild: the u and v that are used, and those that are set aside.
        taps: the readings of the pressure.
        fluid: (frame, x, y), false in masked regions.
    """

    source: str
    times: np.ndarray | None
    axes: tuple[np.ndarray, np.ndarray]
    vectors: list[Readings]
    wild: list[Readings]
    taps: list[Readings]
    fluid: np.ndarray
    notes: tuple[str, ...]

    def nodes(self, frame: int | None = None) -> np.ndarray:
        """The points of the output grid that have fluid in this frame, or in any."""
        return mesh(*self.axes)[(self.fluid.any(0) if frame is None else self.fluid[frame]).ravel()]


def read_vectors(source: Sources, columns: dict[str, str] | None = None) -> VectorField:
    """The velocity field in a file, a folder with a file per time, a Dataset or a DataFrame."""
    name, rows = read_rows(source, ("u", "v", *_PRESSURE, *MARKS), columns)
    require(
        bool(rows.u.count() and rows.v.count()),
        f"{name} must hold both u and v. Map other names with model.columns.",
    )
    listed, valid = rows.loc[rows.u.notna(), ["x", "y"]].to_numpy(), abs(rows.u) + abs(rows.v) > 0
    for mark, good in MARKS.items():
        valid &= rows[mark].isna() | ((rows[mark] != 0) == good)
    rows.loc[~valid, ["u", "v"]] = np.nan
    times, vectors, wild, taps, masked = [], [], [], [], len(listed)
    for time, frame in rows.groupby("t", dropna=False):
        found = gathered(name, frame, ["u", "v"])
        found = found.at(~find_fillers(found.points, found.values[0].T))
        masked -= len(found.points)
        if len(found.points) >= MIN_VECTORS:
            bad, given = find_wild(found.points, found.values[0].T), frame[_PRESSURE]
            p = given.mask(find_sentinels(given.to_numpy())).mean(axis=1)
            times.append(time)
            vectors.append(found.at(~bad))
            wild.append(found.at(bad))
            taps.append(gathered(name, frame.assign(p=p), ["p"]))
    require(
        bool(times),
        f"{name} has no frame with {MIN_VECTORS} valid vectors. A vector is invalid if it is "
        "(0, 0) or a code, if its mask or flags is not 0, or if its isValid is 0.",
    )
    places = [np.vstack([a.points, b.points]) for a, b in zip(vectors, wild, strict=True)]
    axes, fluid = _fluid(name, places, listed)
    count, total = sum(len(each.points) for each in wild), sum(map(len, places))
    notes = [f"{count} of {total} vectors are wild; set aside, and filled from the others."]
    notes += _patch(*max(zip(wild, places, strict=True), key=lambda frame: len(frame[0].points)))
    if masked:
        notes.append(f"{masked} vectors are flagged, (0, 0) or a code for no value; set aside.")
    if not fluid.all():
        notes.append(f"{1 - fluid.mean():.1%} of the field is masked: walked around, and left NaN.")
    if skipped := rows.t.nunique(dropna=False) - len(times):
        notes.append(f"{skipped} frame(s) have fewer than {MIN_VECTORS} vectors; left out.")
    when = None if np.isnan(times[0]) else np.array(times)
    return VectorField(name, when, axes, vectors, wild, taps, fluid, tuple(notes))


def _patch(wild: Readings, places: np.ndarray) -> list[str]:
    """A warning if `wild` vectors, which end the list of a frame's `places`, crowd together."""
    near = KDTree(places).query(wild.points, _REACH + 1)[1]
    crowded = wild.points[(near >= len(places) - len(wild.points)).mean(1) > 0.7]
    if len(crowded) <= _DROP_OUT:
        return []
    x, y = np.median(crowded, axis=0)
    return [
        f"Warning: {len(crowded)} wild vectors crowd together, around x = {x:.4g}, y = {y:.4g}. "
        "The flow there is interpolated, and its error may exceed the estimate."
    ]


def _fluid(
    source: str, frames: list[np.ndarray], listed: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The output grid for the `listed` points, and where on it each of the `frames` has vectors."""
    x, y = (np.unique(at) for at in listed.T)
    require(
        min(len(x), len(y)) >= MIN_LINES, f"The vectors of {source} must be spread over a plane."
    )
    on_lattice = FILLED * len(x) * len(y) <= max(map(len, frames))
    x, y = (_whole(x), _whole(y)) if on_lattice else even_axes(bounds(listed))
    require_within_limit(source, 4 * len(frames) * len(x) * len(y), "the pressure in every frame")
    fluid = np.zeros((len(frames), len(x), len(y)), bool)
    for inside, points in zip(fluid, frames, strict=True):
        if on_lattice:
            inside[x.searchsorted(points[:, 0]), y.searchsorted(points[:, 1])] = True
            gaps = ndimage.label(~inside)[0]
            inside |= np.bincount(gaps.ravel())[gaps] <= _DROP_OUT
        else:
            distances, nearest = (tree := KDTree(points)).query(mesh(x, y))
            inside.flat[:] = distances <= tree.query(points, [_REACH + 1])[0][nearest, 0]
    return (x, y), fluid


def _whole(lines: np.ndarray) -> np.ndarray:
    """The `lines` of an even grid, with those put back that are masked from end to end."""
    steps = np.diff(lines) / np.diff(lines).min()
    if abs(steps - steps.round()).max() > 0.1 or FILLED * steps.sum() > len(lines):
        return lines
    index = np.append(0, steps.round().cumsum())
    return np.interp(np.arange(index[-1] + 1), index, lines)
