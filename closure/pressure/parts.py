"""P = [[s + a, b], [b, s − a]]: the scalar pressure s and the stresses a and b.

A gas near equilibrium has a ≈ b ≈ 0, so both models give each part a size of its own. With one
size for p11, p12 and p22 they would take an isotropic peak for a partly anisotropic one.
"""

import numpy as np

from closure.pressure.basis import ALONG_X, ALONG_Y, VALUE, Operator, unit_length
from closure.pressure.data import DivergenceData, Readings
from closure.pressure.least_squares import Term

# (p11, p12, p22) from (s, a, b).
TO_TENSOR = np.array([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0], [1.0, -1.0, 0.0]])


def typical_variation(data: DivergenceData) -> float:
    """By about how much P varies, in its own units; above zero even for a uniform field."""
    values = data.pressure.values
    on_walls = np.sqrt(values.var(axis=-1).mean())
    inside = np.sqrt(np.mean(data.divergence.values**2)) * unit_length(data.domain)
    return float(max(on_walls, inside, 1e-9 * abs(values).max())) or 1.0


def tensor_terms(data: DivergenceData, parts: np.ndarray = TO_TENSOR) -> list[Term]:
    """The readings of ∇·P, and those of P less their mean; the fields are the three `parts`."""
    variation, walls = typical_variation(data), data.pressure
    centred = Readings(walls.points, walls.values - walls.values.mean(-1, keepdims=True))
    return [
        Term(divergence_of(parts), data.divergence, variation / unit_length(data.domain)),
        Term({VALUE: parts}, centred, variation),
    ]


def divergence_of(parts: np.ndarray) -> Operator:
    """∇·P of the tensor whose p11, p12 and p22 are `parts` times the fields."""
    return {ALONG_X: parts[:2], ALONG_Y: parts[1:]}
