"""Decides whether a generation may continue an existing store, and what is left to do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from closure.errors import InputError
from closure.outputs.provenance import differences
from closure.store.layout import Layout
from closure.store.reader import damaged_runs, open_store, read_header, summarise_damage
from closure.store.schema import STATUS, Status

MAX_DIFFERENCES = 8


@dataclass(frozen=True)
class Existing:
    """A store that the generation continues.

    Attributes:
        header: its attributes.
        pending: for each of its runs, whether it is still to be computed.
        damaged: the runs that are marked complete but cannot be read.
    """

    header: dict[str, Any]
    pending: np.ndarray
    damaged: list[int]


def inspect_existing(
    path: Path,
    layout: Layout,
    header: Mapping[str, Any],
    samples: int | None,
    say: Callable[[str], None],
) -> Existing:
    """Check the store at `path` against the `header` that a new store would get.

    Raises:
        InputError: it is no store, or it was made from another config or other inputs.
    """
    store = open_store(path, verify=False, partial=True)
    stored = read_header(path)
    status = store[STATUS].values
    found = differences(_identity(stored), _identity(header))
    if samples is not None and samples < status.size:
        found.append(f"samples: {status.size} in the store, {samples} now (it can only grow)")
    if found := found or _layout_differences(store, layout):
        if len(found) > MAX_DIFFERENCES:
            found[MAX_DIFFERENCES:] = [f"and {len(found) - MAX_DIFFERENCES} more"]
        raise InputError(
            f"The store {path} exists and was made with a different config:\n  "
            + "\n  ".join(found)
            + "\nChoose another `out`, or replace the store with overwrite=true."
        )
    pending = status == Status.PENDING
    if damage := damaged_runs(path, status):
        say(f"The store is damaged: {summarise_damage(damage)}. Recomputing what is lost.")
        pending[list(damage)] = True
    if changed := differences(stored.get("versions", {}), header["versions"]):
        say(f"Other versions began this store ({'; '.join(changed)}); new runs may differ.")
    return Existing(stored, pending, list(damage))


def _identity(header: Mapping[str, Any]) -> dict[str, Any]:
    """What decides a run's values. Readings count by their content, not by their file's name."""
    config = header.get("config", {})
    inputs = header.get("inputs", {})
    return {
        **{key: config.get(key) for key in ("problem", "method", "seed")},
        **{f"checksum of the contents of {key}": digest for key, digest in inputs.items()},
    }


def _layout_differences(store: xr.Dataset, layout: Layout) -> list[str]:
    """The same config can give another layout once the problem's code has changed."""
    stored = {str(name): array.dims[1:] for name, array in store.items() if name != STATUS}
    found = differences(stored, {name: tuple(dims) for name, dims in layout.variables.items()})
    for name, values in layout.coordinates.items():
        if name not in store.coords or not _same_axis(store[name].values, np.asarray(values)):
            found.append(f"the coordinate {name} has other values")
    return found


def _same_axis(stored: np.ndarray, asked: np.ndarray) -> bool:
    if stored.shape == asked.shape and stored.dtype.kind == asked.dtype.kind == "f":
        return np.allclose(stored, asked, rtol=0, atol=1e-12 * np.abs(asked).max())
    return stored.tolist() == asked.tolist()
