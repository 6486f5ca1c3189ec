"""How wrong a fit may be: by its posterior, by what it leaves, and on sensors left out of it."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from closure.assimilation.fit import Fit
from closure.assimilation.gauss_newton import linearised
from closure.assimilation.posterior import Posterior
from closure.assimilation.relative_error import LARGEST
from closure.observations.held_out import HeldOut, held_out

DRAWS = 24
QUANTILES = (np.arange(DRAWS) + 0.5) / DRAWS
# The relative error that round-off leaves in any field.
_ROUND_OFF = 1e-12


def draws(fit: Fit) -> Tensor:
    """Distances of plausible unknowns from the fitted ones, (draw, run, unknown)."""
    # A fixed stream: the same readings always get the same estimate.
    rng = np.random.default_rng(0)
    white = fit.unknowns.new_tensor(rng.standard_normal((sum(fit.parts), DRAWS)))
    # Each hypothesis gets its share of the draws, about its own mean.
    chosen = (white.new_tensor(QUANTILES)[:, None, None] > fit.shares.cumsum(0)[:-1]).sum(1)
    drawn = white.new_zeros(DRAWS, len(fit.unknowns), len(white))
    for i in chosen.unique().tolist():
        posterior = fit.hypotheses[i].posterior
        drawn += (chosen == i)[..., None] * (
            posterior.deviations(white) + posterior.step - fit.step
        )
    # Readings cleaner than the least noise that the fit assumes leave errors as much smaller.
    scale = torch.where(fit.chi_square < 0.5, fit.chi_square.sqrt(), 1.0)
    return drawn[..., : fit.parts[0]] * scale[:, None]


def relative_errors(fields: Tensor, truths: Iterable[Tensor]) -> Tensor:
    """The geometric mean of the relative L1 errors, along the last axis, against each truth."""
    logs = []
    for truth in truths:
        size, error = (a.abs().sum(-1) for a in (truth, truth - fields))
        logs.append((error / size.clamp(min=1e-300)).clamp(_ROUND_OFF, LARGEST).log())
    return torch.stack(logs).nanmean(0).exp().nan_to_num(LARGEST)


def likely_errors(
    fit: Fit, fields: Tensor, mean: Tensor, times: np.ndarray, points: np.ndarray
) -> Tensor:
    """The `relative_errors` of `fields` against the posterior's draws about its `mean` fields."""
    deviations = fit.model.deviations(fit.unknowns, draws(fit), times, points)
    # Evenly spread normal values, since this one number often decides the error.
    scales = 1 + torch.special.ndtri(mean.new_tensor(QUANTILES))[:, None] * _shared_gain(fit)
    pairs = zip(deviations, scales[..., None, None, None], strict=True)
    return relative_errors(fields, (deviation.addcmul_(mean, scale) for deviation, scale in pairs))


def _shared_gain(fit: Fit) -> Tensor:
    """(run,): what the mean gain's deviation lacks if the channels of a sensor share their gain.

    No reading tells that mean, and the prior takes all channels as independent.
    """
    x = fit.channels.x
    gains = fit.faults[:, 0] * ~fit.odd_sensors()[:, 0]
    same_sensor = gains.new_tensor(x[:, None] == x).fill_diagonal_(0)
    return (gains @ same_sensor * gains).sum(1).clamp(min=0).sqrt() / len(x)


def unexplained_share(fit: Fit) -> Tensor:
    """(run,): the size of what the model does not explain, over the readings' variation in x.

    Whatever causes it is taken to disturb every field in that proportion.
    """
    if not (~fit.explains | fit.patterned).any():
        return torch.zeros_like(fit.misfit)
    channels = fit.channels

    def total(values: Tensor) -> Tensor:
        return (values * channels.measured / channels.size[:, None] ** 2).sum((1, 2))

    excess = total(fit.residuals.square() - fit.variance).clamp(min=0) * ~fit.explains
    excess += total((channels.values - fit.residuals - fit.predicted).square()) * fit.patterned
    rows = (fit.predicted[..., row] for row in channels.rows.values())
    variation = total(torch.cat([row - row.mean(2, True) for row in rows], 2).square())
    return (excess / (variation + excess + 1e-300)).sqrt()


def held_out_errors(fit: Fit) -> list[dict[int, HeldOut]]:
    """For each run and field, how well a fit without every fifth sensor predicts those.

    The fit is one linear step away. The parameters, the calibration and the prior stay as all
    sensors gave them.
    """
    assert fit.jacobian is not None
    names, channels, gains = fit.model.names, fit.channels, 1 + fit.faults[:, :1]
    held = np.concatenate([held_out(channels.x[row]) for row in channels.rows.values()])
    weights = fit.weights(tempered=False) * gains.new_tensor(~held)
    problem = linearised(fit, fit.jacobian, weights, calibrated=False)
    free = torch.ones_like(fit.unknowns)
    free[:, list(fit.prior.parameters.values())] = 0
    variance = (fit.likeliest.variance[:, : fit.parts[0]] * free).clamp(min=1e-200)
    step = Posterior.of(replace(problem, point=problem.point * free), variance).step
    readings, residuals = (
        torch.where(channels.measured, values, torch.nan).cpu().numpy()
        for values in (channels.values, fit.residuals - gains * fit.jacobian.apply(step))
    )
    return [
        {
            k: HeldOut.of(names[k], channels.axis, channels.x[row], own[:, row], left[:, row])
            for k, row in channels.rows.items()
            if held[row].any()
        }
        for own, left in zip(readings, residuals, strict=True)
    ]
