"""Refuses work that would exhaust the memory or the disk, before it starts."""

import os
import shutil
import sys
from pathlib import Path

from rich.filesize import decimal

from closure.errors import require

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> int:
    """The machine's memory, or the container's share of it when that is less."""
    if sys.platform == "win32":
        return sys.maxsize
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in map(Path, CONTAINER_LIMITS):
        if file.is_file() and (text := file.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more bytes of memory than there are."""
    limit = memory_bytes()
    require(
        needed <= limit,
        f"{what} would need about {decimal(int(needed))} of memory, over the limit of "
        f"{decimal(limit)} that this machine has. {remedy}",
    )


def require_disk(path: Path, needed: int) -> None:
    """Refuse to add `needed` bytes to the store at `path` if its disk has no room for them."""
    free = shutil.disk_usage(path.parent).free
    require(
        needed <= free,
        f"The store {path} would need {decimal(needed)} more, and its disk has {decimal(free)} "
        "free. Lower `samples` or the resolution, free some space, or choose another `out`.",
    )


def folder_bytes(folder: Path) -> int:
    """The total size of the files under `folder`."""
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
