"""Bases, from smooth to rough, that are orthonormal on whatever sensors and frames were read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from closure.numerics.grid import Axis, Grid
from closure.numerics.polynomials import OrthonormalPolynomials
from closure.observations.denoising.noise import EPSILON
from closure.observations.interpolants import waves

# Pure Fourier modes stay in use while uneven sensors amplify their noise by less than this.
_MAX_CONDITION = 3.0
# The search for them drops one mode in this many at a time, since each trial costs an SVD.
_SEARCH_STEP = 10
# A term is worth keeping if its square exceeds the noise's variance this many times.
PENALTY = 4.0
# A series starts this long, and grows by this factor while it uses over this share of its terms.
FIRST_TERMS, _GROWTH, _CROWDED = 96, 3, 0.9
# Its limits: the terms, and the entries of the (term, frame) matrix, which are then 320 MB.
_MOST_TERMS, _MOST_ENTRIES = 1024, 4e7
# A cap on a term's power over the noise, so that the sum of large ones cannot absorb small ones.
_LARGEST_POWER = 1e6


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

    def __init__(self, axis: Axis, positions: tuple[float, ...], stretch: float) -> None:
        self.axis, self.positions, self._stretch = axis, positions, stretch
        sensors, count = np.array(positions), len(positions)
        if not axis.periodic:
            self._polynomials = OrthonormalPolynomials(self._stretched(sensors), count)
            rows = self._polynomials.rows
            self.orthonormal = self.pure = Modes(rows, rows.T, np.eye(count))
            return
        columns, self._triangle = np.linalg.qr(waves(axis, sensors, count).T)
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
            triangle = self._triangle[:count, :count]
            return solve_triangular(triangle, waves(self.axis, points, count), trans="T")
        return self._polynomials.at(self._stretched(points), count)

    def _stretched(self, points: np.ndarray) -> np.ndarray:
        if not self._stretch:
            return points
        return np.sin(np.pi * self._stretch * ((points - self.axis.lower) / self.axis.length - 0.5))


_shared_basis = lru_cache(maxsize=8)(SensorBasis)


def sensor_bases(
    grid: Grid, layout: Sequence[np.ndarray], stretch: float = 0.0
) -> list[SensorBasis]:
    """The basis along each axis, built once for all the runs that share their sensors."""
    return [_shared_basis(axis, tuple(x), stretch) for axis, x in zip(grid, layout, strict=True)]


def along_sensors(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Apply one matrix along each of the last axes of `values`; none leaves it as it is."""
    for axis, matrix in enumerate(matrices, start=-len(matrices)):
        values = (values.swapaxes(axis, -1) @ matrix.T).swapaxes(axis, -1)
    return values


@dataclass(frozen=True)
class Expansion:
    """Takes readings (frame, *sensors) to coefficients (term, *modes), in units of the noise.

    Attributes:
        times, noise: of each frame; the noise is a standard deviation.
        modes: one set per axis. With none, each sensor is its own mode.
        length: the most terms that a series has.
    """

    times: np.ndarray
    noise: np.ndarray
    modes: Sequence[Modes] = ()
    length: int = FIRST_TERMS

    @cached_property
    def polynomials(self) -> np.ndarray:
        """(term, frame), orthonormal in those units."""
        terms = min(self.length, len(self.times))
        return OrthonormalPolynomials(self.times, terms, 1 / self.noise).rows

    def scaled(self, readings: np.ndarray) -> np.ndarray:
        """`readings` in units of the noise."""
        return (readings.T / self.noise).T

    def to_modes(self, values: np.ndarray) -> np.ndarray:
        return along_sensors([modes.analysis for modes in self.modes], values)

    def pool(self, energy: np.ndarray) -> np.ndarray:
        """`energy` (..., *modes), averaged over the sine and cosine of each wave number."""
        return along_sensors([modes.pooling for modes in self.modes], energy)

    def from_modes(self, values: np.ndarray) -> np.ndarray:
        return along_sensors([modes.synthesis for modes in self.modes], values)

    def analyse(self, readings: np.ndarray, terms: int | None = None) -> np.ndarray:
        """The first `terms` coefficients of each mode."""
        return self.to_modes(np.tensordot(self.polynomials[:terms], self.scaled(readings), 1))

    def factors(self, coefficients: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(frame, term) and (term, *sensors), whose product keeps only each mode's `terms`."""
        count = min(max(terms.max(), 1), len(coefficients))
        kept = coefficients[:count] * np.less.outer(np.arange(count), terms)
        return (self.polynomials[:count] * self.noise).T, self.from_modes(kept)

    def project(self, readings: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """What is left of `readings` when each mode keeps only its `terms`."""
        return np.tensordot(*self.factors(self.analyse(readings, max(terms.max(), 1)), terms), 1)

    def round_off(self, readings: np.ndarray) -> np.ndarray:
        """The round-off in each mode's coefficients: its own, and half that of the mean mode."""
        energy = np.sum(self.to_modes(self.scaled(readings)) ** 2, axis=0)
        return EPSILON * np.sqrt(self.pool(energy) + energy.mean() / 4)

    def significant_terms(self, coefficients: np.ndarray, level: np.ndarray | float) -> np.ndarray:
        """For each mode, how many terms stand above noise of this `level`."""
        excess = np.minimum(self.pool((coefficients / level) ** 2), _LARGEST_POWER) - PENALTY
        gain = np.cumsum(excess, axis=0)
        return np.where(gain.max(0) > 0, gain.argmax(0) + 1, 0)

    def lengthened(self, terms: np.ndarray) -> Self:
        """The same with a longer series, if some mode's `terms` crowd it and that is affordable."""
        length, frames = len(self.polynomials), len(self.times)
        longer = min(_GROWTH * length, frames, _MOST_TERMS, int(_MOST_ENTRIES / frames))
        return (
            replace(self, length=longer)
            if _CROWDED * length < terms.max() and longer > length
            else self
        )
