"""Files that appear whole or not at all."""

from pathlib import Path

METRICS = "metrics.json"
# The suffix that zarr too gives to a file that it has not finished.
PARTIAL = ".partial"


def write_atomically(file: Path, content: bytes) -> None:
    """Replace `file`, so that a reader finds the old content or the new and never a part."""
    file.parent.mkdir(parents=True, exist_ok=True)
    partial = file.with_name(file.name + PARTIAL)
    partial.write_bytes(content)
    partial.replace(file)
