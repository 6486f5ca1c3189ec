"""What every recovery of moments returns, and how each sums up its residuals."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, Self

import numpy as np
import torch
from torch import Tensor

from closure.assimilation.fit import Fit
from closure.assimilation.uncertainty import held_out_errors
from closure.numerics.grid import Axis
from closure.observations.denoising.noise import EPSILON
from closure.observations.held_out import HeldOut
from closure.observations.instrument import Instrument
from closure.observations.interpolants import Automatic, Interpolant, Spline, gaps
from closure.observations.sensors import MIN_SENSORS

RecoveryName = Literal["auto", "cascade", "nudging", "smoother"]
# Beyond this ratio of the widest gap to the narrowest, curves through noisy values swing.
_UNEVEN = 5.0
_TERMS = 4


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments of `recover_moments` that all runs share, with times as c t."""

    axis: Axis
    times: np.ndarray
    points: np.ndarray
    recovery: RecoveryName = "auto"
    instrument: Instrument = field(default_factory=Instrument)
    trusted: bool = False
    as_published: bool = False
    interpolant: Interpolant = field(default_factory=Automatic)
    mu: float = 6.0
    initial: np.ndarray | None = None
    cfl: float = 0.7
    compiled: bool = False
    pad_to: int = 1
    device: str = "cpu"


@dataclass(frozen=True)
class SensorFindings:
    """What a recovery learned of its sensors: reading = gain × moment + offset + noise.

    Attributes:
        x: (sensor,).
        readings: (moment, sensor), how many were used; 0 where there is no such sensor.
        gain, offset: (moment, sensor).
        residuals: (time, observed moment, sensor), the calibrated readings less the fit, smoothed
            over the frames nearest to each time; 0 where there is none.
        held_out: for each observed moment, how well the other sensors predict each fifth one.
    """

    x: np.ndarray
    readings: np.ndarray
    gain: np.ndarray
    offset: np.ndarray
    residuals: np.ndarray
    held_out: list[HeldOut]

    @property
    def held_out_error(self) -> np.ndarray:
        """(observed moment,), as a root mean square; 0 if none is held out."""
        return np.nan_to_num([each.error for each in self.held_out])

    @property
    def interpolation_error(self) -> np.ndarray:
        """The same for straight lines between the other sensors."""
        return np.nan_to_num([each.interpolation for each in self.held_out])

    @classmethod
    def of(
        cls, fit: Fit, times: np.ndarray, moments: int, observed: int
    ) -> Iterator[tuple[Self, np.ndarray]]:
        """For each run of a fit, its findings and the (moment,) noise."""
        channels = fit.channels
        x, sensor = np.unique(channels.x, return_inverse=True)

        def by_sensor(values: Tensor) -> np.ndarray:
            """(..., channel) to (..., moment, sensor)."""
            table = values.new_zeros(*values.shape[:-1], moments, len(x))
            table[..., channels.field, sensor] = values
            return table.cpu().numpy()

        measured = channels.measured.to(fit.faults)
        left = around(times, channels.times, fit.residuals / (1 + fit.faults[:, :1]), measured)
        squares = channels.variance(fit.residuals, EPSILON) * measured
        tables = map(by_sensor, (measured.sum(1), squares.sum(1), fit.faults, left))
        untested = HeldOut("", np.nan, np.nan)
        for counts, total, (gain, offset), residuals, tests in zip(
            *tables, held_out_errors(fit), strict=True
        ):
            held_out = [tests.get(k, untested) for k in range(observed)]
            noise = np.sqrt(total.sum(1) / counts.sum(1).clip(min=1))
            yield cls(x, counts, 1 + gain, offset, residuals[:, :observed], held_out), noise


