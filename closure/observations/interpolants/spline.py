"""Interpolating splines."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from closure.errors import require
from closure.numerics.grid import Axis
from closure.observations.interpolants.base import Interpolant


@dataclass(frozen=True)
class Spline(Interpolant):
    """The spline through the readings: periodic, or not-a-knot on a bounded axis.

    Attributes:
        degree: 1, 3, 5 or 7. The error falls as the spacing to the power degree + 1.
    """

    degree: int = 3

    def __post_init__(self) -> None:
        require(self.degree in (1, 3, 5, 7), f"degree is {self.degree}; use 1, 3, 5 or 7.")

    def matrix(self, axis: Axis, sensors: np.ndarray, points: np.ndarray) -> np.ndarray:
        require(
            len(sensors) > self.degree,
            f"A spline of degree {self.degree} needs more than {len(sensors)} sensors; "
            "lower the degree or add sensors.",
        )
        own = np.eye(len(sensors))
        if not axis.periodic:
            weights = make_interp_spline(sensors, own, self.degree)(points)
        else:
            closed = np.append(sensors, sensors[0] + axis.length)
            spline = make_interp_spline(
                closed, np.vstack([own, own[:1]]), self.degree, bc_type="periodic"
            )
            weights = spline(points, extrapolate="periodic")
        # Subnormal weights would slow every product with this matrix.
        weights[np.abs(weights) < 1e-30] = 0.0
        return weights
