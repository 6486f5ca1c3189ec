"""A batch of readings as series in time, and what residuals say of their noise and their misfit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import torch
from scipy.fft import idct
from scipy.stats import chi2, f
from torch import Tensor

from closure.numerics.grid import Axis
from closure.observations.checked import working_sensors
from closure.observations.instrument import Instrument
from closure.observations.records import Observations

FEWEST_SENSORS = 3
# Noise is read from differences of this order in time, and may change over this many periods.
_ORDER, _PERIODS = 4, 12
# The misfit is sought among this many of the slowest cosines in time, and in space.
_MOST_COSINES = 256


@dataclass(frozen=True, eq=False)
class Channels:
    """A channel is one field at one sensor. They are in order of field, then of position.

    Attributes:
        field, x: (channel,), the index of what each reads, and where.
        values: (run, frame, channel), and 0 where `measured` is False.
        noise: standard deviations in that shape, and NaN where the residuals are to show them.
        one_unit: whether all fields are on the scale of the first, as moments of one density are.
        instrument, axis: how the sensors blur the fields, and the domain, if it bounds their width.
    """

    times: np.ndarray
    field: np.ndarray
    x: np.ndarray
    values: Tensor
    measured: Tensor
    noise: Tensor | None = None
    one_unit: bool = False
    instrument: Instrument = Instrument()  # noqa: RUF009
    axis: Axis | None = None

    @classmethod
    def of(
        cls,
        observations: Sequence[Observations],
        names: Sequence[str],
        device: str = "cpu",
        noise: Mapping[str, float | np.ndarray] | None = None,
    ) -> Self:
        """The working channels of runs that share their frames, names and working sensors.

        Args:
            names: of the model's fields; any other readings are left out.
            noise: where it is known, by name: one standard deviation, or (frame, sensor).
        """
        first = observations[0]
        columns = [
            (k, sensor)
            for k, name in enumerate(names)
            if name in first.names
            for sensor in np.flatnonzero(working_sensors(first.values[:, first.names.index(name)]))
        ]
        field, sensor = np.array(columns, int).reshape(-1, 2).T
        quantity = [first.names.index(names[k]) for k in field]
        values = np.stack([run.values[:, quantity, sensor] for run in observations])
        readings = torch.tensor(values, dtype=torch.float64, device=device)
        known = None
        if noise:
            shape = first.values[:, 0].shape
            levels = np.stack([np.broadcast_to(noise.get(n, np.nan), shape) for n in names], 1)
            known = readings.new_tensor(levels[:, field, sensor]).expand_as(readings)
        x = first.positions[sensor, 0]
        return cls(first.times, field, x, readings.nan_to_num(0), readings.isfinite(), known)

    def until(self, frames: int) -> Self:
        """The first `frames` only."""
        return replace(
            self,
            times=self.times[:frames],
            values=self.values[:, :frames],
            measured=self.measured[:, :frames],
            noise=None if self.noise is None else self.noise[:, :frames],
        )

    @cached_property
    def rows(self) -> dict[int, slice]:
        """The channels of each field that has any."""
        fields, starts, counts = np.unique(self.field, return_index=True, return_counts=True)
        return {int(k): slice(a, a + n) for k, a, n in zip(fields, starts, counts, strict=True)}

    @cached_property
    def kin(self) -> np.ndarray:
        """For each channel, the field whose sensors it is like: the first, for a lone sensor."""
        lone = np.bincount(self.field)[self.field] < FEWEST_SENSORS
        return np.where(lone, self.field[0], self.field)

    @cached_property
    def size(self) -> Tensor:
        """(run, channel), the root mean square of the readings of each channel's field."""
        size = torch.empty_like(self.values[:, 0])
        for row in self.rows.values():
            own = self.rows[self.field[0]] if self.one_unit else row
            squares, counts = self.values[..., own].square(), self.measured[..., own]
            size[:, row] = (squares.sum((1, 2)) / counts.sum((1, 2)).clamp(min=1))[:, None]
        return size.sqrt().clamp(min=1e-100)

    @cached_property
    def _noise_is_known(self) -> bool:
        return self.noise is not None and bool((self.noise.isfinite() | ~self.measured).all())

    @cached_property
    def _gaps_last(self) -> Tensor:
        return (~self.measured).to(torch.uint8).argsort(dim=1, stable=True)

    def variance(self, residuals: Tensor, least_noise: float) -> Tensor:
        """The variance of each reading's noise: as given, or as the `residuals` show it.

        It is at least that of `least_noise` times the `size`.
        """
        least = (least_noise * self.size[:, None]) ** 2
        if self.noise is None:
            return self._roughness(residuals, least)
        shown = least if self._noise_is_known else self._roughness(residuals, least)
        return torch.where(self.noise.isnan(), shown, self.noise.square().maximum(least))

    def _roughness(self, residuals: Tensor, floor: Tensor) -> Tensor:
        """A field has one level, unless a sensor or a period of time clearly differs from it."""
        order = self._gaps_last
        valid = self.measured.gather(1, order)[:, _ORDER:].to(residuals)
        squares = residuals.gather(1, order).diff(_ORDER, 1).square() * valid
        squares = squares / math.comb(2 * _ORDER, _ORDER)
        frames = len(self.times)
        period = torch.arange(frames, device=order.device) * _PERIODS // frames
        centres = period[order[:, _ORDER // 2 : -_ORDER // 2]]
        sums, counts = (
            a.new_zeros(len(a), _PERIODS, a.shape[2]).scatter_add_(1, centres, a)
            for a in (squares, valid)
        )
        levels = []
        for row in self.rows.values():
            least = floor[..., row]
            total, count = sums[..., row].maximum(least * counts[..., row]), counts[..., row]
            level = _distinct(total.sum(1, True), count.sum(1, True), 2).maximum(least)
            change = _distinct((total / level).sum(2, True), count.sum(2, True), 1)
            levels.append((level * change).maximum(least))
        return torch.cat(levels, 2)[:, period]

    def misfit(self, whitened: Tensor, false_alarm: float) -> Tensor:
        """The variance of the smooth part of the residuals over that of noise, (run,).

        It is 1 unless noise cannot account for it. Errors of the model are smooth in time or in
        space, so the residuals' spectrum is tested in boxes of its lowest frequencies. Noise alone
        fails in any one box with the probability `false_alarm`.
        """
        frames = len(self.times)
        in_time = _cosines(frames, min(max(frames // 3, 1), _MOST_COSINES), whitened.device)
        slow, weights = in_time @ whitened, in_time.square() @ self.measured.to(whitened)
        ratios, excesses = [], []
        for row in self.rows.values():
            sensors = row.stop - row.start
            in_space = _cosines(sensors, min(sensors, _MOST_COSINES), whitened.device).T
            power = (slow[..., row] @ in_space).square() / (
                weights[..., row] @ in_space.square() + 1e-9
            )
            heights, widths = _doublings(len(in_time)), _doublings(in_space.shape[1])
            counts = np.outer(heights, widths).ravel()
            sums = power.cumsum(1).cumsum(2)[:, heights - 1][:, :, widths - 1].flatten(1)
            # A measured noise level is uncertain, as if from a third as many values as readings.
            freedom = math.inf if self._noise_is_known else frames * sensors / 3
            limits = whitened.new_tensor(_limits(tuple(counts), freedom, false_alarm))
            ratios.append(sums / whitened.new_tensor(counts))
            excesses.append(sums - limits)
        # The box that holds the most excess is the smallest that holds nearly all of the misfit.
        excess, ratio = torch.cat(excesses, 1), torch.cat(ratios, 1)
        holds_most = excess >= 0.8 * excess.amax(1, True)
        return torch.where(excess.amax(1) > 0, (ratio * holds_most).amax(1), 1.0)


def _distinct(sums: Tensor, counts: Tensor, dim: int) -> Tensor:
    """Mean squares along `dim`, with their common value for all that are within chance of it."""
    means = torch.where(counts > 0, sums / counts, torch.nan)
    # Overlapping differences scatter as if they were a third as many; this allows 4 deviations.
    scatter = 4 * (6 / counts).sqrt()
    distinct = (means / means.nanmedian(dim, True).values).log().abs() > scatter
    common = (sums * ~distinct).sum(dim, True) / (counts * ~distinct).sum(dim, True).clamp(min=1)
    return torch.where(distinct, means, common)


@lru_cache(maxsize=64)
def _limits(counts: tuple[int, ...], freedom: float, false_alarm: float) -> np.ndarray:
    """What sums of `counts` squares of noise stay below, in units of its estimated variance."""
    if math.isinf(freedom):
        return chi2.isf(false_alarm, counts)
    return f.isf(false_alarm, counts, freedom) * counts


def _doublings(count: int) -> np.ndarray:
    return np.unique(np.minimum(2 ** np.arange(2, 13), count))


@lru_cache(maxsize=16)
def _cosines(length: int, count: int, device: torch.device) -> Tensor:
    """The first `count` orthonormal cosines on `length` points."""
    return torch.tensor(idct(np.eye(count, length), norm="ortho"), device=device)
