"""Opens a store, after checking that it is one, that it is whole and that it is safe to read."""

import json
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from closure.errors import InputError, require
from closure.outputs.files import PARTIAL, local_path
from closure.outputs.folder import UNFINISHED
from closure.store import shards
from closure.store.schema import (
    CHUNK_BYTES,
    FORMAT,
    FORMAT_VERSION,
    METADATA,
    RUN_TIME,
    STATUS,
    Status,
)

# Codecs that only transform bytes. Others, such as pickle, can run code while decoding.
SAFE_CODECS = {"bytes", "crc32c", "vlen-utf8", "transpose", "zstd", "gzip", "blosc"}
# What zarr, its codecs and xarray raise on files that are not what they should be.
DECODING_ERRORS = (ValueError, TypeError, LookupError, AttributeError, RuntimeError, OSError)
_AGAIN = "Run the command that generated it again"


def open_store(path: str | Path, *, verify: bool = True, partial: bool = False) -> xr.Dataset:
    """The store at `path` as a lazy dataset, failed runs included (see `complete_runs`).

    Args:
        verify: read every chunk of the complete runs once, to find missing and corrupt ones.
        partial: accept a store in which some runs are not yet written.

    Raises:
        InputError: the store is absent, incomplete, damaged or of a newer format.
    """
    path = Path(path)
    version = read_header(path).get("format_version")
    if type(version) is not int or version < 1:
        raise _damaged(path, f"its format_version is {version!r}")
    require(
        version <= FORMAT_VERSION,
        f"The store {path} has format version {version}, newer than the version "
        f"{FORMAT_VERSION} that this release reads. Upgrade {FORMAT}.",
    )
    try:
        store = _open_checked(path)
    except DECODING_ERRORS as error:
        raise _damaged(path, f"its metadata cannot be read ({error})") from error
    status = store[STATUS].values
    pending = np.count_nonzero(status == Status.PENDING)
    require(
        partial or not pending,
        f"The store {path} is incomplete: {pending} of {status.size} runs are not yet written. "
        f"{_AGAIN}, to resume.",
    )
    if verify and (damage := damaged_runs(path, status)[1]):
        raise _damaged(path, damage, f"{_AGAIN}, to recompute what is lost.")
    return store if "sample" in store.coords else store.assign_coords(sample=np.arange(status.size))


def complete_runs(store: xr.Dataset) -> xr.Dataset:
    """The runs of `store` that hold a result, still lazy; `sample` keeps their numbers.

    >>> store = xr.Dataset({"status": ("sample", [1, 2, 1])}, {"sample": [0, 1, 2]})
    >>> complete_runs(store)["sample"].values.tolist()
    [0, 2]
    """
    return store.isel(sample=np.flatnonzero(store[STATUS].values == Status.COMPLETE))


def own_frames(run: xr.Dataset) -> xr.Dataset:
    """One complete run, such as `store.isel(sample=3)`, with its own times as `time`.

    In a store of many shots, a shorter shot repeats its last frame; the repeats are left out.

    >>> run = xr.Dataset({"run_time": ("time", [0.0, 2.0, 2.0])}, {"time": [0.0, 0.5, 1.0]})
    >>> own_frames(run)["time"].values.tolist()
    [0.0, 2.0]
    """
    if RUN_TIME not in run:
        return run
    times = np.unique(run[RUN_TIME].values)
    return run.isel(time=slice(times.size)).assign_coords(time=times)


def to_netcdf(store: xr.Dataset, file: str | Path) -> None:
    """Write a store, or a selection from it, as one netCDF file.

    netCDF has no nested or boolean attributes, so `config` and the like become JSON text.
    """
    copy = store.drop_encoding()
    copy.attrs = {
        name: value if type(value) in (str, int, float) else json.dumps(value)
        for name, value in store.attrs.items()
    }
    for name, values in store.coords.items():
        if values.dtype.kind == "T":
            copy.coords[name] = values.dims, values.values.astype(object)
    file = local_path(file)
    copy.to_netcdf(partial := file.with_name(file.name + PARTIAL), engine="h5netcdf")
    partial.replace(file)


