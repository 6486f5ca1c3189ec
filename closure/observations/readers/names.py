"""Matches a file's column or variable names with ours."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from closure.errors import require

logger = logging.getLogger(__name__)

RUN = "run"
_SYNONYMS = {"t": ("t", "time", "times"), RUN: (RUN, "shot")}
_GREEK = str.maketrans({"σ": "sigma", "ρ": "rho", "θ": "theta"})
_UNIT = re.compile(r"(?<=\S)\s*(\(.*\)|\[.*\])$")
_LISTED = 12


def _plain(name: str) -> str:
    """`name` without its case, unit, spaces and underscores: "M_0 (W/m²)" gives "m0"."""
    name = unicodedata.normalize("NFKC", name).casefold().translate(_GREEK).strip()
    return re.sub(r"[\s_'\"\ufeff\u200b-]", "", _UNIT.sub("", name))


def is_of_medium(name: str) -> bool:
    """Whether `name` is a property of the medium, which may be given once for a whole run."""
    return name.startswith("sigma") or name == "g"


def in_order_of_name(names: Iterable[str]) -> list[str]:
    """`names` sorted as people count, with shot_9 before shot_10."""

    def key(name: str) -> tuple[list[str | int], str]:
        parts = re.split(r"([0-9]+)", name)
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], name

    return sorted(names, key=key)


def listing(names: Sequence[str]) -> str:
    """A file's names, quoted and cut short for a message."""
    shown = ", ".join(repr(name[:40]) for name in names[:_LISTED])
    return shown + ", …" * (len(names) > _LISTED) or "nothing"


@dataclass(frozen=True)
class Request:
    """What to look for in `source`: every coordinate and at least one of the quantities.

    Attributes:
        renamed: maps our names to the file's, where they differ.
        optional: the coordinates that may be absent.
        by_run: whether a column `run` divides the rows into runs.
    """

    source: str
    coordinates: tuple[str, ...]
    quantities: tuple[str, ...]
    renamed: Mapping[str, str]
    optional: tuple[str, ...] = ()
    by_run: bool = False

    def __post_init__(self) -> None:
        for ours in self.renamed:
            require(
                ours in self.names,
                f"{self.source}: `columns` has the key {ours!r}, which is not one of "
                f"{', '.join(self.names)}. Write it as {{our name: the file's name}}.",
            )

    @property
    def names(self) -> tuple[str, ...]:
        return self.coordinates + self.quantities + (RUN,) * self.by_run

    def candidates(self, header: Sequence[str]) -> dict[str, list[int]]:
        """The places in `header` that could mean each of our names; exact spellings win."""
        plain = [_plain(name) for name in header]
        found: dict[str, list[int]] = {}
        taken: set[int] = set()
        for ours in sorted(self.names, key=lambda name: name not in self.renamed):
            renamed = ours in self.renamed
            spellings = (str(self.renamed[ours]),) if renamed else _SYNONYMS.get(ours, (ours,))
            loose = {_plain(spelling) for spelling in spellings}
            free = [i for i in range(len(header)) if i not in taken]
            places = [i for i in free if header[i] in spellings]
            if places := places or [i for i in free if plain[i] in loose]:
                found[ours] = places
                taken.update(places if renamed else ())
        return found

    def match(self, header: Sequence[str], where: str = "") -> dict[str, int]:
        """The place in `header` of each of our names that it holds, in our order."""
        found = self.candidates(header)
        source, has = self.source + where, f"It has {listing(header)}."
        for ours, theirs in self.renamed.items():
            require(
                ours in found,
                f"{source}: no column {theirs!r} is left for {ours}. {has} Correct `columns`.",
            )
        wanted = [(name,) for name in self.coordinates if name not in self.optional]
        for choices in [*wanted, self.quantities]:
            require(
                any(name in found for name in choices),
                f"{source}: no column is named {' or '.join(choices)}. {has} "
                f"Rename one, or map it with columns={{{choices[0]}: its name}}.",
            )
        for ours, places in found.items():
            require(
                len(places) == 1,
                f"{source}: the columns {listing([header[i] for i in places])} could each be "
                f"{ours}. Rename or delete all but one.",
            )
        return {name: found[name][0] for name in self.names if name in found}

    def report_unused(self, header: Sequence[str], places: Mapping[str, int]) -> None:
        """Warn of columns that are not read, so that a misspelt name does not pass in silence."""
        unused = [name for i, name in enumerate(header) if name and i not in places.values()]
        if unused and any(name not in places for name in self.quantities):
            logger.warning(
                "%s: ignoring %s; the names read are %s.",
                self.source,
                listing(unused),
                ", ".join(self.names),
            )
