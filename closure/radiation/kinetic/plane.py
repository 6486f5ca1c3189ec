"""∂t f + v·∇f = σs (m0 − f) − σa f + S in the plane, by discrete ordinates on the WENO5 solver."""

import numpy as np
import torch

from closure.errors import require
from closure.numerics.grid import Grid
from closure.numerics.solver import solve
from closure.radiation.kinetic.ordinates import DiscreteOrdinates, quadrature
from closure.radiation.kinetic.walls import Mirror, Vacuum


def directions(order: int) -> tuple[np.ndarray, np.ndarray]:
    """S_order's directions (2, ordinate) with v_z > 0, and weights that sum to 1.

    The rule is Gauss's in v_z, with equal steps of azimuth that are fewer towards the pole.
    Reversing the ordinates mirrors them in x.
    """
    require(order >= 2 and order % 2 == 0, f"order is {order}; use an even number from 2.")
    heights, shares = (half[order // 2 :] for half in quadrature(order))
    right = np.array(
        [
            [np.sqrt(1 - z * z) * np.sin(angle), np.sqrt(1 - z * z) * np.cos(angle), share / count]
            for z, share, count in zip(heights, shares, range(order, 0, -2), strict=True)
            for angle in np.pi * (np.arange(count) + 0.5) / count
        ]
    )
    both = np.r_[right[::-1] * [-1, 1, 1], right].T
    return both[:2], both[2]


def solve_half_plane(
    grid: Grid,
    end: float,
    sigma_s: np.ndarray,
    sigma_a: np.ndarray,
    source: np.ndarray,
    order: int = 16,
    compiled: bool = False,
) -> np.ndarray:
    """m0 (x, y) at t = `end` by S_order, from an empty start, for σ and S given as (x, y).

    Both axes are bounded. The lower wall in x is a mirror, and the others face a vacuum.
    """
    v, weights = directions(order)
    scattering, absorption, emission = map(torch.tensor, (sigma_s, sigma_a, source))
    law = DiscreteOrdinates(v, weights, scattering, absorption, emission=lambda t: emission)
    walls = [law.ends((Mirror(), Vacuum())), law.ends((Vacuum(), Vacuum()), axis=1)]
    start = emission.new_zeros(1, len(weights), *source.shape)
    frames = solve(law, grid, start, [0, end], boundaries=walls, compiled=compiled)
    return (law.weights * frames[0, 1]).sum(0).numpy()
