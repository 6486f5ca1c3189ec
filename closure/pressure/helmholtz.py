"""The gradient part of the Helmholtz decomposition P_j = ∇φ_j + R_j of the tensor's columns."""

import numpy as np
from scipy.fft import dstn
from scipy.interpolate import RBFInterpolator

from closure.numerics.points import mesh
from closure.pressure.data import Readings

_CELLS = 96


def potential_gradients(domain: np.ndarray, divergence: Readings) -> np.ndarray:
    """∇φ_j at the readings' points, as (point, j, axis), for the last frame.

    Δφ_j = ∇·P_j with φ_j = 0 on the walls is solved by a sine series of the interpolated readings.
    """
    sides = domain[:, 1] - domain[:, 0]
    unit = (divergence.points - domain[:, 0]) / sides
    centres = (np.arange(_CELLS) + 0.5) / _CELLS
    source = RBFInterpolator(unit, divergence.values[-1].T, kernel="cubic")(mesh(centres, centres))
    series = dstn(source.reshape(_CELLS, _CELLS, 2), axes=(0, 1)) / _CELLS**2
    waves = np.pi * np.arange(1, _CELLS + 1)
    kx, ky = waves / sides[0], waves / sides[1]
    potential = -series / np.add.outer(kx**2, ky**2)[..., None]
    x, y = (np.outer(column, waves) for column in unit.T)
    factors = ((kx * np.cos(x), np.sin(y)), (np.sin(x), ky * np.cos(y)))
    return np.stack(
        [np.einsum("pm,pn,mnj->pj", *pair, potential, optimize=True) for pair in factors], axis=-1
    )
