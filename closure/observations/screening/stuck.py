"""Tells a dead or stuck sensor from one at a node, on a wall or ahead of a front.

A stuck sensor stands still while its neighbours move, and the field through them misses it.
"""

import numpy as np
import pandas as pd

from closure.observations.screening.roughness import (
    NEIGHBOURS,
    field_weights,
    nearest,
    noise_levels,
    roughness,
)

_FEWEST_FRAMES = 5
# A sensor whose readings spread by less than this many times their noise has no signal.
_ONLY_NOISE = 1.5
# The miss must exceed this many times both the noise and the polynomial's own error.
_SIGNIFICANT = 6.0
# With more still neighbours than this, the field itself is at rest there.
_STILL_SHARE = 0.2
# Weights whose sizes sum to more than this extrapolate: the sensor is on an edge.
_EXTRAPOLATING = 3.0


def find_stuck(times: np.ndarray, positions: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Which of (frame, sensor) `readings`, with NaN in their gaps, come from a stuck sensor."""
    found = np.zeros(readings.shape, bool)
    count = NEIGHBOURS[positions.shape[1]]
    if len(positions) <= count or len(times) < _FEWEST_FRAMES:
        return found
    noise = noise_levels(readings, roughness(times, readings))
    measured = ~np.isnan(readings)
    filled = pd.DataFrame(readings, times).interpolate("index", limit_direction="both").to_numpy()
    # Consecutive equal readings share a number, and so do all those of a sensor without signal.
    changes = np.diff(filled, axis=0, prepend=np.nan) != 0
    changes[1:, np.nanstd(readings, axis=0) < _ONLY_NOISE * noise] = False
    spells = changes.T.cumsum().reshape(changes.T.shape).T
    still = np.bincount(spells.ravel(), measured.ravel())[spells] >= _FEWEST_FRAMES
    neighbours = nearest(positions, count)
    for sensor in np.flatnonzero(still.any(0)):
        others = neighbours[sensor]
        odd = still[:, sensor] & (still[:, others].mean(1) <= _STILL_SHARE)
        if odd.sum() < _FEWEST_FRAMES:
            continue
        others = others[still[odd][:, others].mean(0) < 0.5]
        fine, crude = (field_weights(positions[others] - positions[sensor], d) for d in (4, 2))
        miss = np.abs(filled[:, others] @ fine - filled[:, sensor])
        doubt = np.abs(filled[:, others] @ (fine - crude))
        scatter = np.hypot(np.linalg.norm(fine * noise[others]), noise[sensor])
        for spell in np.unique(spells[odd, sensor]):
            during = spells[:, sensor] == spell
            # On an edge, the last sensor that a front reaches has no still neighbour either.
            judged = during if np.abs(fine).sum() > _EXTRAPOLATING else during & odd
            if (during & odd).sum() >= max(_FEWEST_FRAMES, judged.sum() / 2):
                least = _SIGNIFICANT * max(np.median(doubt[judged]), scatter)
                found[during, sensor] = np.median(miss[judged]) > least
    return found & measured
