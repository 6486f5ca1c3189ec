"""Opens files of named arrays: NetCDF, HDF5, zarr, .npz and MATLAB's."""

import math
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib import format as npy

from closure.observations.readers.arrays import STACKS, Stored, read_dataset, read_unlabelled
from closure.observations.readers.names import Request
from closure.observations.readers.table import Runs, fail, only_run, require_within_limit


def read_netcdf3(path: Path, request: Request) -> Runs:
    """The runs of a classic NetCDF file."""
    return read_dataset(_open(path, "scipy"), request)


def read_hdf5(path: Path, request: Request) -> Runs:
    """The runs of an HDF5 file, which may be NetCDF 4 or MATLAB 7.3."""
    import h5py

    def load(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = np.asarray(file[name][()])
            return values.T if "MATLAB_class" in file[name].attrs else values

    entries, names = {}, list[str]()
    with h5py.File(path, "r") as file:
        file.visit_links(names.append)
        for name in names:
            outside = isinstance(file.get(name, getlink=True), h5py.ExternalLink)
            if outside or (item := file.get(name)) is None:
                problem = f"{path}: the link {name} leads out of the file. Copy its array in."
                entries[name] = Stored((), partial(fail, problem), {})
            elif isinstance(item, h5py.Dataset) and item.shape is not None and name[0] != "#":
                shape = item.shape[:: -1 if "MATLAB_class" in item.attrs else 1]
                labelled = not shape or item.is_scale or "DIMENSION_LIST" in item.attrs
                own = {key: item.attrs[key] for key in item.attrs if "_LIST" not in key}
                if "not a netCDF variable" not in str(own.get("NAME")):
                    attributes = _fill(item, "fillvalue") | own
                    entries[name] = Stored(shape, partial(load, name), attributes, labelled)
    return _read_groups(entries, request, partial(_open, path, "h5netcdf", phony_dims="sort"))


def read_zarr(path: Path, request: Request) -> Runs:
    """The runs of a zarr store, of format 2 or 3."""
    import zarr

    entries = {}
    # zarr itself refuses an array with a pickle codec here, before any chunk is decoded.
    for name, array in zarr.open_group(path, mode="r", use_consolidated=False).members(None):
        if isinstance(array, zarr.Array):
            names = getattr(array.metadata, "dimension_names", None)
            attributes = _fill(array, "fill_value") | {**array.attrs}
            labelled = bool(names or "_ARRAY_DIMENSIONS" in array.attrs or not array.shape)
            entries[name] = Stored(array.shape, array.get_basic_selection, attributes, labelled)

    def open_group(group: str) -> xr.Dataset:
        dataset = _open(path, "zarr", group, consolidated=False)
        for variable in dataset.variables.values():
            # zarr's default fill is 0, which xarray would take for "missing" in format 2.
            if not variable.encoding.get("fill_value") and variable.attrs.get("_FillValue") == 0:
                del variable.attrs["_FillValue"]
        return dataset

    return _read_groups(entries, request, open_group)


def read_npz(path: Path, request: Request) -> Runs:
    """The runs of an archive from `numpy.savez`."""

    def load(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    entries = {}
    with zipfile.ZipFile(path) as archive:
        for name in (member[:-4] for member in archive.namelist() if member.endswith(".npy")):
            with archive.open(f"{name}.npy") as member:
                old = npy.read_magic(member) == (1, 0)
                read = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                shape, _, dtype = read(member)
            problem = (
                f"{path}: {name} holds pickled objects, which are never loaded. Save it as "
                "floating point, with NaN for what was not measured."
            )
            entries[name] = Stored(
                shape, partial(fail, problem) if dtype.hasobject else partial(load, name), {}
            )
    return _read_groups(entries, request)


def read_matlab(path: Path, request: Request) -> Runs:
    """The runs of a MATLAB file of version 5 to 7. A struct is a group."""
    from scipy.io import loadmat, whosmat

    def walk(prefix: str, item: Any) -> Iterator[tuple[str, np.ndarray]]:
        if isinstance(item, dict | list):
            for key, inner in item.items() if isinstance(item, dict) else enumerate(item, start=1):
                yield from walk(f"{prefix}/{key}", inner)
        elif not prefix.startswith("/__"):
            yield prefix[1:], np.asarray(item)

    count = sum(math.prod(shape) for _, shape, _ in whosmat(path, appendmat=False))
    require_within_limit(request.source, count, "its arrays")
    arrays = walk("", loadmat(path, appendmat=False, simplify_cells=True))
    return _read_groups({name: Stored(a.shape, a.view, {}) for name, a in arrays}, request)


def _fill(array: Any, attribute: str) -> dict[str, Any]:
    """What unwritten entries hold means "missing", unless it is 0, the libraries' default."""
    fill = getattr(array, attribute) if array.dtype.kind in "fiu" else None
    return {"_FillValue": fill} if fill else {}


def _open(path: Path, engine: str, group: str = ".", **options: Any) -> xr.Dataset:
    # Without indexes nothing is loaded until the sizes have been checked.
    with xr.open_dataset(
        path,
        engine=engine,
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
        create_default_indexes=False,
        cache=False,
        backend_kwargs=options | ({} if group == "." else {"group": group}),
    ) as dataset:
        return dataset


def _read_groups(
    entries: Mapping[str, Stored],
    request: Request,
    open_group: Callable[[str], xr.Dataset] | None = None,
) -> Runs:
    """A run for each group that holds readings, or those of the root alone if it does."""
    groups: dict[str, dict[str, str]] = {".": {}}
    for path in map(PurePosixPath, entries):
        groups.setdefault(str(path.parent), {})[path.name] = str(path)
    holders = [
        group
        for group, members in groups.items()
        if STACKS.keys() & members.keys() or request.has_readings(list(members))
    ]
    # Other groups lend their arrays, such as a grid, by name if that is clear and else by path.
    lent = [path for group in groups.keys() - holders for path in groups[group].values()]
    counts = Counter(PurePosixPath(path).name for path in lent)
    common = {name if counts[name := PurePosixPath(p).name] == 1 else p: p for p in sorted(lent)}

    def read(group: str) -> Runs:
        paths = common | groups["."] | groups[group]
        where = request if group == "." else request.within(f"group {group}")
        wanted = where.candidates(list(paths)).values()
        if open_group and all(entries[[*paths.values()][i[0]]].labelled for i in wanted):
            places = {
                name: PurePosixPath(path) for name, path in paths.items() if entries[path].labelled
            }
            opened = {g: open_group(g) for g in {str(p.parent) for p in places.values()}}
            variables = {n: opened[str(p.parent)].variables[p.name] for n, p in places.items()}
            for name, variable in variables.items():
                if (fill := entries[paths[name]].attributes.get("_FillValue")) is not None:
                    variable.attrs.setdefault("_FillValue", fill)
            return read_dataset(xr.Dataset(coords=xr.Coordinates(variables, indexes={})), where)
        return read_unlabelled({name: entries[path] for name, path in paths.items()}, where)

    if "." in holders or len(holders) < 2:
        return read(holders[0] if holders else ".")
    return {
        group: partial(lambda g: only_run(read(g), request.source)(), group) for group in holders
    }
