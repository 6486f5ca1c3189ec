"""Paths that can be written to, and files that appear whole or not at all."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from closure.errors import InputError, require
from closure.outputs.locking import require_lock_kept

METRICS = "metrics.json"
# The suffix that zarr too gives to a file that it has not finished.
PARTIAL = ".partial"
# `Path` turns s3://bucket into s3:/bucket. One letter before the colon is a Windows drive.
URL = re.compile(r"([A-Za-z][\w+.-]+::?)+/")


def local_path(out: str | Path) -> Path:
    """`out` as a path, with `~` expanded. A URL is refused."""
    require(
        not URL.match(str(out)),
        f"out is {out}, which is a URL. Results need a file system that can lock and rename: "
        "name a local or mounted path, and copy them from there.",
    )
    return Path(out).expanduser()


def write_atomically(file: Path, content: bytes) -> None:
    """Replace `file`, so that a reader finds the old content or the new and never a part."""
    require_lock_kept(file)
    file.parent.mkdir(parents=True, exist_ok=True)
    partial = file.with_name(file.name + PARTIAL)
    partial.write_bytes(content)
    partial.replace(file)


def for_json(numbers: Mapping[str, Any]) -> dict[str, Any]:
    """`numbers`, with None for what is infinite or does not exist."""
    return {key: value if math.isfinite(value) else None for key, value in numbers.items()}


def write_json(file: Path, content: Mapping[str, Any]) -> None:
    """Replace `file` at one stroke, with strict JSON."""
    write_atomically(file, f"{json.dumps(content, indent=2, allow_nan=False)}\n".encode())


def read_json(file: Path) -> dict[str, Any]:
    """The mapping in `file`."""
    try:
        return dict(json.loads(file.read_bytes()))
    except (ValueError, TypeError):
        raise InputError(f"{file} is damaged. Delete it and run the command again.") from None


def read_metrics(out: Path) -> dict[str, Any]:
    """The metrics of the finished run in the folder `out`."""
    return read_json(out / METRICS)
