"""Gauss-Newton steps for the amplitudes, the medium, and the sensors' gains and offsets."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from closure.assimilation.smoother.posterior import Linearisation, Posterior, most_evident
from closure.assimilation.smoother.responses import Response
from closure.assimilation.smoother.waves import INITIAL, Waves

_MOST_STEPS = 15
# A fit has settled when a step moves it by less than this in χ², plus this for each unknown,
# and changes its misfit by less than this factor.
_SETTLED_STEP, _SETTLED_SHARE, _SETTLED_MISFIT = 2.0, 0.05, 2.0
# The step of the medium's finite differences, as a share of its scales.
NUDGE = 1e-6
# No unknown's prior variance exceeds this many times the readings' mean square.
_LARGEST_SIZE = 100.0
# A band is seen if it adds this much log-evidence, as noise does once in 3,000 bands.
_SEEN = 5.0
# What is left of the prior size of the bands beyond the last one seen, and its neighbour.
_SILENCED = 1e-12
# Priors whose log-evidence is this far below the best are not tried again.
_HOPELESS = 40.0
# A sensor this many deviations from the others' gains or offsets is faulty by itself.
_ODD = 5.0


@dataclass(frozen=True, eq=False)
class Fit:
    """A state of the fit: readings = (1 + gain) × response + offset + noise.

    The unknowns are, in order: amplitudes, free medium, and if `calibrated` the gains and offsets.

    Attributes:
        amplitudes: (run, unknown).
        faults: (run, 2, channel), the gains less 1, and the offsets.
        posteriors, shares: one for each plausible prior, and their (prior, run) probabilities.
        shapes: which of the waves' prior shapes those are.
        top: (run,), the highest band that the readings show.
    """

    response: Response
    amplitudes: Tensor
    faults: Tensor
    calibrated: bool = False
    posteriors: tuple[Posterior, ...] = ()
    shares: Tensor | None = None
    top: Tensor | None = None
    shapes: tuple[int, ...] = ()

    @classmethod
    def blank(cls, response: Response) -> Self:
        runs, _, channels = (values := response.channels.values).shape
        return cls(
            response,
            values.new_zeros(runs, len(response.waves)),
            values.new_zeros(runs, 2, channels),
        )

    def using(self, response: Response) -> Self:
        """The same state as a start for another response."""
        amplitudes = response.waves.adopted(self.amplitudes, self.response.waves)
        shapes = self.shapes if response.waves.flight == self.response.waves.flight else ()
        return Fit(response, amplitudes, self.faults, self.calibrated, shapes=shapes)

    @cached_property
    def predicted(self) -> Tensor:
        """What perfect sensors would read."""
        return self.response.readings(self.amplitudes)

    @cached_property
    def residuals(self) -> Tensor:
        gains, offsets = self.faults[:, :, None].unbind(1)
        channels = self.response.channels
        return (channels.values - (1 + gains) * self.predicted - offsets) * channels.measured

    @cached_property
    def variance(self) -> Tensor:
        return self.response.channels.variance(self.residuals, self.response.least_noise)

    @cached_property
    def misfit(self) -> Tensor:
        """(run,); 1 if noise explains the residuals."""
        return self.response.channels.misfit(self.residuals * self.variance.rsqrt())

    @property
    def explains(self) -> Tensor:
        """(run,)."""
        return self.misfit <= self.response.tolerance

    def weights(self, tempered: bool = True) -> Tensor:
        """If `tempered`, what is not explained counts as noise, which widens the posterior."""
        misfit = self.misfit[:, None, None] if tempered else 1.0
        return self.response.channels.measured / (self.variance * misfit)

    @property
    def likeliest(self) -> Posterior:
        assert self.shares is not None
        return self.posteriors[int(self.shares.sum(1).argmax())]

    @property
    def parts(self) -> list[int]:
        """The numbers of amplitudes, of free parameters of the medium, and of faults."""
        faults = self.faults[0].numel() * self.calibrated
        return [self.amplitudes.shape[1], int(self.response.medium.free.sum()), faults]

    def errors(self) -> list[Tensor]:
        """The posterior deviations of the three `parts`, under the likeliest prior."""
        variance = self.likeliest.variance * self.likeliest.unresolved()
        return list(variance.sqrt().split(self.parts, 1))

    @cached_property
    def patterned(self) -> Tensor:
        """(run,): whether the gains or offsets are too smooth in x to be the sensors' own.

        A steady source that is not declared looks like such offsets.
        """
        found = torch.zeros_like(self.faults[:, 0, 0], dtype=torch.bool)
        if self.calibrated:
            errors = self.errors()[2].reshape(self.faults.shape)
            for row in self.response.channels.rows.values():
                faults = self.faults[..., row]
                likeness = (faults[..., 1:] * faults[..., :-1]).sum(2) / faults.square().sum(2)
                clear = faults.square().sum(2) > 4 * errors[..., row].square().sum(2)
                # Independent faults have a likeness to their neighbours of 0 ± 1 / √n.
                found |= (clear & (likeness > min(4 / faults.shape[2] ** 0.5, 0.9))).any(1)
        return found

    def odd_sensors(self) -> Tensor:
        """(run, 2, channel): the gains and offsets that stand out from those of their moment."""
        odd = torch.zeros_like(self.faults, dtype=torch.bool)
        if self.calibrated and self.posteriors:
            errors = self.errors()[2].reshape(self.faults.shape)
            for row in self.response.channels.rows.values():
                faults = self.faults[..., row]
                # The median deviation of a normal variable is 0.67 of its standard deviation.
                typical = faults.abs().median(2, True).values / 0.67 * (faults.shape[2] > 2)
                odd[..., row] = faults.abs() > _ODD * errors[..., row].maximum(typical)
        return odd


def settle(fit: Fit, steps: int = _MOST_STEPS) -> Fit:
    """Step from `fit` until nothing changes. A run that has settled waits for the others.

    The first step hopes to explain all the readings, and picks the plausible prior shapes.
    """
    moving = torch.ones_like(fit.amplitudes[:, 0], dtype=torch.bool)
    for number in range(steps):
        problem = _linearised(fit, tempered=number > 0)
        before, fit = fit, _with_posteriors(fit, problem)
        assert fit.shares is not None
        step = sum(
            share[:, None] * p.step for share, p in zip(fit.shares, fit.posteriors, strict=True)
        )
        step = _within_bounds(fit, problem, step) * moving[:, None]
        fit = _moved(fit, step)
        if number + 1 == steps:
            break
        distance = (step * problem.curved(step)).sum(1)
        assumed = before.misfit if number else 1.0
        moving &= (distance > _SETTLED_STEP + _SETTLED_SHARE * step.shape[1]) | (
            (fit.misfit / assumed).log().abs() > math.log(_SETTLED_MISFIT)
        )
        if not moving.any():
            break
    return fit


def _moved(fit: Fit, step: Tensor) -> Fit:
    amplitudes, medium, faults = step.split(fit.parts, 1)
    response = fit.response
    if medium.numel():
        response = replace(response, medium=response.medium.shifted(medium))
    faults = fit.faults + faults.reshape(fit.faults.shape) if fit.calibrated else fit.faults
    return replace(fit, response=response, amplitudes=fit.amplitudes + amplitudes, faults=faults)


def _within_bounds(fit: Fit, problem: Linearisation, step: Tensor) -> Tensor:
    """`step`, or the best one with the medium held at the bounds that it would cross."""
    first, count, _ = fit.parts
    own = slice(first, first + count)
    held = torch.zeros_like(step, dtype=torch.bool)
    for _ in range(count):
        forced = step.clone()
        forced[:, own] = fit.response.medium.allowed(step[:, own])
        crossing = forced != step
        if not crossing.any():
            break
        held |= crossing
        forced = forced * held
        descent = problem.descent - problem.curved(forced)
        variance = torch.where(held, 1e-200, fit.likeliest.variance)
        rest = Posterior.of(replace(problem, descent=descent), variance).step
        step = torch.where(held.any(1, True), torch.where(held, forced, rest), step)
    return step


def nudged_media(response: Response) -> list[tuple[Response, Tensor]]:
    """For each free parameter, the response with it a little larger, and by how much: (run,)."""
    sizes = NUDGE * response.medium.scales[:, response.medium.free]
    return [
        (replace(response, medium=response.medium.shifted(sizes * unit)), size)
        for unit, size in zip(torch.eye(sizes.shape[1]).to(sizes), sizes.T, strict=True)
    ]


def _linearised(fit: Fit, tempered: bool) -> Linearisation:
    response, weights = fit.response, fit.weights(tempered)
    gains = 1 + fit.faults[:, :1]
    here = None
    columns = []
    for nudged, size in nudged_media(response.coarse):
        here = response.coarse.readings(fit.amplitudes) if here is None else here
        columns.append(gains * (nudged.readings(fit.amplitudes) - here) / size[:, None, None])
    # A gain or an offset has a column in its own channel only.
    local = [fit.predicted, torch.ones_like(weights)] if fit.calibrated else []

    def products(column: Tensor) -> Tensor:
        """Of a column with every column, channel by channel: (run, channel, unknown)."""
        weighted = weights * column
        return torch.cat(
            [
                response.adjoint(gains * weighted),
                *((weighted * other).sum(1)[..., None] for other in columns),
                *((weighted * other).sum(1).diag_embed() for other in local),
            ],
            2,
        )

    descent, first = products(fit.residuals).sum(1), fit.parts[0]
    curvature = descent.new_zeros(*descent.shape, descent.shape[1])
    curvature[:, :first, :first] = response.gram(weights * gains**2)
    if rows := [*(products(c).sum(1, True) for c in columns), *map(products, local)]:
        curvature[:, first:] = torch.cat(rows, 1)
        curvature[:, :first, first:] = curvature[:, first:, :first].mT
    # The medium's prior is wide and moves with it, so it only damps the step.
    point = [
        fit.amplitudes,
        descent.new_zeros(len(descent), len(columns)),
        fit.faults.flatten(1)[:, : fit.parts[2]],
    ]
    bands = np.pad(response.waves.band, (0, sum(fit.parts[1:])), constant_values=-1)
    order = torch.as_tensor(bands.argsort(kind="stable"), device=descent.device)
    return Linearisation(torch.cat(point, 1), curvature, descent, order)


def _groups(fit: Fit) -> Tensor:
    """(unknown, group). A moment's gains share a size, and so do its offsets, but for odd ones."""
    waves, moment = fit.response.waves.groups, fit.response.channels.moment
    odd = fit.odd_sensors().any(0).flatten().cpu().numpy()
    labels = np.where(odd, -1 - np.arange(odd.size), np.r_[2 * moment, 2 * moment + 1])[
        : fit.parts[2]
    ]
    faults = np.unique(labels, return_inverse=True)[1] + waves.max() + 1
    groups = np.concatenate([waves, np.full(fit.parts[1], -1), faults])
    return fit.response.tensor(groups[:, None] == np.arange(groups.max() + 1))


