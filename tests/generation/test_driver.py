import io
import json
import shutil
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import torch
import xarray as xr
import zarr
from rich.console import Console

from closure.errors import InputError
from closure.generation import filling
from closure.generation.driver import generate
from closure.generation.problem import Method
from closure.observations.readers import read_observations
from closure.store import open_store
from tests.generation.toy import Toy, another_writer, contents, quietly


@pytest.fixture
def out(tmp_path):
    return tmp_path / "runs.zarr"


def printed(problem, out, **options):
    text = io.StringIO()
    generate(problem, out, console=Console(file=text), **options)
    return text.getvalue()


def test_stores_each_run_from_its_own_stream_and_reports(out):
    store = quietly(Toy(scale=2.0), out, seed=7)
    expected = np.array(
        [2 * np.random.default_rng([7, n]).normal(size=(3, 2, 6)) for n in range(5)]
    )
    np.testing.assert_allclose(store["state"], expected, atol=1e-13)
    assert store.attrs["config"]["problem"]["scale"] == 2.0
    assert (store.attrs["seed"], store.attrs["versions"]["numpy"]) == (7, np.__version__)
    assert json.loads((out.parent / "runs_report/metrics.json").read_text()) == {
        "energy": pytest.approx(np.square(expected).mean()),
        "undefined": None,
        "complete_runs": 5,
        "failed_runs": 0,
    }


def test_the_wait_for_a_batch_says_what_is_being_done(out, monkeypatch):
    monkeypatch.setattr("closure.outputs.console.SECONDS_PER_LINE", 0.01)
    lines = printed(Toy(seconds=0.3), out, samples=2).splitlines()
    waiting = [line for line in lines if line.startswith("Runs: 0 of 2")]
    assert waiting[-1].endswith("simulating and recovering 2 runs at a time")


def test_the_same_command_on_a_finished_store_changes_nothing(out):
    def stamps():
        return {file: file.stat().st_mtime_ns for file in out.parent.glob("runs*/**/*")}

    quietly(Toy(), out)
    before = stamps()
    assert "nothing to do" in printed(Toy(), out, batch_size=3, compile=False)
    assert stamps() == before


def test_raising_samples_extends_and_keeps_the_old_runs(out, tmp_path):
    old = quietly(Toy(), out, samples=3)["state"].values
    new = quietly(Toy(), out, samples=6)["state"].values
    fresh = quietly(Toy(), tmp_path / "fresh.zarr", samples=6)["state"].values
    np.testing.assert_array_equal(new[:3], old)
    np.testing.assert_array_equal(new[3:], fresh[3:])
    assert (tmp_path / "runs_report/runs.txt").read_text() == "[0, 1, 2, 3, 4, 5]"
    assert quietly(Toy(), out).sizes["sample"] == 6


def test_auto_keeps_the_compile_decision_that_began_the_store(out, tmp_path, monkeypatch):
    def by_length(choice, seconds):
        return (seconds >= 4 if choice == "auto" else choice), "decided"

    monkeypatch.setattr(filling, "should_compile", by_length)
    monkeypatch.setattr(Toy, "eager_seconds", lambda self, settings, samples: samples)
    quietly(Toy(), out, samples=4)
    assert "Running compiled" in printed(Toy(), out, samples=6)
    quietly(Toy(), tmp_path / "fresh.zarr", samples=6)
    assert contents(out) == contents(tmp_path / "fresh.zarr")


@pytest.mark.parametrize(
    ("problem", "options", "difference"),
    [
        (Toy(scale=3.0), {}, "problem.scale: 1.0 in the store, 3.0 now"),
        (Toy(), {"seed": 1}, "seed: 0 in the store, 1 now"),
        (Toy(), {"method": Method(start="cold")}, "method.start: warm in the store, cold now"),
        (Toy(), {"samples": 1}, "samples: 2 in the store, 1 now"),
    ],
)
def test_a_different_config_is_refused_with_the_difference(out, problem, options, difference):
    quietly(Toy(), out, samples=2)
    before = contents(out.parent)
    with pytest.raises(InputError, match=difference):
        quietly(problem, out, **options)
    assert contents(out.parent) == before


