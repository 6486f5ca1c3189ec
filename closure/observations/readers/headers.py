"""The headers of OpenFOAM's probes and of Tecplot, which do not fit on one line."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from closure.errors import InputError, require
from closure.observations.readers.names import Request
from closure.observations.readers.positions import probe_name

_PROBE = re.compile(r"#\s*Probe\s+\d+\s*\(([^()]*)\)")
_VARIABLES = re.compile(r"\s*VARIABLES\s*=", re.IGNORECASE)
TECPLOT_RECORD = re.compile(r'\s*("|(ZONE|TEXT|\w*AUXDATA)\b|[A-Z]\w*\s*=)', re.IGNORECASE)
_NOT_POINTS = re.compile(r"\b(F|DATAPACKING|ZONETYPE)\s*=\s*(BLOCK|FE)|VARSHARELIST", re.IGNORECASE)
_COMPONENTS = {1: [""], 3: ["_x", "_y", "_z"], 6: ["_xx", "_xy", "_xz", "_yy", "_yz", "_zz"]}


class OtherField(InputError):
    """A solver's file of a field that was not asked for, which a folder may well hold."""


def openfoam_header(lines: Sequence[str], request: Request) -> tuple[list[str], int] | None:
    """The columns of a probes file, whose name is its field's, and the header's last line."""
    comments = list(takewhile(lambda line: line.startswith("#"), lines))
    points = [found[1].split() for line in comments if (found := _PROBE.match(line))]
    if not points:
        return None
    field = re.sub(r"\.(gz|bz2|xz|txt|dat)$", "", Path(request.source).name)
    row = lines[len(comments)] if len(lines) > len(comments) else ""
    vector = re.search(r"\((.*?)\)", row)
    count = len(vector[1].split()) if vector else 1
    names = [field + end for end in _COMPONENTS.get(count, [f"_{i}" for i in range(count)])]
    header = [str(request.renamed.get("t", "t"))] + [
        probe_name(name, [float(x) for x in point[: len(request.axes)]])
        for point in points
        for name in names
    ]
    if len(request.candidates(header)) < 2:
        raise OtherField(
            f"{request.source} holds OpenFOAM's probes of {', '.join(names)}, not of "
            f"{' or '.join(request.quantities)}. Map it with "
            f"columns={{{request.quantities[0]}:{names[0]}}}."
        )
    return header, len(comments) - 1


def tecplot_header(lines: Sequence[str]) -> tuple[list[str], int] | None:
    """The names after VARIABLES, which may go on over several lines, and the last of these."""
    for number, line in enumerate(lines):
        if start := _VARIABLES.match(line):
            more = list(takewhile(lambda text: text.lstrip().startswith('"'), lines[number + 1 :]))
            names = re.findall(r'"([^"]*)"|([^\s,]+)', " ".join([line[start.end() :], *more]))
            return [quoted or bare for quoted, bare in names], number + len(more)
        if line.strip() and not line.startswith("#") and not TECPLOT_RECORD.match(line):
            break
    return None


def require_points(record: str, where: str) -> None:
    """Refuse a Tecplot zone whose lines are not one point each."""
    require(
        not _NOT_POINTS.search(record),
        f"{where}: this Tecplot zone is not a plain list of points. Save it as an ordered zone "
        "with DATAPACKING=POINT and no shared variables.",
    )
