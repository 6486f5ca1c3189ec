"""Gives each job of a `--multirun` sweep an output of its own, and records it for gathering."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from closure.errors import require
from closure.outputs.files import local_path

JOB_RECORD = "job.json"
# Keys that say how to run, not what: changing them still resumes the same sweep.
EXECUTION_KEYS = re.compile(r"hydra[./].*|overwrite|cluster")


@dataclass(frozen=True)
class Sweep:
    """The command that launched a sweep."""

    script: str
    argv: tuple[str, ...]

    @property
    def name(self) -> str:
        """A folder name that is the same for the same command, so that a sweep resumes."""
        lines = [
            str(override.input_line)
            for override in self._overrides()
            if not EXECUTION_KEYS.fullmatch(override.key_or_group)
        ]
        return f"{self.script}-{_short_digest(' '.join(lines))}"

    @contextmanager
    def job(self, config: DictConfig) -> Iterator[Path]:
        """The `out` of the job that Hydra is running; the job's folder keeps a record of it."""
        hydra = HydraConfig.get()
        folder = Path(hydra.runtime.output_dir)
        overrides = OverridesParser.create().parse_overrides(list(hydra.overrides.task))
        fixed = {o.key_or_group for o in self._overrides() if not o.is_sweep_override()}
        swept = {o.key_or_group: _value(o) for o in overrides if o.key_or_group not in fixed}
        require(isinstance(config.out, str), f"out is {config.out!r}; it must be a path.")
        out = local_path(config.out)
        if any(override.key_or_group == "out" for override in overrides):
            template = OmegaConf.to_container(config)["out"]  # type: ignore[index, call-overload]
            unnamed = {k: v for k, v in swept.items() if k != "out" and f"${{{k}}}" not in template}
            out = _labelled(out, unnamed)
        else:
            out = folder / out.name
        record = {"parameters": swept, "out": os.path.relpath(out.resolve(), folder.resolve())}
        (folder / JOB_RECORD).write_text(json.dumps({**record, "finished": False}, indent=2))
        if hydra.job.num == 0:
            print(f"When the sweep ends, gather it with: closure-gather {hydra.sweep.dir}")
        yield out
        # A refused job must not be credited with metrics that were in its `out` before.
        (folder / JOB_RECORD).write_text(json.dumps({**record, "finished": True}, indent=2))

    def _overrides(self) -> list[Override]:
        parser = OverridesParser.create()
        overrides = []
        for argument in self.argv:
            if "=" in argument and not argument.startswith("-"):
                # The value of an option such as --config-dir need not parse.
                with suppress(HydraException):
                    overrides.append(parser.parse_override(argument))
        return overrides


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
