"""Decides whether a generation may continue an existing store."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from closure.generation.shots import Survey
from closure.outputs.folder import UNFINISHED, Results
from closure.outputs.provenance import differences
from closure.store.reader import open_store, read_header
from closure.store.schema import METADATA, SHOT
from closure.store.writer import beside

# An array's folder holds its metadata or, if that is lost, its chunks.
ARRAY_SIGNS = (METADATA, "c/0", "c.0", "c.0.0*")


@dataclass(frozen=True, kw_only=True)
class StoreResults(Results):
    """A store, as `output_folder` sees it. Its config is `problem`, `method` and `seed`.

    Attributes:
        inputs: the checksums of the readings, files and functions.
        samples: the number of runs that was asked for, if any.
    """

    kind: str = "store"
    inputs: Mapping[str, str]
    samples: int | None
    survey: Survey | None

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
        stored, asked = header.get("inputs", {}), self.inputs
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
