import json

import numpy as np
import pytest
import xarray as xr
import zarr

from closure.errors import InputError
from closure.store import open_store, schema, to_netcdf
from closure.store.layout import Failure, Layout
from closure.store.writer import StoreWriter
from tests.generation.toy import Toy, contents, quietly

LAYOUT = Layout(
    {"time": np.arange(5.0), "component": np.array(["rho", "ρu"]), "x": np.arange(4) / 4},
    {"state": ("time", "component", "x")},
)
STATE = np.arange(40.0).reshape(5, 2, 4)


def write(path, state=STATE):
    writer = StoreWriter(path)
    writer.reserve(LAYOUT, 2, {"seed": 3})
    writer.add({0: Failure("diverged"), 1: {"state": state}})
    return path


@pytest.mark.filterwarnings("error")
def test_plain_xarray_opens_a_store_without_a_warning(tmp_path):
    store = xr.open_zarr(write(tmp_path / "runs.zarr")).load()
    np.testing.assert_array_equal(store["state"].sel(component="ρu")[1], STATE[:, 1])
    assert store["status"].values.tolist() == [2, 1]
    assert (store.attrs["format_version"], store.attrs["seed"]) == (2, 3)


def test_a_field_of_zeros_is_not_taken_for_a_missing_chunk(tmp_path):
    assert (open_store(write(tmp_path / "runs.zarr", 0 * STATE))["state"][1] == 0).all()


def test_a_large_run_is_split_in_time_and_every_piece_is_checked(tmp_path, monkeypatch):
    monkeypatch.setattr(schema, "CHUNK_BYTES", 128)
    path = write(tmp_path / "runs.zarr")
    state = open_store(path)["state"]
    assert state.encoding["chunks"] == (1, 2, 2, 4)
    np.testing.assert_array_equal(state[1], STATE)
    (path / "state/c.0.2.0.0").unlink()
    with pytest.raises(InputError, match="in run 1, a chunk of state is missing"):
        open_store(path)


def test_an_empty_folder_or_a_link_to_one_can_take_a_store(tmp_path):
    (tmp_path / "scratch").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "scratch")
    quietly(Toy(), tmp_path / "link", samples=2)
    assert (tmp_path / "link").is_symlink()
    assert open_store(tmp_path / "scratch").sizes["sample"] == 2


def test_a_store_takes_less_than_one_file_for_each_run(tmp_path):
    layout = Layout({"x": np.arange(2.0)}, {f"v{n}": ("x",) for n in range(30)})
    counts = []
    for samples in (64, 192):
        writer = StoreWriter(path := tmp_path / f"{samples}.zarr")
        writer.reserve(layout, samples, {})
        writer.add({n: dict.fromkeys(layout.variables, (n, -n)) for n in range(samples)})
        counts.append(len(list(path.rglob("*"))))
    assert counts[1] - counts[0] == 2 * 30
    assert counts[1] < 192
    np.testing.assert_array_equal(open_store(path)["v7"][:, 0], np.arange(192))


def test_the_order_in_which_runs_finish_changes_no_byte(tmp_path):
    runs = [{n: {"state": n + STATE}} for n in range(12)]
    for name, order in (("forward", runs), ("backward", runs[::-1])):
        writer = StoreWriter(tmp_path / name)
        writer.reserve(LAYOUT, 12, {})
        for run in order:
            writer.add(run)
    assert contents(tmp_path / "backward") == contents(tmp_path / "forward")


def test_a_file_that_zarr_has_rearranged_takes_another_run(tmp_path):
    path = write(tmp_path / "runs.zarr")
    zarr.open_array(path / "state", mode="r+")[1] = 2 * STATE
    StoreWriter(path).add({0: {"state": STATE}})
    np.testing.assert_array_equal(open_store(path)["state"], [STATE, 2 * STATE])


@pytest.mark.parametrize("byte", [16, 23, 24, -1, -100])
def test_a_flipped_bit_in_a_shard_is_found(tmp_path, byte):
    file = write(tmp_path / "runs.zarr") / "state/c.0.0.0.0"
    content = bytearray(file.read_bytes())
    content[byte] ^= 128
    file.write_bytes(content)
    with pytest.raises(InputError, match="in run 1, a chunk of state is corrupt"):
        open_store(tmp_path / "runs.zarr")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_copy_saved_by_xarray_is_still_a_store(tmp_path):
    store = open_store(write(tmp_path / "runs.zarr"))
    store.to_zarr(tmp_path / "copy.zarr")
    xr.testing.assert_equal(open_store(tmp_path / "copy.zarr"), store)


@pytest.mark.parametrize("opener", [open_store, xr.open_zarr])
def test_a_store_goes_to_netcdf_with_its_config(tmp_path, opener):
    store = opener(write(tmp_path / "runs.zarr"))
    store.attrs |= {"config": {"problem": {"order": None}}, "periodic": True}
    to_netcdf(store, tmp_path / "runs.nc")
    with xr.open_dataset(tmp_path / "runs.nc") as copy:
        np.testing.assert_array_equal(copy["state"].sel(component="ρu")[1], STATE[:, 1])
        assert copy["failure_reason"].values.tolist() == ["diverged", ""]
        assert json.loads(copy.attrs["config"]) == store.attrs["config"]
