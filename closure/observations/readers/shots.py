"""Finds the shots of an experiment in files, folders and arrays, and reads them one by one."""

import glob
import logging
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations, permutations, takewhile
from pathlib import Path
from typing import TypeAlias

import numpy as np

from closure.errors import InputError, require
from closure.observations.readers.formats import Source, describe, is_zarr, open_runs
from closure.observations.readers.headers import OtherField
from closure.observations.readers.names import Request, in_order_of_name, is_of_medium, listing
from closure.observations.readers.numbers import is_number
from closure.observations.readers.readings import Domain, arrange
from closure.observations.readers.table import Runs, Table, joined, only_run
from closure.observations.records import Observations

logger = logging.getLogger(__name__)

Sources: TypeAlias = Source | Sequence[Source]

# What lies beside measurements: hidden files, editors' copies, notes, scripts and pictures.
_NOT_DATA = re.compile(
    r"[.~].*|.*~|(readme|licen[cs]e|notes)\b.*|thumbs\.db|__pycache__|__macosx"
    r"|.*\.(md|rst|pdf|docx?|html|png|jpe?g|svg|json|ya?ml|toml|ini|py|ipynb|m|sh|bak|lock)",
    re.IGNORECASE,
)
_RESTART = "restart"
_WILDCARD = re.compile(r"[*?[]")


@dataclass(frozen=True)
class Shot:
    """One run of an experiment, not yet read.

    Attributes:
        name: its file's name, its label in a file of runs, or both as "day1.csv/7".
        read: gives its `Observations`, or raises an `InputError` that concerns this shot alone.
    """

    name: str
    read: Callable[[], Observations] = field(repr=False)


def list_shots(
    source: Sources,
    quantities: Sequence[str],
    dimensions: int = 1,
    columns: Mapping[str, str] | None = None,
    domain: Domain | None = None,
) -> list[Shot]:
    """The shots in `source`, in order of name, with shot_9 before shot_10.

    `source` is a file, a Dataset, a folder, a glob or a list of these. A `run` column, a leading
    axis of runs or HDF5 groups divide a file into shots. Files that each hold one probe, one
    time or one quantity make one shot together. `quantities`, `dimensions`, `columns` and `domain`
    are as in `read_observations`.

    >>> import xarray as xr
    >>> m0 = (("run", "t", "x"), np.ones((2, 3, 4)))
    >>> data = xr.Dataset({"m0": m0}, {"run": ["b", "a"], "t": [0, 1, 2], "x": [0, 1, 2, 3]})
    >>> [(shot.name, shot.read().values.shape) for shot in list_shots(data, ["m0"])]
    [('a', (3, 1, 4)), ('b', (3, 1, 4))]
    """
    require(dimensions in (1, 2), f"dimensions is {dimensions}; it must be 1 or 2.")
    coordinates = ("t", "x", "y")[: dimensions + 1]
    request = Request(
        describe(source), coordinates, tuple(quantities), dict(columns or {}), by_run=True
    )
    runs = _find_runs(source, request)

    def read(label: str) -> Observations:
        return arrange(runs[label](), request, domain)

    whole = Path(request.source).name
    return [Shot(label or whole, partial(read, label)) for label in in_order_of_name(runs)]


def read_observations(
    source: Sources,
    quantities: Sequence[str],
    dimensions: int = 1,
    columns: Mapping[str, str] | None = None,
    domain: Domain | None = None,
) -> Observations:
    """Read one run's sensor readings from a file, a folder of probes or an xarray Dataset.

    The result does not depend on the format or on the rows' order. Times, sensors and quantities
    without a single reading are left out. For several runs, see `list_shots`.

    Args:
        source: a path or a Dataset, with `t` (or `time`), `x`, and `y` in two dimensions.
        quantities: the names that the source may hold, such as ("m0", "m1", "m2").
        dimensions: the number of space dimensions.
        columns: the source's name for each of ours, where they differ: {"m0": "density"}.
        domain: (lower, upper) of each axis. If given, a sensor outside it is refused.

    >>> import xarray as xr
    >>> data = xr.Dataset({"n": (("t", "x"), np.ones((3, 2)))}, {"t": [0, 1, 2], "x": [0, 0.5]})
    >>> read_observations(data, ["m0", "m1"], columns={"m0": "n"}).values.shape
    (3, 1, 2)
    """
    shots = list_shots(source, quantities, dimensions, columns, domain)
    return only_run({shot.name: shot for shot in shots}, describe(source)).read()


def read_table(
    source: Sources,
    coordinates: Sequence[str],
    quantities: Sequence[str],
    columns: Mapping[str, str] | None = None,
    optional: Sequence[str] = (),
) -> Table:
    """Read columns of numbers from a file of any format that is known, or from a Dataset.

    Args:
        source: a path, Dataset or DataFrame. Gridded arrays give one row per grid point.
        coordinates: the columns that every row must have, such as ("x", "y").
        quantities: the columns of readings, of which the source needs at least one.
        columns: the source's name for each of ours, where they differ.
        optional: those of the coordinates that the source may lack, such as ("t",).
    """
    request = Request(
        describe(source), (*coordinates,), (*quantities,), dict(columns or {}), (*optional,)
    )
    return only_run(_find_runs(source, request), request.source)().in_seconds()


def _find_runs(source: Sources, request: Request) -> Runs:
    name, members = describe(source), _members(source)
    runs = _gather(members, request) if members else open_runs(source, request)
    if len(runs) > 1 and _is_one_shot(runs, name if members and os.path.isdir(name) else None):
        return {"": partial(_whole, runs, name)}
    return runs


