"""Turns the cells of a text file into numbers, however they are spelt."""

import math
import re
from collections.abc import Sequence

import numpy as np

from closure.errors import require

UNLABELLED = "(unlabelled)"
_MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "none", "missing", "-", "--", "–", "—")
)
_PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff'\""
_RESPELL = str.maketrans({"−": "-", ",": ".", "d": "e", "q": "e"})
# Fortran drops the letter from an exponent of three digits: 1.0-100.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
_THOUSANDS = re.compile(r"[+−-]?[1-9]\d{0,2}[.,]\d{3}")
_THREE_DIGITS = {mark: re.compile(rf"\{mark}\d{{3}}(?!\w)") for mark in ".,"}


def parse_number(cell: str) -> float | None:
    """The value of `cell`: NaN if it says "not measured", and None if it is not a number."""
    text = cell.strip(_PADDING).lower()
    if text in _MISSING:
        return math.nan
    text = text.translate(_RESPELL)
    try:
        return None if "_" in text else float(text)
    except ValueError:
        parts = _BARE_EXPONENT.fullmatch(text)
        return float("e".join(parts.groups())) if parts else None


def is_number(cell: str) -> bool:
    """Whether `cell` holds a number, as opposed to text or a mark for "not measured"."""
    value = parse_number(cell)
    return value is not None and not math.isnan(value)


def run_label(cell: object) -> str:
    """The name of a run, the same for 7, "7.0" and "7.000e+00"."""
    text = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip(_PADDING)
    value = parse_number(text)
    if value is not None and math.isnan(value):
        return UNLABELLED
    return (
        str(int(value)) if value is not None and value.is_integer() and not text.isdigit() else text
    )


class NumberParser:
    """Converts one file's cells, and checks that its commas can only be decimal marks."""

    def __init__(self, source: str, delimiter: str | None) -> None:
        self._source = source
        self._semicolons = delimiter == ";"
        # For each mark, the first cell where it must be decimal, and the first like 1,234.
        self._decimal: dict[str, str] = {}
        self._doubtful: dict[str, str] = {}

    def convert(
        self, cells: Sequence[str], lines: Sequence[int], column: str
    ) -> tuple[np.ndarray, dict[int, str]]:
        """The values of `cells`, which stand in `column` on `lines`, and why any has none."""
        joined = " ".join(cells)
        for mark in ".,":
            new_decimal = mark not in self._decimal and mark in joined
            if new_decimal or (mark not in self._doubtful and _THREE_DIGITS[mark].search(joined)):
                self._note(mark, cells, lines, column)
        try:
            if "_" not in joined:  # float() would read the label 1_2 as twelve
                return np.array([float(cell) if cell else math.nan for cell in cells]), {}
        except ValueError:
            pass
        values = [parse_number(cell) for cell in cells]
        refused = {
            row: f"{self._source}, line {lines[row]}, column {column}: {cells[row].strip()[:40]!r} "
            "is not a number. Write a plain number such as 1234.5, or NaN if it was not "
            "measured; start a line of text with #."
            for row, value in enumerate(values)
            if value is None
        }
        return np.array(values, dtype=float), refused

    def _note(self, mark: str, cells: Sequence[str], lines: Sequence[int], column: str) -> None:
        for cell, line in zip(cells, lines, strict=True):
            if mark in cell:
                doubtful = _THOUSANDS.fullmatch(cell.strip(_PADDING))
                first = self._doubtful if doubtful else self._decimal
                if mark not in first and is_number(cell):
                    first[mark] = f"{cell.strip()!r} (line {line}, column {column})"

    def finish(self) -> None:
        """Refuse the file if a comma or point in it may have separated thousands."""
        remedy = "Save the file with decimal points and no thousands separators."
        for mark, other in (".,", ",."):
            rival = self._decimal.get(other) or self._doubtful.get(other)
            require(
                mark not in self._doubtful or rival is None,
                f"{self._source} mixes decimal marks: {self._doubtful.get(mark)} and {rival}. "
                + remedy,
            )
        require(
            "," not in self._doubtful or "," in self._decimal or self._semicolons,
            f"{self._source}: the comma in {self._doubtful.get(',')} may be a decimal mark or "
            f"separate thousands. {remedy}",
        )
