"""Chooses the prior of smooth fields by the marginal likelihood (the evidence) of their readings.

Its length and spectrum, the sizes of the fields and the noise all follow from the data, never from
the truth. The engine's `most_evident` takes the noise as known and gives each run sizes of its own;
here the noise is found too, and all frames share one prior.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from closure.errors import require
from closure.pressure.basis import ALONG_X, MAX_MODES, KernelBasis
from closure.pressure.data import Readings
from closure.pressure.least_squares import LEAST_NOISE, FieldFit, NormalEquations, Term

# The prior's lengths that are tried, from 0.8 to 0.05 of each side. Fewer than three fields can
# afford more modes each, and so one shorter length.
_SCALES = 0.8 * 2.0 ** (-np.arange(10) / 2)
_SIZE_UPDATES = 8
# A gain in log evidence per reading below this ends the search for the sizes, and so does a change
# in their logarithms below the second.
_SETTLED, _SAME = 0.01, 0.3
# The first guess of the noise, relative to each term's unit.
_FIRST_NOISE = 1e-3
# Residuals hold detail if they exceed this share of the readings' power, and if those of
# neighbours have this correlation; white noise has none.
_EXACT_POWER, _CORRELATED = 1e-8, 0.2
# The bounds of a field's variance, relative to the square of its unit.
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-12, 1e4


def check_scale(scale: float | None) -> None:
    """Refuse a length that the basis cannot represent."""
    require(
        scale is None or 0.02 <= scale <= 2,
        f"scale is {scale}; give a fraction of the domain's side from 0.02 to 2, or null.",
    )


def select_length(
    terms: Sequence[Term],
    domain: np.ndarray,
    scale: float | None,
    periodic: tuple[bool, bool] = (False, False),
) -> FieldFit:
    """Shorten the length until the fit is exact or the evidence falls; shorter ones cost more.

    Args:
        scale: the length, if it is not to be chosen.
    """
    fields = terms[0].operator[ALONG_X].shape[1]
    sizes, noise = np.ones(fields), np.full(len(terms), _FIRST_NOISE)
    best, previous = None, -np.inf
    for length in _SCALES[: 9 + (fields < 3)] if scale is None else [scale]:
        basis = KernelBasis(domain, length, periodic, 3 * MAX_MODES // fields)
        fit = select_sizes(NormalEquations(terms, basis), sizes, noise)
        sizes, noise, evidence = fit.variances[:, 0], fit.noise, fit.log_evidence.sum()
        best = best if best and best.log_evidence.sum() >= evidence else fit
        if (fit.scatter <= LEAST_NOISE).all():
            break
        if evidence < previous and not leaves_detail(terms[0].readings, fit.residuals[0]):
            break
        previous = evidence
    assert best
    return best


def leaves_detail(readings: Readings, residuals: np.ndarray) -> bool:
    """Whether neighbours share their residuals, which therefore are not noise."""
    neighbours = KDTree(readings.points).query(readings.points, k=2)[1][:, 1]
    power, shared = np.mean(residuals**2), np.mean(residuals * residuals[..., neighbours])
    return bool(power > _EXACT_POWER * np.mean(readings.values**2) and shared > _CORRELATED * power)


def select_sizes(equations: NormalEquations, sizes: np.ndarray, noise: np.ndarray) -> FieldFit:
    """Find each field's variance and the noise, from guesses; only the ratios of `sizes` count."""
    # What is still unexplained may belong to any field, so none starts too small to be seen.
    sizes = np.maximum(sizes / (sizes.max() or 1.0), (0.1 * noise[0]) ** 2)
    best = FieldFit(equations, sizes.clip(_LEAST_VARIANCE)[:, None], noise)
    for _ in range(_SIZE_UPDATES):
        variances = rescaled(best, pooled_axis=1).clip(_LEAST_VARIANCE, _MOST_VARIANCE)
        noise = best.scatter.clip(LEAST_NOISE)
        changes = np.append(variances / best.variances, (noise / best.noise) ** 4)
        if abs(np.log(changes)).max() < _SAME:
            break
        fit = FieldFit(equations, variances, noise)
        gain = (fit.log_evidence - best.log_evidence).sum()
        best = fit if gain > 0 else best
        if gain < _SETTLED * sum(left.size for left in fit.residuals):
            break
    return best


def rescaled(fit: FieldFit, pooled_axis: int) -> np.ndarray:
    """MacKay's update of the variances, by one factor for all entries along `pooled_axis`."""
    energy = np.mean((fit.coefficients / fit.equations.unit) ** 2, axis=0) / fit.variances
    # The small term leaves alone what the data say nothing about.
    found, expected = (x.sum(pooled_axis, keepdims=True) + 1e-6 for x in (energy, fit.determined))
    return fit.variances * found / expected
