"""Spreads smoothed readings from their sensors over the whole axis.

Modes give spectral accuracy, but the high ones swing wildly between sensors that are evenly spread
on a bounded axis, or unevenly on a periodic one. So the number of modes minimises their
truncation error times their amplification between the sensors; a spline takes the rest.
"""

from functools import lru_cache

import numpy as np

from closure.numerics.spectral import SpectralNodes
from closure.observations.denoising.bases import SensorBasis, sensor_bases
from closure.observations.denoising.smoothing import Smoothed
from closure.observations.interpolants import Spline

_MOST_POLYNOMIALS = 256
# The values of `SensorBasis`'s stretch that are tried on a bounded axis.
_STRETCHES = (0.0, 0.5, 0.7, 0.85)


@lru_cache(maxsize=8)
def _between_sensors(basis: SensorBasis, nodes: SpectralNodes) -> tuple[np.ndarray, np.ndarray]:
    """The modes at the nodes, and the quintic spline."""
    sensors = np.array(basis.positions)
    count = min(len(sensors), nodes.count)
    # An even number of sensors sees only half of its shortest wave.
    count = count - 1 + count % 2 if basis.axis.periodic else min(count, _MOST_POLYNOMIALS)
    return basis.at(nodes.points, count), Spline(5).matrix(basis.axis, sensors, nodes.points)


def spreading_matrix(readings: Smoothed, sensors: np.ndarray, nodes: SpectralNodes) -> np.ndarray:
    """The (node, sensor) weights with the least squared error between the sensors.

    That error is the power left from the last three modes on, plus the noise that smoothing left,
    times the mean square of the modes between the sensors, which amplifies both.
    """
    axis, scaled = nodes.axis, readings.expansion.scaled(readings.values)
    noise_left, errors = readings.terms.max() / len(scaled), {}
    for stretch in (0.0,) if axis.periodic or len(sensors) > _MOST_POLYNOMIALS else _STRETCHES:
        (basis,) = sensor_bases((axis,), [sensors], stretch)
        power = np.mean((scaled @ basis.orthonormal.synthesis) ** 2, axis=0)
        tail = np.cumsum(power[::-1])[::-1] + noise_left
        swing = np.cumsum(np.mean(_between_sensors(basis, nodes)[0] ** 2, axis=1))
        for count in range(3, len(swing) + 1, 2 if axis.periodic else 1):
            errors[basis, count] = swing[count - 1] * tail[count - 3]
    basis, count = min(errors, key=errors.__getitem__)
    (modes, spline), fit = _between_sensors(basis, nodes), basis.orthonormal.analysis[:count]
    return spline + (modes[:count].T - spline @ fit.T) @ fit
