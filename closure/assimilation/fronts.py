"""Judges from one run's readings how smooth the field is between the sensors."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter, maximum_filter

from closure.numerics.grid import Grid
from closure.numerics.stencils import divided_difference_weights
from closure.observations.denoising.bases import along_sensors
from closure.observations.interpolants import GaussianKernel, evenly_spaced, wrapped
from closure.observations.records import SensorRecord

# A jump this large a part of a component's range, between neighbouring sensors, is a front.
_FRONT = 0.1
# The sensors resolve it if the jump is less than this share of its whole rise, as it is for
# tanh(x / spacing).
_UNRESOLVED = 0.3
# The blur in space, in sensor spacings: enough that a spline through a jump hardly overshoots.
_BANDWIDTH = 0.7
# The blur reaches this many of its widths from a front, and fades over one more.
_REACH = 4
# A spectrum that has fallen this far by the sensors' limit has no Gibbs ripples to speak of.
_RESOLVED_TAIL = 1e-9
_MOST_FRAMES = 64
# A component's range is at least this share of the largest reading, so round-off is no structure.
_LEAST_RANGE = 1e-6
# Readings are averaged over this share of a front's passage between sensors, and at most this
# share of the record.
_PASSAGE_SHARE, _RECORD_SHARE = 0.5, 1 / 20


def _scaled(values: np.ndarray) -> np.ndarray:
    """(frame, component, *sensors) `values` in units of each component's range."""
    others = (0, *range(2, values.ndim))
    floor = _LEAST_RANGE * np.abs(values).max() + np.finfo(float).tiny
    return values / np.maximum(np.ptp(values, axis=others, keepdims=True), floor)


def _fronts(record: SensorRecord, grid: Grid = ()) -> np.ndarray:
    """(frame, *sensors): where a reading misses the polynomial through its six neighbours."""
    values = _scaled(record.values[0])
    found = np.zeros(values.shape, bool)
    for dim, sensors in enumerate(record.positions, start=2):
        index, places = wrapped(grid[dim - 2] if grid else None, sensors, 3)
        weights = divided_difference_weights(sliding_window_view(places, 7))
        readings = sliding_window_view(np.moveaxis(values, dim, -1)[..., index], 7, axis=-1)
        # A jump is missed by half its height.
        jump = 2 * np.abs(np.einsum("...ws,ws->...w", readings, weights / weights[:, 3:4]))
        rise = np.abs(readings[..., 0] - readings[..., -1])
        steep = jump > np.maximum(_FRONT, _UNRESOLVED * rise)
        np.moveaxis(found, dim, -1)[..., index[3:-3]] |= steep
    return np.asarray(found.any(1))


def has_front(record: SensorRecord) -> bool:
    """Whether the readings hold a jump that the sensors do not resolve."""
    return bool(_fronts(record).any())


def is_band_limited(record: SensorRecord, grid: Grid) -> bool:
    """Whether Fourier projection suits: even periodic sensors that resolve the whole spectrum."""
    values = _scaled(record.values[0, :: -(-len(record.times) // _MOST_FRAMES)])
    for dim, (axis, sensors) in enumerate(zip(grid, record.positions, strict=True), start=2):
        if not (axis.periodic and evenly_spaced(axis, sensors)):
            return False
        spectrum = np.abs(np.fft.rfft(values, axis=dim, norm="forward"))
        if spectrum.take([-2, -1], dim).max() > _RESOLVED_TAIL:
            return False
    return True


def soften_fronts(record: SensorRecord, grid: Grid) -> SensorRecord:
    """The readings of one run, blurred around each unresolved front and unchanged elsewhere.

    A front is a spike in one sensor's rate of change, but a whole spacing wide in the interpolant.
    Blurring gives both the same width, so that they cancel in the force as they should.
    """
    times, values = record.times, record.values[0]
    travel = np.abs(np.diff(values, axis=0)).mean(tuple(range(1, values.ndim))).sum()
    contrast = sum(np.abs(np.diff(values, axis=2 + k)).mean() for k in range(len(grid)))
    # `travel / contrast` counts the sensor spacings that the field passes in the whole record.
    frames_per_passage = (len(times) - 1) * contrast / max(travel, np.finfo(float).tiny)
    width = min(_PASSAGE_SHARE * frames_per_passage, _RECORD_SHARE * len(times))
    blur = GaussianKernel(_BANDWIDTH)
    kernels = [blur.matrix(axis, x, x) for axis, x in zip(grid, record.positions, strict=True)]
    blurred = along_sensors(kernels, _blurred_in_time(times, values, width))

    widths = np.array([width, *[1.0] * len(grid)])
    ends = ["nearest", *("wrap" if axis.periodic else "nearest" for axis in grid)]
    near = maximum_filter(
        _fronts(record, grid), 2 * np.ceil(_REACH * widths).astype(int) + 1, mode=ends
    )
    share = gaussian_filter(near.astype(float), widths, mode=ends)[:, None]
    return replace(record, values=(values + share * (blurred - values))[None])


def _blurred_in_time(times: np.ndarray, values: np.ndarray, width: float) -> np.ndarray:
    even = np.linspace(times[0], times[-1], len(times))
    # SciPy cuts its Gaussian off at four widths.
    margin = int(4 * width) + 1
    margins = [(margin, margin)] + [(0, 0)] * (values.ndim - 1)
    resampled = make_interp_spline(times, values, 1)(even)
    extended = np.pad(resampled, margins, mode="reflect", reflect_type="odd")
    blurred = gaussian_filter(extended, width, axes=0)[margin:-margin]
    return make_interp_spline(even, blurred)(times)
