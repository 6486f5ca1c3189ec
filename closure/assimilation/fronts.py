"""Judges from one run's readings how smooth the field is between the sensors."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d

from closure.numerics.grid import Grid
from closure.observations.interpolants.base import evenly_spaced
from closure.observations.records import SensorRecord

# A jump this large a part of a component's range, between neighbouring sensors, is a front.
_FRONT = 0.1
# A spectrum that has fallen this far by the sensors' limit has no Gibbs ripples to speak of.
_RESOLVED_TAIL = 1e-9
_MOST_FRAMES = 64
# A component's range is at least this share of the largest reading, so round-off is no structure.
_LEAST_RANGE = 1e-6
# Readings are averaged over this share of a front's passage between sensors, and at most this
# share of the record.
_PASSAGE_SHARE, _RECORD_SHARE = 0.5, 1 / 20


def _surveyed(record: SensorRecord) -> np.ndarray:
    """Evenly chosen frames, (frame, component, *sensors), in units of each component's range."""
    values = record.values[
        0, np.unique(np.linspace(0, len(record.times) - 1, _MOST_FRAMES, dtype=int))
    ]
    others = (0, *range(2, values.ndim))
    floor = _LEAST_RANGE * np.abs(values).max() + np.finfo(float).tiny
    return values / np.maximum(np.ptp(values, axis=others, keepdims=True), floor)


def has_front(record: SensorRecord) -> bool:
    """Whether some reading misses the polynomial through its six neighbours as a jump would."""
    values = _surveyed(record)
    for dim, sensors in enumerate(record.positions, start=2):
        windows = np.lib.stride_tricks.sliding_window_view(sensors, 7)
        apart = windows[:, :, None] - windows[:, None, :] + np.eye(7)
        weights = 1 / apart.prod(2)
        readings = np.lib.stride_tricks.sliding_window_view(values, 7, axis=dim)
        misfit = np.einsum(
            "...ws,ws->...w", np.moveaxis(readings, dim, -2), weights / weights[:, 3:4]
        )
        # A jump is missed by half its height.
        if 2 * np.abs(misfit).max() > _FRONT:
            return True
    return False


def is_band_limited(record: SensorRecord, grid: Grid) -> bool:
    """Whether Fourier projection suits: even periodic sensors that resolve the whole spectrum."""
    values = _surveyed(record)
    for dim, (axis, sensors) in enumerate(zip(grid, record.positions, strict=True), start=2):
        if not (axis.periodic and evenly_spaced(axis, sensors)):
            return False
        spectrum = np.abs(np.fft.rfft(values, axis=dim, norm="forward"))
        if spectrum.take([-2, -1], dim).max() > _RESOLVED_TAIL:
            return False
    return True


def soften_fronts(record: SensorRecord, grid: Grid) -> SensorRecord:
    """The readings averaged over half the time that the field takes to pass between sensors.

    A front is a spike in one sensor's rate of change, but a whole spacing wide in the interpolant.
    Averaging gives both the same width, so that they cancel in the force as they should.
    """
    times, values = record.times, record.values
    travel = np.abs(np.diff(values, axis=1)).mean((0, *range(2, values.ndim))).sum()
    contrast = sum(np.abs(np.diff(values, axis=3 + k)).mean() for k in range(len(grid)))
    # `travel / contrast` counts the sensor spacings that the field passes in the whole record.
    frames_per_passage = (len(times) - 1) * contrast / max(travel, np.finfo(float).tiny)
    width = min(_PASSAGE_SHARE * frames_per_passage, _RECORD_SHARE * len(times))
    even = np.linspace(times[0], times[-1], len(times))
    resampled = make_interp_spline(times, values, 1, axis=1)(even)
    # SciPy cuts its Gaussian off at four widths.
    margin = int(4 * width) + 1
    widths = [(margin, margin) if dim == 1 else (0, 0) for dim in range(values.ndim)]
    extended = np.pad(resampled, widths, mode="reflect", reflect_type="odd")
    smoothed = gaussian_filter1d(extended, width, axis=1)[:, margin:-margin]
    return replace(record, times=even, values=smoothed)
