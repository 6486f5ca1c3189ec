"""Tells a file's format from its content, and opens it without running anything in it."""

import os
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import xarray as xr

from closure.errors import InputError, require
from closure.observations.readers.arrays import read_dataset, read_unlabelled
from closure.observations.readers.names import RUN, Request, listing
from closure.observations.readers.table import Runs, Table, require_within_limit
from closure.observations.readers.text import read_text

Source = str | os.PathLike[str] | xr.Dataset
T = TypeVar("T")

_NETCDF_ENGINES = {(b"CDF\x01", b"CDF\x02", b"CDF\x05"): "scipy", (b"\x89HDF",): "h5netcdf"}
_COMPRESSED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")


def read_table(
    source: Source,
    coordinates: Sequence[str],
    quantities: Sequence[str],
    columns: Mapping[str, str] | None = None,
    optional: Sequence[str] = (),
) -> Table:
    """Read columns of numbers from a file of any format that is known, or from a Dataset.

    Args:
        source: a path or a Dataset. Gridded arrays give one row per grid point.
        coordinates: the columns that every row must have, such as ("x", "y").
        quantities: the columns of readings, of which the source needs at least one.
        columns: the source's name for each of ours, where they differ.
        optional: those of the coordinates that the source may lack, such as ("t",).
    """
    request = Request("", tuple(coordinates), tuple(quantities), dict(columns or {}), (*optional,))
    return only_run(open_runs(source, request), source)()


def only_run(runs: Mapping[str, T], source: object) -> T:
    """The one value of `runs`."""
    require(
        len(runs) == 1,
        f"{describe(source)} holds {len(runs)} runs: {listing(list(runs))}. Select a single run, "
        "or read them all with list_shots.",
    )
    return next(iter(runs.values()))


def describe(source: object) -> str:
    """What messages call `source`."""
    is_path = isinstance(source, str | os.PathLike)
    return os.path.expanduser(str(source)) if is_path else f"the {type(source).__name__}"


def open_runs(source: Source, request: Request) -> Runs:
    """The runs of one file or Dataset. Each is checked when it is read."""
    require(
        isinstance(source, str | os.PathLike | xr.Dataset),
        f"Cannot read a {type(source).__name__}. Give a file's path or an xarray Dataset.",
    )
    request = replace(request, source=describe(source))

    def checked(read: Callable[[], Table]) -> Table:
        with _decoding(request.source, "a table"):
            return read().checked()

    with _decoding(request.source, "a table"):
        if isinstance(source, xr.Dataset):
            runs = read_dataset(source, request)
        else:
            runs = _read_file(Path(request.source), request)
    return {label: partial(checked, read) for label, read in runs.items()}


def is_zarr(path: Path) -> bool:
    """Whether `path` is the folder of a zarr store."""
    return (path / "zarr.json").exists() or (path / ".zgroup").exists()


def _read_file(path: Path, request: Request) -> Runs:
    if path.is_dir():
        with _decoding(path, "a zarr store"):
            return _read_zarr(path, request)
    require(path.is_file() or not path.exists(), f"{path} is not a regular file. Save it to one.")
    with path.open("rb") as file:
        magic = file.read(8)
    for start, engine in _NETCDF_ENGINES.items():
        if magic.startswith(start):
            with _decoding(path, "NetCDF 3 or 4"):
                return _read_with_xarray(path, request, engine=engine)
    if magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with _decoding(path, "an .npz archive"):
            return _read_npz(path, request)
    require(not magic.startswith(_COMPRESSED), f"{path} is compressed. Unpack it first.")
    require(
        not magic.startswith(b"\x93NUMPY"),
        f"{path} is one array without names. Save it with numpy.savez(path, x=…, …).",
    )
    return read_text(path, request)


@contextmanager
def _decoding(path: str | Path, form: str) -> Iterator[None]:
    """Report a damaged file, for which each library raises errors of its own kinds."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except PermissionError:
        raise InputError(f"{path} may not be read. Check its permissions.") from None
    except Exception as error:
        reason = " ".join(str(error).split())[:120]
        raise InputError(
            f"{path} cannot be read as {form} ({reason}). Copy or save it again."
        ) from error


def _read_with_xarray(path: Path, request: Request, engine: str, **options: bool) -> Runs:
    # Without indexes nothing is loaded until the sizes have been checked.
    with xr.open_dataset(
        path,
        engine=engine,
        decode_times=False,
        decode_timedelta=False,
        create_default_indexes=False,
        cache=False,
        backend_kwargs=options,
    ) as dataset:
        return read_dataset(dataset, request)


def _read_zarr(path: Path, request: Request) -> Runs:
    import zarr

    require(
        is_zarr(path),
        f"{path} is a folder, but not a zarr store. Give the path of the file itself.",
    )
    # zarr itself refuses an array with a pickle codec here, before any chunk is decoded.
    arrays = dict(zarr.open_group(path, mode="r", use_consolidated=False).arrays())
    if all(
        getattr(array.metadata, "dimension_names", None)
        or "_ARRAY_DIMENSIONS" in array.attrs
        or not array.shape
        for array in arrays.values()
    ):
        return _read_with_xarray(path, request, engine="zarr", consolidated=False)
    chosen = _choose(list(arrays), request)
    return read_unlabelled({ours: arrays[theirs] for ours, theirs in chosen.items()}, request)


def _read_npz(path: Path, request: Request) -> Runs:
    with zipfile.ZipFile(path) as archive:
        members = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        require(
            bool(members),
            f"{path} is a workbook or an archive without arrays. Save it as CSV, or unpack it.",
        )
        chosen = _choose(members, request)
        count = 0
        for name in chosen.values():
            with archive.open(f"{name}.npy") as member:
                old = np.lib.format.read_magic(member) == (1, 0)
                read = np.lib.format.read_array_header_1_0
                shape, _, dtype = (read if old else np.lib.format.read_array_header_2_0)(member)
            require(
                dtype.kind in "fiu" or (name == chosen.get(RUN) and dtype.kind in "SU"),
                f"{path}: {name} holds {dtype}, not real numbers (pickled objects are never "
                "loaded). Save it as floating point, with NaN for what was not measured.",
            )
            count += int(np.prod(shape, dtype=float))
    require_within_limit(request.source, count, "its arrays")
    with np.load(path, allow_pickle=False) as arrays:
        return read_unlabelled({ours: arrays[theirs] for ours, theirs in chosen.items()}, request)


def _choose(names: list[str], request: Request) -> dict[str, str]:
    places = request.match(names)
    request.report_unused(names, places)
    return {ours: names[place] for ours, place in places.items()}
