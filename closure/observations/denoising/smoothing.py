"""Removes noise in space and time, with every cut-off chosen from the readings.

Readings are expanded in modes along the sensors and in polynomials of time. Each mode keeps its
series up to the degree at which it sinks into the noise. Long waves vary slowly, so they are
smoothed hardest, and it is their noise that the moment cascade amplifies most.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from closure.numerics.polynomials import OrthonormalPolynomials
from closure.observations.denoising.bases import Modes, along_sensors
from closure.observations.denoising.noise import EPSILON, difference_matrix

# A term is worth keeping if its square exceeds the noise's variance this many times.
_PENALTY = 4.0
# No mode is taken to have less than this share of the common noise level.
_QUIETEST_MODE = 0.05
# The most by which a tail of noise grows when the degree falls by a third.
_STEEPEST_TAIL = 4.0
# A series starts this long, and grows by this factor while it uses over this share of its terms.
_FIRST_TERMS, _GROWTH, _CROWDED = 96, 3, 0.9
# Its limits: the terms, and the entries of the (term, frame) matrix, which are then 320 MB.
_MOST_TERMS, _MOST_ENTRIES = 1024, 4e7
# A cap on a term's power over the noise, so that the sum of large ones cannot absorb small ones.
_LARGEST_POWER = 1e6


@dataclass(frozen=True)
class Expansion:
    """Takes readings (frame, *sensors), in units of the noise, to coefficients (term, *modes).

    Attributes:
        polynomials: (term, frame), orthonormal in those units.
        noise: its standard deviation at each frame.
        modes: one set per axis. With none, each sensor is its own mode.
    """

    polynomials: np.ndarray
    noise: np.ndarray
    modes: Sequence[Modes]

    @classmethod
    def over(
        cls,
        times: np.ndarray,
        noise: np.ndarray,
        modes: Sequence[Modes] = (),
        terms: int = _FIRST_TERMS,
    ) -> "Expansion":
        """The expansion in up to `terms` polynomials of `times`, weighted by 1 / `noise`."""
        polynomials = OrthonormalPolynomials(times, min(terms, len(times)), 1 / noise)
        return cls(polynomials.rows, noise, modes)

    def scaled(self, readings: np.ndarray) -> np.ndarray:
        """`readings` in units of the noise."""
        return (readings.T / self.noise).T

    def unscaled(self, scaled: np.ndarray) -> np.ndarray:
        """The inverse of `scaled`."""
        return (scaled.T * self.noise).T

    def to_modes(self, values: np.ndarray) -> np.ndarray:
        return along_sensors([modes.analysis for modes in self.modes], values)

    def pool(self, energy: np.ndarray) -> np.ndarray:
        """`energy` (term, *modes), averaged over the sine and cosine of each wave number."""
        return along_sensors([modes.pooling for modes in self.modes], energy)

    def analyse(self, scaled: np.ndarray, terms: int | None = None) -> np.ndarray:
        """The first `terms` coefficients, (term, *modes), of (frame, *sensors)."""
        return self.to_modes(np.tensordot(self.polynomials[:terms], scaled, 1))

    def from_modes(self, values: np.ndarray) -> np.ndarray:
        return along_sensors([modes.synthesis for modes in self.modes], values)

    def series(self, coefficients: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Each sensor's coefficients, (term, *sensors), when each mode keeps only its `terms`."""
        coefficients = coefficients[: max(terms.max(), 1)]
        return self.from_modes(coefficients * np.less.outer(np.arange(len(coefficients)), terms))

    def project(self, scaled: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """What is left of `scaled` when each mode keeps only its `terms`."""
        series = self.series(self.analyse(scaled, max(terms.max(), 1)), terms)
        return np.tensordot(self.polynomials[: len(series)].T, series, 1)

    def round_off(self, scaled: np.ndarray) -> np.ndarray:
        """The round-off in each mode's coefficients: its own, and half that of the mean mode."""
        energy = np.sum(self.to_modes(scaled) ** 2, axis=0, keepdims=True)
        return EPSILON * np.sqrt(self.pool(energy)[0] + energy.mean() / 4)

    def significant_terms(self, coefficients: np.ndarray, level: np.ndarray | float) -> np.ndarray:
        """For each mode, how many terms stand above noise of this `level`."""
        excess = np.minimum(self.pool((coefficients / level) ** 2), _LARGEST_POWER) - _PENALTY
        gain = np.cumsum(excess, axis=0)
        return np.where(gain.max(0) > 0, gain.argmax(0) + 1, 0)

    def crowded(self, terms: np.ndarray) -> bool:
        """Whether some mode uses nearly all the terms that there are."""
        return terms.max() > _CROWDED * len(self.polynomials)

    def lengthened(self, times: np.ndarray) -> "Expansion | None":
        """The same with more terms, unless it is complete or they would cost too much."""
        terms = len(self.polynomials)
        longer = min(_GROWTH * terms, len(times), _MOST_TERMS, int(_MOST_ENTRIES / len(times)))
        return Expansion.over(times, self.noise, self.modes, longer) if longer > terms else None


@dataclass(frozen=True)
class Smoothing:
    """The cut-offs chosen for some readings.

    Attributes:
        levels: each mode's noise, relative to that of `expansion`.
        terms: how many terms each mode keeps; None if no affordable series is long enough.
    """

    expansion: Expansion
    levels: np.ndarray
    terms: np.ndarray | None

    def apply(self, readings: np.ndarray) -> np.ndarray:
        if self.terms is None:
            return readings
        scaled = self.expansion.scaled(readings)
        return self.expansion.unscaled(self.expansion.project(scaled, self.terms))


def choose_smoothing(
    times: np.ndarray, readings: np.ndarray, expansion: Expansion, *, white: bool = False
) -> Smoothing:
    """The cut-offs for complete `readings`, whose noise is near that of `expansion`.

    Unless it is known to be `white`, each mode's own noise is measured: errors of timing, of a
    shared amplifier or of a solver sit in a few modes.
    """
    scaled = expansion.scaled(readings)
    levels = np.ones(readings.shape[1:])
    if not white:
        differences = difference_matrix(times)
        rough = expansion.to_modes(differences @ readings)
        gain = differences.power(2) @ expansion.noise**2
        variance = np.mean((rough.T**2 / gain).T, axis=0, keepdims=True)
        levels = np.sqrt(expansion.pool(variance)[0]).clip(min=_QUIETEST_MODE)
    levels = np.maximum(levels, expansion.round_off(scaled))
    while True:
        coefficients = expansion.analyse(scaled)
        terms = expansion.significant_terms(coefficients, levels)
        left = expansion.to_modes(scaled - expansion.project(scaled, terms)) / levels
        resolved = np.mean(left**2) < _PENALTY
        longer = None if resolved and not expansion.crowded(terms) else expansion.lengthened(times)
        if longer is None:
            break
        expansion = longer
    if not white and (terms.max() > _FIRST_TERMS or not resolved):
        coloured = _coloured_levels(expansion.pool(coefficients**2), levels)
        if coloured is not None:
            return Smoothing(
                expansion, coloured, expansion.significant_terms(coefficients, coloured)
            )
    return Smoothing(expansion, levels, terms if resolved else None)


def _coloured_levels(energy: np.ndarray, levels: np.ndarray) -> np.ndarray | None:
    """Each mode's noise, if it is stronger at low frequencies, from its squared coefficients.

    The coefficients of a smooth signal fall exponentially with the degree. A tail that falls only
    as a power is filtered noise, or an unresolved kink. So the noise floor is read where the
    signal's spectrum ends: in the lowest block of degrees that is still as flat as a tail.
    """
    start, tail = len(energy), None
    while start * 2 // 3 >= _FIRST_TERMS // 2:
        end, start = start, start * 2 // 3
        block = energy[start:end].mean(0) / levels**2
        if tail is not None and block.mean() > _STEEPEST_TAIL**2 * tail.mean():
            break
        tail = block
    return None if tail is None else levels * np.sqrt(tail).clip(min=1)
