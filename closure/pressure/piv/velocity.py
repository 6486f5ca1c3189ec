"""A smooth velocity through the vectors, its derivatives, and draws of their errors."""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from scipy.interpolate import LinearNDInterpolator

from closure.assimilation.recovered import evenly_chosen
from closure.observations.held_out import FOLDS, HeldOut
from closure.pressure.basis import ALONG_X, ALONG_Y, VALUE, Orders, Sampler
from closure.pressure.data import Readings, bounds
from closure.pressure.evidence import select_length
from closure.pressure.least_squares import FieldFit, NormalEquations, Term
from closure.pressure.piv.vectors import VectorField

_DRAWS = 16
# (u, v) = (∂y ψ + ∂x φ, −∂x ψ + ∂y φ), from the fields ψ and φ.
_VELOCITY = {ALONG_X: np.array([[0.0, 1.0], [-1.0, 0.0]]), ALONG_Y: np.eye(2)}
# The polynomials in time that are tried: through so many frames, and of these degrees.
_WIDTHS, _DEGREES = (3, 5, 7, 10, 14, 20, 28, 40), (1, 2, 3, 4)
# They are judged at so many points.
_PROBES = 400


class Velocity:
    """u and v in a connected `field`, under the prior that its liveliest frame chooses.

    Attributes:
        frames: those in which the field has fluid.
        fits: (frame, version, 2, 1 + mode): the means of u and v, then the coefficients of ψ and φ.
            The versions are the fit, draws that the vectors would allow as well, and the fit again,
            whose rate is taken by another rule.
        held_out: the error on vectors that a fit was not shown, beside interpolation's.
    """

    def __init__(
        self, field: VectorField, scale: float | None, advance: Callable[[], None]
    ) -> None:
        self._field, self.frames = field, np.flatnonzero(field.fluid.any((1, 2))).tolist()
        given, rng = [field.vectors[k] for k in self.frames], np.random.default_rng(0)
        means = [each.values.mean(-1, keepdims=True) for each in given]
        centred = [Readings(each.points, each.values - means[k]) for k, each in enumerate(given)]
        liveliest = max(centred, key=lambda each: np.sum(each.values**2))
        unit = max(liveliest.values.std(), 1e-9 * np.abs(means).max())
        hidden = rng.permutation(len(liveliest.points)) % FOLDS == 0
        shown, held = liveliest.at(~hidden), liveliest.at(hidden)
        # ψ and φ have sizes of their own, so a flow that shows no compression is given none.
        chosen = select_length([Term(_VELOCITY, shown, unit)], bounds(field.nodes()), scale)
        self.basis, self.noise = chosen.equations.basis, float(unit * chosen.noise[0])

        own = Sampler(self.basis, _VELOCITY, held.points).apply(chosen.coefficients[0])
        plain = LinearNDInterpolator(shown.points, shown.values[0].T, rescale=True)(held.points).T
        misses = (np.array([own, plain]) - held.values)[..., np.isfinite(plain[0])]
        self.held_out = HeldOut("the velocity", *np.sqrt(np.mean(misses**2, (1, 2))).tolist())

        self.fits = np.empty((len(given), _DRAWS + 2, 2, 1 + self.basis.size))
        for versions, readings, mean in zip(self.fits, centred, means, strict=True):
            equations = NormalEquations([Term(_VELOCITY, readings, unit)], self.basis)
            fit = FieldFit(equations, chosen.variances, chosen.noise)
            # The noise may differ from frame to frame, as it does when it is a share of the speed.
            louder = fit.residuals[0].std() / (chosen.residuals[0].std() or np.inf)
            versions[:] = np.concatenate([mean, fit.coefficients], axis=-1)
            versions[1:-1, :, 1:] += louder * fit.deviations(_DRAWS, rng)
            advance()

    def forces(self, density: float, viscosity: float) -> Iterator[tuple[int, Readings]]:
        """Each of the `frames`, with the versions of ∇p wherever it has fluid."""
        field, nodes = self._field, self._field.nodes()
        probed = self._at(self.fits, nodes[evenly_chosen(len(nodes), _PROBES)])
        history, noise = probed[:, 0], variance(probed.swapaxes(0, 1)).mean((1, 2))
        for frame, fits in zip(self.frames, self.fits, strict=True):
            points = field.nodes(frame)
            u, along_x, along_y = (self._at(fits, points, by) for by in (VALUE, ALONG_X, ALONG_Y))
            force = -density * (u[:, :1] * along_x + u[:, 1:] * along_y)
            if viscosity:
                force += viscosity * sum(self._at(fits, points, by) for by in ((2, 0), (0, 2)))
            if field.times is not None and len(self.frames) > 1:
                lags = field.times[self.frames] - field.times[frame]
                window, (rule, other) = _rate_rules(lags, history, noise)
                rates = np.tensordot(rule, self.fits[window], 1)
                rates[-1] = np.tensordot(other, self.fits[window, 0], 1)
                force -= density * self._at(rates, points)
            yield frame, Readings(points, force)

    def is_mirrored(self) -> bool:
        """Whether the divergence stands out from its noise, and would halve with −v for v."""
        middle = len(self.frames) // 2
        fits, points = self.fits[middle, :2], self._field.vectors[self.frames[middle]].points
        ux, vy = self._at(fits, points, ALONG_X)[:, 0], self._at(fits, points, ALONG_Y)[:, 1]
        found, drawn = ux + vy
        size, mirrored, noise = np.linalg.norm([found, ux[0] - vy[0], drawn - found], axis=1)
        return bool(size > 2 * max(mirrored, noise))

    def _at(self, fits: np.ndarray, points: np.ndarray, orders: Orders = VALUE) -> np.ndarray:
        """The velocity (..., 2, point) of some `fits`, or one of its derivatives in space."""
        operator = {(x + orders[0], y + orders[1]): each for (x, y), each in _VELOCITY.items()}
        varying = Sampler(self.basis, operator, points).apply(fits[..., 1:])
        return varying + fits[..., :1] * (orders == VALUE)


