"""Keeps OpenMP's idle threads from spinning while other processes need the cores.

Between two operations, the threads of torch and of the compiled steps spin for milliseconds. That
is quickest on a quiet machine. On a busy one, they spin on the core that their partner waits for,
and a step takes ten times as long. GNU OpenMP reads its spin count only when it is loaded, but it
all but stops spinning whenever it has more threads than cores. So a spare team of threads is kept
asleep for as long as the machine is busy. The number of working threads, and with it every
result, stays the same.
"""

import ctypes
import os
import threading
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
from threadpoolctl import ThreadpoolController

_INTERVAL_SECONDS = 0.25
# The machine is busy if our threads, together, queue for a core for this share of the time.
_BUSY_SHARE = 0.1


def share_cores() -> None:
    """From now on, let this process's threads spin only while the machine is quiet."""
    if torch.get_num_threads() > 1 and _queueing_seconds():
        _start_watching(os.getpid())


@cache
def _start_watching(process: int) -> None:
    threading.Thread(target=_watch, name=f"share-cores-{process}", daemon=True).start()


def _watch() -> None:
    quiet = threading.Event()
    quiet.set()
    before = _queueing_seconds()
    while True:
        time.sleep(_INTERVAL_SECONDS)
        now = _queueing_seconds()
        queued = sum(seconds - before.get(thread, 0) for thread, seconds in now.items())
        before = now
        if queued < _BUSY_SHARE * _INTERVAL_SECONDS:
            quiet.set()
        elif quiet.is_set():
            quiet = threading.Event()
            threading.Thread(target=_keep_spare_team, args=(quiet,), daemon=True).start()


def _queueing_seconds() -> dict[str, float]:
    """How long each of our threads has waited for a core. Only Linux tells."""
    waits = {}
    for thread in Path("/proc/self/task").glob("*"):
        with suppress(OSError, IndexError):  # it may have ended since
            waits[thread.name] = 1e-9 * int((thread / "schedstat").read_bytes().split()[1])
    return waits


def _keep_spare_team(until: threading.Event) -> None:
    """Start a team with nothing to do. OpenMP keeps it until the calling thread ends."""
    nothing = ctypes.CDLL(None).sched_yield
    for runtime in _runtimes():
        runtime.GOMP_parallel(nothing, None, len(os.sched_getaffinity(0)) + 1, 0)
    until.wait()


@cache
def _runtimes() -> list[ctypes.CDLL]:
    return [
        found.dynlib for found in ThreadpoolController().select(prefix="libgomp").lib_controllers
    ]
