"""Discrete ordinates on the closures' own scheme: the baseline that a transport code would use."""

from types import SimpleNamespace

import numpy as np
import torch
from numpy.polynomial.legendre import legvander
from torch import Tensor

from closure.numerics.boundaries import pad
from closure.numerics.grid import Axis
from closure.numerics.solver import check_cfl, check_times
from closure.numerics.stepping import Times, march
from closure.radiation.kinetic.ordinates import DiscreteOrdinates, quadrature
from closure.radiation.solvers.fields import CrossSection, Medium, Source, checked_moments
from closure.radiation.solvers.slab import Walls, differences, wall_pair


def solve_ordinates(
    count: int,
    axis: Axis,
    initial: Tensor | np.ndarray,
    times: Times,
    sigma_s: CrossSection,
    sigma_a: CrossSection = 0.0,
    *,
    source: Source | None = None,
    walls: Walls = None,
    asymmetry: float = 0.0,
    material: CrossSection | None = None,
    cfl: float = 0.7,
) -> Tensor:
    """m0 (run, time, cell) by S_count, with a Gauss rule for each sign of v (double Gauss).

    It has `count` unknowns in a cell, as a closure of order `count` − 1 has. Each is upwinded at
    its own speed, to fifth order. The other arguments are those of `solve_closed`, but `initial`
    may hold any number of moments.
    """
    check_times(times)
    check_cfl(cfl)
    moments = checked_moments(initial, axis, least=1)
    tensor, medium = moments.new_tensor, Medium(moments, sigma_s, sigma_a, source, material)
    nodes, shares = quadrature(count, half_range=True)
    v, weights, degrees = tensor(nodes[:, None]), tensor(shares), np.arange(moments.shape[1])
    law = DiscreteOrdinates(nodes, shares, medium.scattering, medium.absorption, asymmetry)
    ends = law.ends(wall_pair(walls, axis))
    streaming, upwinding = v / (60 * axis.spacing), v.abs() / (60 * axis.spacing)

    def tendency(u: Tensor, t: Tensor) -> Tensor:
        f, energy = u[:, :count], u[:, count:]
        first, sixth = differences(pad(f, -1, ends, t))
        change = law.source(f, (), t).addcmul_(upwinding, sixth)
        change.addcmul_(streaming, first, value=-1)
        if source is not None:
            change += medium.emitted(t)
        if material is None:
            return change
        exchange = medium.absorption * ((weights @ f)[:, None] - energy)
        return torch.cat([change + medium.absorption * energy, exchange], 1)

    rays = tensor(legvander(nodes, degrees[-1]) * (2 * degrees + 1)) @ moments
    collisions = law.sigma_t + (material is not None) * medium.absorption
    light = nodes.max() / (cfl * axis.spacing)
    rate = medium.shared(collisions.amax(2, keepdim=True).clamp(min=light))
    system = SimpleNamespace(tendency=tendency, step_rate=lambda _: rate)
    frames = march(system, medium.with_material(rays), times)
    return torch.stack([weights @ u[:, :count] for u in frames], 1)
