"""Nothing is lost in silence where `flock` is local to each node, and so excludes nothing."""

import threading

import numpy as np
import pytest

from closure.errors import InputError
from closure.outputs import locking
from closure.outputs.files import write_json
from closure.outputs.folder import Results, output_folder
from closure.store import open_store, shards
from tests.generation.toy import Toy, another_writer, contents, quietly

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True)
def _locks_that_exclude_nothing(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "runs.zarr"


def test_workers_leave_all_writing_to_the_command(out, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    writers, write_run = set(), shards.write_run

    def watched(*arguments):
        writers.add(threading.current_thread())
        write_run(*arguments)

    monkeypatch.setattr(shards, "write_run", watched)
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=3, threads_per_worker=1, processes=False, scheduler_kwargs=scheduler, **loopback
    ) as workers:
        quietly(Toy(), out, samples=30, batch_size=1, cluster=workers.scheduler_address)
    assert writers == {threading.current_thread()}
    expected = [np.random.default_rng([0, n]).normal(size=(3, 2, 6)) for n in range(30)]
    np.testing.assert_allclose(open_store(out)["state"], expected, atol=1e-13)


def test_a_second_command_is_refused(out, monkeypatch):
    monkeypatch.setattr(locking, "LEASE_SECONDS", 1.5)
    with another_writer(out), pytest.raises(InputError, match="Another process is writing"):
        quietly(Toy(), out)


@pytest.mark.parametrize("batch", [0, 2])
def test_a_command_that_loses_its_lease_changes_nothing_more(out, tmp_path, monkeypatch, batch):
    seen, run = {}, Toy.run

    def stalled(self, samples, settings):
        if batch in samples:
            (lease,) = tmp_path.glob(".*.lease.*")
            lease.unlink()
            lease.write_text("another node's")
            seen.update(contents(tmp_path))
        return run(self, samples, settings)

    monkeypatch.setattr(Toy, "run", stalled)
    with pytest.raises(InputError, match="lost its lock"):
        quietly(Toy(), out)
    assert contents(tmp_path) == seen
    assert open_store(out, partial=True)["status"].values.sum() == batch


def test_any_other_result_stops_as_well(tmp_path):
    def train():
        with output_folder(tmp_path, Results("run"), {}) as output:
            (tmp_path / ".lock.lease").unlink()
            write_json(output.path / "metrics.json", {})

    with pytest.raises(InputError, match="lost its lock"):
        train()
    assert not (tmp_path / "metrics.json").exists()


def test_a_lost_chunk_is_never_left_marked_complete(out, tmp_path, monkeypatch):
    write_run = shards.write_run
    with monkeypatch.context() as patch:
        patch.setattr(shards, "write_run", lambda *a: None if a[2] in (1, 4) else write_run(*a))
        with pytest.raises(InputError, match=r"does not hold what was written.*run 1.*1 more"):
            quietly(Toy(), out)
    assert open_store(out, partial=True)["status"].values.tolist() == [1, 0, 1, 1, 0]
    quietly(Toy(), out)
    quietly(Toy(), tmp_path / "whole.zarr")
    assert contents(out) == contents(tmp_path / "whole.zarr")
