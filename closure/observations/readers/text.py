"""Reads delimited text in one pass, a block of rows at a time."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from closure.errors import InputError, require
from closure.observations.readers.dialect import (
    BLANK,
    COMMENT,
    Dialect,
    detect_dialect,
    detect_encoding,
    split,
)
from closure.observations.readers.names import RUN, Request
from closure.observations.readers.numbers import NumberParser, is_number, run_label
from closure.observations.readers.table import Runs, Table, require_within_limit

MAX_TEXT_BYTES = 4 * 2**30
_HEAD_SIZE = 2**18
_BLOCK_ROWS = 4096
_NUMBER_STARTS = frozenset("0123456789+-.")
_TRAILING_COMMENT = re.compile(r"\s+#(\s[^\"]*|[a-z][^\",;\t]*)$")


def read_text(path: Path, request: Request) -> Runs:
    """The requested columns of a CSV, TSV or whitespace-separated file."""
    size = path.stat().st_size
    require(
        size <= MAX_TEXT_BYTES,
        f"{path} is {size / 2**30:.1f} GiB, above the limit of {MAX_TEXT_BYTES // 2**30} GiB for "
        "text. Keep fewer times or sensors, or split the record into several files.",
    )
    with path.open("rb") as raw:
        encoding = detect_encoding(raw.read(_HEAD_SIZE))
    with path.open(encoding=encoding, errors="replace") as file:
        head = file.read(_HEAD_SIZE)
        require(
            "\0" not in head,
            f"{path} is not text, NetCDF, zarr or .npz, or it is damaged. Save it as CSV.",
        )
    dialect = detect_dialect(io.StringIO(head).readlines(), request)

    def parse() -> Runs:
        request.report_unused(dialect.header, dialect.places)
        with path.open(encoding=encoding, errors="replace") as file:
            capacity = 1
            while text := file.read(2**22):
                capacity += text.count("\n")
                require_within_limit(
                    request.source, capacity * len(dialect.places), f"its first {capacity:,} rows"
                )
            file.seek(0)
            return _parse(file, dialect, request, capacity)

    return parse() if RUN in dialect.places else {"": lambda: parse()[""]()}


def _parse(file: TextIO, dialect: Dialect, request: Request, capacity: int) -> Runs:
    parser = NumberParser(request.source, dialect.delimiter)
    places = dict(dialect.places)
    run = places.pop(RUN, None)
    columns = {name: np.empty(capacity) for name in places}
    line_numbers, run_index = np.empty((2, capacity), dtype=np.int32)
    labels: dict[str, int] = {}
    faults: dict[str, str] = {}
    index_of = cache(lambda cell: labels.setdefault(run_label(cell), len(labels)))

    def fail(cells: list[str], message: str) -> None:
        """Refuse the run that a bad row belongs to, or else the file."""
        if run is None or run >= len(cells):
            raise InputError(message)
        index_of(cells[run])
        faults.setdefault(run_label(cells[run]), message)

    rows, count = _rows(file, dialect, request.source, fail), 0
    while block := list(islice(rows, _BLOCK_ROWS)):
        require(
            count + len(block) <= capacity,
            f"{request.source} grew while it was read. Wait until it is complete.",
        )
        lines = [line for line, _ in block]
        filled = slice(count, count + len(block))
        line_numbers[filled] = lines
        for name, place in places.items():
            cells = [row[place] for _, row in block]
            columns[name][filled], refused = parser.convert(cells, lines, dialect.header[place])
            for row, message in refused.items():
                fail(block[row][1], message)
        if run is not None:
            run_index[filled] = [index_of(row[run]) for _, row in block]
        count += len(block)
    parser.finish()
    table = Table(
        request.source,
        {name: columns[name][:count] for name in request.coordinates if name in columns},
        {name: columns[name][:count] for name in request.quantities if name in columns},
        lambda row: f"line {line_numbers[row]}",
    )
    return table.split(list(labels), run_index[:count], faults) if labels else {"": lambda: table}


def _rows(
    file: TextIO, dialect: Dialect, source: str, fail: Callable[[list[str], str], None]
) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and cells, without comments, blank rows and repeated headers."""
    width, delimiter = len(dialect.header), dialect.delimiter
    lines = islice(enumerate(file, start=1), dialect.skipped, None)
    following = (line for _, line in lines)
    for number, line in lines:
        usual = line[0] in _NUMBER_STARTS
        if not usual and (not line.strip(BLANK) or _is_comment(line, number, dialect, source)):
            continue
        if "#" in line:
            line = _TRAILING_COMMENT.sub("", line)
        try:
            cells = split(line, delimiter, following)
        except csv.Error:
            raise InputError(
                f"{source}, line {number}: a quotation mark is unpaired. Close or delete it."
            ) from None
        if not usual and [cell.strip(BLANK) for cell in cells[:width]] == dialect.header:
            continue
        if len(cells) != width and (len(cells) < width or "".join(cells[width:]).strip(BLANK)):
            fail(
                cells,
                f"{source}, line {number} has {len(cells)} cells, but the header has {width}: "
                f"{line.strip()[:60]!r}. {_ragged_remedy(len(cells) < width, delimiter)}",
            )
            continue
        yield number, cells


def _is_comment(line: str, number: int, dialect: Dialect, source: str) -> bool:
    if not COMMENT.match(line):
        return False
    if 0 not in dialect.places.values():
        cells = line.split(dialect.delimiter)
        require(
            len(cells) != len(dialect.header)
            or not is_number(cells[next(iter(dialect.places.values()))]),
            f"{source}, line {number} may be a comment, or a row whose label is "
            f"{cells[0][:20]!r}. Delete the line, or put the label in quotation marks.",
        )
    return True


def _ragged_remedy(short: bool, delimiter: str | None) -> str:
    if short:
        return (
            "Give every column a cell, with NaN for what was not measured, and start a line of "
            "text with #. If the file was cut short, delete this row."
        )
    if delimiter == ",":
        return "Name every column. Numbers with decimal commas need semicolons between them."
    return "Name every column, and start a line of text with #."