def variance(versions: np.ndarray) -> np.ndarray:
    """Of the first of the `versions` of anything, from its draws and from the other rule for ∂t."""
    squares = (versions[1:] - versions[0]) ** 2
    return squares[:-1].mean(0) + squares[-1]


def _rate_rules(
    lags: np.ndarray, history: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The frames near lag 0, and two rows of their weights in the rate of `history`, (frame, ...).

    Of the polynomials that leave only noise, the one that passes least noise on is taken. If there
    is none, one through five frames is, and the second row is of another order.
    """
    window = np.argsort(abs(lags), kind="stable")[: _WIDTHS[-1]]
    lags, centred = lags[window], (history[window] - history[window[0]]).reshape(len(window), -1)
    products = centred @ centred.T / centred.shape[1]

    def rule(width: int, degree: int) -> tuple[np.ndarray, float]:
        reach = abs(lags[:width]).max() or 1.0
        powers = np.vander(lags[:width] / reach, degree + 1, increasing=True)
        inverse, weights = np.linalg.pinv(powers), np.zeros(len(lags))
        weights[:width] = inverse[1] / reach if degree else 0.0
        return weights, np.sum((np.eye(width) - powers @ inverse) * products[:width, :width])

    quiet = []
    for width, degree in product({min(width, len(lags)) for width in _WIDTHS}, _DEGREES):
        if (freedom := width - degree - 1) > 0:
            weights, left = rule(width, degree)
            quiet += [weights] if left <= 1.2 * freedom * variances[window[:width]].mean() else []
    if quiet:
        return window, np.array(2 * [min(quiet, key=np.linalg.norm)])
    widths = (5, min(7, len(lags))) if len(lags) > 5 else (len(lags), len(lags) - 1)
    return window, np.array([rule(width, width - 1)[0] for width in widths])
