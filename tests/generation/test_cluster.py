import importlib
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from closure.errors import InputError
from closure.generation import cluster
from closure.store import open_store
from tests.generation.toy import Toy, contents, quietly

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")


def runs_done(out):
    try:
        return int(open_store(out, verify=False, partial=True)["status"].sum())
    except InputError:
        return 0


def test_workers_behind_an_address_give_the_serial_store(tmp_path):
    quietly(Toy(faulty=(1,)), tmp_path / "serial.zarr")
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, scheduler_kwargs=scheduler, **loopback
    ) as threads:
        quietly(Toy(faulty=(1,)), tmp_path / "dask.zarr", cluster=threads.scheduler_address)
    assert contents(tmp_path / "dask.zarr") == contents(tmp_path / "serial.zarr")


@pytest.mark.slow
def test_local_cluster_gives_the_serial_store(tmp_path):
    quietly(Toy(faulty=(1,)), tmp_path / "serial.zarr")
    quietly(Toy(faulty=(1,)), tmp_path / "dask.zarr", cluster="local")
    assert contents(tmp_path / "dask.zarr") == contents(tmp_path / "serial.zarr")


@pytest.mark.slow
def test_a_worker_killed_mid_run_loses_nothing(tmp_path):
    problem, out, samples = Toy(seconds=0.4), tmp_path / "dask.zarr", 32
    quietly(problem, tmp_path / "serial.zarr", samples=samples)
    with (
        cluster._local_cluster(2) as workers,
        distributed.Client(workers) as client,
        ThreadPoolExecutor(1) as thread,
    ):
        workers.scale(2)
        client.wait_for_workers(2)
        pids = client.run(os.getpid)
        listening = {
            connection.laddr.ip
            for pid in (os.getpid(), *pids.values())
            for connection in psutil.Process(pid).net_connections()
            if connection.status == psutil.CONN_LISTEN
        }
        assert listening == {"127.0.0.1"}
        address = workers.scheduler_address
        generation = thread.submit(quietly, problem, out, samples=samples, cluster=address)
        while not runs_done(out) and not generation.done():
            time.sleep(0.2)
        victim = next(worker for worker, tasks in client.processing().items() if tasks)
        os.kill(pids[victim], signal.SIGKILL)
        assert runs_done(out) < samples
        generation.result(timeout=300)
    assert contents(out) == contents(tmp_path / "serial.zarr")


def test_an_address_with_no_scheduler_is_refused_and_the_old_store_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    quietly(Toy(), tmp_path / "runs.zarr")
    before = contents(tmp_path)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            quietly(Toy(), tmp_path / "runs.zarr", cluster=address, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_each_local_worker_sees_a_gpu_of_its_own(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,7")
    monkeypatch.setattr(cluster, "usable_gpus", lambda: [0, 2])
    monkeypatch.setattr("dask.system.CPU_COUNT", 8)
    with cluster.batch_map("local", 8, print) as apply:
        seen = apply.args[0].run(lambda: os.environ["CUDA_VISIBLE_DEVICES"])
    assert sorted(seen.values()) == ["4", "7"]


@pytest.mark.slow
def test_a_worker_needs_the_users_module_and_the_scheduler_does_not(tmp_path, monkeypatch):
    (tmp_path / "my_problem.py").write_text("def job(batch):\n    return {batch: None}\n")
    # The servers run in a process that starts before the module is on the path.
    serve = (
        "import sys; from closure.generation.cluster import _local_cluster as start\n"
        "with start(1) as servers: print(servers.scheduler_address, flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", serve], **pipes) as servers:
        monkeypatch.syspath_prepend(tmp_path)
        job = importlib.import_module("my_problem").job
        with cluster.batch_map(servers.stdout.readline().strip(), 1, print) as apply:
            with pytest.raises(InputError, match=r"No module named 'my_problem'.*PYTHONPATH"):
                list(apply(job, [3]))
            apply.args[0].run(lambda folder: sys.path.append(folder), str(tmp_path))
            assert list(apply(job, [3])) == [{3: None}]
