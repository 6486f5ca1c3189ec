"""Tells a file's format from its content, and opens it without running anything in it."""

import bz2
import gzip
import lzma
import os
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from closure.errors import InputError, require
from closure.observations.readers import containers, spreadsheets
from closure.observations.readers.arrays import read_dataset
from closure.observations.readers.names import Request
from closure.observations.readers.table import Runs, T
from closure.observations.readers.text import read_text

Source: TypeAlias = str | os.PathLike[str] | xr.Dataset | pd.DataFrame
Reader = Callable[[Any, Request], Runs]


def _text_from(open_file: Callable[[Path, str], Any]) -> Reader:
    return lambda path, request: read_text(partial(open_file, path, "rb"), request)


def _read_zip(path: Path, request: Request) -> Runs:
    with zipfile.ZipFile(path) as archive:
        members = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
    if any(name.endswith(".npy") for name in members):
        return containers.read_npz(path, request)
    if "[Content_Types].xml" in members or "mimetype" in members:
        return spreadsheets.read_workbook(path, request)
    require(len(members) == 1, f"{path} is an archive of {len(members)} files. Unpack it first.")
    return read_text(lambda: zipfile.ZipFile(path).open(members[0]), request)


# How a file starts, what that makes it, and what reads it.
_FORMATS: dict[tuple[bytes, ...], tuple[str, Reader]] = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): ("NetCDF 3", containers.read_netcdf3),
    (b"MATLAB 5.0 MAT",): ("a MATLAB file", containers.read_matlab),
    (b"PK\x03\x04", b"PK\x05\x06"): ("an .npz, a workbook or a zip archive", _read_zip),
    (b"\xd0\xcf\x11\xe0",): ("a workbook", spreadsheets.read_workbook),
    (b"PAR1\x15",): ("Parquet", spreadsheets.read_parquet),
    (b"\x1f\x8b",): ("compressed text", _text_from(gzip.open)),
    (b"BZh",): ("compressed text", _text_from(bz2.open)),
    (b"\xfd7zXZ",): ("compressed text", _text_from(lzma.open)),
}
_REFUSED = {
    b"\x28\xb5\x2f\xfd": "is compressed with Zstandard. Unpack it first.",
    b"\x93NUMPY": "is one array without names. Save it with numpy.savez(path, x=…, …).",
    b"#!TDV": "is a binary Tecplot file. Save it as text, with DATAPACKING=POINT.",
}


def describe(source: object) -> str:
    """What messages call `source`."""
    is_path = isinstance(source, str | os.PathLike)
    return os.path.expanduser(str(source)) if is_path else f"the {type(source).__name__}"


def is_zarr(path: Path) -> bool:
    """Whether `path` is the folder of a zarr store."""
    return (path / "zarr.json").exists() or (path / ".zgroup").exists()


def open_runs(source: object, request: Request) -> Runs:
    """The runs of one file or Dataset. Each is checked when it is read."""
    name = describe(source)
    source = Path(name) if isinstance(source, str | os.PathLike) else source
    form, reader = _decoded(name, "a table", _identify, source)
    runs = _decoded(name, form, reader, source, replace(request, source=name))
    return {label: partial(_decoded, name, form, read) for label, read in runs.items()}


def _identify(path: object) -> tuple[str, Reader]:
    if isinstance(path, xr.Dataset | pd.DataFrame):
        return "a table", read_dataset if isinstance(path, xr.Dataset) else spreadsheets.read_frame
    if not isinstance(path, Path):
        raise InputError(
            f"Cannot read a {type(path).__name__}. Give a path, a Dataset or a DataFrame."
        )
    if path.is_dir():
        return "a zarr store", containers.read_zarr
    require(path.is_file() or not path.exists(), f"{path} is not a regular file. Save it to one.")
    with path.open("rb") as file:
        start = file.read(16)
        # HDF5 starts after a user's block, if any, of 512 bytes times a power of two.
        for offset in (0, *(512 << n for n in range(path.stat().st_size.bit_length() - 9))):
            file.seek(offset)
            if file.read(4) == b"\x89HDF":
                return "HDF5 or NetCDF 4", containers.read_hdf5
    for magic, problem in _REFUSED.items():
        require(not start.startswith(magic), f"{path} {problem}")
    known = (form for magic, form in _FORMATS.items() if start.startswith(magic))
    return next(known, ("text", _text_from(open)))


def _decoded(path: str, form: str, read: Callable[..., T], *arguments: object) -> T:
    """Call `read`, and report a damaged file, for which each library has errors of its own."""
    try:
        return read(*arguments)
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
