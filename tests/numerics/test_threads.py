import os
import subprocess
import sys

import pytest

from closure.numerics import threads

SCRIPT = """
import os, time, torch
from closure.numerics import threads
from closure.numerics.devices import resolve_device

def wait_until(condition):
    while not condition(len(os.listdir("/proc/self/task"))):
        time.sleep(0.01)

torch.set_num_threads(2)
busy, alone = True, len(os.listdir("/proc/self/task"))
threads._queueing_seconds = lambda: {"main": time.monotonic() * busy}
resolve_device("cpu")
wait_until(lambda count: count > alone + len(os.sched_getaffinity(0)))
busy = False
wait_until(lambda count: count <= alone + 1)
print(torch.get_num_threads())
"""


@pytest.mark.skipif(not os.path.exists("/proc/self/schedstat"), reason="needs Linux")
def test_a_spare_team_lives_only_while_the_machine_is_busy():
    assert threads._queueing_seconds()[str(os.getpid())] >= 0
    if not threads._runtimes():
        pytest.skip("torch does not use GNU OpenMP")
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], timeout=120).strip() == b"2"
