"""Describes what a store was made from, as JSON, and compares two such descriptions."""

import dataclasses
import hashlib
import math
import os
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from closure.observations.records import Observations

PACKAGES = ("moment-closure", "numpy", "scipy", "torch", "xarray", "zarr")
ABSENT = "absent"


def describe(value: Any) -> Any:
    """`value` as plain JSON data; objects become their class's name and their fields."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [describe(item) for item in value]
    if hasattr(value, "__qualname__"):
        return f"{value.__module__}.{value.__qualname__}"
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return describe(array.tolist()) if array.size <= 16 else _digest_arrays(array)
    if dataclasses.is_dataclass(value):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
    else:
        fields = {k: v for k, v in getattr(value, "__dict__", {}).items() if k[0] != "_"}
    return {"_target_": describe(type(value)), **describe(fields)}


def input_digests(config: Mapping[str, Any], observations: Observations | None) -> dict[str, str]:
    """Checksums of the readings, and of every file that a key of `config` names."""
    digests = {}
    for key, value in leaves(config):
        names_file = isinstance(value, str) and Path(value).suffix and os.path.exists(value)
        if names_file and not key.endswith("_target_"):
            digests[key] = _digest_files(Path(value))
    if observations is not None:
        digests["observations"] = _digest_arrays(
            observations.times,
            observations.positions,
            np.array(observations.names),
            observations.values,
        )
    return digests


def package_versions() -> dict[str, str]:
    """The installed versions of the packages that decide a store's bytes."""
    versions = {}
    for package in PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = ABSENT
    return versions


def differences(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> list[str]:
    """One line for each dotted key whose value differs."""
    old, new = dict(leaves(stored)), dict(leaves(asked))
    return [
        f"{key}: {old.get(key, ABSENT)} in the store, {new.get(key, ABSENT)} now"
        for key in {**old, **new}
        if old.get(key, ABSENT) != new.get(key, ABSENT)
    ]


def leaves(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The values of nested mappings, each with its dotted key."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _digest_arrays(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]


def _digest_files(path: Path) -> str:
    digest = hashlib.sha256()
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file():
            with file.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()[:16]
