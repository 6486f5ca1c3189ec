"""Moves readings from scattered sensors in two dimensions onto a tensor-product layout."""

from itertools import product
from math import isqrt

import numpy as np
from scipy.interpolate import RBFInterpolator

from closure.errors import InputError
from closure.numerics.grid import Grid
from closure.observations.sensors import MIN_SENSORS

# Each local spline takes three times as many sensors as its quartic has terms.
_NEIGHBOURS = 45
_DEGREE = 4


def virtual_layout(grid: Grid, count: int) -> tuple[np.ndarray, ...]:
    """Evenly spaced positions along each axis, about as dense as `count` scattered sensors."""
    per_axis = max(isqrt(count), MIN_SENSORS)
    return tuple(
        np.linspace(axis.lower, axis.upper, per_axis, endpoint=not axis.periodic) for axis in grid
    )


def onto_layout(
    source: str,
    grid: Grid,
    sensors: np.ndarray,
    readings: np.ndarray,
    layout: tuple[np.ndarray, ...],
) -> np.ndarray:
    """Complete (frame, sensor) `readings` as (frame, *layout), by local polyharmonic splines."""
    lower, length = np.array([(axis.lower, axis.length) for axis in grid]).T
    shifts = np.array(list(product(*((-1, 0, 1) if axis.periodic else (0,) for axis in grid))))
    images = ((sensors - lower) / length + shifts[:, None]).reshape(-1, len(grid))
    # Periodic images are kept within a few widths of one spline's neighbourhood.
    margin = 2 * np.sqrt(_NEIGHBOURS / len(sensors))
    near = np.flatnonzero((np.abs(images - 0.5) <= 0.5 + margin).all(1))
    targets = np.stack(np.meshgrid(*layout, indexing="ij"), axis=-1)
    spline = RBFInterpolator(
        images[near],
        readings.T[near % len(sensors)],
        neighbors=_NEIGHBOURS,
        kernel="quintic",
        degree=_DEGREE,
    )
    try:
        values = spline((targets.reshape(-1, len(grid)) - lower) / length)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{source} has sensors along a few lines only, which do not determine a field. "
            "Spread them over the domain, or put them on a tensor-product layout."
        ) from None
    return values.T.reshape(len(readings), *targets.shape[:-1])
