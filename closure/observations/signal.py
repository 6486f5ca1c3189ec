"""Readings and their rates of change between the frames."""

import numpy as np
import torch
from torch import Tensor

from closure.numerics.stencils import windows
from closure.observations.records import SensorRecord


class Signal:
    """A local polynomial in time through the frames nearest to each instant."""

    def __init__(self, record: SensorRecord, degree: int, device: torch.device | str) -> None:
        times = record.times
        width = min(degree + 1, len(times))
        frames = windows(np.arange(1, len(times)), len(times), width)
        span = times[frames[:, -1]] - times[frames[:, 0]]
        nodes = (times[frames] - times[:-1, None]) / span[:, None]
        # For each interval between frames: monomial coefficients from the window's readings.
        value = np.linalg.inv(nodes[:, :, None] ** np.arange(width))
        rate = np.roll(value * np.arange(width)[:, None], -1, axis=1) / span[:, None, None]
        self.starts, self.spans, self.frames, self.polynomials, self.values = (
            torch.tensor(np.ascontiguousarray(array), device=device)
            for array in (times[:-1], span, frames, np.stack([value, rate], 2), record.values)
        )
        self.runs = torch.arange(len(record.values), device=device)[:, None]

    def at(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The readings and their time derivatives, (run, component, *sensors), at each run's t."""
        t = t.reshape(-1)
        interval = (torch.searchsorted(self.starts, t, right=True) - 1).clamp(min=0)
        offset = ((t - self.starts[interval]) / self.spans[interval])[:, None, None]
        *lower, weights = self.polynomials[interval].unbind(1)
        for coefficient in reversed(lower):
            weights = weights * offset + coefficient
        weights = weights.reshape(*weights.shape, *[1] * (self.values.ndim - 2))
        frames = self.values[self.runs, self.frames[interval]]
        return (weights[:, 0] * frames).sum(1), (weights[:, 1] * frames).sum(1)
