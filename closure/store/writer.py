"""Writes a store so that an interruption at any point loses no more than the batch in hand.

Every file appears by an atomic rename, and a run's status is set only after all its chunks.
One process holds the lock and sets statuses; any number may write the chunks of distinct runs.
"""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from filelock import FileLock, Timeout

from closure.errors import InputError, require
from closure.outputs.files import PARTIAL, write_atomically
from closure.store.layout import Layout
from closure.store.reader import read_header
from closure.store.schema import METADATA, REASON, STATUS, Status, skeleton


class StoreWriter:
    """The one process allowed to change the store at `path`; get it from `exclusive_writer`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._staging = _beside(path, "creating")
        self._discarded = _beside(path, "discarded")

    def occupied(self) -> bool:
        """Whether anything but an empty folder is at the path."""
        return any(self.path.iterdir()) if self.path.is_dir() else self.path.exists()

    def require_replaceable(self) -> None:
        """Refuse unless the path holds a store and nothing else."""
        read_header(self.path)
        for entry in sorted(self.path.iterdir()):
            ours = entry.name == METADATA or entry.suffix == PARTIAL or entry.name[0] == "."
            require(
                ours or (entry / METADATA).is_file() or (entry / "c").is_dir(),
                f"{entry} is not part of the store, and overwriting would delete it. "
                "Move it elsewhere first.",
            )

    def create(self, layout: Layout, samples: int, attributes: Mapping[str, Any]) -> None:
        """Put an empty store at the path, in place of any store that is there."""
        _write_files(self._staging, skeleton(layout, samples, attributes))
        self.discard()
        self._staging.rename(self.path)

    def extend(self, layout: Layout, samples: int, attributes: Mapping[str, Any]) -> None:
        """Give the store room for `samples` runs. Files that are already right stay untouched."""
        _write_files(self.path, skeleton(layout, samples, attributes))

    def discard(self) -> None:
        """Delete the store. It is moved away first, so that half a store is never seen."""
        if self.occupied():
            self.require_replaceable()
        if self.path.exists():
            self.path.rename(self._discarded)
            shutil.rmtree(self._discarded)

    def commit(self, outcomes: Mapping[int, str | None]) -> None:
        """Mark each numbered run complete (None) or failed (its reason)."""
        if failures := {sample: why for sample, why in outcomes.items() if why is not None}:
            self._assign(REASON, failures)
        self._assign(
            STATUS,
            {
                sample: Status.FAILED if sample in failures else Status.COMPLETE
                for sample in outcomes
            },
        )

    def reset(self, samples: list[int]) -> None:
        """Mark runs as not yet written."""
        self._assign(STATUS, dict.fromkeys(samples, Status.PENDING))

    def remove_partial_files(self) -> None:
        """Delete the unfinished files that a killed process left in the store."""
        for file in self.path.rglob(f"*{PARTIAL}"):
            file.unlink(missing_ok=True)

    def _assign(self, name: str, values: Mapping[int, Any]) -> None:
        array = zarr.open_array(self.path / name, mode="r+", zarr_format=3)
        array.oindex[np.array(list(values))] = np.array(list(values.values()), dtype=array.dtype)

    def _remove_leftovers(self) -> None:
        for folder in (self._staging, self._discarded):
            if folder.exists():
                shutil.rmtree(folder)


@contextmanager
def exclusive_writer(path: Path) -> Iterator[StoreWriter]:
    """Lock the store at `path`, which need not exist. The lock dies with its process."""
    # Every spelling of the path, symbolic links included, must meet the same lock.
    path = Path(os.path.realpath(path))
    require(bool(path.name), f"{path} cannot hold a store. Name a path such as data/runs.zarr.")
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(_beside(path, "lock"))
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another process is writing {path} and holds its lock. "
            "Wait for it to end, or choose another `out`."
        ) from None
    try:
        writer = StoreWriter(path)
        writer._remove_leftovers()
        yield writer
    finally:
        lock.release()


def write_runs(path: Path, runs: Mapping[int, Mapping[str, np.ndarray]]) -> None:
    """Write the chunks of the numbered runs. They count once `StoreWriter.commit` marks them."""
    group = zarr.open_group(path, mode="r+", zarr_format=3)
    for name, array in group.arrays():
        for sample, run in runs.items():
            if name in run:
                array[sample] = run[name]


def _write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    for key, content in files.items():
        file = folder / key
        if not file.is_file() or file.read_bytes() != content:
            write_atomically(file, content)


def _beside(path: Path, role: str) -> Path:
    return path.with_name(f".{path.name}.{role}")
