"""Tests a balance law's sensors against each other, and its recovery on sensors left out."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from closure.assimilation.relative_error import relative_to
from closure.numerics.grid import AXIS_NAMES, Axis, Grid
from closure.observations.held_out import FOLDS, HeldOut, held_out, held_out_misses
from closure.observations.interpolants import Fourier, Interpolant, Spline
from closure.observations.operators import Sampler
from closure.observations.records import SensorRecord

# A sensor is faulty if it stands out this many times from its neighbours and from the usual one.
_ODD, _NEIGHBOURS = 5.0, 3
# It also errs by more than this share of the readings, which round-off and printing do not.
_LEAST_FAULT = 1e-5
# A gain or an offset alone is named if it makes this share of the fault's square.
_MOSTLY = 0.995
# The test of the recovery takes so many frames, on a grid of at most so many cells per sensor.
_TESTED_FRAMES, _CELLS_PER_SENSOR = 40, 2


def _from_the_others(axis: Axis, x: np.ndarray) -> np.ndarray:
    """The (sensor, sensor) weights by which a spline through the others predicts each sensor.

    The two ends of a bounded axis have others on one side only, and stand for themselves.
    """
    weights, margin = np.eye(len(x)), int(axis.periodic)
    for fold in range(FOLDS):
        held = held_out(np.arange(len(x) + 2 * margin), fold)[margin : len(x) + margin]
        weights[held] = 0
        weights[np.ix_(held, ~held)] = Spline(5).matrix(axis, x[~held], x[held])
    return weights


def sensor_residuals(record: SensorRecord, grid: Grid, times: np.ndarray) -> np.ndarray:
    """Each reading less what the others along x predict, as (time, component, *cells).

    Each point takes its nearest sensor's, and each time the largest among the frames nearest to it.
    """
    values = record.values[0].swapaxes(2, -1)
    residuals = (values - values @ _from_the_others(grid[0], record.positions[0]).T).swapaxes(2, -1)
    edges = np.searchsorted(record.times, (times[1:] + times[:-1]) / 2)
    starts = np.append(0, edges).clip(max=len(residuals) - 1)
    highest, lowest = (extreme.reduceat(residuals, starts) for extreme in (np.maximum, np.minimum))
    shown = np.where(highest > -lowest, highest, lowest)
    for dim, (axis, sensors) in enumerate(zip(grid, record.positions, strict=True), start=2):
        shown = shown.take(np.abs(axis.points[:, None] - sensors).argmin(1), dim)
    return shown


def calibrated(
    record: SensorRecord, names: Sequence[str], grid: Grid
) -> tuple[SensorRecord, list[str]]:
    """The `record` with each gain or offset corrected that stands out, and a sentence on each."""
    x, values, notes = record.positions[0], record.values.copy(), []
    contrast = np.eye(len(x)) - _from_the_others(grid[0], x)
    for k, name in enumerate(names):
        # A view, (frame, sensor along x, line).
        series = values[0, :, k].reshape(len(record.times), len(x), -1)
        while found := _odd_sensor(series, contrast, grid[0].periodic):
            sensor, line, fault = found
            series[:, sensor, line] -= fault
            place = zip(AXIS_NAMES, record.positions, (sensor, line), strict=False)
            where = ", ".join(f"{axis} = {row[index]:.6g}" for axis, row, index in place)
            reads = _described(fault, series[:, sensor, line])
            notes.append(f"The sensor of {name} at {where} has {reads}; corrected.")
    return replace(record, values=values) if notes else record, notes


def _odd_sensor(
    series: np.ndarray, contrast: np.ndarray, periodic: bool
) -> tuple[int, int, np.ndarray] | None:
    """The sensor whose gain and offset explain most of the residuals, and its fault in each frame.

    A feature of the field that is too sharp for the sensors leaves its neighbours at odds even
    after that, so it is not taken for a fault.
    """
    weights = np.linalg.norm(contrast, axis=0)[:, None]
    gather = contrast.T @ contrast / weights**2

    def faults(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        excess, varying = gather @ values, values - values.mean(0)
        gains = (excess * varying).sum(0) / (varying**2).sum(0).clip(min=1e-300)
        fitted = excess.mean(0) + gains * varying
        return fitted, weights * np.sqrt((fitted**2).mean(0))

    fitted, sizes = faults(series)
    sensor, line = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
    mended = series[..., [line]].copy()
    mended[:, sensor, 0] -= fitted[:, sensor, line]
    left = faults(mended)[1]
    near = left.take(sensor + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1), mode="wrap")
    usual = max(near.max(), np.median(left), _LEAST_FAULT * np.abs(series).mean())
    # A kink that passes by follows no gain and offset: it leaves far more than the noise.
    scatter = weights * (gather @ series - fitted).std(0)
    if scatter[sensor, line] > 2 * np.median(scatter):
        usual = max(usual, _ODD * scatter[sensor, line])
    # Beside a wall, a fault cannot be told from a bend of the field.
    inside = periodic or 1 < sensor < len(contrast) - 2
    odd = inside and sizes[sensor, line] > _ODD * usual
    return (sensor, line, fitted[:, sensor, line]) if odd else None


def _described(fault: np.ndarray, true: np.ndarray) -> str:
    columns = np.stack([true, np.ones_like(true)], 1)
    alone = fault @ columns / (columns**2).sum(0).clip(min=1e-300)
    shares = alone * (fault @ columns) / (fault @ fault)
    single = shares.max() > _MOSTLY
    gain, offset = alone if single else np.linalg.lstsq(columns, fault)[0]
    parts = [f"a gain of {1 + gain:.5g}", f"an offset of {offset:+.3g}"]
    return parts[shares.argmax()] if single else " and ".join(parts)


def held_out_errors(
    record: SensorRecord,
    names: Sequence[str],
    grid: Grid,
    interpolant: Interpolant,
    recover: Callable[[SensorRecord, Grid, np.ndarray, Interpolant], Tensor],
) -> list[HeldOut]:
    """The relative L1 errors on every fifth sensor along x, of a state recovered without them.

    Args:
        recover: gives that state, (run, time, component, *cells).
    """
    (x, *across), axis = record.positions, grid[0]
    held = held_out(x)
    rest = replace(record, positions=(x[~held], *across), values=record.values[:, :, :, ~held])
    if isinstance(interpolant, Fourier | Spline):
        # Fourier modes need even sensors, and the fewest sensors allow no higher degree.
        interpolant = Spline(min(getattr(interpolant, "degree", 5), 5))
    frames = np.unique(np.linspace(0, len(record.times) - 1, _TESTED_FRAMES, dtype=int))
    coarse = tuple(
        replace(own, cells=min(own.cells, _CELLS_PER_SENSOR * len(row)))
        for own, row in zip(grid, record.positions, strict=True)
    )
    state = recover(rest, coarse, record.times[frames], interpolant)[0].cpu()
    readings = record.values[0, frames]
    residuals = readings - Sampler(coarse, record.positions)(state).numpy()
    errors = []
    for k, name in enumerate(names):
        misses = held_out_misses(axis, x, readings[:, k], residuals[:, k])
        pair = np.nan_to_num(np.abs(misses).mean(1))
        errors.append(HeldOut(name, *relative_to(pair, np.abs(readings[:, k]).mean())))
    return errors
