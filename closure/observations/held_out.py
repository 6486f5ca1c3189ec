"""Tests the fit of the readings on sensors that it was not shown."""

from dataclasses import replace

import numpy as np

from closure.numerics.grid import Grid
from closure.observations.conditioning import denoised
from closure.observations.interpolants import Fourier, Interpolant, Spline
from closure.observations.records import SensorRecord

_FOLDS = 4


def held_out_residuals(raw: SensorRecord, grid: Grid, interpolant: Interpolant) -> np.ndarray:
    """Each reading minus the fit of the other sensors, as (frame, component, *sensors).

    Every fourth sensor along x (in 2D, every fourth line of them) is left out in turn, and the rest
    are cleared of `raw.noise` and interpolated. The two ends of a bounded axis always stay in.
    """
    (axis, *_), (sensors, *across) = grid, raw.positions
    if isinstance(interpolant, Fourier | Spline):
        # Fourier modes need even sensors, and the fewest sensors allow no higher degree.
        interpolant = Spline(min(getattr(interpolant, "degree", 5), 5))
    folds, residuals = np.arange(len(sensors)) % _FOLDS, np.zeros_like(raw.values)
    for fold in range(_FOLDS):
        kept = folds != fold
        kept[[0, -1]] |= not axis.periodic
        rest = replace(raw, positions=(sensors[kept], *across), values=raw.values[:, :, :, kept])
        weights = interpolant.matrix(axis, sensors[kept], sensors[folds == fold])
        fit = (denoised(rest, grid).values.swapaxes(3, -1) @ weights.T).swapaxes(3, -1)
        residuals[:, :, :, folds == fold] = raw.values[:, :, :, folds == fold] - fit
    return residuals[0]


def at_nearest_sensors(
    residuals: np.ndarray, record: SensorRecord, grid: Grid, times: np.ndarray
) -> np.ndarray:
    """`residuals` as (time, component, *cells), which has one shape for any sensors and frames.

    Each point takes its nearest sensor's, and each time the largest among the frames nearest to it.
    """
    edges = np.searchsorted(record.times, (times[1:] + times[:-1]) / 2)
    starts = np.append(0, edges).clip(max=len(residuals) - 1)
    highest, lowest = (extreme.reduceat(residuals, starts) for extreme in (np.maximum, np.minimum))
    shown = np.where(highest > -lowest, highest, lowest)
    for dim, (axis, sensors) in enumerate(zip(grid, record.positions, strict=True), start=2):
        shown = shown.take(np.abs(axis.points[:, None] - sensors).argmin(1), dim)
    return shown
