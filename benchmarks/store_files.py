"""Files and CPU time for each run of a store, in format 1 and in format 2."""

import tempfile
import time
from pathlib import Path

import numpy as np

from closure.store import open_store
from closure.store.layout import Layout
from closure.store.writer import StoreWriter

RUNS = 128
# The default ensemble's four fields, and as many small variables as a smoother's store has.
LAYOUT = Layout(
    {"time": np.arange(51.0), "moment": np.arange(7), "x": np.arange(100.0)},
    {f"field_{n}": ("time", "moment", "x") for n in range(4)}
    | {f"small_{n}": ("moment",) for n in range(22)},
)


def measure(path: Path, version: int) -> str:
    run = {name: np.ones(LAYOUT.shape(name)) for name in LAYOUT.variables}
    clock = [time.process_time()]
    writer = StoreWriter(path)
    writer.reserve(LAYOUT, RUNS, {"format_version": version})
    for start in range(0, RUNS, 16):
        writer.add(dict.fromkeys(range(start, start + 16), run))
    clock.append(time.process_time())
    store = open_store(path)
    clock.append(time.process_time())
    for sample in range(RUNS):
        store["field_0"].variable[sample].load()
    write, verify, read = 1e3 * np.diff([*clock, time.process_time()]) / RUNS
    return (
        f"format {version}: {len(list(path.rglob('*'))) / RUNS:.2f} files and folders a run; ms a "
        f"run to write {write:.1f}, to verify {verify:.1f}, to read one field {read:.1f}"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for version in (1, 2):
            print(measure(Path(folder) / f"{version}.zarr", version))
