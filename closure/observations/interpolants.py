"""Interpolants I_h: linear maps from readings at sensors to a field."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import ceil
from typing import ClassVar, Literal

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import softmax

from closure.errors import require, require_positive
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


def wrapped(axis: Axis | None, sensors: np.ndarray, margin: int) -> tuple[np.ndarray, np.ndarray]:
    """The sensors' indices and positions, with `margin` more around each end of a periodic axis."""
    if not (axis and axis.periodic):
        return np.arange(len(sensors)), sensors
    turns, index = np.divmod(np.arange(-margin, len(sensors) + margin), len(sensors))
    return index, sensors[index] + turns * axis.length


def waves(axis: Axis, points: np.ndarray, count: int) -> np.ndarray:
    """The first `count` rows of 1, cos, sin, cos 2, sin 2, …"""
    index = np.arange(count)[:, None]
    turns = ((index + 1) // 2 * (points - axis.lower) / axis.length) % 1
    return np.where(index % 2, np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)) + (index == 0)


@dataclass(frozen=True)
class Fourier(Interpolant):
    """The least-squares trigonometric polynomial: spectrally accurate on smooth periodic data.

    Attributes:
        modes: the highest wave number kept. By default, the highest whose half wavelength still
            spans the widest gap between sensors, which keeps the fit well conditioned.
    """

    modes: int | None = None

    def matrix(self, axis: Axis, sensors: np.ndarray, points: np.ndarray) -> np.ndarray:
        require(
            axis.periodic,
            "The Fourier interpolant needs a periodic domain; use the spline or the kernel.",
        )
        most = (len(sensors) - 1) // 2
        modes = self.modes
        if modes is None:
            resolved = int(axis.length / (2 * gaps(axis, sensors).max()))
            modes = most if evenly_spaced(axis, sensors) else min(most, resolved)
        require(
            0 <= modes <= most,
            f"{len(sensors)} sensors determine Fourier modes 0 to {most}, not {modes}; "
            "lower modes or add sensors.",
        )
        at_points, at_sensors = (waves(axis, x, 2 * modes + 1).T for x in (points, sensors))
        return at_points @ np.linalg.pinv(at_sensors)


@dataclass(frozen=True)
class Spline(Interpolant):
    """The spline through the readings: periodic, or not-a-knot on a bounded axis.

    Attributes:
        degree: 1, 3, 5 or 7. The error falls as the spacing to the power degree + 1.
    """

    degree: int = 3

    def __post_init__(self) -> None:
        require(self.degree in (1, 3, 5, 7), f"degree is {self.degree}; use 1, 3, 5 or 7.")

    def matrix(
        self, axis: Axis, sensors: np.ndarray, points: np.ndarray, derivative: int = 0
    ) -> np.ndarray:
        require(
            len(sensors) > self.degree,
            f"A spline of degree {self.degree} needs more than {len(sensors)} sensors; "
            "lower the degree or add sensors.",
        )
        own, ends = np.eye(len(sensors)), "periodic" if axis.periodic else None
        if axis.periodic:
            sensors, own = np.append(sensors, sensors[0] + axis.length), np.vstack([own, own[:1]])
        spline = make_interp_spline(sensors, own, self.degree, bc_type=ends)
        weights = spline(points, derivative, extrapolate=ends)
        # Subnormal weights would slow every product with this matrix.
        weights[np.abs(weights) < 1e-30] = 0.0
        return weights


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
            index, nodes = wrapped(axis, sensors, count + 1)
            readings, nodes = own[index[1:]], nodes[1:]
        else:
            nodes = np.pad(sensors, count, "reflect", reflect_type="odd")
            parity: Literal["odd", "even"] = "odd" if self.ghosts == "dirichlet" else "even"
            readings = np.pad(own, [(count, count), (0, 0)], "reflect", reflect_type=parity)
        distance = (points[:, None] - nodes) / (self.bandwidth * gaps(axis, sensors).mean())
        weights = softmax(-0.5 * distance**2, axis=1)
        # These are lost in round-off, and a compiled product skips zeros.
        weights[weights < 1e-18] = 0.0
        return weights @ readings


@dataclass(frozen=True)
class Automatic(Interpolant):
    """Fourier projection for evenly spaced periodic sensors, else a quintic spline."""

    def matrix(self, axis: Axis, sensors: np.ndarray, points: np.ndarray) -> np.ndarray:
        spectral = axis.periodic and evenly_spaced(axis, sensors)
        return (Fourier() if spectral else Spline(5)).matrix(axis, sensors, points)
