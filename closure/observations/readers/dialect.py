"""Finds out how a text file is written, and divides its lines into rows of cells."""

import codecs
import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, islice, takewhile
from pathlib import Path

from closure.errors import InputError, require
from closure.observations.readers.headers import Lines
from closure.observations.readers.names import Request, listing
from closure.observations.readers.numbers import is_number
from closure.observations.readers.positions import in_file_name, stated
from closure.observations.readers.stamps import INNER_SPACE, STAMP

# None stands for any run of spaces and tabs.
_DELIMITERS = (";", ",", "\t", "|", None)
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
# A spreadsheet's #N/A, #DIV/0! and the like are cells, not comments.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|!|//|```)+")
_BLANK = " \t\n,;|\"'\x1a\u00a0\ufeff"
_MAX_TITLE_LINES = 1000
_MAX_UNIT_LINES = 2
_ROWS_SURVEYED = 100
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+)')
_SPACED_UNIT = re.compile(r"\s+(\([^()=]*\)|\[[^\[\]=]*\])")
_PADDED_QUOTE = re.compile(r'" +(?=[,;|\t]|$)')
_NUMBER_STARTS = frozenset("0123456789+-.")
_TRAILING_COMMENT = re.compile(r"\s+#(\s[^\"]*|[a-z][^\",;\t]*)$")

# A row's line number, its cells, and how to read them.
Row = tuple[int, list[str], "Dialect"]


def detect_encoding(head: bytes) -> str:
    """The encoding of a file that starts with `head`."""
    for encoding, marks in _MARKS.items():
        if head.startswith(marks):
            return encoding
    if head.count(0) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, so a wrong guess changes no number.
        return "cp1252"
    return "utf-8"


class NoHeader(InputError):
    """Text in which no line names a column of ours."""


@dataclass(frozen=True, eq=False)
class Dialect:
    """How to read the rows of a text file.

    Attributes:
        request: what is looked for.
        header: the columns' names, up to the last one that has a name.
        places: the column of each of our names.
        delimiter: what separates the cells of a row; None is any whitespace.
        skipped: the number of lines above the first row.
        constants: the coordinates that have no column, but stand in a title or the file's name.
        stamped: whether the times are time stamps.
    """

    request: Request
    header: list[str]
    places: dict[str, int]
    delimiter: str | None
    skipped: int
    constants: dict[str, float]
    stamped: bool

    def rows(self, lines: Lines, refuse: Callable[[Row, str], None]) -> Iterator[Row]:
        """The rows, without comments and blank lines. A later header holds from there on."""
        dialect, source, delimiter = self, self.request.source, self.delimiter
        announced: list[str] = []
        lines = islice(lines, self.skipped, None)
        following = (line for _, line in lines)
        as_header = cache(self._later_header)
        for number, line in lines:
            if is_text := line[0] not in _NUMBER_STARTS:
                if not line.strip(_BLANK):
                    continue
                if _COMMENT.match(line):
                    dialect = dialect._below_comment(line, number)
                    announced = as_header(line) or announced
                    continue
            if "#" in line:
                line = _TRAILING_COMMENT.sub("", line)
            if delimiter is None and self.stamped:
                line = INNER_SPACE.sub(r"\1T", line)
            if (cells := _split(line, delimiter, following)) is None:
                raise InputError(
                    f"{source}, line {number}: a quotation mark is unpaired. Close or delete it."
                )
            if is_text and not dialect._has_number(cells) and as_header(line):
                dialect = dialect._below_header(as_header(line), number)
                continue
            # A comment is a header only if it fits the next row.
            if announced and _fits(cells, len(announced)):
                dialect = dialect._below_header(announced, number)
            announced, width = [], len(dialect.header)
            if len(cells) == width - 1 == _fewest_cells(dialect.header):
                cells.append("")
            if len(cells) == width or _fits(cells, width):
                yield number, cells, dialect
            else:
                refuse(
                    (number, cells, dialect),
                    f"{source}, line {number} has {len(cells)} cells, but the header has {width}: "
                    f"{line.strip()[:60]!r}. {_ragged_remedy(len(cells) < width, delimiter)}",
                )

    def _later_header(self, line: str) -> list[str]:
        """The names in `line` if it is a header, as files that were joined have several."""
        names = _as_header(line, self.request)[1]
        found = self.request.candidates(names)
        complete = not self.request.missing(found) or len(found) == len(names) > 1
        return names if complete and self.request.has_readings(names) else []

    def _below_header(self, header: list[str], number: int) -> "Dialect":
        if header == self.header[-len(header) :] and not any(self.header[: -len(header)]):
            return self
        request, where = self.request, f", line {number}"
        places = request.match(header, where, self.constants)
        require(
            request.layout(places) == request.layout(self.places),
            f"{request.source}{where}: the header changes to {listing(header)}, which places the "
            "readings in another way. Keep the parts in separate files.",
        )
        return replace(self, header=header, places=places)

    def _below_comment(self, line: str, number: int) -> "Dialect":
        cells, places = line.split(self.delimiter), list(self.places.values())
        require(
            0 in places or len(cells) != len(self.header) or not is_number(cells[places[0]]),
            f"{self.request.source}, line {number} may be a comment, or a row whose label is "
            f"{cells[0][:20]!r}. Delete the line, or put the label in quotation marks.",
        )
        changed = stated(line, list(self.constants))
        return replace(self, constants=self.constants | changed) if changed else self

    def _has_number(self, cells: list[str]) -> bool:
        """Whether a cell that is no sensor's holds a number; a sensor's name may be one."""
        return any(
            is_number(cells[place])
            for name, place in self.places.items()
            if place < len(cells) and ("@" not in name or self.stamped)
        )