def _with_posteriors(fit: Fit, problem: Linearisation) -> Fit:
    """`fit` with a posterior for each prior shape that is not hopeless."""
    response, size = fit.response, fit.response.channels.size[:, None] ** 2
    waves, medium, members = response.waves, response.medium, _groups(fit)
    others = [medium.scales[:, medium.free] ** 2]
    if fit.calibrated:
        others += [unit.expand(-1, fit.faults.shape[2]) for unit in (torch.ones_like(size), size)]
    sizes = torch.ones_like(size).expand(-1, members.shape[1])
    in_band = response.tensor(waves.band[:, None] == np.arange(waves.band.max() + 1))
    shapes, found = waves.shapes(), {}
    for index in fit.shapes or range(len(shapes)):
        unit = torch.cat([size * response.tensor(shapes[index]), *others], 1)
        posterior, sizes = most_evident(problem, unit, members, sizes, _LARGEST_SIZE)
        added = posterior.contributions(problem)[:, : len(waves)] @ in_band
        top = ((added > _SEEN) * torch.arange(in_band.shape[1]).to(added)).amax(1)
        variance = posterior.variance.clone()
        own = variance[:, : len(waves)]
        own *= torch.where(response.tensor(waves.band) > top[:, None] + 1, _SILENCED, 1.0)
        _borrow_for_the_mean(waves, own)
        found[index] = Posterior.of(problem, variance), top
        best = torch.stack([posterior.evidence for posterior, _ in found.values()]).amax(0)
        found = {
            i: pair for i, pair in found.items() if (pair[0].evidence > best - _HOPELESS).any()
        }
    posteriors, tops = zip(*found.values(), strict=True)
    shares = torch.stack([posterior.evidence for posterior in posteriors]).softmax(0)
    top = torch.stack(tops).gather(0, shares.argmax(0, True))[0]
    return replace(fit, posteriors=posteriors, shares=shares, top=top, shapes=tuple(found))


def _borrow_for_the_mean(waves: Waves, variance: Tensor) -> None:
    """Sensors of m0 and m1 cannot see the mean's higher moments: take them as the longest wave's.

    Only the prior of a beam lets the mean have any.
    """
    place, harmonic, sine, degree = waves.columns
    mean = np.flatnonzero((place == INITIAL) & (harmonic == 0) & (degree > 1))
    longest = np.flatnonzero((place == INITIAL) & (harmonic == 1) & (sine == 0) & (degree > 1))
    has_any = variance[:, mean[:1]] > 1e-20 * variance[:, longest[:1]]
    variance[:, mean] = variance[:, mean].maximum(variance[:, longest[: len(mean)]] * has_any)
