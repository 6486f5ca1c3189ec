"""Radiative transfer as a forward model. Its unknowns are the amplitudes, then the free medium."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from closure.assimilation.channels import Channels
from closure.assimilation.fit import Fit
from closure.assimilation.forward_model import DenseJacobian, ForwardModel, Jacobian, Prior
from closure.radiation.equations import TransferHierarchy
from closure.radiation.recovery.smoother.medium import Medium
from closure.radiation.recovery.smoother.waves import Waves


@dataclass(frozen=True, eq=False, kw_only=True)
class _WavePrior(Prior):
    waves: Waves

    def completed(self, variance: Tensor) -> Tensor:
        return self.waves.with_unseen_means(variance)


@dataclass(frozen=True, eq=False)
class Response(ForwardModel, Jacobian):
    """readings = H θ + what known sources and inflows cause. Amplitudes θ are (run, unknown).

    As a `Jacobian` it is H. As a model it reads its own `channels`, and its fields are the moments
    and then their gradients.
    """

    hierarchy: TransferHierarchy
    channels: Channels
    medium: Medium
    waves: Waves

    # An ensemble makes some 1e5 tests.
    false_alarm = 1e-7
    # The model is linear in the amplitudes, and the medium limits its own strides.
    halvings = 0

    @property
    @abstractmethod
    def most_bands(self) -> int:
        """That it resolves at a bearable cost."""

    @abstractmethod
    def solutions(self, cases: Tensor, times: np.ndarray, x: np.ndarray) -> Iterator[Tensor]:
        """The `fields` of each of the (case, run, unknown) amplitudes."""

    @abstractmethod
    def start(self, amplitudes: Tensor, v: np.ndarray, x: np.ndarray) -> Tensor:
        """f in the first frame, (run, ordinate, position)."""

    @abstractmethod
    def inflow(self, amplitudes: Tensor, v: np.ndarray, times: np.ndarray) -> Tensor:
        """The f with which each ordinate enters a bounded domain, (run, time, ordinate)."""

    def read(self, amplitudes: Tensor) -> Tensor:
        """(run, frame, channel)."""
        return self.apply(amplitudes)

    @property
    def coarse(self) -> Self:
        """A cheaper response, good enough for differences."""
        return self

    def refined(self, fields: Tensor, unknowns: Tensor, times: np.ndarray, x: np.ndarray) -> Tensor:
        """The `fields` of `unknowns`, moved by as much as their discretisation may be wrong."""
        return fields

    def with_bands(self, bands: int, **changes: Any) -> Self:
        """With up to so many `bands`, and other `changes` to its waves."""
        waves = replace(self.waves, bands=min(bands, self.most_bands), **changes)
        return replace(self, waves=waves)

    def tensor(self, values: np.ndarray) -> Tensor:
        return self.medium.values.new_tensor(values)

    @cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return *self.hierarchy.names, *(f"∂x {name}" for name in self.hierarchy.names)

    @cached_property
    def prior(self) -> Prior:  # type: ignore[override]
        waves, medium, others = self.waves, self.medium, (0, self.medium.free.sum())
        size = self.channels.size[:, :1].expand(-1, len(waves))
        return _WavePrior(
            torch.cat([0 * size, medium.values[:, medium.free]], 1),
            torch.cat([size, medium.scales[:, medium.free]], 1),
            np.pad(waves.groups, others, constant_values=-1),
            {name: i for i, name in enumerate(medium.names[medium.free], len(waves))},
            np.pad(waves.band, others, constant_values=-1),
            [list(pad(self.tensor(family), others, value=1)) for family in waves.shapes],
            waves=waves,
        )

    def at(self, unknowns: Tensor) -> tuple[Self, Tensor]:
        """The response of the medium that `unknowns` hold, and their amplitudes."""
        amplitudes, free = unknowns.tensor_split([len(self.waves)], 1)
        response = replace(self, medium=self.medium.fitted(free)) if free.numel() else self
        return response, amplitudes

    def prior_near(self, unknowns: Tensor) -> Prior:
        """Nothing is known of the medium, so its prior moves with it."""
        return self.at(unknowns)[0].prior

    def allowed(self, unknowns: Tensor, step: Tensor) -> Tensor:
        amplitudes, free = step.tensor_split([len(self.waves)], 1)
        return torch.cat([amplitudes, self.at(unknowns)[0].medium.allowed(free)], 1)

    def readings(self, unknowns: Tensor, channels: Channels) -> Tensor:
        response, amplitudes = self.at(unknowns)
        return response.read(amplitudes)

    def fields(self, unknowns: Tensor, times: np.ndarray, points: np.ndarray) -> Tensor:
        response, amplitudes = self.at(unknowns)
        return next(response.solutions(amplitudes[None], times, points))

    def jacobian(self, unknowns: Tensor, channels: Channels) -> Jacobian:
        if not self.medium.free.any():
            return self
        solve = partial(self.coarse.readings, channels=channels)
        slopes = self._slopes(solve, unknowns, solve(unknowns))
        return _WithMedium(self.at(unknowns)[0], DenseJacobian(torch.stack([*slopes], 1)))

    def deviations(
        self, unknowns: Tensor, changes: Tensor, times: np.ndarray, points: np.ndarray
    ) -> Iterator[Tensor]:
        response, amplitudes = self.coarse.at(unknowns)
        waves, media = changes.tensor_split([len(self.waves)], 2)
        cases = torch.cat([amplitudes[None], amplitudes + waves])
        here = next(solved := response.solutions(cases, times, points))
        solve = partial(self.coarse.fields, times=times, points=points)
        slopes = [*self._slopes(solve, unknowns, here)]
        for fields, medium in zip(solved, media, strict=True):
            for slope, change in zip(slopes, medium.T, strict=True):
                fields.addcmul_(slope, change[:, None, None, None])
            yield fields.sub_(here)

    def _slopes(
        self, solve: Callable[[Tensor], Tensor], unknowns: Tensor, here: Tensor
    ) -> Iterator[Tensor]:
        """The derivative of `solve`, which gives `here`, by each free parameter of the medium."""
        sizes = self.difference * self.prior_near(unknowns).spread
        for i in self.prior.parameters.values():
            moved = unknowns.clone()
            moved[:, i] += sizes[:, i]
            yield torch.einsum("r...,r->r...", solve(moved) - here, 1 / sizes[:, i])


@dataclass(frozen=True, eq=False)
class _WithMedium:
    """The Jacobian of a `response`'s amplitudes, beside the columns of its free `medium`."""

    response: Response
    medium: DenseJacobian

    def apply(self, step: Tensor) -> Tensor:
        count = len(self.response.waves)
        return self.response.apply(step[:, :count]) + self.medium.apply(step[:, count:])

    def adjoint(self, values: Tensor) -> Tensor:
        return torch.cat([self.response.adjoint(values), self.medium.adjoint(values)], 2)

    def gram(self, weights: Tensor) -> Tensor:
        columns, count = self.medium.columns.unbind(1), len(self.response.waves)
        gram = pad(self.response.gram(weights), (0, len(columns)) * 2)
        for i, column in enumerate(columns, count):
            gram[:, i] = gram[:, :, i] = self.adjoint(weights * column).sum(1)
        return gram


@dataclass(frozen=True, eq=False)
class TransferFit(Fit):
    """A fit of a `Response`, which can go on with other waves or another medium."""

    model: Response

    def using(self, response: Response) -> Self:
        """The same state as a start for another response."""
        old, new, unknowns = self.model.waves, response.waves, response.prior.mean.clone()
        unknowns[:, : len(new)] = new.adopted(self.amplitudes, old)
        shapes = self.shapes if new.flight == old.flight else ()
        return replace(self, model=response, unknowns=unknowns, hypotheses=(), shapes=shapes)

    @cached_property
    def response(self) -> Response:
        """In the medium that has been fitted."""
        return self.model.at(self.unknowns)[0]

    @property
    def amplitudes(self) -> Tensor:
        return self.unknowns[:, : len(self.model.waves)]

    def medium_errors(self) -> Tensor:
        """(run, parameter), the standard errors; 0 for what is given."""
        medium = self.model.medium
        errors = torch.zeros_like(medium.values)
        if medium.free.any():
            errors[:, medium.free] = self.errors()[:, len(self.model.waves) :]
        return errors
