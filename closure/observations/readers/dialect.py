"""Finds out how a text file is written: its encoding, its header and its delimiter."""

import codecs
import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

from closure.errors import require
from closure.observations.readers.names import Request
from closure.observations.readers.numbers import is_number

# None stands for any run of spaces and tabs.
_DELIMITERS = (";", ",", "\t", "|", None)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# A spreadsheet's #N/A, #DIV/0! and the like are cells, not comments.
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|!|//|```)+")
BLANK = " \t\n,;|\"'\x1a\u00a0\ufeff"
_MAX_TITLE_LINES = 1000
_MAX_UNIT_LINES = 2
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+)')
_SPACED_UNIT = re.compile(r"\s+(\([^()]*\)|\[[^\[\]]*\])")
_PADDED_QUOTE = re.compile(r'" +(?=[,;|\t]|$)')


def detect_encoding(head: bytes) -> str:
    """The encoding of a file that starts with `head`."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, so a wrong guess changes no number.
        return "cp1252"
    return "utf-8"


def split(line: str, delimiter: str | None, following: Iterable[str] = ()) -> list[str]:
    """The cells of `line`. A quoted cell may run on into `following`, or raise `csv.Error`."""
    if '"' not in line:
        return line.rstrip("\n").split(delimiter)
    if delimiter is None:
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    lines = chain([_PADDED_QUOTE.sub('"', line)], following)
    return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))


@dataclass(frozen=True)
class Dialect:
    """How to read the rows of a text file.

    Attributes:
        header: the columns' names, up to the last one that has a name.
        places: the column of each of our names.
        delimiter: what separates the cells of a row; None is any whitespace.
        skipped: the number of lines above the first row.
    """

    header: list[str]
    places: dict[str, int]
    delimiter: str | None
    skipped: int


def detect_dialect(lines: Sequence[str], request: Request) -> Dialect:
    """The dialect of a file that starts with `lines`.

    The header is the line above the first row that names the most columns, so titles may stand
    above it and units below it, and it may itself be a comment, as `numpy.savetxt` writes it.
    """
    require(
        any(line.strip() for line in lines),
        f"{request.source} is empty. It needs a header such as {','.join(request.names[:4])} "
        "and one row per reading.",
    )
    header, header_line = _find_header(lines, request)
    places = request.match(header, f", line {header_line + 1}")
    skipped = header_line + 1
    below = (
        (number, line)
        for number, line in enumerate(lines[skipped:], start=skipped)
        if line.strip(BLANK) and not COMMENT.match(line)
    )
    row = lines[header_line]
    for count, (number, row) in enumerate(below):
        if count == _MAX_UNIT_LINES or not _is_units(row, places, request):
            break
        skipped = number + 1
    return Dialect(header, places, _delimiter(row, len(header), places.values()), skipped)


def _find_header(lines: Sequence[str], request: Request) -> tuple[list[str], int]:
    header: list[str] = []
    best, header_line = 0, 0
    for number, line in enumerate(lines[:_MAX_TITLE_LINES]):
        if best > len(request.coordinates) - len(request.optional) and _is_row(line, len(header)):
            break
        for names in _readings_as_header(line):
            score = len(request.candidates(names))
            if score > best or (score == best > 0 and number > header_line):
                header, best, header_line = names, score, number
    first = next(line.strip() for line in lines if line.strip())
    require(
        best > 0,
        f"{request.source} has no header with the columns {', '.join(request.names)}; it "
        f"starts with {first[:60]!r}. Add a header line above the numbers, or map other "
        f"names with columns={{{request.names[0]}: its name, …}}.",
    )
    return header, header_line


def _cells(line: str, delimiter: str | None) -> list[str]:
    try:
        return [cell.strip() for cell in split(line, delimiter, ['"'])]
    except csv.Error:
        return []


def _readings_as_header(line: str) -> Iterable[list[str]]:
    if comment := COMMENT.match(line):
        line = re.sub(r"^\s*(columns|fields)\s*[:=]", "", line[comment.end() :], flags=re.I)
    for delimiter in _DELIMITERS:
        names = _cells(line if delimiter else _SPACED_UNIT.sub("", line), delimiter)
        while names and not names[-1]:
            names.pop()
        yield names


def _is_row(line: str, width: int) -> bool:
    splits = (_cells(line, delimiter) for delimiter in _DELIMITERS)
    return not COMMENT.match(line) and any(
        len(cells) >= width and sum(map(is_number, cells)) > 1 for cells in splits
    )


def _is_units(line: str, places: dict[str, int], request: Request) -> bool:
    """Whether `line` has no number under our columns, but for a quantity's unit 1."""
    return not any(
        is_number(cells[place]) and (name in request.coordinates or cells[place] != "1")
        for cells in (_cells(line, delimiter) for delimiter in _DELIMITERS)
        for name, place in places.items()
        if place < len(cells)
    )


def _delimiter(row: str, width: int, places: Iterable[int]) -> str | None:
    """The delimiter that makes most sense of `row`, which need not be the header's."""
    wanted = list(places)

    def merit(delimiter: str | None) -> tuple[bool, int]:
        cells = _cells(row, delimiter)
        numbers = sum(is_number(cells[i]) for i in wanted if i < len(cells))
        return len(cells) >= width and not any(cells[width:]) and numbers > 0, numbers

    return max(_DELIMITERS, key=merit)
