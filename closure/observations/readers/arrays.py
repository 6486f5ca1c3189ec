"""Flattens named arrays, gridded or one entry per reading, into a table."""

import logging
import math
from collections.abc import Callable, Mapping
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from closure.errors import InputError, require
from closure.observations.readers.names import MARKS, RUN, Request, is_of_medium
from closure.observations.readers.numbers import run_label
from closure.observations.readers.stamps import STAMP, parse_stamps
from closure.observations.readers.table import Runs, Table, by_run, require_within_limit, tabulate

logger = logging.getLogger(__name__)

# What the NetCDF library leaves in entries that were never written; bytes have no such value.
_NETCDF_FILL = 9.969209968386869e36
_INTEGER_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -(2**63) + 2,
}
# Variables that hold several quantities, as in our stores: their dimension and the names' prefix.
STACKS = {"moments": ("moment", "m"), "state": ("component", "")}
_MOST_STACKED = 10_000
_RUN_DIMENSIONS = ("sample", "shot", RUN)


class Stored(NamedTuple):
    """An array in a file; it is `labelled` if the file names its dimensions."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    attributes: Mapping[str, Any]
    labelled: bool = False


def read_dataset(dataset: xr.Dataset, request: Request) -> Runs:
    """The requested variables of a Dataset, which may be lazy."""
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    for name, (dimension, prefix) in STACKS.items():
        if name in variables and dimension in variables[name].dims:
            stack = variables.pop(name)
            require(
                stack.sizes[dimension] <= _MOST_STACKED,
                f"{request.source}: {name} has too many entries along {dimension}. "
                f"Keep at most {_MOST_STACKED:,}.",
            )
            for index, label in enumerate(dataset[dimension].values):
                variables.setdefault(f"{prefix}{label}", stack.isel({dimension: index}))
    header = list(variables)
    places = request.match(header)
    request.report_unused([name * (name not in dataset.dims) for name in header], places)
    chosen = {name: variables[header[i]] for name, i in places.items()}
    for dimension in _RUN_DIMENSIONS if request.by_run and RUN not in chosen else ():
        # A logger's "sample" counts the times, which a dimension of runs never does alone.
        spanned = [set(chosen[name].dims) for name in request.coordinates if name in chosen]
        if any(dimension in v.dims for v in chosen.values()) and {dimension} not in spanned:
            chosen[RUN] = dataset[dimension].variable
    return _runs(chosen, request)


def read_unlabelled(stored: Mapping[str, Stored], request: Request) -> Runs:
    """The requested arrays, with dimensions told from their shapes."""
    header = list(stored)
    places = request.match(header)
    request.report_unused(header, places)
    arrays = {name: stored[header[place]] for name, place in places.items()}
    shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    coordinates = [name for name in request.coordinates if name in arrays]
    shape = max(
        (arrays[name].shape for name in arrays.keys() - request.layout(arrays)),
        key=lambda s: (math.prod(s), s),
    )
    require_within_limit(
        request.source,
        sum(math.prod(array.shape) for array in arrays.values()),
        f"the arrays {shapes}",
    )
    values = {name: np.asarray(array.load()) for name, array in arrays.items()}
    for leading in range(min(len(shape), 1) + 1):
        sizes = {f"axis {axis}": size for axis, size in enumerate(shape)}
        if variables := _label_axes(values, coordinates, sizes, leading):
            for name, array in arrays.items():
                variables[name].attrs.update(array.attributes)
            vectors = {
                v.dims: v.size for n, v in variables.items() if n in coordinates and v.ndim == 1
            }
            if len(set(vectors.values())) < len(vectors):
                logger.warning(
                    "%s: the axes have equal lengths, and are taken in the order (%s).",
                    request.source,
                    ", ".join(coordinates),
                )
            if leading and request.by_run:
                variables.setdefault(RUN, xr.Variable("axis 0", np.arange(shape[0])))
            return _runs(variables, request)
    raise InputError(
        f"{request.source}: the shapes do not fit together: {shapes}. Give every array one entry "
        f"per reading, or give each quantity the axes ({', '.join(request.coordinates)}), "
        "after one for the runs if there are several."
    )


def _label_axes(
    arrays: Mapping[str, np.ndarray], coordinates: list[str], sizes: dict[str, int], leading: int
) -> dict[str, xr.Variable] | None:
    """The arrays on the axes `sizes`, of which `leading` count runs; None if they do not fit."""
    axes = list(sizes)
    runs, inner = axes[:leading], axes[leading:]

    def fit(name: str, *choices: list[str]) -> list[str] | None:
        # MATLAB gives every scalar and vector two axes.
        shape = [n for n in arrays[name].shape if n != 1]
        return next((c for c in choices if shape == [sizes[a] for a in c if sizes[a] != 1]), None)

    dims = {
        name: fit(name, axes, inner) if name in coordinates else fit(name, axes, runs, [])
        for name in arrays
    }
    vectors = [
        name for name in coordinates if dims[name] is None or np.squeeze(arrays[name]).ndim < 2
    ]
    lengths = [
        arrays[n].size if np.squeeze(arrays[n]).ndim < 2 else arrays[n].shape[-1] for n in vectors
    ]
    along = _assign_axes(lengths, tuple(sizes[axis] for axis in inner))
    for name, axis in zip(vectors, along, strict=False):
        dims[name] = fit(name, [inner[axis]], [*runs, inner[axis]])
    fitted = {name: own for name, own in dims.items() if own is not None}
    if len(fitted) < len(dims) or set(inner) - {a for name in coordinates for a in fitted[name]}:
        return None
    return {
        n: xr.Variable(own, arrays[n].reshape([sizes[a] for a in own])) for n, own in fitted.items()
    }


def _assign_axes(lengths: list[int], shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axis along which each coordinate runs: in order if that fits, else the only fit."""
    orders = list(permutations(range(len(shape))))
    if len(lengths) == len(shape) + 1 == 3:
        orders = [(0, 1, 1), (1, 0, 0)]  # x and y both run along a list of sensors
    fits = [order for order in orders if [shape[axis] for axis in order] == lengths]
    return fits[0] if len(fits) == 1 or orders[0] in fits else ()


