"""NetCDF, zarr, .npz and Datasets, gridded and long, in one and two dimensions."""

import json

import h5netcdf
import h5py
import numpy as np
import pytest
import scipy.io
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


def save_hdf5(data, path, group="/"):
    with h5py.File(path, "w") as file:
        for name, array in arrays(data).items():
            file[f"{group if name in NAMES else 'grid'}/{name}"] = array


def save_matlab_73(data, path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays(data).items():
            file[name] = np.atleast_2d(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_parquet(data, path):
    pytest.importorskip("pyarrow")
    data.to_dataframe().convert_dtypes().to_parquet(path)


WRITERS = {
    "hdf5": save_hdf5,
    "hdf5 groups": lambda data, path: save_hdf5(data, path, "fields/0000"),
    "netcdf4 group": lambda data, path: data.to_netcdf(path, engine="h5netcdf", group="a/b"),
    "matlab": lambda data, path: scipy.io.savemat(str(path), arrays(data), appendmat=False),
    "matlab struct": lambda data, path: scipy.io.savemat(str(path), {"s": arrays(data)}, False),
    "matlab 7.3": save_matlab_73,
    "parquet": save_parquet,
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
        (lambda d: d.fillna(np.inf), "index 2 of time, 1 of x: rho_u = inf"),
        (lambda d: d.assign_coords(x=[0, 1, 1]), "conflicting duplicates"),
        (lambda d: d.isel(time=slice(0)), "no readings"),
        (lambda d: d.rho.values, "Cannot read a ndarray"),
    ],
)
def test_a_wrong_dataset_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        read_observations(change(gridded(1)), NAMES, 1)


@pytest.mark.parametrize("writer", ["netcdf3", "netcdf4", "npz", "matlab", "parquet"])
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


def test_dates_and_durations_are_seconds_and_a_dataframe_is_a_table():
    data = gridded(1)
    durations = np.array([0, 100, 300, 350], "timedelta64[ms]")
    dates = np.datetime64("2024-12-31T23:59:59.9") + durations
    for time in (durations, dates, dates.astype(str)):
        assert_holds(read_observations(data.assign_coords(time=time), NAMES), data)
        assert_holds(read_observations(data.assign_coords(time=time).to_dataframe(), NAMES), data)


@pytest.mark.parametrize(
    ("bad", "attributes"),
    [
        (-32767, {}),
        (-999, {"valid_range": np.array([0, 9000], "i2")}),
        (-999, {"valid_min": np.int16(0)}),
        (9001, {"valid_max": 10.0}),
        (7, {"missing_value": np.int16(7)}),
    ],
)
def test_what_cf_calls_missing_is_missing(tmp_path, bad, attributes):
    packed = np.array([[0, 9000], [bad, 2500]], "i2")
    rho = (("t", "x"), packed, {"scale_factor": 0.001, "add_offset": 1.0, **attributes})
    raw = xr.Dataset({"rho": rho}, {"t": [0, 1], "x": [0, 1]})
    raw.to_netcdf(tmp_path / "a.nc", engine="scipy")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(arrays(raw))
        file["rho"].attrs.update(raw.rho.attrs)
    for source in (*tmp_path.iterdir(), raw, xr.load_dataset(tmp_path / "a.nc")):
        read = read_observations(source, NAMES).values[:, 0]
        np.testing.assert_allclose(read, [[1, 10], [np.nan, 3.5]], rtol=1e-15)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize(("fill", "expected"), [(0, 0), (-999, np.nan)])
def test_zarrs_fill_is_missing_unless_it_is_zero(tmp_path, version, labelled, fill, expected):
    group = zarr.open_group(tmp_path, mode="w", zarr_format=version)
    for name, dims, data in [
        ("t", "t", [0, 1]),
        ("x", "x", [0, 2]),
        ("rho", "tx", [[0, 1], [2, fill]]),
    ]:
        names = (
            {"dimension_names": [*dims]}
            if version == 3
            else {"attributes": {"_ARRAY_DIMENSIONS": [*dims]}}
        )
        group.create_array(
            name, data=np.array(data, float), fill_value=fill, **(names if labelled else {})
        )
    read = read_observations(tmp_path, NAMES)
    assert read.times.tolist() == [0, 1]
    np.testing.assert_array_equal(read.values[:, 0], [[0, 1], [2, expected]])
