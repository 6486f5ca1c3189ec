import numpy as np
import pytest
import xarray as xr

from closure.errors import InputError
from closure.store import open_store, schema
from closure.store.layout import Layout
from closure.store.writer import exclusive_writer, write_runs

LAYOUT = Layout(
    {"time": np.arange(5.0), "component": np.array(["rho", "ρu"]), "x": np.arange(4) / 4},
    {"state": ("time", "component", "x")},
)
STATE = np.arange(40.0).reshape(5, 2, 4)


def write(path, state=STATE):
    with exclusive_writer(path) as writer:
        writer.create(LAYOUT, 2, {"seed": 3})
        write_runs(path, {1: {"state": state}})
        writer.commit({0: "diverged", 1: None})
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
    write(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert open_store(tmp_path / "scratch").sizes["sample"] == 2
