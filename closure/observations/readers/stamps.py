"""Reads time stamps, which stay dates until a run is whole and its first one is known."""

import re

import numpy as np
import pandas as pd

from closure.errors import require

_DATE = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?[- ][A-Za-z]{3}[- ]\d{4}"
_CLOCK = r"\d\d?:\d\d:\d\d"
STAMP = re.compile(rf"""[\s"']*({_DATE}|{_CLOCK})""")
# The space inside a stamp, which must not split a row at whitespace.
INNER_SPACE = re.compile(rf"({_DATE}) +(?=\d\d?:)")
_YEAR_LAST = re.compile(r"^(\d\d?)([-/.])(\d\d?)\2(\d{4})")
_NAMED_MONTH = re.compile(r"^(\d\d?)[- ]([A-Za-z]{3})[- ](\d{4})")
_MONTHS = "janfebmaraprmayjunjulaugsepoctnovdec"
_HALF_DAY = np.timedelta64(12, "h")


def parse_stamps(cells: np.ndarray, label: str) -> np.ndarray:
    """`cells`, in the file's order, as datetime64 in UTC; NaT for any that is no stamp."""
    index, distinct = pd.factorize(cells)
    texts = [re.sub(r"(?<=:\d\d),", ".", cell.strip(" \t\"'")) for cell in distinct]
    texts = [_NAMED_MONTH.sub(_numbered_month, text) for text in texts]
    readings = []
    for order in (r"\4-\3-\1", r"\4-\1-\3"):
        iso = [re.sub(rf"^(?={_CLOCK})", "2000-01-01 ", _YEAR_LAST.sub(order, t)) for t in texts]
        iso = [_on_24_hours(text) if STAMP.match(text) else "" for text in iso]
        dates = pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce")
        readings.append(dates.tz_localize(None).to_numpy("datetime64[ns]"))
        # Only with slashes or dashes may the month come first.
        if not any(found[2] != "." for text in texts if (found := _YEAR_LAST.match(text))):
            break
    best, other = sorted([readings[0], readings[-1]], key=lambda dates: np.isnat(dates).sum())
    known = ~np.isnat(best)
    require(
        np.isnat(other[known]).any() or np.array_equal(np.diff(best[known]), np.diff(other[known])),
        f"{label}: in {texts[0]!r} either the day or the month may come first. Write dates as "
        "2024-12-31 23:59:59, or give the time in seconds.",
    )
    require(
        not re.match(_CLOCK, texts[0]) or (np.abs(np.diff(best[known])) < _HALF_DAY).all(),
        f"{label}: the times of day may pass midnight. Add the date, as in 2024-12-31 23:59:59.",
    )
    return best[index]


def _numbered_month(date: re.Match[str]) -> str:
    return f"{date[3]}-{_MONTHS.find(date[2].lower()) / 3 + 1:g}-{date[1]}"


def _on_24_hours(text: str) -> str:
    if found := re.fullmatch(r"(.*[ T])(\d\d?)(:[\d:.]+) ?([AP])M", text, re.IGNORECASE):
        return f"{found[1]}{int(found[2]) % 12 + 12 * (found[4] in 'Pp'):02}{found[3]}"
    return text
