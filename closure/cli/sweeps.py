"""Gives each job of a `--multirun` sweep an output of its own, and records it for gathering."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig

from closure.errors import require
from closure.outputs.files import local_path

JOB_RECORD = "job.json"
# Keys that say how to run, not what: changing them still resumes the same sweep.
EXECUTION_KEYS = re.compile(r"hydra[./].*|overwrite|cluster")


def sweep_name(script: str, argv: Sequence[str]) -> str:
    """A folder name that is the same for the same command, so that a sweep resumes."""
    lines = [
        str(o.input_line) for o in _overrides(argv) if not EXECUTION_KEYS.fullmatch(o.key_or_group)
    ]
    return f"{script}-{_short_digest(' '.join(lines))}"


@contextmanager
def sweep_job(config: DictConfig, argv: Sequence[str]) -> Iterator[dict[str, str]]:
    """The key `out` of the job that Hydra is running; the job's folder keeps a record of it."""
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    given = {o.key_or_group: _value(o) for o in _overrides(hydra.overrides.task)}
    fixed = {o.key_or_group for o in _overrides(argv) if not o.is_sweep_override()}
    swept = {key: value for key, value in given.items() if key not in fixed}
    require(isinstance(config.out, str), f"out is {config.out!r}; it must be a path.")
    out = local_path(config.out)
    unnamed = {
        k: v for k, v in swept.items() if k != "out" and f"${{{k}}}" not in str(given.get("out"))
    }
    out = _labelled(out, unnamed) if "out" in given else folder / out.name
    record = {"parameters": swept, "out": os.path.relpath(out.resolve(), folder.resolve())}
    (folder / JOB_RECORD).write_text(json.dumps({**record, "finished": False}, indent=2))
    if hydra.job.num == 0:
        print(f"When the sweep ends, gather it with: closure-gather {hydra.sweep.dir}")
    yield {"out": str(out)}
    # A refused job must not be credited with metrics that were in its `out` before.
    (folder / JOB_RECORD).write_text(json.dumps({**record, "finished": True}, indent=2))


def _overrides(arguments: Sequence[str]) -> Iterator[Override]:
    for argument in arguments:
        # Options such as --config-dir, and their values, need not parse.
        with suppress(HydraException):
            if "=" in argument and not argument.startswith("-"):
                yield OverridesParser.create().parse_override(argument)


def _value(override: Override) -> Any:
    value = override.value()
    return value if isinstance(value, bool | int | float | str) else override.get_value_string()


def _labelled(out: Path, parameters: dict[str, Any]) -> Path:
    """`runs.zarr` becomes `runs_seed-1.zarr`, which needs no quoting on a command line."""
    if not parameters:
        return out
    label = "_".join(f"{key}-{value}" for key, value in parameters.items())
    safe = re.sub(r"[^A-Za-z0-9_.+-]", "_", label)[:100]
    if safe != label:
        safe += f"_{_short_digest(label)}"
    suffix = ".zarr" if out.suffix == ".zarr" else ""
    return out.parent / f"{out.name.removesuffix(suffix)}_{safe}{suffix}"


def _short_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]
