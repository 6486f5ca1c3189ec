"""P = [[s + a, b], [b, s − a]]: the scalar pressure s and the stresses a and b.

A gas near equilibrium has a ≈ b ≈ 0, so both models give each part a size of its own. With one
size for p11, p12 and p22 they would take an isotropic peak for a partly anisotropic one.
"""

import numpy as np

from closure.pressure.data import DivergenceData

# (p11, p12, p22) from (s, a, b).
TO_TENSOR = np.array([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0], [1.0, -1.0, 0.0]])


def typical_variation(data: DivergenceData) -> float:
    """By about how much P varies, in its own units; above zero even for a uniform field."""
    values = data.pressure.values
    on_walls = np.sqrt(values.var(axis=-1).mean())
    inside = np.sqrt(np.mean(data.divergence.values**2)) * data.sides.min() / (2 * np.pi)
    return float(max(on_walls, inside, 1e-9 * abs(values).max())) or 1.0
