"""Describes what results were made from, as JSON, and compares two such descriptions."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from closure.moved import current_name
from closure.outputs.digests import digest_arrays, parts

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
        return describe(array.tolist()) if array.size <= 16 else digest_arrays(array)
    return {"_target_": describe(type(value)), **describe(parts(value))}


def package_versions() -> dict[str, str]:
    """The installed versions of the packages that decide a store's bytes."""
    versions = {}
    for package in PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = ABSENT
    return versions


def differences(
    stored: Mapping[str, Any], asked: Mapping[str, Any], where: str = "store"
) -> list[str]:
    """One line for each dotted key of the JSON data `stored` that `asked` gives another value.

    A class or function that has moved is the same. So is a key that `stored` lacks, if it is None
    or a dataclass's field at its default or at its `metadata["released"]`.
    """
    old, new = dict(leaves(stored)), dict(leaves(describe(asked)))
    implied = tuple(f"{key}." for key in _implied_keys(asked, stored))
    return [
        f"{key}: {old.get(key, ABSENT)} in the {where}, {new.get(key, ABSENT)} now"
        for key in old | new
        if _renamed(old.get(key)) != _renamed(new.get(key)) and not f"{key}.".startswith(implied)
    ]


def as_begun(value: Any, stored: Any) -> Any:
    """`value`, with each field that its description `stored` lacks at `metadata["released"]`.

    That is the value which does what the code did before the field existed.
    """
    if not dataclasses.is_dataclass(value) or isinstance(value, type) or type(stored) is not dict:
        return value
    changes = {}
    for field in filter(lambda field: field.init, dataclasses.fields(value)):
        now = getattr(value, field.name)
        if field.name in stored:
            then = as_begun(now, stored[field.name])
        else:
            then = field.metadata.get("released", now)
        if then is not now:
            changes[field.name] = then
    return dataclasses.replace(value, **changes) if changes else value


def _implied_keys(asked: Any, stored: Any, prefix: str = "") -> Iterator[str]:
    """The dotted keys that `stored` lacks, and whose values in `asked` go without saying."""
    if not isinstance(stored, Mapping):
        return
    if dataclasses.is_dataclass(asked):
        if "_target_" not in stored:
            yield f"{prefix}_target_"
        for field in dataclasses.fields(asked):
            factory = field.default_factory
            default = field.default if factory is dataclasses.MISSING else factory()
            usual = describe([default, field.metadata.get("released", default)])
            if field.name not in stored and describe(getattr(asked, field.name, None)) in usual:
                yield prefix + field.name
    for name, part in parts(asked).items():
        yield from _implied_keys(part, stored.get(name), f"{prefix}{name}.")


def _renamed(value: Any) -> Any:
    if isinstance(value, list):
        return [_renamed(item) for item in value]
    if isinstance(value, dict):
        return {key: _renamed(item) for key, item in value.items()}
    return current_name(value) if isinstance(value, str) else value


def leaves(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The values of nested mappings, each with its dotted key."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
