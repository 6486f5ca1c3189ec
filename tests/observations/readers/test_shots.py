"""Many shots in folders, lists and single files, and one shot in many files."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from closure.errors import InputError
from closure.observations.readers import list_shots, read_observations

NAMES = ("m0", "m1", "sigma_s")
VALUES = np.random.default_rng(0).normal(size=(3, 4, 2, 5)).round(9)
SIGMA = np.array([0.5, 1.0, 2.0])
RUNS = xr.Dataset(
    {
        "m0": (("run", "t", "x"), VALUES[:, :, 0]),
        "m1": (("run", "t", "x"), VALUES[:, :, 1]),
        "sigma_s": ("run", SIGMA),
    },
    {"run": [2, 9, 10], "t": np.arange(4) / 4, "x": np.arange(5) / 8},
)
ROWS = RUNS.to_dataframe().reset_index()
FIRST = ROWS[ROWS.run == 2].drop(columns=["run", "sigma_s"])


def assert_shots(shots, names):
    assert [shot.name for shot in shots] == names
    for shot, values, sigma in zip(shots, VALUES, SIGMA, strict=True):
        read = shot.read()
        np.testing.assert_array_equal(read.values[:, :2], values)
        assert (read.values[:, 2] == sigma).all()


@pytest.fixture
def folder(tmp_path):
    one = RUNS.drop_vars("run")
    one.isel(run=0).to_dataframe().to_csv(tmp_path / "shot2.csv")
    one.isel(run=1).to_zarr(tmp_path / "shot9.zarr", consolidated=False)
    one.isel(run=2).to_netcdf(tmp_path / "shot10.nc")
    (tmp_path / "README.txt").write_text("Three shots.")
    (tmp_path / ".DS_Store").write_bytes(b"\0")
    return tmp_path


def test_a_folder_a_glob_and_a_list_give_shots_in_order_of_name(folder):
    for source in (folder, f"{folder}/shot*", sorted(folder.glob("shot*"))):
        assert_shots(list_shots(source, NAMES), ["shot2.csv", "shot9.zarr", "shot10.nc"])
    assert [shot.name for shot in list_shots(folder / "shot9.zarr", NAMES)] == ["shot9.zarr"]


def test_a_bad_file_fails_alone(folder):
    (folder / "shot1.csv").write_bytes(b"\0\1")
    bad, *good = list_shots(folder, NAMES)
    with pytest.raises(InputError, match=r"shot1\.csv"):
        bad.read()
    assert_shots(good, ["shot2.csv", "shot9.zarr", "shot10.nc"])


def test_runs_of_one_file_or_dataset(tmp_path):
    ROWS.sample(frac=1, random_state=0).to_csv(tmp_path / "a.csv")
    np.savetxt(tmp_path / "a.txt", ROWS, header=" ".join(ROWS))
    np.savez(tmp_path / "long.npz", **ROWS)
    np.savez(tmp_path / "grid.npz", **{name: v.values for name, v in RUNS.variables.items()})
    RUNS.to_netcdf(tmp_path / "a.nc")
    for source in (*tmp_path.iterdir(), RUNS, RUNS.rename(run="sample"), ROWS.to_xarray()):
        assert_shots(list_shots(source, NAMES), ["2", "9", "10"])
        with pytest.raises(InputError, match="holds 3 runs"):
            read_observations(source, NAMES)
    assert_shots(list_shots(f"{tmp_path}/*.csv", NAMES), ["a.csv/2", "a.csv/9", "a.csv/10"])


def test_a_leading_axis_of_runs_may_give_each_its_own_sensors(tmp_path):
    x = np.arange(5) + np.arange(3)[:, None] / 4
    np.savez(tmp_path / "a.npz", t=np.arange(4), x=x, m0=VALUES[:, :, 0])
    last = list_shots(tmp_path / "a.npz", NAMES)[2].read()
    np.testing.assert_array_equal(last.positions[:, 0], x[2])
    np.testing.assert_array_equal(last.values[:, 0], VALUES[2, :, 0])


@pytest.mark.parametrize("row", ["1,0,0,oops,1,1", "1,0,0,inf,1,1", "1,0,0,1", "1,0,7,1,1,1"])
def test_a_bad_row_fails_its_run_alone(tmp_path, row):
    (tmp_path / "a.csv").write_text(ROWS.to_csv(index=False) + row)
    bad, *good = list_shots(tmp_path / "a.csv", NAMES, domain=[(0, 1)])
    with pytest.raises(InputError, match="line 62"):
        bad.read()
    assert_shots(good, ["2", "9", "10"])


@pytest.mark.parametrize("parts", ["x", "t", "quantity"])
def test_a_file_per_probe_time_or_quantity_is_one_shot(tmp_path, parts):
    if parts == "quantity":
        tables = [FIRST.drop(columns="m0"), FIRST.drop(columns="m1")]
    else:
        tables = [rows for _, rows in FIRST.groupby(parts)]
    for shot in ("a", "b"):
        (tmp_path / shot).mkdir()
        for i, table in enumerate(tables):
            table.to_csv(tmp_path / shot / f"{i}.csv", index=False)
    np.testing.assert_array_equal(read_observations(tmp_path / "a", NAMES).values, VALUES[0])
    assert [shot.name for shot in list_shots(tmp_path, NAMES)] == ["a", "b"]


def test_an_ambiguous_folder_is_refused_with_a_remedy_that_works(tmp_path):
    FIRST.to_csv(tmp_path / "a.csv")
    FIRST[FIRST.x == 0].to_csv(tmp_path / "b.csv")
    with pytest.raises(InputError, match=r"one shot or several.*/\*'"):
        list_shots(tmp_path, NAMES)
    assert len(list_shots(tmp_path / "*", NAMES)) == 2


def test_nothing_to_read_is_refused(tmp_path):
    for source, message in [([], "empty"), (tmp_path / "*.csv", "No file"), (["a", "a"], "twice")]:
        with pytest.raises(InputError, match=message):
            list_shots(source, NAMES)


def test_rows_without_a_run_are_not_a_shot():
    unlabelled = list_shots(ROWS.assign(run=ROWS.run.where(ROWS.run > 2)), NAMES)[-1]
    with pytest.raises(InputError, match="no entry under `run`"):
        unlabelled.read()


def test_groups_and_sheets_are_shots(tmp_path):
    pytest.importorskip("python_calamine")
    with h5py.File(tmp_path / "a.h5", "w") as file, pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        file.update(t=RUNS.t.values, x=RUNS.x.values)
        pd.DataFrame({"notes": ["three shots"]}).to_excel(book, sheet_name="about")
        for run, rows in ROWS.groupby("run"):
            file.update({f"s{run}/{name}": RUNS[name].sel(run=run).values for name in NAMES})
            rows.drop(columns="run").to_excel(book, sheet_name=f"s{run}", startrow=2, startcol=1)
    for path in tmp_path.iterdir():
        assert_shots(list_shots(path, NAMES), ["s2", "s9", "s10"])


def test_numbered_folders_are_not_taken_for_restarts(tmp_path):
    for name in "01":
        (tmp_path / name).mkdir()
        FIRST.to_csv(tmp_path / name / "sensors.csv")
    assert len(list_shots(tmp_path, NAMES)) == 2
