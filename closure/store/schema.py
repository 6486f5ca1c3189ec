"""The store's arrays, their chunks and their encoding.

Format 2 packs the chunks of many runs into one file; format 1 gave each a file and folders.
"""

import math
import warnings
from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BytesCodec, Crc32cCodec, ShardingCodec
from zarr.storage import MemoryStore

from closure.store.layout import Layout

FORMAT = "moment-closure"
FORMAT_VERSION = 2
METADATA = "zarr.json"
STATUS = "status"
REASON = "failure_reason"
# A store of many shots has each one's name, the checksum of its readings, and its own times.
SHOT, SHOT_DIGEST, RUN_TIME = "shot", "shot_digest", "run_time"
CHUNK_BYTES = 2**23
# Independent of the number of samples, so that extending a store changes metadata only.
RUNS_PER_STATUS_CHUNK = 4096
# With up to 64 variables, a store then has less than one file for each run.
RUNS_PER_SHARD = 64


class Status(IntEnum):
    """The values of the `status` variable."""

    PENDING = 0
    COMPLETE = 1
    FAILED = 2


def skeleton(layout: Layout, samples: int, attributes: Mapping[str, Any]) -> dict[str, bytes]:
    """Every file of a store that holds no run yet, by relative path, the root metadata last.

    Readers take all shapes from the root's consolidated metadata, so writing the files in this
    order over an existing store extends it in one atomic step. It keeps the `format_version`
    that its `attributes` give.
    """
    files: dict[str, Any] = {}
    memory = MemoryStore(files)
    header = {"format_version": FORMAT_VERSION, **attributes, "format": FORMAT}
    header["coordinates"] = " ".join((REASON, *layout.texts))
    group = zarr.create_group(memory, attributes=dict(sorted(header.items())))

    def add(name: str, dimensions: tuple[str, ...], **options: Any) -> zarr.Array:
        # Float64 fields hardly compress; a checksum alone keeps reads fast and damage visible.
        options = {"compressors": Crc32cCodec(), **options}
        return group.create_array(name, dimension_names=dimensions, **options)

    for name, coordinate in layout.coordinates.items():
        values = np.asarray(coordinate)
        dtype = str if values.dtype.kind in "UOT" else values.dtype
        whole = {"chunks": values.shape, "config": {"write_empty_chunks": True}}
        add(name, (name,), shape=values.shape, dtype=dtype, **whole)[:] = values
    for name, dimensions in layout.variables.items():
        shape = layout.shape(name)
        encoding = {"fill_value": np.nan, **_encoding(shape, header["format_version"])}
        add(name, ("sample", *dimensions), shape=(samples, *shape), dtype="float64", **encoding)
    per_run = {"shape": (samples,), "chunks": (RUNS_PER_STATUS_CHUNK,)}
    meanings = {"flag_values": [0, 1, 2], "flag_meanings": "pending complete failed"}
    add(STATUS, ("sample",), dtype="int8", fill_value=0, attributes=meanings, **per_run)
    for name in (REASON, *layout.texts):
        add(name, ("sample",), dtype=str, fill_value="", **per_run)

    with warnings.catch_warnings():
        # Zarr calls this an extension of format 3, but xarray warns of a store without it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(memory)
    return {key: files[key].to_bytes() for key in sorted(files, key=lambda key: key == METADATA)}


def _encoding(shape: tuple[int, ...], version: int) -> dict[str, Any]:
    """One chunk per run, split evenly along the first dimension when that is too large."""
    pieces = math.ceil(8 * math.prod(shape) / CHUNK_BYTES)
    chunk = (math.ceil(shape[0] / pieces), *shape[1:]) if shape else ()
    if version == 1:
        return {"chunks": (1, *chunk)}
    packing = ShardingCodec(
        chunk_shape=(1, *chunk),
        codecs=[BytesCodec(endian="little"), Crc32cCodec()],
        # An index in front, with no checksum of its own, can take one more run in place.
        index_codecs=[BytesCodec(endian="little")],
        index_location="start",
    )
    return {
        "chunks": (RUNS_PER_SHARD, *chunk),
        "serializer": packing,
        "compressors": None,
        "chunk_key_encoding": {"name": "default", "separator": "."},
    }
