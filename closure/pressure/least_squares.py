"""Smooth fields from linear readings of them: a Gaussian posterior in one kernel basis.

The engine's `Posterior` serves batches of small problems on any device. Here all frames share one
large matrix on the host, which SciPy factors and inverts in about half of torch's time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

from closure.pressure.basis import KernelBasis, Operator, Sampler, unit_length
from closure.pressure.data import Readings

# The least weight of the prior beside the data's strongest term that a Cholesky factor resolves.
_ROUND_OFF = 1e-14
# Keeps the factorisation of a nearly singular matrix from failing in round-off.
_JITTER = 1e-13
# No reading is trusted to more digits than this, relative to its term's `unit`.
LEAST_NOISE = 1e-6
# A mode whose prior signal-to-noise power is below this is left out of the solve.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Term:
    """`readings` of an `operator`, which share one noise level and vary by about `unit`."""

    operator: Operator
    readings: Readings
    unit: float


class NormalEquations:
    """The sums over the readings, which serve every prior in one basis and every frame.

    The first term reads the fields' slopes all over the domain, and so gives their own `unit`.
    """

    def __init__(self, terms: Sequence[Term], basis: KernelBasis) -> None:
        self.basis, self.unit = basis, terms[0].unit * unit_length(basis.domain)
        self.units = np.array([term.unit for term in terms])
        self.values = [term.readings.values for term in terms]
        self.samplers = [Sampler(basis, term.operator, term.readings.points) for term in terms]
        self.grams = np.array([sampler.gram() for sampler in self.samplers])
        self.loads = np.array(list(map(Sampler.adjoint, self.samplers, self.values)))


class FieldFit:
    """The posterior of every frame, under a prior in which all modes are independent.

    Attributes:
        variances: (field, mode), of the prior, in the square of the fields' unit.
        noise: each term's standard deviation in its own unit, raised to what round-off demands.
        coefficients: (frame, field, mode), the posterior's mean.
        residuals: for each term, the readings less the fit.
        log_evidence: (frame,), the logarithm of the marginal likelihood, up to a constant.
    """

    def __init__(
        self, equations: NormalEquations, variances: np.ndarray | float, noise: np.ndarray | float
    ) -> None:
        frames, *shape = equations.loads.shape[1:]
        self.equations, self.variances = equations, np.broadcast_to(variances, shape)
        prior = equations.unit**2 * self.variances.ravel()
        power = equations.grams.diagonal(axis1=1, axis2=2) * prior
        least = np.sqrt(_ROUND_OFF * power.max(axis=1)) / equations.units
        self.noise = np.maximum(noise, least.clip(LEAST_NOISE))
        weights = (self.noise * equations.units) ** -2
        visibility = weights @ power
        seen = np.flatnonzero(visibility >= min(_NEGLIGIBLE, visibility.max()))

        precision = np.tensordot(weights, equations.grams, 1)[np.ix_(seen, seen)]
        np.fill_diagonal(precision, (1 + _JITTER) * (precision.diagonal() + 1 / prior[seen]))
        factor = cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
        load, mean = np.tensordot(weights, equations.loads, 1), np.zeros((frames, prior.size))
        mean[:, seen] = cho_solve((factor, True), load.reshape(frames, -1)[:, seen].T).T
        self._prior, self._seen, self._factor = prior, seen, factor
        self.coefficients = mean.reshape(load.shape)

        pairs = zip(equations.values, equations.samplers, strict=True)
        self.residuals = [values - sampler.apply(self.coefficients) for values, sampler in pairs]
        cost = np.sum(mean**2 / prior, axis=1) + np.log(factor.diagonal() ** 2 * prior[seen]).sum()
        for left, weight in zip(self.residuals, weights, strict=True):
            cost += np.sum(weight * left**2 - np.log(weight), axis=(1, 2))
        self.log_evidence = -cost / 2

    @cached_property
    def determined(self) -> np.ndarray:
        """(field, mode), from 0 where the prior sets a coefficient to 1 where the data do."""
        inverse, variances = lapack.dtrtri(self._factor, lower=True)[0], self._prior.copy()
        variances[self._seen] = np.vecdot(inverse.T, inverse.T)
        return (1 - variances / self._prior).clip(0).reshape(self.variances.shape)

    @property
    def scatter(self) -> np.ndarray:
        """Each term's noise in its own unit, as its residuals show it."""
        counts = np.array([left.size for left in self.residuals])
        # The terms share the fitted degrees of freedom by their numbers.
        freedom = counts * (1 - len(self.coefficients) * self.determined.sum() / counts.sum())
        squares = [np.sum(left**2) for left in self.residuals]
        return np.sqrt(squares / np.maximum(freedom, 1)) / self.equations.units

    def deviations(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws about the mean of a frame's coefficients, as (draw, field, mode)."""
        white = rng.normal(size=(self._prior.size, count))
        draws = white * np.sqrt(self._prior)[:, None]
        draws[self._seen] = solve_triangular(self._factor.T, white[self._seen])
        return draws.T.reshape(count, *self.variances.shape)
