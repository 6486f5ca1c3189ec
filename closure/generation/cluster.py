"""Runs batches here, or spreads them over Dask workers."""

import logging
import os
import signal
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from closure.errors import InputError, require
from closure.generation.batches import Batch, BatchJob, Outcomes
from closure.numerics.devices import usable_gpus

LOCAL = "local"
LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 10

BatchMap = Callable[[BatchJob, Sequence[Batch]], Iterable[Outcomes]]


def require_cluster(cluster: str | None) -> None:
    """Refuse a value of `cluster` that names nothing."""
    require(
        cluster in (None, LOCAL) or ":" in str(cluster),
        f"cluster is {cluster!r}; it must be null, local, or a Dask scheduler's address "
        "such as tcp://host:8786.",
    )


@contextmanager
def batch_map(
    cluster: str | None, max_workers: int, say: Callable[[str], None], device: str = "auto"
) -> Iterator[BatchMap]:
    """A function that applies a job to batches and yields their outcomes as they finish.

    Args:
        max_workers: the most processes that `local` may start; it starts at most one per core.
        device: with `auto` or `cuda`, `local` starts one worker for each GPU, if there are any.
    """
    if cluster is None:
        yield map
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            f"cluster={cluster} needs Dask. Install it: pip install 'moment-closure[cluster]'."
        ) from None
    gpus = _gpu_names() if cluster == LOCAL and device in ("auto", "cuda") else []
    max_workers = min(max_workers, len(gpus) or max_workers)
    with ExitStack() as stack:
        address = stack.enter_context(_local_cluster(max_workers)) if cluster == LOCAL else cluster
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {cluster} ({error}). "
                "Check the address, or use cluster=local."
            ) from error
        stack.enter_context(client)
        if cluster == LOCAL:
            client.register_plugin(_local_set_up(gpus))
        workers = len(client.nthreads())
        say(f"Using {workers} Dask workers." if workers else "Waiting for Dask workers to join.")
        yield partial(_map_on_workers, client)


def _local_cluster(max_workers: int) -> Any:
    from dask.system import CPU_COUNT
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=max(1, min(max_workers, CPU_COUNT)),
        threads_per_worker=1,
        host=LOOPBACK,
        # Dask serves health pages even with no dashboard; they too stay on the loopback.
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
        # Batches leave nothing to spill, so Dask's memory limit could only stall a worker.
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )


def _gpu_names() -> list[str]:
    """What CUDA_VISIBLE_DEVICES calls each usable GPU; a batch system may have set it already."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [visible.split(",")[index].strip() if visible else str(index) for index in usable_gpus()]


def _local_set_up(gpus: Sequence[str]) -> Any:
    """What each local worker does first, also when it replaces one that died."""
    from distributed import WorkerPlugin

    class SetUp(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            # A terminal signals the workers too; this process stops them, with no traceback.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            if gpus:
                os.environ["CUDA_VISIBLE_DEVICES"] = gpus[worker.name % len(gpus)]

    return SetUp()


def _map_on_workers(client: Any, job: BatchJob, batches: Sequence[Batch]) -> Iterator[Outcomes]:
    import cloudpickle
    from distributed import KilledWorker, as_completed
    from distributed.client import FutureCancelledError
    from distributed.comm import CommClosedError

    # A local function on bytes travels whole, so the scheduler need import none of our modules.
    def work(packed_job: bytes, packed_batch: bytes) -> Outcomes | str:
        try:
            unpacked, batch = cloudpickle.loads(packed_job), cloudpickle.loads(packed_batch)
        except (ImportError, AttributeError) as error:
            return str(error)
        return unpacked(batch)

    task, packed = partial(work, cloudpickle.dumps(job)), list(map(cloudpickle.dumps, batches))
    # No list of the futures is kept: Dask would redo finished batches when their worker dies.
    finishing = as_completed(client.map(task, packed, pure=False, key="batch"), loop=client.loop)
    try:
        for future in finishing:
            if isinstance(result := future.result(), str):
                raise InputError(
                    f"A Dask worker cannot load the problem: {result}. Give every worker the same "
                    "packages, and your own modules on its PYTHONPATH. Then run the command again."
                )
            yield result
    except KilledWorker as error:
        raise InputError(
            "One batch killed several Dask workers in turn, most likely for lack of memory. "
            "Lower `batch_size` and run the command again to resume."
        ) from error
    except (FutureCancelledError, CommClosedError) as error:
        raise InputError(
            "The Dask scheduler was lost. Restart it and run the command again to resume."
        ) from error
