"""NetCDF, zarr, .npz and Datasets, gridded and long, in one and two dimensions."""

import json

import h5netcdf
import numpy as np
import pytest
import xarray as xr
import zarr

from closure.errors import InputError
from closure.observations.readers import read_observations

NAMES = ("rho", "rho_u")


def gridded(dimensions):
    coords = {"time": [0.0, 0.1, 0.3, 0.35], "x": [0.0, 0.4, 0.5], "y": [-1.0, 2.0]}
    coords = dict(list(coords.items())[: dimensions + 1])
    values = np.random.default_rng(1).normal(size=(2, *map(len, coords.values())))
    values[1, 2, 1] = np.nan
    return xr.Dataset({n: (list(coords), v) for n, v in zip(NAMES, values, strict=True)}, coords)


def stacked(data, **dimensions):
    return data.stack(**dimensions).reset_index(list(dimensions))


FORMS = {
    "gridded": lambda data: data,
    "transposed": lambda data: data.transpose(*reversed(list(data.dims))),
    "descending": lambda data: data.isel(x=slice(None, None, -1)),
    "long": lambda data: stacked(data, row=list(data.dims)),
    "stations": lambda data: stacked(data, station=list(data.dims)[1:]),
}


def arrays(data):
    return {name: variable.values for name, variable in data.variables.items()}


def save_npz(data, path):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays(data))


def save_plain_zarr(data, path):
    group = zarr.open_group(path, mode="w")
    for name, array in arrays(data).items():
        group.create_array(name, data=array)


WRITERS = {
    "netcdf3": lambda data, path: data.to_netcdf(path, engine="scipy"),
    "netcdf4": lambda data, path: data.to_netcdf(path, engine="h5netcdf"),
    "zarr2": lambda data, path: data.to_zarr(path, zarr_format=2),
    "zarr3": lambda data, path: data.to_zarr(path, consolidated=False),
    "plain zarr": save_plain_zarr,
    "npz": save_npz,
    "csv": lambda data, path: data.to_dataframe().to_csv(path),
}


def assert_holds(read, data):
    mesh = np.meshgrid(*(data[axis] for axis in list(data.dims)[1:]), indexing="ij")
    np.testing.assert_array_equal(read.times, data.time)
    np.testing.assert_array_equal(read.positions, np.stack([m.ravel() for m in mesh], axis=1))
    expected = np.stack([data[name].values.reshape(4, -1) for name in NAMES], axis=1)
    np.testing.assert_array_equal(read.values, expected)


@pytest.mark.parametrize("dimensions", [1, 2])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("writer", [None, *WRITERS])
def test_every_format_and_form_gives_the_same_bits(tmp_path, writer, form, dimensions):
    data = gridded(dimensions)
    source = FORMS[form](data)
    if writer:
        WRITERS[writer](source, tmp_path / "sensors")
        source = tmp_path / "sensors"
    assert_holds(read_observations(source, NAMES, dimensions), data)


def test_one_run_of_a_store_is_read():
    data = gridded(1)
    state = data.to_dataarray("component").expand_dims("sample")
    assert_holds(read_observations(xr.Dataset({"state": state}), NAMES, 1), data)
    moments = state.rename(component="moment").assign_coords(moment=[0, 1])
    assert_holds(read_observations(xr.Dataset({"moments": moments}), ("m0", "m1"), 1), data)


def test_fill_values_are_missing_readings(tmp_path):
    data = gridded(1)
    data.to_netcdf(tmp_path / "a.nc", encoding={"rho_u": {"_FillValue": -999.0}})
    assert_holds(read_observations(tmp_path / "a.nc", NAMES, 1), data)
    assert_holds(read_observations(data.fillna(9.969209968386869e36), NAMES, 1), data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop_vars("x"), "no column is named x"),
        (lambda d: d.expand_dims(sample=2), "holds 2 runs"),
        (lambda d: d.assign(rho=d.rho.isel(x=0, drop=True)), "at every position"),
        (lambda d: d.assign(rho=d.rho * 1j), "not real numbers"),
        (lambda d: d.assign_coords(time=np.arange(4).astype("datetime64[s]")), "dates"),
        (lambda d: d.fillna(np.inf), "index 2 of time, 1 of x: rho_u = inf"),
        (lambda d: d.assign_coords(x=[0, 1, 1]), "conflicting duplicates"),
        (lambda d: d.isel(time=slice(0)), "no readings"),
        (lambda d: d.to_dataframe(), "Cannot read a DataFrame"),
    ],
)
def test_a_wrong_dataset_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        read_observations(change(gridded(1)), NAMES, 1)


@pytest.mark.parametrize("writer", ["netcdf3", "netcdf4", "npz"])
def test_a_truncated_file_is_refused(tmp_path, writer):
    path = tmp_path / "sensors"
    WRITERS[writer](gridded(2), path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="sensors cannot be read as"):
        read_observations(path, NAMES, 2)


def test_wrong_paths_are_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_observations(tmp_path / "absent.csv", NAMES, 1)
    with pytest.raises(InputError, match="not a zarr store"):
        read_observations(tmp_path, NAMES, 1)


def test_shapes_that_do_not_fit_are_listed(tmp_path):
    np.savez(tmp_path / "a.npz", t=np.arange(4), x=np.arange(3), rho=np.ones((4, 5)))
    with pytest.raises(InputError, match=r"x \(3,\), rho \(4, 5\)"):
        read_observations(tmp_path / "a.npz", NAMES, 1)


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", t=[0], x=[0], rho=np.array([None]))
    WRITERS["zarr2"](gridded(1), tmp_path / "a.zarr")
    metadata = tmp_path / "a.zarr/x/.zarray"
    pickled = json.loads(metadata.read_text()) | {"filters": [{"id": "pickle"}]}
    metadata.write_text(json.dumps(pickled))
    for name in ("a.npz", "a.zarr"):
        with pytest.raises(InputError, match="pickle"):
            read_observations(tmp_path / name, NAMES, 1)


def test_huge_arrays_are_refused_without_loading_them(tmp_path):
    sizes = {"time": 10**11, "x": 100}
    group = zarr.open_group(tmp_path / "a.zarr", mode="w")
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = sizes
        for name, dims in {"time": ["time"], "x": ["x"], "rho": ["time", "x"]}.items():
            shape, chunks = [sizes[d] for d in dims], (10,) * len(dims)
            group.create_array(name, shape=shape, chunks=chunks, dtype="f8", dimension_names=dims)
            file.create_variable(name, dims, "f8", chunks=chunks)
    for name in ("a.nc", "a.zarr"):
        with pytest.raises(InputError, match="above the limit"):
            read_observations(tmp_path / name, NAMES, 1)
