"""The pressure tensor by linear solves: the posterior mean under a Gaussian smoothness prior.

The prior's length and spectrum, the sizes of the tensor's three parts and the noise of the
readings all follow from the marginal likelihood (the evidence) of the data, never from the truth.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from closure.errors import require
from closure.pressure.basis import KernelBasis
from closure.pressure.data import DivergenceData, Readings
from closure.pressure.evidence import LEAST_NOISE, DirectSolution, NormalEquations

# The prior's lengths that are tried, from 0.8 to 0.05 of each side.
_SCALES = 0.8 * 2.0 ** (-np.arange(9) / 2)
_SELECTION_FRAMES = 5
_SIZE_UPDATES = 8
_SPECTRUM_UPDATES = 3
# A gain in log evidence per reading below this ends the search for the sizes.
_SETTLED = 0.01
# The first guess of the noise, relative to the field's variation.
_FIRST_NOISE = 1e-3
# Residuals hold detail if they exceed this share of the divergence's power, and if those of
# neighbours have this correlation; white noise has none.
_EXACT_POWER, _CORRELATED = 1e-8, 0.2
# The bounds of a part's variance, relative to the square of the field's variation.
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-12, 1e4


def check_scale(scale: float | None) -> None:
    """Refuse a length that the basis cannot represent."""
    require(
        scale is None or 0.02 <= scale <= 2,
        f"scale is {scale}; give a fraction of the domain's side from 0.02 to 2, or null.",
    )


def solve_pressure(data: DivergenceData, scale: float | None = None) -> DirectSolution:
    """Find the symmetric tensor P from ∂x p11 + ∂y p12, ∂x p12 + ∂y p22 and its wall values.

    The data leave an Airy stress undetermined, and the smoothest P that fits them is returned.
    All frames share one prior, so the result is as smooth in time as the data are.

    Args:
        data: from `read_divergence` or `DivergenceData.on_grid`.
        scale: the prior's length as a fraction of each side; None chooses it from the data.

    >>> x = y = np.linspace(0, 1, 11)
    >>> p = 1 + np.outer(x, y)
    >>> tensor = np.stack([p, 0 * p, p])
    >>> tensor[:, 1:-1, 1:-1] = np.nan
    >>> data = DivergenceData.on_grid(x, y, np.gradient(p, x, y), tensor)
    >>> round(float(solve_pressure(data).on_grid(x, y).p11.sel(x=0.5, y=0.5)), 4)
    1.25
    """
    check_scale(scale)
    frames = len(data.divergence.values)
    few = np.linspace(0, frames - 1, min(frames, _SELECTION_FRAMES)).round().astype(int)
    sample = replace(
        data,
        divergence=Readings(data.divergence.points, data.divergence.values[few]),
        pressure=Readings(data.pressure.points, data.pressure.values[few]),
    )
    # NumPy and SciPy each bring a thread pool, and on small matrices the two fight for the cores.
    with threadpool_limits(1, user_api="blas"):
        fit = _select_length(sample, _SCALES if scale is None else np.array([scale]))
        # Components that vary together become one part, so that each informs the others.
        sizes, principal = np.linalg.eigh(
            np.einsum("fpm,fqm->pq", fit.coefficients, fit.coefficients)
        )
        equations = NormalEquations(data, fit.basis, fit.parts @ principal)
        fit = _select_sizes(equations, sizes, fit.scatter)
        # The divergence shows two of each mode's three parts. Learning from them how strong the
        # mode is tells how much of the third, unseen one to expect.
        for _ in range(_SPECTRUM_UPDATES):
            fit = equations.solve(_rescaled(fit, pooled_axis=0), fit.scatter)
    return fit


def _select_length(data: DivergenceData, scales: np.ndarray) -> DirectSolution:
    """Shorten the length until the fit is exact or the evidence falls; shorter ones cost more."""
    fits: list[DirectSolution] = []
    for scale in scales:
        equations = NormalEquations(data, KernelBasis(data.domain, scale, data.periodic))
        sizes, noise = np.ones(3), _FIRST_NOISE * equations.units
        if fits:
            sizes, noise = fits[-1].variances[:, 0], fits[-1].noise
        fits.append(_select_sizes(equations, sizes, noise))
        if (fits[-1].scatter <= LEAST_NOISE * equations.units).all():
            break
        falling = len(fits) > 1 and fits[-1].log_evidence < fits[-2].log_evidence
        if falling and not _leaves_detail(fits[-1], data.divergence):
            break
    return max(fits, key=lambda fit: fit.log_evidence)


def _leaves_detail(fit: DirectSolution, divergence: Readings) -> bool:
    """Whether neighbours share their residuals, so that a shorter prior may yet explain them."""
    residuals = fit.divergence(divergence.points) - divergence.values
    neighbours = KDTree(divergence.points).query(divergence.points, k=2)[1][:, 1]
    power, shared = np.mean(residuals**2), np.mean(residuals * residuals[..., neighbours])
    return bool(
        power > _EXACT_POWER * np.mean(divergence.values**2) and shared > _CORRELATED * power
    )


def _select_sizes(
    equations: NormalEquations, sizes: np.ndarray, noise: np.ndarray
) -> DirectSolution:
    """Find each part's variance and the noise, from guesses; only the ratios of `sizes` count."""
    typical = equations.units[1] ** 2
    # What is still unexplained may belong to any part, so none starts too small to be seen.
    ratios = np.maximum(sizes / (sizes.max() or 1.0), (0.1 * noise[0] / equations.units[0]) ** 2)
    ratios = ratios.clip(_LEAST_VARIANCE)
    best = equations.solve(np.outer(typical * ratios, np.ones(equations.basis.size)), noise)
    for _ in range(_SIZE_UPDATES):
        variances = _rescaled(best, pooled_axis=1).clip(
            _LEAST_VARIANCE * typical, _MOST_VARIANCE * typical
        )
        fit = equations.solve(variances, best.scatter)
        gain = fit.log_evidence - best.log_evidence
        best = fit if gain > 0 else best
        if gain < _SETTLED * equations.count:
            break
    return best


def _rescaled(fit: DirectSolution, pooled_axis: int) -> np.ndarray:
    """MacKay's update of the variances, by one factor for all entries along `pooled_axis`."""
    energy = np.mean(fit.coefficients**2, axis=0) / fit.variances
    # The small term leaves alone what the data say nothing about.
    found, expected = (x.sum(pooled_axis, keepdims=True) + 1e-6 for x in (energy, fit.determined))
    return fit.variances * found / expected
