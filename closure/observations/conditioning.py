"""Turns observations of a balance law's state into the complete record that nudging takes."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from closure.errors import require
from closure.numerics.grid import Grid
from closure.numerics.stencils import interpolation_matrix
from closure.observations.checked import checked, require_coverage
from closure.observations.denoising.bases import SensorBasis, sensor_bases
from closure.observations.denoising.gaps import Filled
from closure.observations.denoising.noise import noise_history, white_noise_level
from closure.observations.denoising.record_ends import steady_ends
from closure.observations.denoising.smoothing import Smoothed
from closure.observations.records import Observations, SensorRecord
from closure.observations.scattered import onto_layout, virtual_layout
from closure.observations.sensors import MIN_FRAMES, MIN_SENSORS

# Sensors that occupy less of the lattice of their coordinates than this count as scattered.
_LEAST_OCCUPANCY = 0.7
# No point may be farther than this share of the domain from a scattered sensor.
_FARTHEST_SENSOR = 0.25
# A quantity that is not read in so many of its usual intervals at an end of the record has stopped.
_LONGEST_SILENCE = 3
# A slow quantity is interpolated through this many of its own frames.
_STENCIL = 8


def completed(
    observations: Observations, names: Sequence[str], grid: Grid, *, measure_noise: bool = False
) -> SensorRecord:
    """One run's readings of `names`, complete and on a tensor-product layout.

    The record ends where a quantity stops. With `measure_noise`, it can be `denoised`.

    Raises:
        InputError: the readings do not fit the domain, or are too few.
    """
    readings, source = checked(observations, grid, trusted=True), observations.source
    working = [readings.working(name) for name in names]
    used = np.unique(np.concatenate([sensors for sensors, _ in working]), axis=0)
    layout = tuple(np.unique(column) for column in used.T)
    if scattered := len(used) < _LEAST_OCCUPANCY * np.prod([len(row) for row in layout]):
        layout = virtual_layout(grid, len(used))
    for name, (sensors, _) in zip(names, working, strict=True):
        (_require_scatter if scattered else require_coverage)(source, name, grid, sensors)

    read = np.array([np.isfinite(values).any(1) for _, values in working])
    span = _shared_span(readings, names, read)
    times, components, levels = readings.times[span], [], []
    paces = [_own_frames(frames) for frames in read[:, span]]
    for (sensors, everything), frames in zip(working, paces, strict=True):
        pace, values = times[frames], everything[span][frames]
        if scattered:
            noise = white_noise_level([pace], values) if measure_noise else 0.0
            values = _smoothed(pace, _filled(pace, values), noise)
            values = onto_layout(source, grid, sensors, values, layout)
        else:
            values = _arranged(values, sensors, layout)
            noise = white_noise_level([pace, *layout], values) if measure_noise else 0.0
            values = _filled(pace, values, grid, layout)
        components.append(_in_all_frames(times, frames, values))
        levels.append(noise)
    return SensorRecord(times, layout, np.stack(components, 1)[None], tuple(levels), tuple(paces))


def denoised(record: SensorRecord, grid: Grid) -> SensorRecord:
    """The `record` of one run, cleared of its white noise. Clean readings keep their values."""
    if not any(record.noise):
        return record
    return _each(record, partial(_smoothed, bases=sensor_bases(grid, record.positions)))


def gapless(record: SensorRecord, grid: Grid) -> SensorRecord:
    """A batch of runs with their gaps filled. A run that lacks a whole component stays NaN."""
    values = record.values.astype(float)
    for run, component in np.argwhere(np.isnan(values).any((1, *range(3, values.ndim)))):
        series = values[run, :, component]
        if np.isfinite(series).any():
            series[:] = _filled(record.times, series, grid, record.positions)
        else:
            logging.getLogger(__name__).warning(
                "Run %d has no reading of component %d, so its results are NaN.", run, component
            )
    return replace(record, values=values)


def with_fresh_noise(record: SensorRecord, grid: Grid, rng: np.random.Generator) -> SensorRecord:
    """What a repeat of the experiment might give, if the denoised `record` were the truth."""

    def noisy(times: np.ndarray, values: np.ndarray, noise: float) -> np.ndarray:
        # Round-off and printed digits are not removed, but they count as noise.
        levels = noise or noise_history(times, values)
        if not noise and len(times) < len(record.times):
            # In a slow quantity's few frames the signal itself looks rough, but not along x.
            along_x = noise_history(record.positions[0], values.swapaxes(0, 1))
            levels = np.minimum(levels, along_x.max())
        return values + (rng.standard_normal(values.shape).T * levels).T

    # A wider stencil shows the error of interpolating a slow quantity.
    return denoised(_each(record, noisy, _STENCIL + 2), grid)


def _each(
    record: SensorRecord,
    change: Callable[[np.ndarray, np.ndarray, float], np.ndarray],
    stencil: int = _STENCIL,
) -> SensorRecord:
    """`change`(times, values, noise) applied to each component of one run, in its own frames."""
    times, components = record.times, []
    for k, noise in enumerate(record.noise):
        frames = record.frames[k] if record.frames else np.arange(len(times))
        changed = change(times[frames], record.values[0, frames, k], noise)
        components.append(_in_all_frames(times, frames, changed, stencil))
    return replace(record, values=np.stack(components, axis=1)[None])


def _shared_span(observations: Observations, names: Sequence[str], read: np.ndarray) -> slice:
    """The frames from when the last quantity begins to when the first one stops."""
    times, first, last = observations.times, 0, len(observations.times) - 1
    for frames in map(np.flatnonzero, read):
        silence = _LONGEST_SILENCE * np.median(np.diff(times[frames]))
        if times[frames[0]] - times[0] > silence:
            first = max(first, frames[0])
        if times[-1] - times[frames[-1]] > silence:
            last = min(last, frames[-1])
    span = slice(first, last + 1)
    require(
        read[:, span].sum(1).min() >= MIN_FRAMES,
        f"{observations.source} has no stretch of time in which each of {', '.join(names)} is read "
        f"{MIN_FRAMES} or more times.",
    )
    return span


def _own_frames(read: np.ndarray) -> np.ndarray:
    """The frames that were `read`, and those in which their usual pace would have read."""
    frames = np.flatnonzero(read)
    stride = max(round(np.median(np.diff(frames))), 1)
    due = np.arange(frames[0] % stride, len(read), stride)
    nearest = frames[np.rint(np.interp(due, frames, np.arange(len(frames)))).astype(int)]
    return np.union1d(frames, due[np.abs(due - nearest) >= stride])


def _in_all_frames(
    times: np.ndarray, frames: np.ndarray, values: np.ndarray, stencil: int = _STENCIL
) -> np.ndarray:
    if len(frames) == len(times):
        return values
    weights = interpolation_matrix(times[frames], times, stencil)
    return (weights @ values.reshape(len(frames), -1)).reshape(len(times), *values.shape[1:])


def _require_scatter(source: str, name: str, grid: Grid, sensors: np.ndarray) -> None:
    """`require_coverage` for scattered sensors."""
    require(
        len(sensors) >= MIN_SENSORS**2,
        f"{source} has {len(sensors)} scattered sensor(s) of {name} with {MIN_FRAMES} or more "
        f"readings. Give at least {MIN_SENSORS**2}.",
    )
    lower, length = np.array([(axis.lower, axis.length) for axis in grid]).T
    probes = np.stack(np.meshgrid(*[np.linspace(0.05, 0.95, 19)] * len(grid)), -1).reshape(-1, 2)
    distances, _ = KDTree((sensors - lower) / length).query(probes)
    x, y = lower + length * probes[distances.argmax()]
    require(
        distances.max() <= _FARTHEST_SENSOR,
        f"{source} has no sensor of {name} within a quarter of the domain from ({x:g}, {y:g}). "
        "Correct problem.domain, or add sensors there.",
    )


def _arranged(values: np.ndarray, sensors: np.ndarray, layout: Sequence[np.ndarray]) -> np.ndarray:
    """(frame, sensor) `values` as (frame, *layout), with NaN where there is no sensor."""
    arranged = np.full((len(values), *map(len, layout)), np.nan)
    slots = (np.searchsorted(row, column) for row, column in zip(layout, sensors.T, strict=True))
    arranged[:, *slots] = values
    return arranged


def _filled(
    times: np.ndarray, values: np.ndarray, grid: Grid = (), layout: Sequence[np.ndarray] = ()
) -> np.ndarray:
    if not np.isnan(values).any():
        return values
    return Filled(times, values, noise_history(times, values), sensor_bases(grid, layout)).values


def _smoothed(
    times: np.ndarray, values: np.ndarray, noise: float, bases: Sequence[SensorBasis] = ()
) -> np.ndarray:
    if not noise:
        return values
    return steady_ends(Smoothed(times, values, np.full(len(times), noise), bases, white=True))