def _runs(variables: dict[str, xr.Variable], request: Request) -> Runs:
    """Divide the variables by `run`, which labels either an axis of runs or every row."""
    run = variables.pop(RUN, xr.Variable("no runs", []))
    require(run.ndim <= 1, f"{request.source}: run has the dimensions {run.dims}. Give it one.")

    def read(rows: Any, request: Request) -> Table:
        own = dict.fromkeys(run.dims, rows)
        return _flatten(
            {n: v.isel(own, missing_dims="ignore") for n, v in variables.items()}, request
        )

    return by_run(
        np.array([run_label(cell) for cell in np.ravel(run.values)], object), read, request
    )


def _flatten(variables: Mapping[str, xr.Variable], request: Request) -> Table:
    source = request.source
    coordinates = [name for name in request.coordinates if name in variables]
    sizes = {d: n for name in coordinates for d, n in variables[name].sizes.items()}
    require_within_limit(source, math.prod(sizes.values()) * len(variables), f"the sizes {sizes}")
    columns = {}
    for name, variable in variables.items():
        variable = variable.squeeze([d for d, n in variable.sizes.items() if n == 1])
        require(
            name in coordinates
            or (is_of_medium(name) and set(variable.dims) <= set(sizes))
            or set(variable.dims) == {d for d, n in sizes.items() if n != 1},
            f"{source}: {name} has the dimensions {variable.dims}, but "
            f"{', '.join(request.coordinates)} span {tuple(sizes)}. Select a single run, and give "
            f"{name} at every position, with NaN where it was not measured.",
        )
        numbers = xr.Variable(variable.dims, _numbers(variable, name, request))
        columns[name] = numbers.set_dims(sizes).values.ravel()

    def locate(row: int) -> str:
        index = np.unravel_index(row, tuple(sizes.values()))
        return "index " + ", ".join(f"{i} of {d}" for d, i in zip(sizes, index, strict=True))

    return tabulate(columns, request, locate)


def _numbers(variable: xr.Variable, name: str, request: Request) -> np.ndarray:
    label, kind = f"{request.source}: {name}", variable.dtype.kind
    if name == "t" and kind == "M":
        return variable.values.astype("datetime64[ns]")
    if name == "t" and kind in "OSUT" and variable.size:
        cells = variable.values.astype(object).astype(str).ravel()
        if STAMP.match(min(cells)):
            return parse_stamps(cells, label).reshape(variable.shape)
    require(
        kind in "fiu" or (name, kind) == ("t", "m") or (name in MARKS and kind == "b"),
        f"{label} holds {variable.dtype}, not real numbers. Save it as floating point.",
    )
    if " since " in (units := str(variable.attrs.get("units", ""))):
        logger.warning("%s is taken as stored, in %r.", label, units)
    # xarray marks the durations that it saves with their type; its older versions saved int64.
    duration = "timedelta" in str(variable.attrs.get("dtype")) or variable.dtype == np.int64
    coder = xr.coders.CFTimedeltaCoder(decode_via_units=True) if name == "t" and duration else False
    variable = xr.conventions.decode_cf_variable(
        name, variable.to_base_variable(), decode_times=False, decode_timedelta=coder
    )
    if variable.dtype.kind == "m":
        return variable.values / np.timedelta64(1, "s")
    numbers = variable.values.astype(np.float64)
    if name not in request.coordinates:
        numbers[_is_invalid(numbers, variable)] = np.nan
    return np.where(numbers == _NETCDF_FILL, np.nan, numbers)


def _is_invalid(numbers: np.ndarray, variable: xr.Variable) -> np.ndarray:
    """The readings that CF calls missing and xarray does not: out of range, or never written."""
    packing, limits = variable.encoding, variable.attrs
    dtype = np.dtype(packing.get("dtype", variable.dtype))
    packed = (numbers - packing.get("add_offset", 0)) / packing.get("scale_factor", 1)
    packed = packed.round() if dtype.kind in "iu" else packed
    lower, upper = limits.get("valid_range", (limits.get("valid_min"), limits.get("valid_max")))
    unwritten = _INTEGER_FILLS.get(dtype.str[1:], _NETCDF_FILL)
    invalid = (packed == float(unwritten)) & (packing.get("_FillValue") is None)
    for limit, is_beyond in ((lower, np.less), (upper, np.greater)):
        if limit is not None:
            # Limits are in the packed units, unless their type shows otherwise.
            unpacked = dtype.kind in "iu" and np.asarray(limit).dtype.kind == "f"
            invalid |= is_beyond(numbers if unpacked else packed, limit)
    return invalid
