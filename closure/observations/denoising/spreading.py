"""Spreads smoothed readings from their sensors over the whole axis.

Modes give spectral accuracy, but the high ones swing wildly between sensors that are evenly spread
on a bounded axis, or unevenly on a periodic one. So the number of modes minimises their
truncation error times their amplification between the sensors; a spline takes the rest.
"""

from functools import lru_cache

import numpy as np

from closure.numerics.spectral import SpectralNodes
from closure.observations.denoising.bases import SensorBasis, sensor_basis
from closure.observations.denoising.denoised import Denoised
from closure.observations.interpolants import Spline

_MOST_POLYNOMIALS = 256
# The values of `SensorBasis`'s stretch that are tried on a bounded axis.
_STRETCHES = (0.0, 0.5, 0.7, 0.85)


@lru_cache(maxsize=8)
def _between_sensors(basis: SensorBasis, nodes: SpectralNodes) -> tuple[np.ndarray, ...]:
    """The modes at the nodes, and the quintic and the cubic spline."""
    count = min(len(basis.sensors), nodes.count)
    # An even number of sensors sees only half of its shortest wave.
    count = count - 1 + count % 2 if basis.axis.periodic else min(count, _MOST_POLYNOMIALS)
    splines = (Spline(p).matrix(basis.axis, basis.sensors, nodes.points) for p in (5, 3))
    return basis.at(nodes.points, count), *splines


def _best_fit(
    scaled: np.ndarray, noise_left: float, basis: SensorBasis, nodes: SpectralNodes
) -> tuple[float, int]:
    """The least squared error between the sensors, and the number of modes that gives it.

    That error is the power left from the last three modes on, plus the noise that smoothing left,
    times the mean square of the modes between the sensors, which amplifies both.
    """
    modes = _between_sensors(basis, nodes)[0]
    coefficients = scaled @ basis.orthonormal.synthesis
    tail = np.cumsum(np.mean(coefficients**2, axis=0)[::-1])[::-1]
    swing = np.cumsum(np.mean(modes**2, axis=1))
    counts = np.arange(3, len(modes) + 1, 2 if basis.axis.periodic else 1)
    errors = swing[counts - 1] * (tail[counts - 3] + noise_left)
    return errors.min(), int(counts[errors.argmin()])


def spreading_matrices(readings: Denoised, nodes: SpectralNodes) -> tuple[np.ndarray, np.ndarray]:
    """The best (node, sensor) weights, and cruder ones that show its truncation error."""
    assert readings.basis is not None
    plain = nodes.axis.periodic or len(readings.basis.sensors) > _MOST_POLYNOMIALS
    stretches = _STRETCHES[:1] if plain else _STRETCHES
    bases = [sensor_basis(nodes.axis, readings.basis.sensors, stretch) for stretch in stretches]
    scaled = readings.values() / readings.noise[:, None]
    fits = {b: _best_fit(scaled, readings.terms / len(scaled), b, nodes) for b in bases}
    basis, (_, best) = min(fits.items(), key=lambda fit: fit[1])
    modes, quintic, cubic = _between_sensors(basis, nodes)

    def matrix(count: int, spline: np.ndarray) -> np.ndarray:
        fit = basis.orthonormal.analysis[:count]
        return spline + (modes[:count].T - spline @ fit.T) @ fit

    # The cruder weights halve the last two modes: dropping them would overstate the error, which is
    # that of the smaller modes after them.
    return matrix(best, quintic), (matrix(best, cubic) + matrix(best - 2, cubic)) / 2
