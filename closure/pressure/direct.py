"""The pressure tensor by linear solves: the posterior mean under a Gaussian smoothness prior."""

import logging
from dataclasses import dataclass

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from closure.assimilation.recovered import evenly_chosen
from closure.flows.equations.euler import TENSOR
from closure.numerics.points import mesh
from closure.pressure.basis import VALUE, KernelBasis, Sampler
from closure.pressure.contradiction import contradiction
from closure.pressure.data import DivergenceData
from closure.pressure.evidence import check_scale, rescaled, select_length, select_sizes
from closure.pressure.least_squares import FieldFit, NormalEquations
from closure.pressure.parts import TO_TENSOR, divergence_of, tensor_terms

logger = logging.getLogger(__name__)

_SELECTION_FRAMES, _SPECTRUM_UPDATES = 5, 3
# A fit whose relative noise is below this is exact, so nothing in its data is at odds.
_EXACT = 1e-4


@dataclass(frozen=True)
class DirectSolution:
    """A reconstructed tensor, which can be evaluated anywhere in its rectangle.

    Attributes:
        coefficients: (frame, 3, mode), of p11, p12 and p22 in the `basis`.
        offset: (frame, 3, 1), the mean of the measured pressure.
        noise: the standard deviations found for the divergence and for the pressure readings.
        notes: what was set aside, and warnings, as sentences.
    """

    basis: KernelBasis
    coefficients: np.ndarray
    offset: np.ndarray
    noise: np.ndarray
    notes: tuple[str, ...] = ()

    def pressure(self, points: np.ndarray) -> np.ndarray:
        """p11, p12 and p22 at points (point, 2), as (frame, 3, point)."""
        return self.offset + Sampler(self.basis, {VALUE: np.eye(3)}, points).apply(
            self.coefficients
        )

    def divergence(self, points: np.ndarray) -> np.ndarray:
        """∇·P as (frame, 2, point)."""
        return Sampler(self.basis, divergence_of(np.eye(3)), points).apply(self.coefficients)

    def on_grid(self, x: np.ndarray, y: np.ndarray, frame: int = -1) -> xr.Dataset:
        """One frame's `p11`, `p12` and `p22`, on the dimensions `x` and `y`."""
        fields = self.pressure(mesh(x, y))[frame].reshape(3, len(x), len(y))
        return xr.DataArray(fields, {"entry": list(TENSOR), "x": x, "y": y}).to_dataset("entry")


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
    solution = fit_tensor(data, scale)
    for note in solution.notes:
        logger.warning(note)
    return solution


def fit_tensor(data: DivergenceData, scale: float | None) -> DirectSolution:
    """`solve_pressure`, leaving it to the caller to show the notes."""
    check_scale(scale)
    sample = data.frames(evenly_chosen(len(data.divergence.values), _SELECTION_FRAMES))
    # NumPy and SciPy each bring a thread pool, and on small matrices the two fight for the cores.
    with threadpool_limits(1, user_api="blas"):
        fit = select_length(tensor_terms(sample), data.domain, scale, data.periodic)
        # Components that vary together become one part, so that each informs the others.
        sizes, principal = np.linalg.eigh((fit.coefficients @ fit.coefficients.mT).sum(0))
        parts, basis = TO_TENSOR @ principal, fit.equations.basis
        equations = NormalEquations(tensor_terms(data, parts), basis)
        fit = select_sizes(equations, sizes, fit.scatter)
        # The divergence shows two of each mode's three parts. Learning from them how strong the
        # mode is tells how much of the third, unseen one to expect.
        for _ in range(_SPECTRUM_UPDATES):
            fit = FieldFit(equations, rescaled(fit, pooled_axis=0), fit.scatter)
        strained = not any(data.periodic) and fit.noise.max() > _EXACT
        notes = (*data.notes, *(contradiction(data) if strained else ()))
    offset, noise = data.pressure.values.mean(-1, keepdims=True), fit.noise * equations.units
    return DirectSolution(basis, parts @ fit.coefficients, offset, noise, notes)
