"""Flattens named arrays, gridded or one entry per reading, into a table."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np
import xarray as xr

from closure.errors import InputError, require
from closure.observations.readers.names import RUN, Request, is_of_medium
from closure.observations.readers.numbers import run_label
from closure.observations.readers.table import Runs, Table, require_within_limit

logger = logging.getLogger(__name__)

# What the NetCDF library leaves in entries that were never written.
_NETCDF_FILL = 9.969209968386869e36
# Variables that hold several quantities, as in our stores: their dimension and the names' prefix.
_STACKS = {"moments": ("moment", "m"), "state": ("component", "")}
_RUN_DIMENSIONS = ("sample", "shot", RUN)


def read_dataset(dataset: xr.Dataset, request: Request) -> Runs:
    """The requested variables of a Dataset, which may be lazy."""
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    for name, (dimension, prefix) in _STACKS.items():
        if name in variables and dimension in variables[name].dims:
            stack = variables.pop(name)
            require_within_limit(request.source, stack.sizes[dimension] ** 2, name)
            for index, label in enumerate(dataset[dimension].values):
                variables.setdefault(f"{prefix}{label}", stack.isel({dimension: index}))
    header = list(variables)
    places = request.match(header)
    request.report_unused([n if n in dataset.data_vars else "" for n in header], places)
    chosen = {name: variables[header[i]] for name, i in places.items()}
    for dimension in _RUN_DIMENSIONS if request.by_run and RUN not in chosen else ():
        # A logger's "sample" counts the times, which a dimension of runs never does alone.
        spanned = [set(chosen[name].dims) for name in request.coordinates if name in chosen]
        if any(dimension in v.dims for v in chosen.values()) and {dimension} not in spanned:
            chosen[RUN] = dataset[dimension].variable
    return _runs(chosen, request)


def read_unlabelled(arrays: Mapping[str, Any], request: Request) -> Runs:
    """The requested arrays, given under our names, with dimensions told from their shapes."""
    shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    coordinates = [name for name in request.coordinates if name in arrays]
    shape = max(
        (arrays[name].shape for name in request.quantities if name in arrays), key=math.prod
    )
    require_within_limit(request.source, math.prod(shape) * len(arrays), f"the arrays {shapes}")
    values = {name: np.asarray(array[...]) for name, array in arrays.items()}
    for leading in range(min(len(shape), 1) + 1):
        sizes = {f"axis {axis}": size for axis, size in enumerate(shape)}
        if variables := _label_axes(values, coordinates, sizes, leading):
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
    if (run := variables.pop(RUN, None)) is None:
        return {"": partial(_flatten, variables, request)}
    require(run.ndim <= 1, f"{request.source}: run has the dimensions {run.dims}. Give it one.")
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(np.ravel(run.values)):
        rows.setdefault(run_label(label), []).append(row)

    def read(label: str) -> Table:
        selection = dict.fromkeys(run.dims, rows[label])
        return _flatten(
            {name: v.isel(selection, missing_dims="ignore") for name, v in variables.items()},
            replace(request, source=f"{request.source}, run {label}"),
        )

    return {label: partial(read, label) for label in rows} or _runs(variables, request)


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
        numbers = xr.Variable(variable.dims, _numbers(variable, f"{source}: {name}"))
        columns[name] = numbers.set_dims(sizes).values.ravel()

    def locate(row: int) -> str:
        index = np.unravel_index(row, tuple(sizes.values()))
        return "index " + ", ".join(f"{i} of {d}" for d, i in zip(sizes, index, strict=True))

    return Table(
        source,
        {name: columns[name] for name in coordinates},
        {name: columns[name] for name in request.quantities if name in columns},
        locate,
    )


def _numbers(variable: xr.Variable, label: str) -> np.ndarray:
    if variable.dtype.kind in "mM":
        raise InputError(f"{label} holds dates or durations. Give numbers in the equation's units.")
    require(
        variable.dtype.kind in "fiu",
        f"{label} holds {variable.dtype}, not real numbers. Save it as floating point.",
    )
    if " since " in (units := str(variable.attrs.get("units", ""))):
        logger.warning("%s is taken as stored, in %r.", label, units)
    numbers = variable.values.astype(np.float64)
    numbers[numbers == _NETCDF_FILL] = np.nan
    return numbers
