"""Tells whether the walls contradict the divergence, and which slip of convention would do that.

Each rival reading of the file is fitted like the data as given, and the evidence decides.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from closure.pressure.basis import KernelBasis, unit_length
from closure.pressure.data import DivergenceData, Readings, thin
from closure.pressure.evidence import leaves_detail, select_length
from closure.pressure.least_squares import FieldFit, NormalEquations, Term
from closure.pressure.parts import tensor_terms, typical_variation

# The rivals are compared on so many points along each side, under a prior of this length.
_POINTS, _SCALE = 24, 0.3
# A rival must gain this much log evidence for each reading of the pressure.
_CLEAR_GAIN = 0.3
# A factor nearer to 1 than this is not a matter of units. Nor is one that explains less than
# the second share of the walls' misfit: they hardly see the divergence then.
_SAME_UNIT, _EXPLAINED = 1.25, 0.1
# With no rival to blame, walls that are missed by this share of their variation earn a warning.
_MISSED = 0.05


def contradiction(data: DivergenceData) -> list[str]:
    """A warning that names the cause, if the last frame's walls contradict its divergence."""
    data = thin(data.frames(np.array([-1])), _POINTS, np.random.default_rng(0))
    start, given = "Warning: the walls contradict the divergence", _fit(data, _SCALE)

    def gain(rival: DivergenceData, scale: float | None) -> float:
        # The evidence is a density, so it changes with the unit of the readings.
        sizes = [np.linalg.norm(each.divergence.values) or 1.0 for each in (rival, data)]
        stretch = data.divergence.values.size * np.log(sizes[0] / sizes[1])
        ratio = _fit(rival, scale).log_evidence[0] + stretch - given.log_evidence[0]
        return ratio / data.pressure.values.size

    rivals = dict(_rivals(data))
    best, cause = max((gain(rival, _SCALE), name) for name, rival in rivals.items())
    if best < _CLEAR_GAIN and not _misses_walls(data, given):
        return []
    # The coarse prior may be to blame, so the verdict rests on priors that the data choose.
    given = _fit(data, None)
    if best > _CLEAR_GAIN and gain(rivals[cause], None) > _CLEAR_GAIN:
        return [f"{start}, so the result is wrong. They agree far better if {cause}."]
    return [f"{start}. Check that both are of one field and time."] * _misses_walls(data, given)


def _misses_walls(data: DivergenceData, fit: FieldFit) -> bool:
    missed = fit.residuals[1].std() > _MISSED * typical_variation(data)
    return bool(missed) and leaves_detail(data.pressure, fit.residuals[1])


def _fit(data: DivergenceData, scale: float | None) -> FieldFit:
    return select_length(tensor_terms(data), data.domain, scale)


def _rivals(data: DivergenceData) -> Iterator[tuple[str, DivergenceData]]:
    """Each cause, with the data as they would be without it."""
    points, values, walls = data.divergence.points, data.divergence.values, data.pressure

    def mended(values: np.ndarray, points: np.ndarray = points) -> DivergenceData:
        return replace(data, divergence=Readings(points, values))

    sign = "the sign of the divergence is reversed: give ∇·P, not the force −∇·P"
    yield sign, mended(-values)
    yield "div_x and div_y are swapped", mended(values[:, ::-1])
    for axis, name in enumerate("xy"):
        flip = np.where(np.arange(2) == axis, -1, 1)
        mirrored = points * flip + data.domain.sum(1) * (flip < 0)
        turned, cause = values * flip[:, None], f"the {name} axis is flipped, as in an image"
        yield f"{cause}: in the divergence's positions and in div_{name}", mended(turned, mirrored)
        yield f"{cause}: in the divergence's positions", mended(values, mirrored)
        yield f"{cause}: in div_{name}", mended(turned)
        if name == "y":
            sheared = Readings(walls.points, walls.values * [[1], [-1], [1]])
            yield f"{cause}: in div_y and in p12", replace(mended(turned), pressure=sheared)
    if (factor := _likeliest_factor(data)) and abs(np.log(abs(factor))) > np.log(_SAME_UNIT):
        unit = (
            f"the divergence is multiplied by {abs(factor):.2g}: its unit of length or of pressure "
            "is not that of x, y and the walls"
        )
        yield unit + f"; and {sign}" * (factor < 0), mended(factor * values)


def _likeliest_factor(data: DivergenceData) -> float:
    """The factor on the divergence with which it predicts the walls best, or 0 if none does."""
    (inside, walls), variation = tensor_terms(data), data.pressure.values.std(axis=-1).mean()
    if not variation or not (size := np.sqrt(np.mean(inside.readings.values**2))):
        return 0.0
    units = variation * np.array([1 / unit_length(data.domain), 1.0])
    # The log evidence of the walls, given the divergence, is a parabola in the factor. Three
    # frames trace it, and a fourth of zeros shows how high it could rise.
    step = units[0] / size
    trials = np.array([[-step, 0, step, 0], [1, 1, 1, 0]])[..., None, None]
    terms = [
        Term(term.operator, Readings(term.readings.points, factors * term.readings.values), unit)
        for term, factors, unit in zip((inside, walls), trials, units, strict=True)
    ]
    equations = NormalEquations(terms, KernelBasis(data.domain, _SCALE, data.periodic))
    both, alone = (FieldFit(equations, 1.0, np.array([1e-2, noise])) for noise in (1e-2, 1e6))
    low, middle, high, perfect = both.log_evidence - alone.log_evidence
    vertex = (low - high) / (2 * (low - 2 * middle + high))
    explained = vertex * (high - low) / 4 / (perfect - middle)
    return float(step * vertex) if explained > _EXPLAINED else 0.0
