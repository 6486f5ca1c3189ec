"""Adds one run to a Zarr shard in place, where zarr would rewrite all the runs that it holds.

A shard is an index of (offset, size) pairs, followed by the chunks. Ours have one size, so each
has its own place, and the bytes do not depend on the order in which runs finish. A chunk is
written before its index entry, and no other run's bytes are touched: a kill harms none of them.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import zarr
from numcodecs import CRC32C

from closure.outputs.files import write_atomically
from closure.store.schema import RUNS_PER_SHARD

ENTRY_BYTES = 16
INDEX_BYTES = ENTRY_BYTES * RUNS_PER_SHARD
# Zarr's offset and size of a chunk that is not there.
ABSENT = 2**64 - 1


def is_packed(array: zarr.Array) -> bool:
    """Whether `array` has the shards of `schema.skeleton`, rather than format 1's or a copy's."""
    index_codecs = getattr(array.metadata.codecs[0], "index_codecs", ())  # type: ignore[union-attr]
    return len(index_codecs) == 1 and (array.shards or (0,))[0] == RUNS_PER_SHARD


def pieces(array: zarr.Array, run: np.ndarray) -> list[np.ndarray]:
    """One run's values, chunk by chunk: a large run is split along its first dimension."""
    if not run.ndim:
        return [run]
    return np.split(run, range(array.chunks[1], len(run), array.chunks[1]))


def write_run(folder: Path, array: zarr.Array, sample: int, run: np.ndarray) -> None:
    """Put one run into the array at `folder`. No other process may be writing to its shards."""
    slot = sample % RUNS_PER_SHARD
    for file, piece in zip(_files(folder, array, sample), pieces(array, run), strict=True):
        chunk = np.full(array.chunks, np.nan, dtype="<f8").ravel()
        chunk[: piece.size] = piece.ravel()
        content = bytes(CRC32C().encode(chunk))
        if not file.is_file() or file.stat().st_size < INDEX_BYTES:
            write_atomically(file, b"\xff" * INDEX_BYTES)
        with file.open("r+b") as shard:
            offsets = _index(shard)[:, 0]
            places = INDEX_BYTES + len(content) * np.arange(RUNS_PER_SHARD, dtype="<u8")
            elsewhere = np.delete((offsets != places) & (offsets != ABSENT), slot)
            # Zarr itself, had a user written with it, would have moved the other chunks.
            offset = shard.seek(0, 2) if elsewhere.any() else shard.seek(int(places[slot]))
            shard.write(content)
            shard.seek(ENTRY_BYTES * slot)
            shard.write(np.array([offset, len(content)], dtype="<u8").tobytes())


def faults(folder: Path, array: zarr.Array, samples: list[int]) -> Iterator[tuple[int, str]]:
    """Each of the numbered runs that has a "missing" or "corrupt" chunk, with that word."""
    size = len(CRC32C().encode(np.zeros(array.chunks).ravel()))
    for sample in samples:
        for file in _files(folder, array, sample):
            try:
                with file.open("rb") as shard:
                    offset, stated = _index(shard)[sample % RUNS_PER_SHARD].tolist()
                    if offset == ABSENT:
                        raise FileNotFoundError
                    shard.seek(offset)
                    CRC32C().decode(content := shard.read(size))
                if not stated == len(content) == size:
                    yield sample, "corrupt"
            except FileNotFoundError:
                yield sample, "missing"
            except (OSError, ValueError, RuntimeError, OverflowError):
                yield sample, "corrupt"


def _files(folder: Path, array: zarr.Array, sample: int) -> Iterator[Path]:
    counts = [-(-size // chunk) for size, chunk in zip(array.shape, array.chunks, strict=True)]
    for index in np.ndindex(*counts[1:]):
        yield folder / array.metadata.encode_chunk_key((sample // RUNS_PER_SHARD, *index))


def _index(shard: BinaryIO) -> np.ndarray:
    return np.frombuffer(shard.read(INDEX_BYTES), dtype="<u8").reshape(RUNS_PER_SHARD, 2)
