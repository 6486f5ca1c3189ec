"""What a store holds, and what one run contributes to it."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Layout:
    """The shape of a store, known before any run is computed.

    Attributes:
        coordinates: the values along every dimension except `sample`.
        variables: each float64 variable's dimensions after the leading `sample`.
        attributes: JSON values that readers need, such as `equation`, `domain` and `periodic`.
        texts: the names of the texts, one for each run.
        gaps: the variables in which NaN means "not measured". In any other it fails the run.
    """

    coordinates: Mapping[str, np.ndarray] = field(default_factory=dict)
    variables: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    attributes: Mapping[str, Any] = field(default_factory=dict)
    texts: tuple[str, ...] = ()
    gaps: tuple[str, ...] = ()

    def shape(self, variable: str) -> tuple[int, ...]:
        """The shape of one run of `variable`."""
        return tuple(len(self.coordinates[dimension]) for dimension in self.variables[variable])

    @property
    def run_bytes(self) -> int:
        """The size of one run, in memory and on disk."""
        return 8 * sum(math.prod(self.shape(variable)) for variable in self.variables)

    def __or__(self, more: "Layout") -> "Layout":
        """All that either holds."""
        return Layout(
            {**self.coordinates, **more.coordinates},
            {**self.variables, **more.variables},
            {**self.attributes, **more.attributes},
            (*self.texts, *more.texts),
            (*self.gaps, *more.gaps),
        )

    def misfits(self, own: "Layout", but: Collection[str] = ()) -> list[str]:
        """Why runs of the layout `own` do not fit a store of this one, the names `but` apart."""
        return [
            f"the coordinate {name} differs from the store's"
            for name, values in self.coordinates.items()
            if name not in but and not _same_axis(values, own.coordinates.get(name, []))
        ] + [
            f"the store's {name}({', '.join(dimensions)}) is not given"
            for name, dimensions in self.variables.items()
            if name not in but and tuple(own.variables.get(name, "?")) != tuple(dimensions)
        ]


@dataclass(frozen=True)
class Failure:
    """A run that gave no result."""

    reason: str


Run = Mapping[str, Any] | Failure
"""An array for each of a layout's `variables`, and a str for each of its `texts`."""


def _same_axis(stored: ArrayLike, asked: ArrayLike) -> bool:
    """Whether two coordinates agree to round-off."""
    stored, asked = np.asarray(stored), np.asarray(asked)
    if stored.shape == asked.shape and stored.dtype.kind == asked.dtype.kind == "f":
        return np.allclose(stored, asked, rtol=0, atol=1e-12 * np.abs(asked).max())
    return stored.tolist() == asked.tolist()
