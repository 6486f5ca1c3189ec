"""Bases, from smooth to rough, that are orthonormal on whatever points were sampled."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import solve_triangular

from closure.numerics.grid import Axis
from closure.numerics.polynomials import OrthonormalPolynomials

# Pure Fourier modes stay in use while uneven sensors amplify their noise by less than this.
_MAX_CONDITION = 3.0
# The search for them drops one mode in this many at a time, since each trial costs an SVD.
_SEARCH_STEP = 10


def _waves(axis: Axis, points: np.ndarray, count: int) -> np.ndarray:
    """The first `count` rows of 1, cos, sin, cos 2, sin 2, …"""
    index = np.arange(count)[:, None]
    turns = ((index + 1) // 2 * (points - axis.lower) / axis.length) % 1
    return np.where(index % 2, np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)) + (index == 0)


@dataclass(frozen=True)
class Modes:
    """A complete set of modes on one row of sensors.

    Attributes:
        analysis: (mode, sensor), with rows of unit norm, so white noise keeps its level.
        synthesis: its inverse.
        pooling: averages over modes that share a wave number.
    """

    analysis: np.ndarray
    synthesis: np.ndarray
    pooling: np.ndarray


class SensorBasis:
    """Fourier modes on a periodic axis and polynomials on a bounded one, at its sensors.

    Args:
        stretch: in [0, 1). Polynomials of a sine of x (Kosloff and Tal-Ezer's map) resolve shorter
            waves on evenly spread sensors, but converge more slowly on long ones.

    Attributes:
        orthonormal: the modes after Gram-Schmidt on the sensors.
        pure: the same, but with true Fourier modes as far as the sensors tell them apart. On uneven
            sensors Gram-Schmidt mixes wave numbers, so a slowly varying long wave would gain the
            fast variation of short ones, and could not be smoothed as hard.
    """

    def __init__(self, axis: Axis, sensors: np.ndarray, stretch: float = 0.0) -> None:
        self.axis, self.sensors, self._stretch = axis, sensors, stretch
        count = len(sensors)
        if not axis.periodic:
            self._polynomials = OrthonormalPolynomials(self._stretched(sensors), count)
            rows = self._polynomials.rows
            self.orthonormal = self.pure = Modes(rows, rows.T, np.eye(count))
            return
        columns, self._triangle = np.linalg.qr(_waves(axis, sensors, count).T)
        wave_number = (np.arange(count) + 1) // 2
        same = wave_number[:, None] == wave_number
        self.orthonormal = Modes(columns.T, columns, same / same.sum(1, keepdims=True))
        distinct = count - 1 + count % 2
        while np.linalg.cond(self._triangle[:distinct, :distinct]) > _MAX_CONDITION:
            distinct -= 2 * (distinct // (2 * _SEARCH_STEP) + 1)
        mixing = np.eye(count)
        mixing[:distinct, :distinct] = self._triangle[:distinct, :distinct]
        analysis = solve_triangular(mixing, columns.T)
        norms = np.linalg.norm(analysis, axis=1)
        self.pure = Modes(
            analysis / norms[:, None], columns @ mixing * norms, self.orthonormal.pooling
        )

    def at(self, points: np.ndarray, count: int) -> np.ndarray:
        """The first `count` orthonormal modes between the sensors: (mode, point)."""
        if self.axis.periodic:
            waves = _waves(self.axis, points, count)
            return solve_triangular(self._triangle[:count, :count], waves, trans="T")
        return self._polynomials.at(self._stretched(points), count)

    def _stretched(self, points: np.ndarray) -> np.ndarray:
        if not self._stretch:
            return points
        return np.sin(np.pi * self._stretch * ((points - self.axis.lower) / self.axis.length - 0.5))


@lru_cache(maxsize=8)
def _cached_basis(axis: Axis, sensors: bytes, stretch: float) -> SensorBasis:
    return SensorBasis(axis, np.frombuffer(sensors), stretch)


def sensor_basis(axis: Axis, sensors: np.ndarray, stretch: float = 0.0) -> SensorBasis:
    """The basis of these sensors, built once for all the runs that share them."""
    return _cached_basis(axis, np.asarray(sensors, float).tobytes(), stretch)


def along_sensors(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Apply one matrix along each axis of `values` after the first; none leaves it as it is."""
    for axis, matrix in enumerate(matrices, start=1):
        values = (values.swapaxes(axis, -1) @ matrix.T).swapaxes(axis, -1)
    return values
