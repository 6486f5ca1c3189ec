"""What a physics tells the engine: from unknowns to fields, and to the readings that they give."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from closure.assimilation.channels import Channels

# A draw from the posterior is solved at this share of its length, where the model is linear.
_SHORTENED = 0.1


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent Gaussians. Tensors are float64, (unknown,) or (run, unknown).

    Attributes:
        mean, spread: their means and standard deviations.
        groups: a label for each unknown. Those that share one have their spread rescaled together,
            to what makes the readings likeliest; −1 keeps its spread.
        parameters: by name, the index of each unknown that is a physical constant.
        bands: numbers from 0, rising towards fine detail, or −1. The bands beyond the last that
            the readings show are left out.
        shapes: families of ever wider factors on the variances. The evidence weighs them.
    """

    mean: Tensor
    spread: Tensor
    groups: np.ndarray | Tensor | None = None
    parameters: Mapping[str, int] = field(default_factory=dict)
    bands: np.ndarray | None = None
    shapes: Sequence[Sequence[Tensor | float]] = ((1.0,),)

    def completed(self, variance: Tensor) -> Tensor:
        """The (run, unknown) variances that the evidence chose, with what it cannot know added."""
        return variance


class Jacobian(Protocol):
    """J = ∂readings/∂unknowns, through its products, so that it need not be formed."""

    def apply(self, step: Tensor) -> Tensor:
        """J step, from (run, unknown) to (run, frame, channel)."""

    def adjoint(self, values: Tensor) -> Tensor:
        """Jᵀ values for each channel by itself, (run, channel, unknown)."""

    def gram(self, weights: Tensor) -> Tensor:
        """Jᵀ diag(weights) J, (run, unknown, unknown), for weights in the shape of the readings."""


@dataclass(frozen=True, eq=False)
class DenseJacobian:
    """`columns` is (run, unknown, frame, channel)."""

    columns: Tensor

    def apply(self, step: Tensor) -> Tensor:
        return torch.einsum("rutc,ru->rtc", self.columns, step)

    def adjoint(self, values: Tensor) -> Tensor:
        return (self.columns * values[:, None]).sum(2).mT

    def gram(self, weights: Tensor) -> Tensor:
        return (self.columns * weights[:, None]).flatten(2) @ self.columns.flatten(2).mT


class ForwardModel:
    """Give `names`, `prior` and `fields`, and `assimilate` finds the unknowns from readings.

    Unknowns are float64 (batch, unknown). A solve that fails returns NaN in its own row.

    Attributes:
        names: of the fields. Readings of the same name measure them.
        difference: the step of finite differences, as a share of the prior's spread.
        batch: the most rows to solve at once.
        least_noise: the model's own error, relative to the readings' root mean square. The normal
            equations square the ratio of signal to noise, so less than 1e-6 is lost in round-off.
        tolerance: a misfit up to this still counts as explained.
        false_alarm: the chance that noise alone fails any one test.
        halvings: how often a step that does not help is halved. Use 0 if `allowed` keeps all
            steps short enough.

    Example:
        >>> class Decay(ForwardModel):
        ...     names = ("u",)
        ...     prior = Prior(torch.ones(1).double(), torch.ones(1).double(), None, {"rate": 0})
        ...
        ...     def fields(self, unknowns, times, points):
        ...         t, x = unknowns.new_tensor(times), unknowns.new_tensor(points)
        ...         return (-unknowns * t).exp()[..., None, None] * x.cos()
        >>> Decay().fields(torch.ones(2, 1).double(), np.arange(5.0), np.arange(3.0)).shape
        torch.Size([2, 5, 1, 3])
    """

    names: tuple[str, ...] = ()
    prior: Prior
    difference = 1e-6
    batch: int | None = None
    least_noise = 1e-6
    tolerance = 1.0
    false_alarm = 1e-4
    halvings = 8

    def fields(self, unknowns: Tensor, times: np.ndarray, points: np.ndarray) -> Tensor:
        """(batch, time, field, point), for increasing `times` and `points`."""
        raise NotImplementedError(f"{type(self).__name__} must define fields().")

    def readings(self, unknowns: Tensor, channels: Channels) -> Tensor:
        """What calibrated sensors without noise would read, (batch, frame, channel)."""
        x, sensor = np.unique(channels.x, return_inverse=True)
        instrument = channels.instrument

        def signal(times: np.ndarray) -> Tensor:
            fields = instrument.averaged(partial(self.fields, unknowns, times), x, channels.axis)
            return fields[:, :, channels.field, sensor]

        return instrument.delayed(signal, channels.times, 1)

    def prior_near(self, unknowns: Tensor) -> Prior:
        """The prior for a step from (run, unknown). One that moves along only damps the step."""
        return self.prior

    def allowed(self, unknowns: Tensor, step: Tensor) -> Tensor:
        """`step`, cut short for each unknown that it would take out of bounds."""
        return step

    def jacobian(self, unknowns: Tensor, channels: Channels) -> Jacobian:
        """At (run, unknown), by finite differences within one batch of solves.

        Each batch holds its own unmoved row, since its rows may share their time steps.
        """
        sizes = self.difference * self.prior_near(unknowns).spread.to(unknowns).expand_as(unknowns)
        sizes = torch.where(self.allowed(unknowns, sizes) == sizes, sizes, -sizes)
        runs = []
        for point, size in zip(unknowns, sizes, strict=True):
            parts = size.diag().split(max(self.batch - 1, 1) if self.batch else len(size))
            solves = (self.readings(_from(point, part), channels) for part in parts)
            runs.append(torch.cat([rows[1:] - rows[0] for rows in solves]) / size[:, None, None])
        return DenseJacobian(torch.stack(runs).nan_to_num(0, 0, 0))

    def deviations(
        self, unknowns: Tensor, changes: Tensor, times: np.ndarray, points: np.ndarray
    ) -> Iterable[Tensor]:
        """What each of the small (draw, run, unknown) `changes` does to the runs' `fields`."""
        runs = [
            self.fields(_from(point, _SHORTENED * own), times, points)
            for point, own in zip(unknowns, changes.unbind(1), strict=True)
        ]
        return torch.stack([rows[1:] - rows[0] for rows in runs], 1) / _SHORTENED


def _from(point: Tensor, changes: Tensor) -> Tensor:
    """`point`, and then `point` with each of the `changes`."""
    return torch.cat([point[None], point + changes])
