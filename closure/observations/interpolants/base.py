"""What an interpolant provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from closure.numerics.grid import Axis

# Gaps count as even if they agree to this share, which allows for positions with few digits.
_EVEN = 1e-3


class Interpolant(ABC):
    """I_h, a linear map from readings to a field: (I_h U)(x) = Σ_j w_j(x) U(x_j).

    A subclass gives the weights along one axis. In 2D they are applied along each axis in turn.
    """

    # Whether it damps the shortest waves that the sensors see, as the paper's system needs.
    smooths: ClassVar[bool] = False

    @abstractmethod
    def matrix(self, axis: Axis, sensors: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The (point, sensor) weights.

        `sensors` increase, and span less than a period on a periodic axis. On a bounded axis,
        `points` may lie a few cells outside the domain.
        """


def gaps(axis: Axis, sensors: np.ndarray) -> np.ndarray:
    """The distances between neighbouring sensors, around the end if the axis is periodic."""
    return np.diff(np.append(sensors, sensors[0] + axis.length) if axis.periodic else sensors)


def evenly_spaced(axis: Axis, sensors: np.ndarray) -> bool:
    """Whether all gaps agree, to the few digits with which files give positions."""
    distances = gaps(axis, sensors)
    return bool(np.ptp(distances) < _EVEN * distances.mean())
