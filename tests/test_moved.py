"""What the first release offered still works: its names, and its unfinished outputs."""

import pickle
import pkgutil
import subprocess
import sys
import tarfile

import numpy as np
import pytest
import xarray as xr

from closure import load_closure, open_store
from closure.cli.building import build
from closure.moved import MOVED, current_name
from closure.outputs.files import read_metrics
from closure.outputs.provenance import describe
from tests.released import record

RELEASED = [line.split() for line in (record.HERE / "names.txt").read_text().splitlines()]


def faults(name, old):
    try:
        value = pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        yield f"{name} is gone"
        return
    new = record.arguments(value)
    positional = [a.rstrip("=") for a in old if a[0] != "*"]
    if [a.rstrip("=") for a in new[: len(positional)]] != positional:
        yield f"{name} takes {new}, not {old}"
    now = {a.strip("*="): a.endswith("=") for a in new}
    then = {a.strip("*="): a.endswith("=") for a in old}
    yield from (f"{name} lost {a}" for a in then if a not in now)
    yield from (f"{name} now needs {a}" for a in now if not now[a] and then.get(a, True))
    is_defined_there = isinstance(value, type) and name.count(".") > 1
    if is_defined_there and not describe(value).startswith(current_name(name).rpartition(".")[0]):
        yield f"{name} is now {describe(value)}, and stores that name it need a line in MOVED"


def test_every_released_module_and_name_takes_the_same_arguments():
    assert [fault for name, *old in RELEASED for fault in faults(name, old)] == []


def test_each_old_name_gives_the_very_object_of_its_new_one():
    for old, new in MOVED.items():
        assert pkgutil.resolve_name(old) is pkgutil.resolve_name(new), old
        assert current_name(new) == new, new


def test_old_imports_work_in_a_new_process():
    program = """
import closure.numerics
assert closure.numerics.fusion.__name__ == "closure.fusion"
import closure.generation.provenance as provenance
from closure.store.writer import write_atomically
from closure.observations.divergence import mesh
from closure.observations import noise
import closure.models.pressure.basis
assert closure.models.pressure.basis.__name__ == "closure.pressure.basis"
assert provenance.__spec__.name == "closure.outputs.provenance"
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("name", ["closure.numerics.fusion.absent", "closure.store.writer.absent"])
def test_a_name_that_never_was_is_still_unknown(name):
    with pytest.raises(AttributeError, match="absent"):
        pkgutil.resolve_name(name)


@pytest.fixture
def released(tmp_path):
    with tarfile.open(record.HERE / "outputs.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_old_pickles_and_targets_load(released):
    method, readings = pickle.loads((released / "objects.pickle").read_bytes())
    assert (method.name, readings.values) == ("default", 2)
    run = build({"_target_": "closure.training.pressure.runs.DirectRun", "example": "channel"})
    assert run.example == "channel"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "field"), [("rte.zarr", "moments"), ("scalar.zarr", "state")])
def test_a_half_finished_store_resumes_and_extends(released, name, field):
    begun = open_store(released / name, partial=True).load()
    assert begun["status"].values.tolist() == [1, 0]
    for samples in (2, 3):
        record.generate(name, released / name, samples)
    store, whole = xr.open_zarr(released / name), open_store(released / f"whole-{name}")
    assert store["status"].values.tolist() == [1, 1, 1]
    assert set(store.variables) == set(whole.variables) - {"sample"}
    assert store.attrs["format_version"] == 1
    for variable in store.data_vars:
        assert np.isfinite(store[variable].values).all()
        np.testing.assert_array_equal(store[variable][0], begun[variable][0])
    np.testing.assert_allclose(store[field], whole[field], atol=1e-2)


@pytest.mark.slow
def test_a_half_finished_closure_run_resumes(released, capsys):
    record.train("closure", released)
    assert "resuming" in capsys.readouterr().out.lower()
    assert load_closure(released / "closure").order == read_metrics(released / "closure")["order"]


@pytest.mark.slow
def test_a_half_finished_pinn_resumes(released, capsys):
    record.train("pinn", released)
    assert "resuming" in capsys.readouterr().out.lower()
    assert read_metrics(released / "pinn")["steps"] == 9