def detect_dialect(lines: Sequence[str], request: Request) -> Dialect:
    """The dialect of a file that starts with `lines`.

    The header is the line above the first row that names the most columns, so titles may stand
    above it and units below it, and it may itself be a comment, as `numpy.savetxt` writes it.
    """
    header, skipped = _find_header(lines, request)
    below = [
        (number, INNER_SPACE.sub(r"\1T", line))
        for number, line in enumerate(lines[skipped : skipped + _MAX_TITLE_LINES], start=skipped)
        if line.strip(_BLANK) and not _COMMENT.match(line)
    ]
    titles = [*lines[: skipped - 1], *lines[skipped : below[0][0] if below else skipped]]
    constants = _constants(titles, header, request)
    places = request.match(header, f", line {skipped}", constants)
    rows = [row for _, row in below[:_ROWS_SURVEYED]] or [lines[skipped - 1]]
    if below and _has_row_names(rows, len(header), places):
        header, places = ["", *header], {name: place + 1 for name, place in places.items()}
    units = [
        n
        for n, _ in takewhile(
            lambda row: _is_units(row[1], places, request), below[:_MAX_UNIT_LINES]
        )
    ]
    splits = {delimiter: _cells(rows[: len(units) + 1][-1], delimiter) for delimiter in _DELIMITERS}

    def merit(delimiter: str | None) -> tuple[bool, int]:
        cells = splits[delimiter]
        numbers = sum(_is_value(cells[i]) for i in places.values() if i < len(cells))
        return len(cells) >= len(header) and not any(cells[len(header) :]) and numbers > 0, numbers

    # The delimiter that makes most sense of the first row need not be the header's.
    delimiter = max(_DELIMITERS, key=merit)
    times = splits[delimiter][places["t"] :] if "t" in places else []
    stamped = bool(times and STAMP.match(times[0]))
    return Dialect(
        request, header, places, delimiter, units[-1] + 1 if units else skipped, constants, stamped
    )


def _constants(titles: Sequence[str], header: list[str], request: Request) -> dict[str, float]:
    """The coordinates that `header` lacks, as far as the titles or the file's name give them."""
    found = request.candidates(header)
    missing = request.missing(found) if request.by_run else [*{*request.optional} - {*found}]
    constants = in_file_name(Path(request.source), missing)
    for line in titles:
        constants |= stated(line, missing)
    return constants


