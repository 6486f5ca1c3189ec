"""What the tests of the screening measure a fault against: each sensor's noise and neighbours."""

from itertools import product

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from closure.observations.denoising.noise import differences

# Sixth differences leave little of a smooth signal, and spread a spike over few frames.
STENCIL = 7
# How many neighbours give the field at a sensor, by the number of dimensions.
NEIGHBOURS = {1: 6, 2: 24}
# The median of |z| for a standard normal z.
_MEDIAN_SIZE = float(ndtri(0.75))
# As fractions of the largest reading: float32's round-off, and the coarsest digitiser (7 bits).
_FINEST_STEP, _COARSEST_STEP = 2e-7, 1e-2


def roughness(times: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """|Sixth difference in time| around each of (frame, sensor); white noise keeps its level.

    Gaps are skipped, and hold NaN.
    """
    rough = np.abs(differences(times, readings, STENCIL - 1, everywhere=True))
    return np.where(np.isnan(readings), np.nan, np.nan_to_num(rough))


def noise_levels(readings: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """Each sensor's noise: no less than the median sensor's, nor than its digitiser's step."""
    levels = np.nanmedian(rough, axis=0) / _MEDIAN_SIZE
    changes = np.abs(np.diff(readings, axis=0))
    # Only a sensor that repeats a value can be limited by its digits.
    smallest = np.where(changes > 0, changes, np.inf).min(0, initial=np.inf)
    steps = np.where((changes == 0).any(0) & np.isfinite(smallest), smallest, 0)
    steps = steps.clip(*np.nanmax(np.abs(readings)) * np.array([_FINEST_STEP, _COARSEST_STEP]))
    return np.maximum(np.maximum(levels, np.median(levels)), steps / 2)


def nearest(positions: np.ndarray, count: int) -> np.ndarray:
    """(sensor, count) indices of the other sensors, nearest first, with each axis of length 1."""
    scaled = positions / np.where(np.ptp(positions, axis=0) > 0, np.ptp(positions, axis=0), 1)
    return KDTree(scaled).query(scaled, count + 1)[1][:, 1:]


def field_weights(offsets: np.ndarray, degree: int = 4) -> np.ndarray:
    """The weights of readings at (sensor, dimension) `offsets` in their polynomial's value at 0."""
    reach = np.abs(offsets).max(0, initial=0)
    powers = [p for p in product(range(degree + 1), repeat=offsets.shape[1]) if sum(p) <= degree]
    scaled = offsets / np.where(reach > 0, reach, 1)
    return np.linalg.pinv((scaled[:, None] ** np.array(powers)).prod(-1))[0]
