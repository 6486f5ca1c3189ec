"""Chooses among the priors of a fit by their evidence."""

import numpy as np
import torch
from torch import Tensor

from closure.assimilation.fit import Fit, Hypothesis
from closure.assimilation.forward_model import Prior
from closure.assimilation.posterior import Linearisation, Posterior, most_evident

# The evidence raises no prior variance by more than this factor.
_LARGEST_SIZE = 100.0
# A band is seen if it adds this much log-evidence, as noise does once in 3,000 bands.
_SEEN = 5.0
# What is left of the prior size of the bands beyond the last one seen, and its neighbour.
_SILENCED = 1e-12
# Priors whose log-evidence is this far below the best are not tried again.
_HOPELESS = 40.0


def plausible(fit: Fit, problem: Linearisation) -> tuple[Hypothesis, ...]:
    """A posterior for each of the fit's `shapes` that is not hopeless."""
    prior, size, members = fit.prior, fit.channels.size, _groups(fit)
    variance = prior.spread.to(size).square().expand_as(fit.unknowns)
    faults = [torch.ones_like(size), size**2] if fit.calibrated else []
    sizes = size.new_ones(len(size), members.shape[1])
    found = []
    for kind, family in enumerate(prior.shapes):
        peak = torch.full_like(size[:, 0], -torch.inf)
        for index, shape in enumerate(family):
            if fit.shapes and (kind, index) not in fit.shapes:
                continue
            unit = torch.cat([variance * torch.as_tensor(shape).to(size), *faults], 1)
            posterior, sizes = most_evident(problem, unit, members, sizes, _LARGEST_SIZE)
            posterior, top = _band_limited(prior, problem, posterior)
            found.append(Hypothesis((kind, index), posterior, top))
            # Past its peak, a family's evidence only falls.
            peak = peak.maximum(posterior.evidence)
            if (posterior.evidence < peak - _HOPELESS).all():
                break
    best = torch.stack([each.posterior.evidence for each in found]).amax(0)
    return tuple(each for each in found if (each.posterior.evidence >= best - _HOPELESS).any())


def _groups(fit: Fit) -> Tensor:
    """(unknown, group). A field's gains share a size, and so do its offsets, but for odd ones."""
    given, kin = fit.prior.groups, fit.channels.kin
    groups = np.full(fit.parts[0], -1) if given is None else np.array(given.tolist(), int)
    if fit.calibrated:
        odd = fit.odd_sensors().any(0).flatten().cpu().numpy()
        labels = np.where(odd, -1 - np.arange(odd.size), np.r_[2 * kin, 2 * kin + 1])
        groups = np.r_[groups, np.unique(labels, return_inverse=True)[1] + groups.max() + 1]
    return fit.unknowns.new_tensor(groups[:, None] == np.unique(groups[groups >= 0]))


def _band_limited(
    prior: Prior, problem: Linearisation, posterior: Posterior
) -> tuple[Posterior, Tensor]:
    """The posterior without the bands that hold noise alone, and the highest band seen."""
    if prior.bands is None:
        return posterior, torch.zeros_like(posterior.evidence)
    variance, count = posterior.variance.clone(), len(prior.bands)
    band, bands = map(variance.new_tensor, (prior.bands, np.arange(prior.bands.max() + 1)))
    added = posterior.contributions(problem)[:, :count] @ (band[:, None] == bands).to(band)
    top = ((added > _SEEN) * bands).amax(1)
    silenced = variance[:, :count] * torch.where(band > top[:, None] + 1, _SILENCED, 1.0)
    variance[:, :count] = prior.completed(silenced)
    return Posterior.of(problem, variance), top
