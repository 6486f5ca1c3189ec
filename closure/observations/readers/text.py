"""Reads delimited text in one pass, a block of rows at a time."""

import io
from array import array
from collections.abc import Callable
from functools import cache, partial
from itertools import groupby, islice
from operator import itemgetter
from typing import IO, Any

import numpy as np

from closure.errors import require
from closure.observations.readers.dialect import Dialect, Row, detect_dialect, detect_encoding
from closure.observations.readers.headers import Lines, plain_lines
from closure.observations.readers.names import MARKS, RUN, Request
from closure.observations.readers.numbers import NumberParser, run_label
from closure.observations.readers.stamps import parse_stamps
from closure.observations.readers.table import (
    Runs,
    Table,
    by_run,
    fail,
    require_within_limit,
    stacked,
    tabulate,
)

MAX_TEXT_BYTES = 4 * 2**30
_HEAD_SIZE = 2**18
_BLOCK_ROWS = 4096


def read_text(open_bytes: Callable[[], IO[bytes]], request: Request) -> Runs:
    """The requested columns of a CSV, TSV or whitespace-separated file.

    Only its head is read at once, unless a column `run` must be searched for the runs.
    """
    with open_bytes() as raw:
        encoding = detect_encoding(raw.read(_HEAD_SIZE))

    def open_text() -> IO[str]:
        return io.TextIOWrapper(open_bytes(), encoding, errors="replace")

    with open_text() as file:
        head = file.read(_HEAD_SIZE)
    require(
        "\0" not in head,
        f"{request.source} is not text, nor any format that is known, or it is damaged. Unpack it "
        "if it is compressed, or save it as CSV.",
    )
    first = io.StringIO(head).readlines()
    dialect = detect_dialect([line for _, line in plain_lines(first, first, request)], request)

    def parse() -> Runs:
        request.report_unused(dialect.header, dialect.places)
        with open_text() as file:
            count = _count_lines(file, dialect, request.source)
        with open_text() as file:
            return _parse(plain_lines(file, first, request), count, dialect)

    return parse() if RUN in dialect.places else {"": lambda: parse()[""]()}


def _count_lines(file: IO[str], dialect: Dialect, source: str) -> int:
    lines, size = 1, 0
    while text := file.read(2**22):
        lines, size = lines + text.count("\n"), size + len(text)
        require(
            size <= MAX_TEXT_BYTES,
            f"{source} is above the limit of {MAX_TEXT_BYTES // 2**30} GiB for text. Keep fewer "
            "times or sensors, or split the record into several files.",
        )
        require_within_limit(source, lines * len(dialect.places), f"its first {lines:,} rows")
    return lines


def _parse(lines: Lines, count: int, dialect: Dialect) -> Runs:
    """The runs in the `count` lines of a file."""
    source = dialect.request.source
    parser = NumberParser(source, dialect.delimiter)
    blocks, numbers, faulty = [], array("i"), Runs()
    # Labels and time stamps stay text for now. Equal cells share one string.
    texts = {RUN: cache(run_label)} | ({"t": cache(str)} if dialect.stamped else {})

    def refuse(row: Row, message: str) -> None:
        """Refuse the run that a bad row belongs to, or else the file."""
        _, cells, dialect = row
        place = dialect.places.get(RUN, len(cells))
        require(place < len(cells), message)
        faulty.setdefault(run_label(cells[place]), partial(fail, message))

    def convert(block: list[Row], name: str, dialect: Dialect) -> np.ndarray:
        place = dialect.places[name]
        cells = [row[1][place] for row in block]
        if name in texts:
            return np.array(list(map(texts[name], cells)), object)
        if name in MARKS:
            cells = [{"false": "0", "true": "1"}.get(c.strip().lower(), c) for c in cells]
        values, refused = parser.convert(cells, numbers[-len(block) :], dialect.header[place])
        for row, message in refused.items():
            refuse(block[row], message)
        return values

    for own, section in groupby(dialect.rows(lines, refuse), itemgetter(2)):
        while block := list(islice(section, _BLOCK_ROWS)):
            numbers.extend(row[0] for row in block)
            require(
                numbers[-1] <= count, f"{source} grew while it was read. Wait until it is complete."
            )
            blocks.append({name: convert(block, name, own) for name in own.places} | own.constants)
    parser.finish()
    require(
        bool(blocks or faulty),
        f"{source} holds no readings. Check that the file was saved completely.",
    )
    if not blocks:
        return faulty
    columns = stacked(blocks, source)
    if dialect.stamped:
        columns["t"] = parse_stamps(columns["t"], source)

    def read(rows: Any, request: Request) -> Table:
        lines, own = np.asarray(numbers)[rows], {name: data[rows] for name, data in columns.items()}
        return tabulate(own, request, lambda row: f"line {lines[row]}")

    return by_run(columns.pop(RUN, np.empty(0)), read, dialect.request) | faulty