@dataclass(frozen=True)
class RecoveredMoments:
    """One run. A diverged nudged system leaves NaN in it.

    Attributes:
        values, gradients: (time, moment, point).
        gradient_error: (time, moment), the estimated relative L1 error of the gradients.
        inconsistency: the part of it that comes from readings at odds with the equations.
        noise: (moment,), the estimated standard deviation of the readings; 0 if there are none.
        value_error: as `gradient_error`, of the values.
        observed: (time, observed moment, point), the readings themselves, calibrated, smoothed
            around each time and interpolated.
        sensors: their gains, offsets and residuals.
        medium: `sigma_s` and `sigma_a` at the points and `asymmetry`, each with its standard
            error as `<name>_error`. Only the smoother and the nudging give it.
        misfit: the variance of the smooth residuals over that of noise; 1 if noise explains them.
        recovery: the one that was used.
        notes: why, what it found, and its warnings, as sentences.
    """

    values: np.ndarray
    gradients: np.ndarray
    gradient_error: np.ndarray
    inconsistency: np.ndarray
    noise: np.ndarray
    value_error: np.ndarray = field(default_factory=lambda: np.empty(0))
    observed: np.ndarray = field(default_factory=lambda: np.empty(0))
    sensors: SensorFindings | None = None
    medium: dict[str, np.ndarray] = field(default_factory=dict)
    misfit: float = 1.0
    recovery: RecoveryName = "cascade"
    notes: tuple[str, ...] = ()


def evenly_chosen(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` indices, evenly spread from the first to the last."""
    return np.rint(np.linspace(0, count - 1, min(count, most))).astype(int)


def is_even(distances: np.ndarray) -> bool:
    """Whether a smooth curve through noisy values at these distances stays near them."""
    return bool(distances.max() <= _UNEVEN * distances.min())


def spreading(
    axis: Axis, sensors: np.ndarray, points: np.ndarray, interpolant: Interpolant | None = None
) -> np.ndarray:
    """The (point, sensor) weights that spread residuals, for any layout of sensors."""
    if len(sensors) == 1:
        return np.ones((len(points), 1))
    inside = points if axis.periodic else points.clip(*sensors[[0, -1]])
    if interpolant is None or interpolant == Automatic():
        return _automatic_spreading(axis, tuple(sensors), tuple(inside))
    return interpolant.matrix(axis, sensors, inside)


@lru_cache(maxsize=8)
def _automatic_spreading(
    axis: Axis, sensors: tuple[float, ...], points: tuple[float, ...]
) -> np.ndarray:
    regular = len(sensors) >= MIN_SENSORS and is_even(gaps(axis, np.array(sensors)))
    return (Automatic() if regular else Spline(1)).matrix(axis, np.array(sensors), np.array(points))


def around(times: np.ndarray, frames: np.ndarray, residuals: Tensor, measured: Tensor) -> Tensor:
    """(..., frame, sensor) residuals at `times`, each from a cubic through its nearest frames.

    It is 0 where none of them was `measured`.
    """
    steps = np.diff(times) if len(times) > 1 else np.diff(frames)[:1]
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, frames)
    offsets = (frames - times[nearest]) / np.maximum(np.r_[0, steps], np.r_[steps, 0])[nearest]
    powers = (
        offsets[:, None] ** np.arange(2 * _TERMS - 1) * (np.abs(offsets) <= 0.5 + 1e-9)[:, None]
    )
    index, weights = torch.as_tensor(nearest, device=residuals.device), residuals.new_tensor(powers)

    def sums(values: Tensor, count: int) -> Tensor:
        total = residuals.new_zeros(*residuals.shape[:-2], len(times), residuals.shape[-1], count)
        return total.index_add_(-3, index, values[..., None] * weights[:, None, :count])

    normal = sums(measured, 2 * _TERMS - 1).unfold(-1, _TERMS, 1)
    # With too few frames for a cubic, the ridge leaves the lower terms.
    ridge = residuals.new_tensor([1e-12, 1e-7, 1e-7, 1e-7]).diag()
    return torch.linalg.solve(normal + ridge, sums(residuals, _TERMS))[..., 0]
