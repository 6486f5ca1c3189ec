"""Tests a recovery on sensors that it was not shown, beside plain interpolation of the others.

Vectors in a plane stand in no row, so PIV holds out a random fifth and fills in `HeldOut` itself.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from closure.numerics.grid import Axis
from closure.observations.interpolants import wrapped

FOLDS = 5
# An excess over interpolation's error of less than this share is not worth a warning.
_LEVEL = 0.02


def held_out(x: np.ndarray, fold: int = 0) -> np.ndarray:
    """Every fifth of the positions `x`. The `FOLDS` hold out all but the outermost two, once."""
    rank = np.unique(x, return_inverse=True)[1]
    first = min(2, rank.max() - 1)
    return ((rank - first) % FOLDS == fold) & (rank > 0) & (rank < rank.max())


def held_out_misses(
    axis: Axis | None, x: np.ndarray, read: np.ndarray, left: np.ndarray
) -> np.ndarray:
    """(2, reading): the errors that `HeldOut.of` sums up; one NaN each if there are none."""
    held, (index, places) = held_out(x), wrapped(axis, x, FOLDS)
    read, left = np.moveaxis(read, 1, -1), np.moveaxis(left, 1, -1)
    known, slots = np.where(held, np.nan, read)[..., index], np.arange(len(index))
    # The nearest known slot on either side. Where there is none it is the last, which holds NaN.
    measured, own, last = np.isfinite(known), np.searchsorted(places, x[held]), slots[-1]
    lower = np.maximum.accumulate(slots * measured, -1)[..., own]
    upper = last - np.maximum.accumulate(slots * measured[..., ::-1], -1)[..., last - own]
    share = (x[held] - places[lower]) / (places[upper] - places[lower])
    first, second = (np.take_along_axis(known, side, -1) for side in (lower, upper))
    misses = np.array([left[..., held], read[..., held] - first - share * (second - first)])
    both = np.isfinite(misses).all(0)
    return misses[:, both] if both.any() else np.full((2, 1), np.nan)


@dataclass(frozen=True)
class HeldOut:
    """Root mean square errors on the held-out readings of one quantity; NaN if there are none.

    Attributes:
        error: of the recovery. At best it is the noise.
        interpolation: of straight lines between the other sensors' readings in the same frame.
    """

    name: str
    error: float
    interpolation: float

    @classmethod
    def of(
        cls, name: str, axis: Axis | None, x: np.ndarray, read: np.ndarray, left: np.ndarray
    ) -> Self:
        """Compares the two on those readings of the `held_out` sensors that both predict.

        Args:
            x: (sensor,), increasing.
            read: (frame, sensor, ...), NaN where there is no reading.
            left: the same, less a recovery that was not shown the `held_out` sensors.
        """
        misses = held_out_misses(axis, x, read, left)
        return cls(name, *np.sqrt(np.mean(misses**2, 1)).tolist())

    @property
    def worse(self) -> bool:
        return self.error > (1 + _LEVEL) * self.interpolation

    @property
    def note(self) -> str:
        if self.worse:
            return (
                f"Warning: the recovery predicts held-out sensors of {self.name} worse than plain "
                f"interpolation does ({self.error:.3g} against {self.interpolation:.3g}), so it "
                "adds nothing to these readings."
            )
        return self.comparison

    @property
    def comparison(self) -> str:
        return (
            f"Held-out sensors of {self.name} are predicted to {self.error:.3g}; plain "
            f"interpolation gives {self.interpolation:.3g}."
        )
