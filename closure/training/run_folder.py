"""The folder of a training run: one writer, one config, and nothing of the user's deleted."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from closure.errors import InputError, require
from closure.models.loading import CLOSURE_FILE
from closure.outputs.files import METRICS, write_atomically
from closure.outputs.provenance import ABSENT, leaves
from closure.store.schema import METADATA

CONFIG = "config.json"
FIGURE = "rollouts.png"
CHECKPOINTS = {"fit": "fit.ckpt", "tune": "tune.ckpt"}
# The config goes last, so that a kill while overwriting leaves no file without its config.
OWN_FILES = (METRICS, FIGURE, CLOSURE_FILE, *reversed(CHECKPOINTS.values()), CONFIG)
_TUNING = "model.tuning_steps"


@contextmanager
def run_folder(out: Path, config: Mapping[str, Any], overwrite: bool) -> Iterator[None]:
    """Lock `out` for the run that the JSON data `config` describes, be it new or resumed.

    A run without fine-tuning may go on to be fine-tuned, from the fit that it keeps.

    Raises:
        InputError: another process has the lock, or `out` holds a different run.
    """
    require(
        not out.is_file() and not (out / METADATA).exists(),
        f"out is {out}, which is a file or a store. Name a folder for the run.",
    )
    out.mkdir(parents=True, exist_ok=True)
    lock = FileLock(out / ".lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another process is training into {out}. Wait for it to end, or choose another `out`."
        ) from None
    try:
        if overwrite:
            for name in OWN_FILES:
                (out / name).unlink(missing_ok=True)
        if any((out / name).exists() for name in OWN_FILES):
            if _continues_to_tuning(out, config):
                # The closure stays until the tuned one replaces it.
                (out / METRICS).unlink(missing_ok=True)
                write_json(out / CONFIG, config)
        else:
            write_json(out / CONFIG, config)
        yield
    finally:
        lock.release()


def write_json(file: Path, content: Mapping[str, Any]) -> None:
    """Replace `file` at one stroke, with strict JSON."""
    write_atomically(file, f"{json.dumps(content, indent=2, allow_nan=False)}\n".encode())


def read_metrics(out: Path) -> dict[str, Any]:
    """The metrics of a finished run."""
    try:
        return json.loads((out / METRICS).read_bytes())
    except ValueError:
        raise InputError(f"{out / METRICS} cannot be read. Delete it and run again.") from None


def _continues_to_tuning(out: Path, config: Mapping[str, Any]) -> bool:
    """Whether `config` adds fine-tuning to the run in `out`. Any other change is refused."""
    remedy = "Choose another `out`, or pass overwrite=true to replace it."
    try:
        old = dict(leaves(json.loads((out / CONFIG).read_bytes())))
    except (FileNotFoundError, ValueError, AttributeError):
        raise InputError(f"{out} holds results without a readable {CONFIG}. {remedy}") from None
    new = dict(leaves(json.loads(json.dumps(config))))
    continues = old.get(_TUNING) == 0 != new.get(_TUNING, 0)
    if continues:
        old[_TUNING] = new[_TUNING]
    changes = "".join(
        f"\n  {key}: {old.get(key, ABSENT)} in the run, {new.get(key, ABSENT)} now"
        for key in old | new
        if old.get(key, ABSENT) != new.get(key, ABSENT)
    )
    require(not changes, f"{out} holds a run with a different config:{changes}\n{remedy}")
    return continues
