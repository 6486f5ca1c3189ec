"""Describes what results were made from, as JSON, and compares two such descriptions."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from closure.moved import current_name
from closure.outputs.digests import digest_arrays, parts

PACKAGES = ("moment-closure", "numpy", "scipy", "torch", "xarray", "zarr")
ABSENT = "absent"


def describe(value: Any) -> Any:
    """`value` as plain JSON data; objects become their class's current name and their fields."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float):
        return value
    if isinstance(value, str | Path):
        return current_name(str(value))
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
    versions = dict.fromkeys(PACKAGES, ABSENT)
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def differences(
    stored: Mapping[str, Any], asked: Mapping[str, Any], where: str = "store"
) -> list[str]:
    """One line for each dotted key of the JSON data `stored` that `asked` gives another value.

    A class or function that has moved is the same. So is a key that `stored` lacks, if it is None
    or a dataclass's field at its default or at its `metadata["released"]`.
    """
    old, new = dict(leaves(describe(stored))), dict(leaves(describe(asked)))
    implied = tuple(f"{key}." for key in _implied_keys(asked, stored))
    return [
        f"{key}: {old.get(key, ABSENT)} in the {where}, {new.get(key, ABSENT)} now"
        for key in old | new
        if old.get(key) != new.get(key) and not f"{key}.".startswith(implied)
    ]


def as_begun(value: Any, stored: Any) -> Any:
    """`value`, with each field that its description `stored` lacks at `metadata["released"]`.

    That is the value which does what the code did before the field existed.
    """
    if not dataclasses.is_dataclass(value) or isinstance(value, type) or type(stored) is not dict:
        return value
    now = parts(value)
    then = {
        f.name: f.metadata.get("released", now[f.name]) for f in dataclasses.fields(value) if f.init
    }
    then |= {name: as_begun(now[name], stored[name]) for name in now.keys() & stored.keys()}
    changes = {name: then[name] for name in now if then[name] is not now[name]}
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


def leaves(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The values of nested mappings, each with its dotted key."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
