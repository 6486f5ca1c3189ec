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

_SCALES = 0.8 * 2.0 ** (-np.arange(9) / 2)
_SELECTION_FRAMES = 5
_SIZE_UPDATES = 8
_SPECTRUM_UPDATES = 3
# A gain in log evidence per reading below this ends the search for the sizes.
_SETTLED = 0.01


def check_scale(scale: float | None) -> None:
    """Refuse a length that the basis cannot represent."""
    require(
        scale is None or 0.02 <= scale <= 2,
        f"scale is {scale}; give a fraction of the domain's side from 0.02 to 2, or null.",
    )


def solve_pressure(data: DivergenceData, scale: float | None = None) -> DirectSolution:
    """Reconstruct every frame of `data`. `scale` fixes the prior's length instead of choosing it.

    All frames share one prior, so the result is one linear map of the data and is as smooth in
    time as they are.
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
        sizes, noise = np.ones(3), 1e-3 * equations.units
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
    return bool(power > 1e-8 * np.mean(divergence.values**2) and shared > 0.2 * power)


def _select_sizes(
    equations: NormalEquations, sizes: np.ndarray, noise: np.ndarray
) -> DirectSolution:
    """Find each part's variance and the noise, from guesses; only the ratios of `sizes` count."""
    typical = equations.units[1] ** 2
    # What is still unexplained may belong to any part, so none starts too small to be seen.
    ratios = np.maximum(sizes / (sizes.max() or 1.0), (0.1 * noise[0] / equations.units[0]) ** 2)
    ratios = ratios.clip(1e-12)
    best = equations.solve(np.outer(typical * ratios, np.ones(equations.basis.size)), noise)
    for _ in range(_SIZE_UPDATES):
        variances = _rescaled(best, pooled_axis=1).clip(1e-12 * typical, 1e4 * typical)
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
