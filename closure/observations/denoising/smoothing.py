"""Removes noise in space and time, with every cut-off chosen from the readings.

Readings are expanded in modes along the sensors and in polynomials of time. Each mode keeps its
series up to the degree at which it sinks into the noise. Long waves vary slowly, so they are
smoothed hardest, and it is their noise that the moment cascade amplifies most.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from closure.observations.denoising.bases import FIRST_TERMS, PENALTY, Expansion, SensorBasis
from closure.observations.denoising.gaps import Filled
from closure.observations.denoising.noise import difference_matrix

# No mode is taken to have less than this share of the common noise level.
_QUIETEST_MODE = 0.05
# The most by which a tail of noise grows when the degree falls by a third.
_STEEPEST_TAIL = 4.0


class Smoothed:
    """Readings (frame, *sensors), with their gaps filled and their noise removed.

    Args:
        noise: about its standard deviation at each frame. Unless it is known to be `white`, each
            mode's own is measured: errors of timing, of an amplifier or of a solver sit in a few.
        bases: one for each axis of sensors. With none, each sensor is smoothed by itself.

    Attributes:
        filled, values: the complete readings, with their noise and without it.
        terms: how many each mode keeps. If no affordable series is long enough, the readings are
            kept whole, which counts as a term for each frame.
    """

    def __init__(
        self,
        times: np.ndarray,
        readings: np.ndarray,
        noise: np.ndarray,
        bases: Sequence[SensorBasis],
        *,
        white: bool = False,
    ) -> None:
        self._gaps = Filled(times, readings, noise, bases)
        self.filled = readings = self._gaps.values
        expansion = Expansion(times, noise, [basis.pure for basis in bases])
        levels = np.ones(readings.shape[1:])
        if not white:
            differences = difference_matrix(times)
            rough = expansion.to_modes(differences @ readings)
            variance = np.mean(rough.T**2 / (differences.power(2) @ noise**2), axis=-1)
            levels = np.sqrt(expansion.pool(variance)).clip(min=_QUIETEST_MODE)
        levels = np.maximum(levels, expansion.round_off(readings))
        while True:
            coefficients = expansion.analyse(readings)
            terms = expansion.significant_terms(coefficients, levels)
            left = expansion.scaled(readings - expansion.project(readings, terms))
            if np.mean((expansion.to_modes(left) / levels) ** 2) >= PENALTY:
                terms = np.full_like(terms, len(times))
            if (longer := expansion.lengthened(terms)) is expansion:
                break
            expansion = longer
        if not white and terms.max() > FIRST_TERMS:
            levels = _coloured_levels(expansion.pool(coefficients**2), levels)
            terms = expansion.significant_terms(coefficients, levels)
        self.expansion, self.terms = expansion, terms
        self._coefficients, self._levels = coefficients, levels
        whole = terms.max() > len(coefficients)
        self.values = readings if whole else expansion.project(readings, terms)

    def resampled(
        self,
        in_time: sparse.csr_array,
        in_space: np.ndarray,
        rng: np.random.Generator | None = None,
        extra_terms: int = 0,
    ) -> np.ndarray:
        """`in_time` @ `values` @ `in_space`.T, for one row of sensors.

        With `rng`, it is a random alternative for error bars: it has fresh noise of the measured
        level with the same gaps, and `extra_terms` more terms in each series that has signal.
        """
        expansion, coefficients = self.expansion, self._coefficients
        if rng and self._gaps.by_series:
            white = expansion.to_modes(rng.standard_normal(self.filled.shape))
            noise = expansion.from_modes(self._levels * white) * expansion.noise[:, None]
            coefficients = coefficients + expansion.analyse(self._gaps.refilled(noise, extra_terms))
        elif rng:
            coefficients = coefficients + self._levels * rng.standard_normal(coefficients.shape)
        terms = self.terms + extra_terms * (self.terms > 1)
        polynomials, series = expansion.factors(coefficients, terms)
        # Summed last, so that `in_space` cannot amplify round-off that is rough in time.
        return in_time @ polynomials @ (series @ in_space.T)


def _coloured_levels(energy: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Each mode's noise, if it is stronger at low frequencies, from its squared coefficients.

    The coefficients of a smooth signal fall exponentially with the degree. A tail that falls only
    as a power is filtered noise, or an unresolved kink. So the noise floor is read where the
    signal's spectrum ends: in the lowest block of degrees that is still as flat as a tail.
    """
    start, tail = len(energy), None
    while start * 2 // 3 >= FIRST_TERMS // 2:
        end, start = start, start * 2 // 3
        block = energy[start:end].mean(0) / levels**2
        if tail is not None and block.mean() > _STEEPEST_TAIL**2 * tail.mean():
            break
        tail = block
    return levels if tail is None else levels * np.sqrt(tail).clip(min=1)
