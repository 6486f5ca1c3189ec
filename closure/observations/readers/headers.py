"""Rewrites the text of solvers and instruments as a plain table, with its titles as comments."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, takewhile
from pathlib import Path

from closure.errors import InputError, require
from closure.observations.readers.names import VALIDITY, Request
from closure.observations.readers.positions import in_file_name, probe_name

_PROBE = re.compile(r"#\s*Probe\s+\d+\s*\(([^()]*)\)")
_COMPONENTS = {1: [""], 3: ["_x", "_y", "_z"], 6: ["_xx", "_xy", "_xz", "_yy", "_yz", "_zz"]}
_NO_BRACKETS = str.maketrans("()", "  ")
_RECORD = re.compile(r'\s*("|(ZONE|TEXT|\w*AUXDATA)\b|[A-Z]\w*\s*=)', re.IGNORECASE)
_VARIABLES = re.compile(
    r'\bVARIABLES\s*=((?:[ \t,]*(?:\n\s*)?"[^"]*"|[ \t,]*(?!ZONE\b|\w*AUXDATA\b)[^\s,"]+)+)', re.I
)
_NOT_POINTS = re.compile(r"\b(F|DATAPACKING|ZONETYPE)\s*=\s*(BLOCK|FE)|VARSHARELIST", re.IGNORECASE)
_DUMP_TABLES = ("CELLS", "SURFS", "ATOMS")
# A line of the header that LabVIEW writes above each segment.
_SEGMENT = re.compile(r"(?!X_Value)[A-Z*][\w*]*(\t|,|$)")

# Each line with its number in the file.
Lines = Iterable[tuple[int, str]]


class OtherField(InputError):
    """A solver's file of a field that was not asked for, which a folder may well hold."""


def plain_lines(file: Iterable[str], head: Sequence[str], request: Request) -> Lines:
    """The `file` that starts with the lines `head`, as a plain table."""
    lines, start = enumerate(file, start=1), "".join(head[:1])
    if header := _openfoam_header(head, request):
        return chain([(1, _header(header))], ((n, s.translate(_NO_BRACKETS)) for n, s in lines))
    records = takewhile(_RECORD.match, (line for line in head if line.strip() and line[0] != "#"))
    if found := _VARIABLES.search("".join(records)):
        names = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,]+)', found[1])]
        return _tecplot(names, request.source, lines)
    if re.match(r"#DaVis \S+ 2D-vector", start):
        return chain([(1, _header(["x", "y", "u", "v"]))], islice(lines, 1, None))
    if start.startswith("ITEM:"):
        return _dump(lines)
    if any(line.startswith("X_Value") for line in head):
        return ((n, _comment(s) if _SEGMENT.match(s) else s) for n, s in lines)
    return lines


def _comment(line: str) -> str:
    return f"# {' '.join(line.split())}\n"


def _header(names: Sequence[str]) -> str:
    return "\t".join(f'"{name}"' for name in names) + "\n"


def _openfoam_header(head: Sequence[str], request: Request) -> list[str]:
    """The columns of a probes file, whose name is its field's; none for any other file."""
    comments = list(takewhile(lambda line: line.startswith("#"), head))
    points = [found[1].split() for line in comments if (found := _PROBE.match(line))]
    if not points:
        return []
    field = re.sub(r"\.(gz|bz2|xz|txt|dat)$", "", Path(request.source).name)
    vector = re.search(r"\((.*?)\)", "".join(head[len(comments) :][:1]))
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
    return header


def _tecplot(names: list[str], source: str, lines: Lines) -> Iterator[tuple[int, str]]:
    yield 1, _header(names)
    # TSI Insight writes one instant to a file, and no time.
    if VALIDITY in names and not in_file_name(Path(source), ["t"]):
        yield 1, "# t = 0\n"
    for number, line in lines:
        record = _RECORD.match(line)
        require(
            not (record and _NOT_POINTS.search(line)),
            f"{source}, line {number}: this Tecplot zone is not a plain list of points. Save it as "
            "an ordered zone with DATAPACKING=POINT and no shared variables.",
        )
        yield number, _comment(line) if record else line


def _dump(lines: Lines) -> Iterator[tuple[int, str]]:
    """A dump of SPARTA or LAMMPS. Its time is the step."""
    item, header = "", None
    for number, line in lines:
        if line.startswith("ITEM:"):
            item, *names = line[5:].split()
            if item in _DUMP_TABLES and names != header:
                yield number, _header(header := names)
        elif item in (*_DUMP_TABLES, "TIMESTEP"):
            yield number, f"# t = {line}" if item == "TIMESTEP" else line
