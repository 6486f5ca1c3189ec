"""Writes a store so that an interruption at any point loses no more than the batch in hand.

A run's status is set only after all its chunks. Only the process that holds the store's lock
writes, since two writers on one shard lose data.
"""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from closure.outputs.files import PARTIAL, write_atomically
from closure.outputs.folder import UNFINISHED
from closure.outputs.locking import require_lock_kept
from closure.store import shards
from closure.store.layout import Failure, Layout, Run
from closure.store.reader import damaged_runs, open_store
from closure.store.schema import METADATA, REASON, STATUS, Status, skeleton


class StoreWriter:
    """Changes the store at `path`, for the one process that holds its lock."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # A store is prepared here, and moved here to be deleted, so half of one is never seen.
        self._staging = beside(path.parent if path.name == UNFINISHED else path, "creating")
        shutil.rmtree(self._staging, ignore_errors=True)

    @property
    def begun(self) -> bool:
        """Whether there is a store, and not just nothing or an empty folder."""
        return (self.path / METADATA).exists()

    def reserve(self, layout: Layout, samples: int, attributes: Mapping[str, Any]) -> None:
        """Create or extend the store for `samples` runs. Files that are right stay untouched."""
        folder = self.path if self.begun else self._staging
        for key, content in skeleton(layout, samples, attributes).items():
            if not (file := folder / key).is_file() or file.read_bytes() != content:
                write_atomically(file, content)
        if folder != self.path:
            self.path.parent.mkdir(exist_ok=True)
            if self.path.exists():
                self.path.rmdir()
            folder.rename(self.path)

    def discard(self) -> None:
        """Delete the store."""
        require_lock_kept(self.path)
        self.path.rename(self._staging)
        shutil.rmtree(self._staging)

    def add(self, runs: Mapping[int, Run]) -> None:
        """Write the numbered runs, and then mark each failed or complete."""
        complete = {n: run for n, run in runs.items() if not isinstance(run, Failure)}
        for name, array in zarr.open_group(self.path, mode="r+", zarr_format=3).arrays():
            require_lock_kept(self.path)
            values = {n: run[name] for n, run in complete.items() if name in run}
            if shards.is_packed(array):
                for sample, run in values.items():
                    shards.write_run(self.path / name, array, sample, np.asarray(run))
            elif values and array.dtype.kind == "f":
                array.oindex[np.array(list(values))] = np.array(list(values.values()), float)
            else:
                self.assign(name, values)
        self.assign(REASON, {n: getattr(run, "reason", "") for n, run in runs.items()})
        self.assign(STATUS, {n: Status.COMPLETE if n in complete else Status.FAILED for n in runs})

    def assign(self, name: str, values: Mapping[int, Any]) -> None:
        """Set the status, or one of the texts, of the numbered runs."""
        if not values:
            return
        require_lock_kept(self.path)
        array = zarr.open_array(self.path / name, mode="r+", zarr_format=3)
        # Through a slice, since NumPy 2.0.0 loses texts that are assigned by a list of indices.
        span = slice(min(values), max(values) + 1)
        old = np.asarray(array[span]).tolist()
        if (new := [values.get(n, value) for n, value in enumerate(old, span.start)]) != old:
            array[span] = np.array(new, dtype=array.dtype)

    def verify(self) -> str:
        """Read back each complete run, make the damaged ones pending again, and name any damage."""
        status = open_store(self.path, verify=False, partial=True)[STATUS].values
        runs, damage = damaged_runs(self.path, status)
        self.assign(STATUS, dict.fromkeys(runs, Status.PENDING))
        return damage

    def remove_partial_files(self) -> None:
        """Delete the unfinished files that a killed process left."""
        require_lock_kept(self.path)
        for file in self.path.rglob(f"*{PARTIAL}"):
            file.unlink(missing_ok=True)


def beside(path: Path, role: str) -> Path:
    """A hidden neighbour of the store at `path`, under every name that links give the store."""
    path = Path(os.path.realpath(path))
    return path.with_name(f".{path.name}.{role}")
