"""∂t f + v ∂x f = σs(x) (m0 − f) − σa(x) f + S(x, t) by discrete ordinates, on the WENO5 solver.

Unlike `laplace` it takes any start and any σ(x), and gives every moment. It judges the smoother's
elements, and so shares no scheme with them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline
from torch import Tensor

from closure.errors import require, require_at_least
from closure.numerics.grid import Axis
from closure.numerics.law import BalanceLaw
from closure.numerics.solver import solve
from closure.numerics.stencils import sampling_matrix
from closure.radiation.kinetic.walls import Inflow, KineticBoundary, Wall

Profile = ArrayLike | Callable[[np.ndarray], ArrayLike]


@dataclass(frozen=True)
class Anisotropic:
    """An initial state that depends on direction: `intensity(x, v)`, of arrays that broadcast."""

    intensity: Callable[[np.ndarray, np.ndarray], ArrayLike]


class DiscreteOrdinates(BalanceLaw):
    """One component per ordinate.

    Args:
        v: (ordinate,), or (axis, ordinate) in the plane.
        weights: (ordinate,). They sum to 1.
        sigma_s, sigma_a: on the device to compute on.
        asymmetry: in a slab, Henyey and Greenstein's g: one for all runs, or one for each.
        emission: the isotropic source on the grid, as a function of t.
    """

    def __init__(
        self,
        v: np.ndarray,
        weights: np.ndarray,
        sigma_s: Tensor,
        sigma_a: Tensor,
        asymmetry: float | Sequence[float] = 0.0,
        emission: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        tensor, shape, g = sigma_s.new_tensor, (-1, *[1] * v.ndim), np.array(asymmetry)
        self.v = [tensor(along).view(shape) for along in np.atleast_2d(v)]
        self.weights, self.emission = tensor(weights).view(shape), emission
        self.redistribution = tensor(_redistribution(v, weights, g)) if g.any() else None
        self.sigma_s, self.sigma_t = sigma_s, sigma_s + sigma_a

    def ends(
        self, walls: tuple[Wall, Wall] | None, axis: int = 0
    ) -> tuple[KineticBoundary, KineticBoundary] | None:
        """The lower and the upper of `walls`, as the solver takes them."""
        v = self.v[axis]
        return walls and (KineticBoundary(walls[0], v, 1), KineticBoundary(walls[1], v, -1))

    def flux(self, u: Tensor, axis: int) -> Tensor:
        return self.v[axis] * u

    def wave_speed(self, u: Tensor, axis: int) -> Tensor:
        return self.v[axis].abs()

    def source(self, u: Tensor, x: tuple[Tensor, ...], t: Tensor) -> Tensor:
        if self.redistribution is None:
            scattered = (self.weights * u).sum(1, keepdim=True)
        else:
            scattered = self.redistribution @ u
        collisions = self.sigma_s * scattered - self.sigma_t * u
        return collisions if self.emission is None else collisions + self.emission(t)

    def stiffness(self, u: Tensor) -> Tensor:
        return self.sigma_t


@dataclass(frozen=True)
class OrdinateSolution:
    """Moments m0…m_order of one run.

    Attributes:
        values: on the points of `axis`, as (time, moment, cell).
        on_walls: on its lower and upper wall, as (time, moment, 2); None if it is periodic.
    """

    axis: Axis
    values: np.ndarray
    on_walls: np.ndarray | None

    def moments(self, x: ArrayLike) -> np.ndarray:
        """m_k at the positions `x`, which may lie on the walls: (time, moment, position)."""
        x = np.asarray(x, dtype=float)
        moments = self.values @ sampling_matrix(self.axis, x).T
        if self.on_walls is not None:
            for side, wall in enumerate((self.axis.lower, self.axis.upper)):
                on_it = np.abs(x - wall) < 1e-9 * self.axis.spacing
                moments[..., on_it] = self.on_walls[..., side, None]
        return moments

    def gradients(self, x: ArrayLike) -> np.ndarray:
        """∂x m_k at the positions `x`: (time, moment, position)."""
        points, cardinal = self.axis.points, np.eye(self.axis.cells)
        if self.axis.periodic:
            points, cardinal = np.append(points, self.axis.upper), np.r_[cardinal, cardinal[:1]]
        ends = "periodic" if self.axis.periodic else None
        return self.values @ make_interp_spline(points, cardinal, 5, bc_type=ends)(x, 1).T


@cache
def quadrature(ordinates: int, half_range: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Increasing Gauss-Legendre ordinates, and weights that sum to 1.

    `half_range` takes one rule for each sign of v, because f jumps at v = 0 on an open wall.
    """
    if not half_range:
        v, weights = leggauss(ordinates)
        return v, weights / 2
    require(
        ordinates > 0 and ordinates % 2 == 0,
        f"ordinates is {ordinates}; an open wall, or double Gauss, needs an even number.",
    )
    v, weights = leggauss(ordinates // 2)
    return np.r_[v - 1, v + 1] / 2, np.r_[weights, weights] / 4


def _redistribution(v: np.ndarray, weights: np.ndarray, g: np.ndarray) -> np.ndarray:
    """For each g, the (ordinate, ordinate) matrix from f to what scatters in: m_l to g^l m_l.

    It is built on the polynomials that are orthonormal under the quadrature. They are Legendre's
    as far as that is exact, and beyond they keep scattering conservative and dissipative.
    """
    require(np.abs(g).max() < 1, f"asymmetry is {g}; a mean cosine is between -1 and 1.")
    roots = np.sqrt(weights)
    basis = np.linalg.qr(roots[:, None] * legvander(v, len(v) - 1)).Q
    return (basis * g[..., None, None] ** np.arange(len(v))) @ basis.T * roots / roots[:, None]


def solve_rte(
    initial: Profile | Anisotropic,
    sigma_s: Profile,
    sigma_a: Profile,
    times: np.ndarray,
    order: int,
    axis: Axis,
    *,
    walls: tuple[Wall, Wall] | None = None,
    source: Callable[[np.ndarray, float], ArrayLike] | None = None,
    asymmetry: float = 0.0,
    ordinates: int = 64,
    cfl: float = 0.7,
    compiled: bool = False,
    device: torch.device | str = "cpu",
) -> OrdinateSolution:
    """The moments up to `order` of ∂t f + v ∂x f = σs (m0 − f) − σa f + S, by discrete ordinates.

    They are found at `times`, from the state `initial` at times[0].

    Args:
        initial, sigma_s, sigma_a: each a number, values on `axis.points`, or a function of x.
            Such a start is isotropic; any other is an `Anisotropic`.
        axis: the grid, periodic or bounded.
        walls: the (lower, upper) pair of a bounded axis.
        source: the isotropic S(x, t), which adds to ∂t m0. A run with one is never compiled.
        asymmetry: Henyey and Greenstein's g. Then m_l decays at σa + σs (1 − g^l).
        ordinates: the number of Gauss directions; an open wall needs an even one.
        cfl: the step, in units of the time that light takes to cross a cell.
        compiled, device: whether to compile the step, and where to run it.
    """
    require_at_least(order + 1, ordinates=ordinates)
    require(
        (walls is None) == axis.periodic,
        "A bounded axis needs `walls=(lower, upper)`, and a periodic one takes none.",
    )

    def tensor(values: ArrayLike) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=device)

    def emission(t: Tensor) -> Tensor:
        assert source is not None
        return tensor(_on_grid("source", source(axis.points, float(t)), axis))

    nodes, weights = quadrature(ordinates, any(isinstance(wall, Inflow) for wall in walls or ()))
    to_moments = tensor(legvander(nodes, order).T * weights)
    law = DiscreteOrdinates(
        nodes,
        weights,
        tensor(_on_grid("sigma_s", sigma_s, axis, minimum=0)),
        tensor(_on_grid("sigma_a", sigma_a, axis, minimum=0)),
        asymmetry,
        emission if source else None,
    )
    if isinstance(initial, Anisotropic):
        rays = [_on_grid("initial", initial.intensity(axis.points, mu), axis) for mu in nodes]
        start = tensor(np.array(rays))[None]
    else:
        start = tensor(_on_grid("initial", initial, axis)).expand(1, ordinates, -1)
    to_walls = tensor(sampling_matrix(axis, np.array([axis.lower, axis.upper])).T)
    pair, frame_times = law.ends(walls), iter(tensor(times))

    def observe(f: Tensor) -> Tensor:
        """The moments in the cells, then those on the two walls."""
        t, edges = next(frame_times), (f @ to_walls).split(1, dim=-1)
        on_walls = [wall.on_wall(edges[side], t) for side, wall in enumerate(pair or ())]
        return to_moments @ torch.cat([f, *on_walls], dim=-1)

    compiled = compiled and source is None
    frames = solve(
        law, (axis,), start, times, boundaries=[pair], cfl=cfl, compiled=compiled, observe=observe
    )
    values, on_walls = np.split(frames[0].cpu().numpy(), [axis.cells], axis=-1)
    return OrdinateSolution(axis, values, on_walls if walls else None)


def _on_grid(name: str, profile: Profile, axis: Axis, minimum: float = -np.inf) -> np.ndarray:
    values = np.asarray(profile(axis.points) if callable(profile) else profile, dtype=float)
    require(
        values.shape in ((), (axis.cells,)),
        f"{name} has the shape {values.shape}; give a number or {axis.cells} values, one a cell.",
    )
    require(bool(np.isfinite(values).all()), f"{name} holds NaN or infinity; give finite values.")
    require_at_least(minimum, **{name: values.min()})
    return np.broadcast_to(values, axis.cells)