def test_a_changed_input_file_is_refused(out, tmp_path):
    profile = tmp_path / "sigma.csv"
    profile.write_text("1")
    quietly(Toy(profile=str(profile)), out)
    profile.write_text("2")
    with pytest.raises(InputError, match=r"contents of problem\.profile"):
        quietly(Toy(profile=str(profile)), out)


def test_readings_count_by_content_not_by_source(out, tmp_path):
    file = tmp_path / "sensors.csv"
    file.write_text("t,x,speed\n0,0,1\n0,0.5,2\n1,0,3\n1,0.5,4\n")
    store = quietly(Toy(), out, observations=file, columns={"u": "speed"})
    np.testing.assert_array_equal(store["state"], np.full((1, 3, 2, 6), 10.0))
    same = xr.Dataset({"u": (("t", "x"), [[1.0, 2], [3, 4]])}, {"t": [0, 1], "x": [0, 0.5]})
    assert "nothing to do" in printed(Toy(), out, observations=same)
    with pytest.raises(InputError, match="contents of observations"):
        quietly(Toy(), out, observations=2 * same)


def test_a_second_writer_is_refused_under_any_name(out, tmp_path):
    quietly(Toy(), out)
    (tmp_path / "alias.zarr").symlink_to(out)
    with another_writer(out):
        for name in (out, tmp_path / "alias.zarr"):
            with pytest.raises(InputError, match="Another process is writing"):
                quietly(Toy(), name, overwrite=True)


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("kind", ["file", "folder", "zarr"])
def test_what_is_not_a_store_is_never_deleted(out, kind, overwrite):
    if kind == "zarr":
        zarr.create_group(out, attributes={"format_version": 1})
    elif kind == "folder":
        out.mkdir()
    precious = out if kind == "file" else out / "thesis.tex"
    precious.write_text("precious")
    with pytest.raises(InputError, match="not a store"):
        quietly(Toy(), out, overwrite=overwrite)
    assert precious.read_text() == "precious"


def test_overwrite_replaces_a_store_but_not_what_was_put_in_it(out):
    quietly(Toy(), out)
    (out / "notes.txt").write_text("mine")
    assert quietly(Toy(cells=4), out, overwrite=True).sizes["x"] == 4
    assert (out / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("failure", "the [bold]step[/x] blew up"),
        ("nan", "non-finite values in state, energy"),
        ("singular", "Singular matrix"),
        ("overflow", "OverflowError in _one: math range error"),
    ],
)
def test_a_diverged_run_is_marked_and_spoils_nothing(out, tmp_path, fault, reason):
    assert reason in printed(Toy(faulty=(1,), fault=fault), out, samples=3)
    store = open_store(out)
    assert store["status"].values.tolist() == [1, 2, 1]
    assert [reason in text for text in store["failure_reason"].values] == [False, True, False]
    healthy = np.random.default_rng([0, 0]).normal(size=(3, 2, 6))
    np.testing.assert_allclose(store["state"][0], healthy, atol=1e-13)
    assert (tmp_path / "runs_report/runs.txt").read_text() == "[0, 2]"


def test_a_generation_with_no_good_run_is_an_error_each_time(out):
    for _ in range(2):
        with pytest.raises(InputError, match=r"(?s)Every run .* failed.*2 × non-finite"):
            quietly(Toy(faulty=(0, 1), fault="nan"), out, samples=2)


def test_a_bug_is_not_taken_for_divergence(out):
    with pytest.raises(KeyError):
        quietly(Toy(faulty=(2,), fault="bug"), out)
    assert open_store(out, partial=True)["status"].values.tolist() == [1, 1, 0, 0, 0]


@pytest.mark.parametrize(("fault", "message"), [("input", "too few"), ("shape", "layout declares")])
def test_a_refusal_in_the_first_batch_leaves_no_store(out, fault, message):
    with pytest.raises(InputError, match=message):
        quietly(Toy(faulty=(0,), fault=fault), out)
    assert not out.exists()


