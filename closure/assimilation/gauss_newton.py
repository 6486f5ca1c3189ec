"""Gauss-Newton steps for the unknowns of any forward model, and for the sensors' calibration.

Each step minimises Σ (residual / noise)² + Σ ((unknown − prior mean) / prior spread)², with the
model linearised.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from closure.assimilation.fit import Fit
from closure.assimilation.forward_model import Jacobian
from closure.assimilation.hypotheses import plausible
from closure.assimilation.posterior import Linearisation, Posterior
from closure.errors import require

AnyFit = TypeVar("AnyFit", bound=Fit)
Progress = Callable[[str], None]

MOST_STEPS = 15
# A fit has settled when a step moves it by less than this in χ², plus this for each unknown,
# and changes its misfit by less than this factor.
_SETTLED_STEP, _SETTLED_SHARE, _SETTLED_MISFIT = 2.0, 0.05, 2.0
# Armijo's rule: a step must bring this share of the decrease that the linearisation promises.
_SUFFICIENT = 0.1
_STEPS_PER_WINDOW = 2


def settle(
    fit: AnyFit, steps: int = MOST_STEPS, progress: Progress | None = None, tempered: bool = False
) -> AnyFit:
    """Step from `fit` until nothing changes. A run that has settled waits for the others.

    If `tempered`, whatever the first step leaves unexplained counts as noise from then on.
    """
    _require_a_solution(fit)
    moving = torch.ones_like(fit.unknowns[:, 0], dtype=torch.bool)
    for number in range(steps):
        before, weights = fit, fit.weights(tempered and number > 0)
        jacobian = fit.model.jacobian(fit.unknowns, fit.channels)
        problem = linearised(fit, jacobian, weights, fit.calibrated)
        hypotheses = plausible(fit, problem)
        shapes = tuple(each.shape for each in hypotheses)
        fit = replace(fit, hypotheses=hypotheses, jacobian=jacobian, shapes=shapes)
        step = _within_bounds(fit, problem) * moving[:, None]
        fit, taken = _searched(fit, step, problem, before.residuals, weights)
        if progress:
            progress(
                f"{len(fit.channels.times)} frames, step {number + 1}: "
                f"χ² per reading is {float(fit.chi_square.mean()):.3g}"
            )
        if number + 1 == steps:
            break
        distance = (step * problem.curved(step)).sum(1)
        unsettled = distance > _SETTLED_STEP + _SETTLED_SHARE * step.shape[1]
        if tempered:
            assumed = before.misfit if number else 1.0
            unsettled |= (fit.misfit / assumed).log().abs() > math.log(_SETTLED_MISFIT)
        moving &= unsettled & taken
        if not moving.any():
            break
    return fit


def grown(fit: AnyFit, frames: int, progress: Progress | None = None) -> AnyFit:
    """A start for `settle`, from a window of the first `frames` that doubles until it holds most.

    Over a long record the readings are far from linear in the start, and steps from a poor guess
    lead astray. Short windows cannot show their noise, so the whole record's is used.
    """
    _require_a_solution(fit)
    whole = fit.channels
    steady = replace(whole, noise=fit.variance.sqrt())
    while 1.5 * frames < len(whole.times):
        window = replace(fit, channels=steady.until(frames), shapes=())
        fit = settle(window, _STEPS_PER_WINDOW, progress)
        frames *= 2
    return replace(fit, channels=whole, shapes=())


def _require_a_solution(fit: Fit) -> None:
    require(
        bool(fit.predicted.isfinite().all()),
        f"{type(fit.model).__name__} has no finite solution up to t = {fit.channels.times[-1]:g} "
        "from where the fit starts. Check its parameters and the units of the readings.",
    )


def linearised(fit: Fit, jacobian: Jacobian, weights: Tensor, calibrated: bool) -> Linearisation:
    """χ² near `fit`, in the unknowns and then, if `calibrated`, the gains and the offsets."""
    gains, first = 1 + fit.faults[:, :1], fit.parts[0]
    faults = fit.faults.flatten(1)[:, : fit.parts[1] * calibrated]
    # A gain or an offset has a column in its own channel only.
    local = [fit.predicted, torch.ones_like(weights)] if calibrated else []

    def products(column: Tensor) -> Tensor:
        """Of a column with every column, channel by channel: (run, channel, unknown)."""
        weighted = weights * column
        with_faults = ((weighted * other).sum(1).diag_embed() for other in local)
        return torch.cat([jacobian.adjoint(gains * weighted), *with_faults], 2)

    curvature = jacobian.gram(weights * gains**2)
    if local:
        rows = torch.cat([products(column) for column in local], 1)
        curvature = torch.cat([torch.cat([curvature, rows[..., :first].mT], 2), rows], 1)
    point = [fit.unknowns - fit.prior.mean.to(gains), faults]
    order = None
    if fit.prior.bands is not None:
        bands = np.pad(fit.prior.bands, (0, faults.shape[1]), constant_values=-1)
        order = torch.as_tensor(bands.argsort(kind="stable"), device=gains.device)
    return Linearisation(torch.cat(point, 1), curvature, products(fit.residuals).sum(1), order)


def _within_bounds(fit: Fit, problem: Linearisation) -> Tensor:
    """The posterior's step, or the best one with unknowns held at the bounds that it crosses."""
    step, own = fit.step, slice(fit.parts[0])
    held = torch.zeros_like(step, dtype=torch.bool)
    for _ in range(fit.parts[0]):
        forced = step.clone()
        forced[:, own] = fit.model.allowed(fit.unknowns, step[:, own])
        crossing = (forced != step) & ~held
        if not crossing.any():
            break
        held |= crossing
        forced = forced * held
        rest = replace(
            problem, point=problem.point * ~held, descent=problem.descent - problem.curved(forced)
        )
        others = Posterior.of(rest, torch.where(held, 1e-200, fit.likeliest.variance)).step
        step = torch.where(held.any(1, True), torch.where(held, forced, others), step)
    return step


def _searched(
    fit: AnyFit, step: Tensor, problem: Linearisation, residuals: Tensor, weights: Tensor
) -> tuple[AnyFit, Tensor]:
    """`fit` moved by the longest of `step`, half of it, … that helps; and whether any did."""
    taken = torch.ones_like(step[:, 0], dtype=torch.bool)
    if not fit.model.halvings:
        return _moved(fit, step), taken
    here = (weights * residuals.square()).sum((1, 2))
    for _ in range(fit.model.halvings + 1):
        trial = _moved(fit, step)
        penalty = (step * (2 * problem.point + step) / fit.likeliest.variance).sum(1)
        promised = (step * (2 * problem.descent - problem.curved(step))).sum(1) - penalty
        achieved = here - (weights * trial.residuals.square()).sum((1, 2)) - penalty
        taken = achieved >= promised - (1 - _SUFFICIENT) * promised.abs() - _SETTLED_SHARE
        if taken.all():
            return trial, taken
        step = torch.where(taken[:, None], step, step / 2)
    return _moved(fit, step * taken[:, None]), taken


def _moved(fit: AnyFit, step: Tensor) -> AnyFit:
    unknowns, faults = step.split(fit.parts, 1)
    faults = fit.faults + faults.reshape(fit.faults.shape) if fit.calibrated else fit.faults
    return replace(fit, unknowns=fit.unknowns + unknowns, faults=faults)