def _whole(runs: Runs, source: str) -> Table:
    """The parts of one shot, joined. A restart replaces whatever the solver wrote from then on."""
    parts = [(table := read(), _restart(table, name)) for name, read in runs.items()]
    tables = []
    for table, start in parts:
        later = [other for _, other in parts if other > start]
        if later and not (kept := table.coordinates["t"] < min(later)).all():
            logger.warning("%s: the restart at t = %g replaces its end.", table.source, min(later))
            table = table.take(np.flatnonzero(kept))
        tables.append(table)
    return joined(tables, source)


def _members(source: Sources) -> dict[str, Source]:
    """The entries of a list, folder or glob by name; none for any other source."""
    if isinstance(source, Sequence) and not isinstance(source, str):
        return _named(source)
    if not isinstance(source, str | os.PathLike):
        return {}
    path = Path(source).expanduser()
    if os.path.isdir(path) and not is_zarr(path):
        root, pattern = path, "*"
        absent = f"{path} is not a zarr store, and holds no sensor files. Check the path."
    elif not os.path.exists(path) and _WILDCARD.search(str(path)):
        root = Path(*takewhile(lambda part: not _WILDCARD.search(part), path.parts))
        pattern, absent = str(path.relative_to(root)), f"No file matches {path}. Check the pattern."
    else:
        return {}
    found = glob.glob(pattern, root_dir=root, recursive=True)
    names = [name for name in found if not _NOT_DATA.fullmatch(Path(name).name)]
    require(bool(names), absent)
    return {Path(name).as_posix(): root / name for name in names}


def _named(sources: Sequence[Source]) -> dict[str, Source]:
    """Files by their names, or by their paths if two share a name; Datasets by their places."""
    require(len(sources) > 0, "The list of observations is empty. Name at least one file.")
    for spell in (os.path.basename, str):
        named = {
            spell(os.path.normpath(item)) if isinstance(item, str | os.PathLike) else str(i): item
            for i, item in enumerate(sources)
        }
        if len(named) == len(sources):
            return named
    raise InputError("The list of observations names a file twice. Name each once.")


def _gather(members: Mapping[str, Source], request: Request) -> Runs:
    """The runs of several sources. One that cannot be opened is a run that fails when read."""
    request = replace(request, partial=len(members) > 1)

    def reopen(member: Source) -> Table:
        return only_run(_find_runs(member, request), describe(member))()

    runs: Runs = {}
    others: dict[str, OtherField] = {}
    for name in in_order_of_name(members):
        try:
            found = _find_runs(members[name], request)
        except OtherField as error:
            others[name] = error
            continue
        except InputError:
            found = {}
        if found and "" not in found:
            runs |= {f"{name}/{label}": read for label, read in found.items()}
        else:
            runs[name] = partial(reopen, members[name])
    if not runs:
        raise next(iter(others.values()))
    if others:
        logger.warning("Ignoring the probes of %s.", listing(list(others)))
    return runs


def _is_one_shot(runs: Runs, folder: str | None) -> bool:
    """Whether `runs` are the parts of one record. Of a set of shots, only two are read.

    Parts complement each other: no two give one quantity for the same probe, the same instant,
    the same restart of a solver, or the whole record. A `folder` that mixes parts and shots is
    refused, since nothing else says which it is.
    """
    seen: dict[str, tuple[tuple | None, set[str]]] = {}
    for name, read in runs.items():
        try:
            table = read()
        except InputError:
            continue
        extent, held = _extent(table, name), {q for q in table.values if not is_of_medium(q)}
        if any(extent == other and held & theirs for other, theirs in seen.values()):
            # Shots, unless those before were parts: m0 and m1 of one shot, then m0 of the next.
            rivals = [(a, b) for a, b in combinations(seen, 2) if seen[a][0] is seen[b][0] is None]
            break
        seen[name] = extent, held
    else:
        rivals = [
            (a, b)
            for a, b in permutations(seen, 2)
            if seen[a][0] is None and seen[a][1] & seen[b][1]
        ]
        if not rivals:
            return len(seen) > 1
        # A shot's number may happen to be its first time.
        rivals = [(a, b) for a, b in rivals if _RESTART not in (seen[b][0] or ())]
    if rivals and folder:
        raise InputError(
            f"{folder} may hold one shot or several: {listing(rivals[0])} differ in kind. If each "
            f"file is a shot, give the pattern '{Path(folder) / '*'}'. Otherwise give each shot a "
            "folder, with one file per probe or one per quantity."
        )
    return False


def _extent(table: Table, name: str) -> tuple | None:
    """The one restart, position or instant that `table` covers, or None for a whole record."""
    if (t := table.coordinates.get("t")) is None:
        return None
    axes = [x for axis, x in table.coordinates.items() if axis != "t"]
    restart = () if np.isnan(start := _restart(table, name)) else (_RESTART, start)
    if all(x.min() == x.max() for x in axes):
        return "position", *(x[0] for x in axes), *restart
    return ("instant", t[0]) if t.min() == t.max() else restart or None


def _restart(table: Table, name: str) -> float:
    """The first time of `table` if it names its folder, as OpenFOAM's restarts do; else NaN."""
    name, t = name.partition("/")[0], table.coordinates.get("t")
    if (
        t is None
        or t.dtype.kind != "f"
        or not is_number(name)
        or name not in Path(table.source).parts
    ):
        return np.nan
    first, second = np.resize(np.unique(t), 2)
    # The name may be rounded, and the first row may come a step after the restart.
    step = second - first
    return first if -0.01 * step <= first - float(name) <= 1.5 * step else np.nan