def test_damaged_runs_are_named_and_recomputed(out):
    quietly(Toy(), out)
    whole = contents(out)
    state, energy = (bytearray(whole[name]) for name in ("state/c.0.0.0.0", "energy/c.0"))
    state[16:32] = b"\xff" * 16  # run 1's entry in the index
    (out / "state/c.0.0.0.0").write_bytes(state)
    (out / "energy/c.0").write_bytes(energy[:-3])
    assert "damaged: in run 1, a chunk of state is missing, and 1 more" in printed(Toy(), out)
    assert contents(out) == whole


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (Toy(), {"samples": 0}, "samples is 0"),
        (Toy(), {"seed": -1}, "seed is -1"),
        (Toy(), {"batch_size": 0}, "batch_size is 0"),
        (Toy(), {"device": "abacus"}, "device is"),
        (Toy(), {"compile": "maybe"}, "compile is"),
        (Toy(), {"cluster": "slurm"}, "cluster is"),
        (Toy(), {"columns": {"u": "v"}}, "give observations"),
        (Toy(), {"observations": "a.csv", "samples": 2}, "holds one run"),
        (Toy(), {"samples": 10**12}, "size limit"),
        (Toy(cells=10**12), {}, "size limit"),
        (Toy(cells=10**6), {"samples": 10**7, "batch_size": 10**7}, "of memory"),
    ],
)
def test_bad_input_is_refused_before_any_work(out, problem, options, message):
    with pytest.raises(InputError, match=message):
        quietly(problem, out, **options)
    assert not list(out.parent.glob("runs*"))


def test_a_store_too_large_for_the_disk_is_refused_and_the_old_one_kept(out, monkeypatch):
    quietly(Toy(), out)
    before = contents(out)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=10**5))
    for overwrite in (False, True):
        with pytest.raises(InputError, match=r"its disk has 100\.0 kB free"):
            quietly(Toy(), out, samples=1000, overwrite=overwrite)
    assert contents(out) == before


def test_a_killed_overwrite_keeps_the_old_store_and_resumes(out):
    old = quietly(Toy(), out).load()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Toy, "_one", lambda *args, one=Toy._one: [one, one][args[1]](*args))
        with pytest.raises(IndexError):
            quietly(Toy(), out, seed=1, overwrite=True)
    xr.testing.assert_identical(open_store(out), old)
    assert "3 of 5 runs are left" in printed(Toy(), out, seed=1, overwrite=True)
    assert open_store(out).attrs["seed"] == 1


def test_an_overwrite_with_no_good_run_keeps_the_old_store(out):
    quietly(Toy(), out)
    before = contents(out)
    with pytest.raises(InputError, match="Every run"):
        quietly(Toy(faulty=(0,)), out, samples=1, overwrite=True)
    assert contents(out) == before


def test_another_lambda_is_another_config(out):
    quietly(Toy(profile=lambda x: x), out)
    assert "nothing to do" in printed(Toy(profile=lambda x: x), out)
    with pytest.raises(InputError, match=r"contents of problem\.profile"):
        quietly(Toy(profile=lambda x: 2 * x), out)


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA"), RuntimeError("CUDA error: out of memory")]
)
def test_running_out_of_memory_names_a_batch_size(out, monkeypatch, error):
    monkeypatch.setattr(Toy, "run", Mock(side_effect=error))
    with pytest.raises(InputError, match="batch_size=2"):
        quietly(Toy(), out, batch_size=4)


def test_an_observations_object_is_the_same_as_its_file(out, tmp_path):
    (file := tmp_path / "sensors.csv").write_text("t,x,u\n0,0,1\n0,0.5,2\n1,0,3\n1,0.5,4\n")
    readings = read_observations(file, ["u"])
    assert quietly(Toy(), out, observations=readings)["energy"].values.tolist() == [100]
    assert "nothing to do" in printed(Toy(), out, observations=file)
    with pytest.raises(InputError, match="Transpose"):
        quietly(Toy(), out, observations=replace(readings, values=np.ones((2, 2, 1))))
