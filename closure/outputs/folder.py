"""The one policy for an output folder: every command locks, resumes, repeats and overwrites alike.

An overwrite works in a hidden folder inside `out`, so the old results stay until the new ones
are whole, and the same command resumes it. Files that the command does not write are left alone.
"""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from closure.errors import InputError, require
from closure.outputs.files import METRICS, local_path, read_json, write_json
from closure.outputs.locking import locked, require_lock_kept
from closure.outputs.provenance import describe, differences

CONFIG = "config.json"
# A replacement's folder takes these names in turn, so a kill between any two steps is harmless.
UNFINISHED, WHOLE, ARRIVING = ".replacement", ".replacement-whole", ".replacement-arriving"
MAX_DIFFERENCES = 8


@dataclass(frozen=True)
class Results:
    """What one command keeps in its folder, beside `config.json` and `metrics.json`.

    Attributes:
        kind: such as "pressure run". One kind never overwrites another.
        patterns: the names, or glob patterns, of its other files and folders.
    """

    kind: str
    patterns: Sequence[str] = ()

    def lock_file(self, out: Path) -> Path:
        """The file whose lock guards `out`, which is refused if it cannot hold this kind."""
        require(
            not out.is_file() and not (out / "zarr.json").exists(),
            f"out is {out}, which is a file or a store. Name a folder for the {self.kind}.",
        )
        return out / ".lock"

    def entries(self, folder: Path) -> list[Path]:
        """The command's own files and folders. The first vouches for the others."""
        patterns = (METRICS, *self.patterns, CONFIG)
        return list(dict.fromkeys(entry for name in patterns for entry in folder.glob(name)))

    def require_replaceable(self, out: Path) -> None:
        """Refuse to overwrite what another command wrote."""
        kind = self.kind
        with suppress(InputError, FileNotFoundError):
            # Only closure runs kept a config before it named their kind.
            kind = read_json(out / CONFIG).get("kind", "closure run")
        require(kind == self.kind, f"{out} holds a {kind}, not a {self.kind}. Name another folder.")

    def changes(self, folder: Path, config: Mapping[str, Any]) -> list[str]:
        """How `config` differs from that of the results in `folder`."""
        try:
            stored = read_json(folder / CONFIG)
        except (InputError, FileNotFoundError):
            return [f"it has no readable {CONFIG}"]
        stored.pop("kind", None)
        return differences(stored, config, self.kind.split()[-1])

    def record(self, folder: Path, config: Mapping[str, Any]) -> None:
        """Note in `folder` that its results are those of `config`."""
        write_json(folder / CONFIG, {"kind": self.kind, **describe(config)})


@dataclass
class Output:
    """A locked output folder.

    Attributes:
        out: where the results end up.
        path: where to write them, and to look for an earlier attempt's.
    """

    out: Path
    path: Path
    results: Results

    @property
    def finished(self) -> bool:
        """Whether the metrics, which are written last, are there."""
        return (self.path / METRICS).is_file()

    def require_same(self, changes: list[str]) -> None:
        """Refuse to go on with the results that are there, if `changes` lists any."""
        listing = "".join(f"\n  {change}" for change in changes[:MAX_DIFFERENCES])
        if changes[MAX_DIFFERENCES:]:
            listing += f"\n  and {len(changes) - MAX_DIFFERENCES} more"
        require(
            not changes,
            f"{self.out} holds a {self.results.kind} with a different config:{listing}\n"
            "Choose another `out`, or replace it with overwrite=true (--overwrite).",
        )

    def publish(self) -> None:
        """Let a finished replacement take the old results' place. Leaving the block does so."""
        require_lock_kept(self.out)
        if self.path != self.out:
            self.path.rename(self.out / WHOLE)
            self.path = self.out
        if (self.out / WHOLE).exists():
            (old := self.out / WHOLE / ".old").mkdir(exist_ok=True)
            for entry in self.results.entries(self.out):
                entry.rename(old / entry.name)
            (self.out / WHOLE).rename(self.out / ARRIVING)
        if (new := self.out / ARRIVING).exists():
            own = self.results.entries(new)
            others = [entry for entry in new.iterdir() if entry not in [*own, new / ".old"]]
            for entry in [*others, *reversed(own)]:
                entry.replace(self.out / entry.name)
            shutil.rmtree(new)


@contextmanager
def output_folder(
    out: str | Path, results: Results, config: Mapping[str, Any], overwrite: bool = False
) -> Iterator[Output]:
    """Lock `out` for the results that `config` decides, be they new, unfinished or finished.

    Args:
        config: plain values and dataclasses, as `differences` compares them.

    Raises:
        InputError: `out` is a URL, is locked, or holds other results and `overwrite` is false.
    """
    out = local_path(out)
    with locked(results.lock_file(out), out):
        output, replacement = Output(out, out, results), out / UNFINISHED
        # An overwrite may have been killed while it moved its results into place.
        output.publish()
        results.require_replaceable(out)
        begun, resumable = results.entries(replacement), False
        with suppress(InputError):
            resumable = bool(begun) and not results.changes(replacement, config)
        if overwrite and not resumable and replacement.exists():
            shutil.rmtree(replacement)
        if resumable or overwrite or (begun and not results.entries(out)):
            output.path = replacement
        if results.entries(output.path):
            output.require_same(results.changes(output.path, config))
        else:
            results.record(output.path, config)
        try:
            yield output
        except InputError:
            require_lock_kept(out)
            # A config with no results would only stand in the way of the corrected command.
            if results.entries(output.path) == [output.path / CONFIG]:
                (output.path / CONFIG).unlink()
            raise
        output.publish()
