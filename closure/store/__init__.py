"""The zarr store: schema, writer and reader."""

from closure.store.reader import complete_runs, open_store, own_frames, to_netcdf
from closure.store.schema import FORMAT_VERSION, Status

__all__ = ["FORMAT_VERSION", "Status", "complete_runs", "open_store", "own_frames", "to_netcdf"]
