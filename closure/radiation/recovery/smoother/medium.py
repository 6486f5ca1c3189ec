"""The media of a batch of runs, as vectors of numbers that can be fitted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor

from closure.errors import require
from closure.numerics.grid import Axis
from closure.radiation.equations import LARGEST_ASYMMETRY, TransferHierarchy

# Jumps closer than this share of the slab are taken as one.
_THINNEST = 0.002
# No step of the fit changes a cross section by more than this factor, or g by more than this.
_LONGEST_STRIDE, _LONGEST_TURN = 3.0, 0.25
# The spacing of rounded media, as a share of their scales.
_LATTICE = 0.03
# The place of the time for which the radiation has crossed the medium before the first frame.
AGE = -2
NAMES = ("sigma_s", "sigma_a", "asymmetry")


@dataclass(frozen=True, eq=False)
class Medium:
    """σs in each layer, then σa in each layer, then the `AGE`, then g.

    Attributes:
        edges: of the layers, the domain's ends included.
        keys: (parameter,), the name of each in a `TransferHierarchy`.
        profiles: for a σ that is given as a function of x, that function. Its values multiply it.
        values: (run, parameter).
        free: (parameter,), which of them are being fitted.
    """

    edges: np.ndarray
    keys: np.ndarray
    profiles: dict[str, Callable[[np.ndarray], np.ndarray]]
    values: Tensor
    free: np.ndarray

    @classmethod
    def of(
        cls, runs: Sequence[TransferHierarchy], axis: Axis, duration: float, device: torch.device
    ) -> Self:
        """What is to be fitted starts at g = 0, or so that waves last about the `duration`."""
        first = runs[0]
        edges = np.array([axis.lower, *first.interfaces, axis.upper])
        require(
            bool((np.diff(edges) > 0).all()),
            f"interfaces is {list(first.interfaces)}; give increasing positions inside the domain.",
        )
        path = max(axis.length, duration)
        guesses = {"sigma_s": path / axis.length**2, "sigma_a": 1 / path, "age": 0, "asymmetry": 0}
        keys = np.repeat(list(guesses), [len(edges) - 1] * 2 + [1, 1])

        def start(run: TransferHierarchy, key: str) -> float:
            given = getattr(run, key, 0.0)
            return 1.0 if callable(given) else guesses[key] if given == "fit" else given

        values = [[start(run, key) for key in keys] for run in runs]
        return cls(
            edges,
            keys,
            {key: given for key in NAMES if callable(given := getattr(first, key))},
            torch.tensor(values, dtype=torch.float64, device=device),
            np.array([getattr(first, key, 0.0) == "fit" for key in keys]),
        )

    @property
    def uniform(self) -> bool:
        return len(self.edges) == 2 and not self.profiles

    @property
    def names(self) -> np.ndarray:
        """Of the parameters, for messages."""
        spans = [f" in [{a:g}, {b:g}]" * (len(self.edges) > 2) for a, b in pairwise(self.edges)]
        sigmas = ("a factor on " * (key in self.profiles) + key for key in NAMES[:2])
        layered = (sigma + span for sigma in sigmas for span in spans)
        return np.array([*layered, "c t from an isotropic start to the first frame", NAMES[2]])

    @property
    def scales(self) -> Tensor:
        """The size of a large change in each parameter, (run, parameter)."""
        thin = np.where([key in self.profiles for key in self.keys], 1, 1 / np.ptp(self.edges))
        thin[AGE] = np.ptp(self.edges)
        scales = self.values + self.values.new_tensor(thin)
        scales[:, -1] = 0.5
        return scales

    def at(self, points: np.ndarray) -> Tensor:
        """σs and σa, (2, run, point)."""
        profiles = np.ones((2, 1, len(points)))
        for key, profile in self.profiles.items():
            profiles[NAMES.index(key)] = profile(points)
        require(bool((profiles >= 0).all()), "σ(x) must be finite and at least 0 everywhere.")
        layered = torch.stack(self.values[:, :AGE].chunk(2, 1))
        layer = np.searchsorted(self.edges[1:-1], points, "right")
        return layered[..., layer] * layered.new_tensor(profiles)

    def described(self, points: np.ndarray, errors: Tensor) -> dict[str, Tensor]:
        """As `RecoveredMoments.medium`, for each run, given the values' standard `errors`."""
        return {
            f"{name}{suffix}": numbers
            for suffix, own in (("", self), ("_error", replace(self, values=errors)))
            for name, numbers in zip(NAMES, (*own.at(points), own.values[:, -1]), strict=True)
        }

    def breaks(self, source: object = None) -> np.ndarray:
        """The layers' edges, and the `breakpoints` at which the profiles or a `source` jump."""
        breaks, thinnest = self.edges, _THINNEST * np.ptp(self.edges)
        for function in (*self.profiles.values(), source):
            for x in getattr(function, "breakpoints", ()):
                if breaks[0] < x < breaks[-1] and np.abs(breaks - x).min() > thinnest:
                    breaks = np.union1d(breaks, x)
        return breaks

    @property
    def age(self) -> float:
        """Of the first run: only a run that is fitted alone has one."""
        return float(self.values[0, AGE])

    def aged(self, age: float) -> Self:
        values = self.values.clone()
        values[:, AGE] = age
        return replace(self, values=values)

    def freed(self, *keys: str) -> Self:
        """With these to be fitted too."""
        return replace(self, free=self.free | np.isin(self.keys, keys))

    def fitted(self, free: Tensor) -> Self:
        """With these (run, free parameter) values."""
        values = self.values.clone()
        values[:, self.free] = free
        return replace(self, values=values)

    def rounded(self) -> Self:
        """The nearest medium on a lattice, on which nearly equal media share their set-up."""
        thin = self.scales - self.values
        values = thin * ((self.scales / thin).log() / _LATTICE).round().mul(_LATTICE).expm1()
        values[:, -1] = (self.values[:, -1] / _LATTICE).round() * _LATTICE
        return replace(self, values=values)

    def allowed(self, change: Tensor) -> Tensor:
        """As much of `change` as is physical, and short enough for a linearisation to hold."""
        lowest = (self.values / _LONGEST_STRIDE - 0.01 * self.scales).clamp(min=0)
        highest = self.values + self.scales * (_LONGEST_STRIDE - 1)
        lowest[:, -1] = (self.values[:, -1] - _LONGEST_TURN).clamp(min=-LARGEST_ASYMMETRY)
        highest[:, -1] = (self.values[:, -1] + _LONGEST_TURN).clamp(max=LARGEST_ASYMMETRY)
        return change.clamp(*((bound - self.values)[:, self.free] for bound in (lowest, highest)))
