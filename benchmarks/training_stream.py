"""Trains from a store with no run kept in memory, as if it were far larger than memory.

Prints the share of the time spent waiting for data, and the peak memory. Give it two stores of
different sizes to see that the memory does not grow with the store.
"""

import argparse
import multiprocessing
import os
import tempfile
from pathlib import Path

from read_sensors import peak_bytes

from closure.radiation.closures.interlaced import InterlacedClosure
from closure.radiation.training import data
from closure.radiation.training.pointwise import PointwiseFit
from closure.store.limits import folder_bytes
from closure.training.trainer import train


class FromDisk(PointwiseFit):
    """Has the system forget the store's pages after each round, and skips validation."""

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        forget(self.data.runs[0].path)

    def validation_error(self) -> None:
        return None


def forget(store: Path) -> None:
    if hasattr(os, "posix_fadvise"):
        for chunk in filter(Path.is_file, store.rglob("*")):
            with chunk.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def measure(store: Path, steps: int) -> None:
    data.CACHE_BYTES = 0
    runs = data.TransferData(store)
    stage = FromDisk(InterlacedClosure(runs.order), runs, steps, learning_rate=5e-3, seed=0)
    forget(store)
    with tempfile.TemporaryDirectory() as folder:
        train(stage, Path(folder) / "fit.ckpt")
    total, waiting = stage.seconds.tolist()
    print(
        f"{store}: {folder_bytes(store) / 1e9:.2f} GB. Waited {waiting:.2f} s of {total:.1f} s "
        f"({waiting / total:.1%}); peak memory {peak_bytes() / 1e9:.2f} GB."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stores", type=Path, nargs="*", default=[Path("data/rte_ensemble.zarr")])
    parser.add_argument("--steps", type=int, default=2000)
    given = parser.parse_args()
    for store in given.stores:
        # A process each, since peak memory never falls.
        process = multiprocessing.get_context("spawn").Process(
            target=measure, args=(store, given.steps)
        )
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(process.exitcode)


if __name__ == "__main__":
    main()