def read_header(path: Path) -> dict[str, Any]:
    """The attributes of the store at `path`, of whatever format version."""
    require(
        path.exists(),
        f"There is no store at {path}. Make it with `python generate.py out={path}` "
        "(`closure-generate` when installed).",
    )
    foreign = f"{path} is not a store written by {FORMAT}. Name another path."
    if not (path / METADATA).is_file():
        replacing = any(path.glob(f"{UNFINISHED}*"))
        require(not replacing, f"The store {path} is incomplete. {_AGAIN}, to resume.")
        require((path / STATUS / METADATA).is_file(), foreign)
    try:
        attributes = dict(json.loads((path / METADATA).read_bytes()).get("attributes", {}))
    except DECODING_ERRORS as error:
        fault = f"its {METADATA} is missing or cannot be read"
        raise _damaged(path, fault, "Delete it and generate it again.") from error
    require(attributes.get("format") == FORMAT, foreign)
    return attributes


def damaged_runs(path: Path, status: np.ndarray) -> tuple[list[int], str]:
    """The complete runs with a missing or corrupt chunk, and the first fault in words, if any."""
    damage: dict[int, str] = {}
    complete = np.flatnonzero(status == Status.COMPLETE).tolist()
    for name, array in _arrays(path).items():
        if array.dtype.kind == "f" and _dimensions(array)[:1] == ("sample",):
            find = shards.faults if shards.is_packed(array) else _faults
            for sample, fault in find(path / name, array, complete):
                damage.setdefault(sample, f"in run {sample}, a chunk of {name} is {fault}")
    others = f", and {len(damage) - 1} more runs are affected" if len(damage) > 1 else ""
    return list(damage), damage[min(damage)] + others if damage else ""


def _open_checked(path: Path) -> xr.Dataset:
    for name, array in _arrays(path).items():
        own_metadata = json.loads((path / name / METADATA).read_bytes())
        codecs = [*own_metadata["codecs"], *array.metadata.to_dict()["codecs"]]  # type: ignore[misc]
        for codec in _codec_names(codecs):
            require(codec in SAFE_CODECS, f"{name} uses the codec {codec}, which is never run")
        if _dimensions(array) == (name,) and name != "sample" and array.size > 1:
            require(array.nchunks_initialized > 0, f"the coordinate {name} is missing")
    store = xr.open_dataset(path, engine="zarr", zarr_format=3, chunks=None, cache=False)
    for values in (store[STATUS], *store.coords.values()):
        values.load()
    require(set(store[STATUS].values) <= set(Status), "its status is not always 0, 1 or 2")
    return store


def _arrays(path: Path) -> dict[str, zarr.Array]:
    return dict(sorted(zarr.open_group(path, mode="r", zarr_format=3).arrays()))


def _dimensions(array: zarr.Array) -> tuple[str, ...]:
    return getattr(array.metadata, "dimension_names", None) or ()


def _codec_names(codecs: Iterable[Any]) -> Iterator[str]:
    for codec in codecs:
        if codec["name"] == "sharding_indexed":
            inner = codec["configuration"]
            yield from _codec_names([*inner["codecs"], *inner["index_codecs"]])
        else:
            yield codec["name"]


def _faults(folder: Path, array: zarr.Array, samples: list[int]) -> Iterator[tuple[int, str]]:
    """As `shards.faults`, for any encoding but much slower. Zarr reads a missing chunk as NaN."""
    # Reading a few runs at once hides most of zarr's cost per call.
    step = max(1, 2 * CHUNK_BYTES // (8 * math.prod(array.shape[1:])))
    for start in range(0, len(samples), step):
        block = samples[start : start + step]
        try:
            values = np.asarray(array.oindex[np.array(block)])
        except DECODING_ERRORS:
            for n in block:
                yield from _faults(folder, array, [n]) if len(block) > 1 else [(n, "corrupt")]
            continue
        for sample, run in zip(block, values, strict=True):
            if any(np.isnan(piece).all() for piece in shards.pieces(array, run)):
                yield sample, "missing"


def _damaged(
    path: Path, fault: str, remedy: str = "Generate it again with overwrite=true."
) -> InputError:
    return InputError(f"The store {path} is damaged: {fault}. {remedy}")
