"""Decides whether a generation may continue an existing store, and what is left to do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from closure.generation.shots import Survey
from closure.outputs.folder import UNFINISHED, Results
from closure.outputs.provenance import differences
from closure.store.layout import Layout, same_axis
from closure.store.reader import damaged_runs, open_store, read_header, summarise_damage
from closure.store.schema import METADATA, SHOT, STATUS, Status
from closure.store.writer import beside

# An array's folder holds its metadata or, if that is lost, its chunks.
ARRAY_SIGNS = (METADATA, "c/0", "c.0", "c.0.0*")


@dataclass(frozen=True)
class StoreResults(Results):
    """A store, as `output_folder` sees it. Its config is `problem`, `method` and `seed`.

    Attributes:
        inputs: the checksums of the readings, files and functions.
        samples: the number of runs that was asked for, if any.
    """

    kind: str = "store"
    inputs: Mapping[str, str] | None = None
    samples: int | None = None
    survey: Survey | None = None

    def lock_file(self, out: Path) -> Path:
        return beside(out, "lock")

    def entries(self, folder: Path) -> list[Path]:
        visible = sorted(folder.glob("[!.]*"))
        arrays = [entry for entry in visible if any(any(entry.glob(sign)) for sign in ARRAY_SIGNS)]
        return [*folder.glob(METADATA), *arrays]

    def require_replaceable(self, out: Path) -> None:
        if out.is_file() or any(entry.name != UNFINISHED for entry in out.glob("*")):
            read_header(out)

    def record(self, folder: Path, config: Mapping[str, Any]) -> None:
        """Nothing: the config is among the attributes with which a store is created."""

    def changes(self, folder: Path, config: Mapping[str, Any]) -> list[str]:
        store, header = open_store(folder, verify=False, partial=True), read_header(folder)
        found = differences({key: header.get("config", {}).get(key) for key in config}, config)
        stored, asked = header.get("inputs", {}), dict(self.inputs or {})
        if header["format_version"] == 1:
            # Format 1 has no checksums of functions, or of files without a suffix.
            asked = {k: v for k, v in asked.items() if k in stored or k == "observations"}
        found += [f"checksum of the contents of {line}" for line in differences(stored, asked)]
        size = store.sizes["sample"]
        if (SHOT in store.coords) != (self.survey is not None):
            found.append("observations: a set of shots cannot share a store with other runs")
        elif self.survey:
            found += self.survey.changes(store)
        elif self.samples is not None and self.samples < size:
            found.append(f"samples: {size} in the store, {self.samples} now (it can only grow)")
        return found


def unfinished_runs(path: Path, store: xr.Dataset, say: Callable[[str], None]) -> np.ndarray:
    """For each run of the store at `path`, whether it is not yet written or is damaged."""
    status = store[STATUS].values
    pending = status == Status.PENDING
    if damage := damaged_runs(path, status):
        say(f"The store is damaged: {summarise_damage(damage)}. Recomputing what is lost.")
        pending[list(damage)] = True
    return pending


def stored_layout(store: xr.Dataset, layout: Layout) -> tuple[Layout, list[str]]:
    """The part of `layout` that `store` has, and what in the store `layout` cannot fill.

    A store keeps the variables with which it was begun, though the problem has gained others.
    """
    stored = {str(name): list(array.dims[1:]) for name, array in store.items() if name != STATUS}
    variables = {name: tuple(dims) for name, dims in layout.variables.items() if name in stored}
    found = differences(stored, variables)
    used = {dimension for dimensions in variables.values() for dimension in dimensions}
    coordinates = {k: v for k, v in layout.coordinates.items() if k in used or k in store.coords}
    if SHOT in store.coords:
        # `layout` is one shot's. A shot that does not fit the store fails alone, when it is run.
        coordinates = {name: store[name].values for name in coordinates if name in store.coords}
    texts = tuple(name for name in layout.texts if name in store.coords)
    found += [
        f"the coordinate {name} has other values"
        for name, values in coordinates.items()
        if name not in store.coords or not same_axis(store[name].values, values)
    ]
    return replace(layout, coordinates=coordinates, variables=variables, texts=texts), found
