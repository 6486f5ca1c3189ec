"""Forecasts a run's readings, each frame from those before it.

No start is exact, and an error in it would last for the whole run. So after each frame, ρ, u and θ
are nudged towards the readings, but only gently and over many mean free paths. The shape of a
shock or a contact is left to the closure.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from closure.gas.closures.base import GasModel
from closure.numerics.grid import Axis

# The nudging's reach, as a share of the domain.
_REACH = 0.04


@dataclass(frozen=True)
class GasRecord:
    """One run as training sees it. Its fields hold θ = R T.

    Attributes:
        start: the recovered first frame, (5, cell) on `axis`.
        values, noise: (frame, 5, sensor). The noise is infinite where there is no value.
        viscosity, exponent: μ = viscosity · θ^exponent.
    """

    axis: Axis
    times: np.ndarray
    sensors: np.ndarray
    start: Tensor
    values: Tensor
    noise: Tensor
    viscosity: float
    exponent: float

    @property
    def paths(self) -> float:
        """The length in mean free paths, at the start's mean ρ and θ."""
        rho, _, theta = self.start[:3].mean(-1).tolist()
        return self.axis.length * rho * theta ** (0.5 - self.exponent) / self.viscosity


def forecast(model: GasModel, record: GasRecord, cells: int, rows: int, compiled: bool) -> Tensor:
    """The `values` from the second frame on, (row, frame, 5, sensor), as solved on `cells`."""
    axis, like = replace(record.axis, cells=cells), record.start
    points, period = axis.points, axis.length if axis.periodic else None
    to_sensors = like.new_tensor(
        np.stack([np.interp(record.sensors, points, unit, period=period) for unit in np.eye(cells)])
    )
    distance = (record.sensors[:, None] - points) / axis.length
    distance -= distance.round() * axis.periodic
    kernel = like.new_tensor(np.exp(-0.5 * (distance / _REACH) ** 2))

    system = model.system(record.axis, like.expand(rows, -1, -1), record.viscosity, record.exponent)
    start = system.fields(_regridded(system.start, cells))
    system = model.system(axis, start, record.viscosity, record.exponent)
    states = system.march(record.times, compiled)
    next(states)
    frames = []
    for frame, u in enumerate(states, 1):
        fields = system.fields(u)
        frames.append(fields @ to_sensors)
        seen, noise = frames[-1][:, :3], record.noise[frame, :3]
        weights = noise.isfinite().to(like)
        misses = ((record.values[frame, :3] - seen) / _sizes(seen)).clamp(-0.5, 0.5)
        change = (weights * misses) @ kernel / (weights @ kernel).clamp(min=1)
        # As in a running mean, each frame counts for less than the one before.
        fields[:, :3] += change / (frame + 2) * _sizes(fields)
        u.copy_(system.conserved(fields))
    return torch.stack(frames, 1)


def _sizes(fields: Tensor) -> Tensor:
    """ρ, √θ and θ."""
    return torch.stack([fields[:, 0], fields[:, 2].sqrt(), fields[:, 2]], 1)


def _regridded(u: Tensor, cells: int) -> Tensor:
    """The averages over as many `cells` of a state that is constant in each of its own."""
    old, new = (torch.linspace(0, 1, n + 1).to(u) for n in (u.shape[-1], cells))
    overlap = torch.minimum(old[1:, None], new[1:]) - torch.maximum(old[:-1, None], new[:-1])
    overlap = overlap.clamp(min=0)
    return u @ (overlap / overlap.sum(0))
