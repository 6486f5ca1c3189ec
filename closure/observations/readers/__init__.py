"""Reads measurements from the files that loggers and solvers write, and from xarray Datasets."""

from closure.observations.readers.profiles import Profile, load_profile, load_source
from closure.observations.readers.shots import Shot, list_shots, read_observations, read_table
from closure.observations.readers.table import Table

__all__ = [
    "Profile",
    "Shot",
    "Table",
    "list_shots",
    "load_profile",
    "load_source",
    "read_observations",
    "read_table",
]
