import io
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr
from rich.console import Console

from closure.errors import InputError, require
from closure.generation.batches import Batch
from closure.generation.driver import generate
from closure.observations.readers import list_shots
from closure.store import open_store, own_frames
from closure.store.layout import Layout
from tests.generation.toy import Toy, contents, quietly


@dataclass(frozen=True)
class Mean(Toy):
    """The mean reading in each frame, and the number of shots that `prepare` saw."""

    seen: int = 0

    def prepare(self, shots, settings):
        return replace(self, seen=sum(1 for _ in shots))

    def layout(self, settings):
        require(len(settings.observations.positions) > 1, "too few sensors")
        variables = {"mean": ("time",), "seen": ()}
        return Layout({"time": settings.observations.times}, variables, texts=("note",))

    def run(self, samples, settings):
        require(settings.observations.values.min() >= 0, "a negative reading")
        mean = settings.observations.values.mean(axis=(1, 2))
        return [{"mean": mean, "seen": self.seen, "note": f"<{settings.shot}>"}]

    def report(self, store, folder, console):
        return {}


def rows(times, level, sensors=2):
    return [f"{t},{x / sensors},{level + t}" for t in times for x in range(sensors)]


def write(file, *shot, **options):
    file.write_text("\n".join(["t,x,u", *rows(*shot, **options)]))


@pytest.fixture
def shots(tmp_path):
    (folder := tmp_path / "shots").mkdir()
    write(folder / "s10.csv", [0, 1, 2, 3], 10)
    write(folder / "s9.csv", [5, 7], 90, sensors=3)
    return folder


@pytest.fixture
def out(tmp_path):
    return tmp_path / "runs.zarr"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["folder", "glob", "list", "column"])
def test_each_shot_is_a_run_with_its_own_times(shots, out, form):
    lines = [f"s10.csv,{row}" for row in rows([0, 1, 2, 3], 10)]
    lines += [f"s9.csv,{row}" for row in rows([5, 7], 90, 3)]
    (table := out.parent / "all.csv").write_text("\n".join(["run,t,x,u", *lines]))
    sources = {
        "folder": shots,
        "glob": f"{shots}/*.csv",
        "list": [*shots.iterdir()],
        "column": table,
    }
    quietly(Mean(), out, observations=sources[form])
    store = xr.open_zarr(out).load()
    assert store["shot"].values.tolist() == ["s9.csv", "s10.csv"]
    assert store["note"].values.tolist() == ["<s9.csv>", "<s10.csv>"]
    assert store["seen"].values.tolist() == [2, 2]
    assert store["mean"].values.tolist() == [[95, 97, 97, 97], [10, 11, 12, 13]]
    assert own_frames(store.isel(sample=0))["mean"].to_series().to_dict() == {5: 95, 7: 97}


def test_a_new_shot_extends_the_store_whatever_its_name_or_length(shots, out):
    quietly(Mean(), out, observations=shots)
    write(shots / "a.csv", range(7), 0)
    generate(Mean(), out, observations=shots, console=Console(file=(log := io.StringIO())))
    store = open_store(out)
    assert "1 of 3 runs are left" in log.getvalue()
    assert "stored thinned" in log.getvalue()
    assert store["shot"].values.tolist() == ["s9.csv", "s10.csv", "a.csv"]
    assert store["run_time"][2].values.tolist() == store["mean"][2].values.tolist() == [0, 2, 4, 6]
    before = contents(out)
    quietly(Mean(), out, observations=f"{shots}/*")
    assert contents(out) == before


def test_a_changed_or_missing_shot_is_refused_by_name(shots, out):
    quietly(Mean(), out, observations=shots)
    write(shots / "s9.csv", [5, 7], 91)
    with pytest.raises(InputError, match=r"s9\.csv has other readings"):
        quietly(Mean(), out, observations=shots)
    (shots / "s9.csv").unlink()
    with pytest.raises(InputError, match=r"s9\.csv is no longer given"):
        quietly(Mean(), out, observations=shots)
    assert quietly(Mean(), out, observations=shots, overwrite=True).sizes["sample"] == 1
    with pytest.raises(InputError, match="a set of shots"):
        quietly(Mean(), out, observations=shots / "s10.csv")


def test_a_bad_shot_fails_alone_until_it_is_mended(shots, out):
    (shots / "t1.csv").write_text("t,x,u\n0,0,1\n0,0.5,oops\n1,0,1\n1,0.5,1")
    write(shots / "t2.csv", [0, 1], 0, sensors=1)
    write(shots / "t3.csv", [0, 1], -5)
    store = quietly(Mean(), out, observations=shots)
    assert store["status"].values.tolist() == [1, 1, 2, 2, 2]
    reasons = store["failure_reason"].values.tolist()
    assert "oops" in reasons[2]
    assert reasons[3:] == ["too few sensors", "a negative reading"]
    write(shots / "t1.csv", [0, 1], 1)
    (shots / "t2.csv").unlink()
    write(shots / "t3.csv", [0, 1], 5)
    store = quietly(Mean(), out, observations=shots)
    assert store["status"].values.tolist() == [1, 1, 1, 2, 1]
    assert store["failure_reason"].values.tolist() == ["", "", "", "too few sensors", ""]


def test_a_worker_needs_no_access_to_a_shots_file(shots):
    sent = pickle.dumps(Batch(range(1), list_shots(shots, ["u"])[0]))
    (shots / "s9.csv").unlink()
    assert pickle.loads(sent).shot.read().times.tolist() == [5, 7]


def test_a_format_1_store_of_a_file_with_one_label_is_still_the_same(out, monkeypatch):
    (file := out.parent / "one.csv").write_text("\n".join(["t,x,u", *rows([0, 1], 0)]))
    with monkeypatch.context() as patch:
        patch.setattr("closure.store.schema.FORMAT_VERSION", 1)
        before = quietly(Toy(), out, observations=file).load()
    file.write_text("\n".join(["run,t,x,u", *(f"7,{row}" for row in rows([0, 1], 0))]))
    xr.testing.assert_identical(quietly(Toy(), out, observations=file), before)


@dataclass(frozen=True)
class BySensor(Mean):
    def layout(self, settings):
        layout = super().layout(settings)
        sensors = np.arange(len(settings.observations.positions))
        return replace(layout, coordinates={**layout.coordinates, "sensor": sensors})


def test_a_shot_of_another_shape_fails_alone_even_if_it_is_the_longest(shots, out):
    write(shots / "s9.csv", [5, 7], 90)
    write(shots / "a.csv", range(9), 0, sensors=3)
    assert quietly(BySensor(), out, observations=shots)["status"].values.tolist() == [2, 1, 1]
    for name in "bc":
        write(shots / f"{name}.csv", range(9), 0, sensors=3)
    store = quietly(BySensor(), out, observations=shots)
    assert store["status"].values.tolist() == [2, 1, 1, 2, 2]
    assert "coordinate sensor differs" in store["failure_reason"].values[4]
