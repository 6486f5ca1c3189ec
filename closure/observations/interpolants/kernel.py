"""Gaussian kernel regression with ghost nodes (section 2.3 of the paper)."""

from dataclasses import dataclass
from math import ceil
from typing import Literal

import numpy as np
from scipy.special import softmax

from closure.errors import require, require_positive
from closure.numerics.grid import Axis
from closure.observations.interpolants.base import Interpolant, gaps


@dataclass(frozen=True)
class GaussianKernel(Interpolant):
    """A weighted mean of nearby readings: second order, and free of overshoots.

    The weights are w_j(x) ∝ exp(−(x − x_j)² / 2σ²), and sum to 1.

    Attributes:
        bandwidth: σ, in units of the mean spacing h of the sensors. Each end has the paper's
            three ghost nodes for every h of it.
        ghosts: on a bounded axis, whether readings are mirrored oddly about the end sensor's
            reading (`dirichlet`) or evenly (`neumann`). A periodic axis wraps them around.
    """

    bandwidth: float = 1.0
    ghosts: Literal["dirichlet", "neumann"] = "dirichlet"

    smooths = True

    def __post_init__(self) -> None:
        require_positive(bandwidth=self.bandwidth)
        require(
            self.ghosts in ("dirichlet", "neumann"),
            f"ghosts is {self.ghosts!r}; use dirichlet or neumann.",
        )

    def matrix(self, axis: Axis, sensors: np.ndarray, points: np.ndarray) -> np.ndarray:
        count = min(ceil(3 * self.bandwidth), len(sensors) - 1)
        own = np.eye(len(sensors))
        if axis.periodic:
            points = sensors[0] + (points - sensors[0]) % axis.length
            # One more on the right, where the domain's end is itself a sensor's image.
            nodes = [sensors[-count:] - axis.length, sensors, sensors[: count + 1] + axis.length]
            readings = [own[-count:], own, own[: count + 1]]
        else:
            left, right = slice(1, count + 1), slice(-count - 1, -1)
            nodes = [2 * sensors[0] - sensors[left], sensors, 2 * sensors[-1] - sensors[right]]
            readings = [own[left], own, own[right]]
            if self.ghosts == "dirichlet":
                readings = [2 * own[0] - own[left], own, 2 * own[-1] - own[right]]
        sigma = self.bandwidth * gaps(axis, sensors).mean()
        distance = (points[:, None] - np.concatenate(nodes)) / sigma
        weights = softmax(-0.5 * distance**2, axis=1)
        # These are lost in round-off, and a compiled product skips zeros.
        weights[weights < 1e-18] = 0.0
        return weights @ np.concatenate(readings)