def _find_header(lines: Sequence[str], request: Request) -> tuple[list[str], int]:
    """The header, and the number of its line."""
    header: list[str] = []
    best, end = 0, 0
    for number, line in enumerate(lines[:_MAX_TITLE_LINES]):
        if best > 1 and _is_row(line, _fewest_cells(header)) and request.has_readings(header):
            titles = [*lines[: end - 1], *lines[end:number][:_ROWS_SURVEYED]]
            if not request.missing(
                [*request.candidates(header), *_constants(titles, header, request)]
            ):
                break
        score, names = _as_header(line, request)
        if score > best or score == best > 1 or (score == best == 1 and len(names) > len(header)):
            header, best, end = names, score, number + 1
    if best:
        return header, end
    if not (first := "".join(lines).strip().partition("\n")[0].strip()):
        raise NoHeader(
            f"{request.source} is empty. It needs a header such as {','.join(request.names[:4])} "
            "and one row per reading."
        )
    raise NoHeader(
        f"{request.source} has no header with the columns {', '.join(request.names)}; it "
        f"starts with {first[:60]!r}. Add a header line above the numbers, or map other "
        f"names with columns={{{request.names[0]}: its name, …}}."
    )


def _as_header(line: str, request: Request) -> tuple[int, list[str]]:
    """The most names of ours that `line` gives by any delimiter, and all its names by that one."""
    if comment := _COMMENT.match(line):
        line = line[comment.end() :]
    line = re.sub(r"^\W*(columns|fields|variables)\s*[:=]", "", line, flags=re.I)
    readings = []
    for delimiter in _DELIMITERS:
        names = _cells(line if delimiter else _SPACED_UNIT.sub("", line), delimiter)
        while names and not names[-1]:
            names.pop()
        readings.append((len(request.candidates(names)), names))
    return max(readings, key=lambda read: (read[0], len(read[1]) if read[0] == 1 else 0))


def _has_row_names(rows: Sequence[str], width: int, places: dict[str, int]) -> bool:
    """Whether each row starts with a name that has no header, as R's `write.table` gives it."""
    for delimiter in _DELIMITERS:
        table = [_cells(row, delimiter) for row in rows]
        if all(len(cells) == width + 1 for cells in table):
            names = [cells[0] for cells in table]
            quoted = all(row[0] == '"' and row.rstrip()[-1] not in '",;|' for row in rows[:2])
            # A table with a column per sensor may count its times so.
            counted = "x" in places and names == [str(i + 1) for i in range(max(len(names), 3))]
            distinct = len(set(names)) == len(names) and not STAMP.match(names[0])
            return distinct and any(cells[-1] for cells in table) and (quoted or counted)
    return False


def _split(line: str, delimiter: str | None, following: Iterable[str]) -> list[str] | None:
    """The cells of `line`. A quoted one may run on into `following`; None if it never ends."""
    if '"' not in line:
        return line.rstrip("\n").split(delimiter)
    if delimiter is None:
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    lines = chain([_PADDED_QUOTE.sub('"', line)], following)
    try:
        return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return None


def _cells(line: str, delimiter: str | None) -> list[str]:
    return [cell.strip() for cell in _split(line, delimiter, ['"']) or []]


def _fewest_cells(header: list[str]) -> int:
    """The cells that a row must have: LabVIEW leaves out a last column of comments."""
    return len(header) - (header[-1].lower() in ("comment", "comments", "note", "notes"))


def _fits(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not "".join(cells[width:]).strip(_BLANK)


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(STAMP.match(cell))


def _is_row(line: str, width: int) -> bool:
    splits = (_cells(line, delimiter) for delimiter in _DELIMITERS)
    return not _COMMENT.match(line) and any(
        len(cells) >= width and sum(map(_is_value, cells)) > 1 for cells in splits
    )


def _is_units(line: str, places: dict[str, int], request: Request) -> bool:
    """Whether `line` has no number under our columns, but for a quantity's unit 1."""
    return not any(
        _is_value(cells[place]) and (name in request.coordinates or cells[place] != "1")
        for cells in (_cells(line, delimiter) for delimiter in _DELIMITERS)
        for name, place in places.items()
        if place < len(cells)
    )


def _ragged_remedy(short: bool, delimiter: str | None) -> str:
    if short:
        return (
            "Give every column a cell, with NaN for what was not measured, and start a line of "
            "text with #. If the file was cut short, delete this row."
        )
    if delimiter == ",":
        return "Name every column. Numbers with decimal commas need semicolons between them."
    return "Name every column, and start a line of text with #."
