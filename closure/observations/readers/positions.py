"""Finds coordinates in words: a column "m0 x=0.5", a file "probe_x0.5.csv", a line "# t = 2"."""

import re
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

_NUMBER = r"([+−-]?(?>\d+(?:[.p]\d+)?|\.\d+)(?>e[+-]?\d+)?)(?![:/]\d)"
_WORDS = {"t": "t|time|solutiontime", "x": "x|position", "y": "y"}
_LABELLED = {
    name: re.compile(rf"(?<![a-z])(?:{words})\s*(?:[(\[]\w+[)\]])?\s*([=:]|_?)\s*{_NUMBER}", re.I)
    for name, words in _WORDS.items()
}
_UNLABELLED = re.compile(rf"(?:(.*?)\s*(@|[_ (\[]))?\s*{_NUMBER}(?:[,_ ]+{_NUMBER})?[)\]]?", re.I)
_DECIMAL_COMMA = re.compile(r"([=:@]\s*[+−-]?\d+),(?=\d)")
_FILLER = re.compile(r"^[\s_,;)\]]+|(\bat\b|[\s_,;@(\[-])+$")


class Probe(NamedTuple):
    """What a column's name says of its sensor.

    Attributes:
        label: the rest of the name, which may be a quantity's.
        doubtful: whether the position may be only the sensor's number, as in "m0_2".
    """

    label: str
    position: tuple[float, ...]
    doubtful: bool


def _value(text: str) -> float:
    return float(text.lower().replace("p", ".").replace("−", "-"))


def _is_doubtful(sign: str, number: str) -> bool:
    return sign not in ("=", ":", "@") and (number.isdigit() or (not sign and number[0] == "-"))


def stated(text: str, coordinates: Sequence[str]) -> dict[str, float]:
    """The coordinates to which `text` gives a value, as in "x = 0.5"."""
    text = _DECIMAL_COMMA.sub(r"\1.", text)
    return {
        name: _value(found[2])
        for name in coordinates
        if name in _LABELLED
        for found in _LABELLED[name].finditer(text)
        if found[1] in ("=", ":")
    }


def in_file_name(path: Path, coordinates: Sequence[str]) -> dict[str, float]:
    """The coordinates in a name such as "x0.5.csv". "x1.csv" needs such a one beside it."""
    values = {}
    for name in coordinates:
        if found := _LABELLED[name].search(path.name):
            siblings = (_LABELLED[name].search(other.name) for other in path.parent.glob("*"))
            if any(not _is_doubtful(*m.groups()) for m in chain([found], siblings) if m):
                values[name] = _value(found[2])
    return values


def parse_probe(name: str, axes: Sequence[str]) -> Probe | None:
    """The sensor that a column such as "m0 x=0.5", "m0@0.5" or "0.5" stands for, if any."""
    if len(axes) == 1:
        name = re.sub(r"(?<=\d),(?=\d)", ".", name)
    found = [match for axis in axes if (match := _LABELLED[axis].search(name))]
    if len(found) == len(axes):
        before, after = name[: min(m.start() for m in found)], name[max(m.end() for m in found) :]
        # What follows a position is a quantity's name only if it is not a unit of length.
        after = re.sub(r"^\s*[(\[]?([kcmµun]?m|in|ft)\b[)\]]?", "", after)
        label = _FILLER.sub("", before) or _FILLER.sub("", after)
        doubtful = all(_is_doubtful(*match.groups()) for match in found)
        return Probe(label, tuple(_value(match[2]) for match in found), doubtful)
    if match := _UNLABELLED.fullmatch(name):
        numbers = [number for number in match.groups()[2:] if number]
        if len(numbers) == len(axes):
            doubtful = match[2] != "@" and all(number.isdigit() for number in numbers)
            return Probe(match[1] or "", tuple(map(_value, numbers)), doubtful)
    return None


def probe_name(quantity: str, position: Sequence[float]) -> str:
    """Our own name for a column of one sensor: "m0@0.5"."""
    return f"{quantity}@{'_'.join(repr(float(number)) for number in position)}"
