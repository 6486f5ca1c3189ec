"""Finds the shots of an experiment in files, folders and arrays, and reads them one by one."""

import glob
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations, takewhile
from pathlib import Path

import numpy as np

from closure.errors import InputError, require
from closure.observations.readers.formats import Source, describe, is_zarr, only_run, open_runs
from closure.observations.readers.names import Request, in_order_of_name, is_of_medium, listing
from closure.observations.readers.readings import Domain, arrange
from closure.observations.readers.table import Runs, Table, joined
from closure.observations.records import Observations

Sources = Source | Sequence[Source]

# What lies beside measurements: hidden files, editors' copies, notes, scripts and pictures.
_NOT_DATA = re.compile(
    r"[.~].*|.*~|(readme|licen[cs]e|notes)\b.*|thumbs\.db|__pycache__|__macosx"
    r"|.*\.(md|rst|pdf|docx?|html|png|jpe?g|svg|json|ya?ml|toml|ini|py|ipynb|m|sh|bak|lock)",
    re.IGNORECASE,
)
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
    time or one quantity make one shot together. The other arguments are `read_observations`'s.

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
    return only_run({shot.name: shot for shot in shots}, source).read()


def _find_runs(source: Sources, request: Request) -> Runs:
    members = _members(source)
    if isinstance(members, dict):
        return _gather(members, source, request)
    return open_runs(members, request)


def _members(source: Sources) -> dict[str, Source] | Source:
    """The entries of a list, folder or glob by name; any other source as it is."""
    if isinstance(source, Sequence) and not isinstance(source, str):
        return _named(source)
    if not isinstance(source, str | os.PathLike):
        return source
    path = Path(source).expanduser()
    if os.path.isdir(path) and not is_zarr(path):
        root, pattern = path, "*"
        absent = f"{path} is not a zarr store, and holds no sensor files. Check the path."
    elif not os.path.exists(path) and _WILDCARD.search(str(path)):
        root = Path(*takewhile(lambda part: not _WILDCARD.search(part), path.parts))
        pattern, absent = str(path.relative_to(root)), f"No file matches {path}. Check the pattern."
    else:
        return source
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


def _gather(members: Mapping[str, Source], source: Sources, request: Request) -> Runs:
    """The runs of several sources. One that cannot be opened is a run that fails when read."""

    def reopen(member: Source) -> Table:
        return only_run(_find_runs(member, request), member)()

    runs: Runs = {}
    for name in in_order_of_name(members):
        try:
            found = _find_runs(members[name], request)
        except InputError:
            found = {}
        if found and "" not in found:
            runs |= {f"{name}/{label}": read for label, read in found.items()}
        else:
            runs[name] = partial(reopen, members[name])
    if runs.keys() == members.keys() and len(runs) > 1 and _is_one_shot(runs, source):
        return {"": lambda: joined([read() for read in runs.values()], describe(source))}
    return runs


def _is_one_shot(runs: Runs, source: Sources) -> bool:
    """Whether the files are parts of one record. Of a set of shots, only two are read."""
    wholes: dict[str, set[str]] = {}  # the quantities of files with several times and positions
    parts: dict[str, set[str]] = {}
    for name, read in runs.items():
        try:
            table = read()
        except InputError:
            continue
        held = {quantity for quantity in table.values if not is_of_medium(quantity)}
        times, *axes = (np.ptp(column) > 0 for column in table.coordinates.values())
        (wholes if times and any(axes) else parts)[name] = held
        if any(held & other for key, other in wholes.items() if key != name and name in wholes):
            rivals = [(a, b) for a, b in combinations(wholes, 2) if not wholes[a] & wholes[b]]
            break
    else:
        rivals = [(a, b) for a in wholes for b in parts if wholes[a] & parts[b]]
        if not rivals:
            return len(wholes) + len(parts) > 1
    is_folder = isinstance(source, str | os.PathLike) and os.path.isdir(describe(source))
    if rivals and is_folder:
        raise InputError(
            f"{source} may hold one shot or several: {listing(rivals[0])} differ in kind. If each "
            f"file is a shot, give the pattern '{Path(describe(source)) / '*'}'. Otherwise give "
            "each shot a folder, with one file per probe or one per quantity."
        )
    return False
