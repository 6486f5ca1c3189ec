"""Direct simulation Monte Carlo (DSMC) of a monatomic gas: one coordinate, three velocities.

Flight and collisions alternate by Strang's splitting. Molecules are variable soft spheres (VSS).
The usual collision loop is serial. Here a random half of the particles goes through two rounds of
collisions between disjoint pairs of neighbours, and the other half through none. On average that is
Heun's step f + Δt Q + Δt² Q′Q / 2, so it is of second order, and each round is one array operation.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from closure.errors import require, require_at_least, require_positive
from closure.gas.gas import Gas
from closure.numerics.grid import Axis
from closure.store.limits import require_memory

# Argon's exponent of scattering (Koura and Matsumoto); 1 is isotropic. It sets only the diffusion.
SOFTNESS = 1.4
# A step gives the likeliest pair this chance to collide. It is then a fifth of μ/p where the gas
# is densest, which raises the viscosity there by 1%.
_LARGEST_CHANCE = 0.4
# The fastest particle crosses at most this many cells in a step.
_MOST_CELLS = 4
# Particles pair up in the order of a key: the cell, the eighth of it, and then random bits.
_SUBCELL_BITS, _SHUFFLE_BITS = 3, 13
# No molecule of a reservoir is faster than this many thermal speeds.
_TAIL = 6
_BYTES_PER_PARTICLE = 200
_TINY = 1e-37


@dataclass(frozen=True)
class Sampled:
    """Cell averages of ρ, u, T, the stress and the heat flux, as (run, time, 5, cell).

    All but ρ are NaN in a cell with fewer than three particles.

    Attributes:
        moments, noise: from all the particles, and the standard error of each value.
        readings, reading_noise: the same from the share of them that sensors see.
        work: how many times a particle was moved.
    """

    moments: Tensor
    noise: Tensor
    readings: Tensor
    reading_noise: Tensor
    work: int


def solve_dsmc(
    axis: Axis,
    state: Tensor | np.ndarray,
    times: Sequence[float] | np.ndarray,
    gas: Gas,
    *,
    particles: float = 1000,
    seen: float = 1.0,
    seed: int = 0,
    device: torch.device | str = "cpu",
    progress: Callable[[], None] | None = None,
) -> Sampled:
    """Solve Boltzmann's equation from local equilibrium. The runs of a batch share their steps.

    Args:
        axis: its cells. Beyond a bounded end is a reservoir, in the state that its cell starts in.
        state: ρ, u and T at `times[0]`, as (run, 3, cell).
        particles: in a cell at a run's mean starting density. The noise is 1 / √particles.
        seen: the share of the particles, drawn afresh in each frame, that gives `readings`.
        progress: is called after each frame.
    """
    state = torch.as_tensor(state, dtype=torch.float64, device=device)
    require(
        state.ndim == 3 and state.shape[1:] == (3, axis.cells),
        f"The start has the shape {tuple(state.shape)}; give ρ, u, T as (run, 3, {axis.cells}).",
    )
    require(
        bool(state.isfinite().all() and (state[:, ::2] > 0).all()),
        "The start must be finite, with its density and absolute temperature above 0.",
    )
    require(len(times) > 0 and all(np.diff(times) > 0), "The times must be strictly increasing.")
    require_at_least(1, particles=particles)
    require_positive(seen=seen)
    size = int(_BYTES_PER_PARTICLE * particles * axis.cells * len(state))
    require_memory(size, "The particles", "Use fewer particles, cells or runs.")
    cloud = Cloud(axis, state, gas, particles, torch.Generator(device).manual_seed(seed))

    def frame() -> Tensor:
        everything = cloud.sample(1.0)
        return torch.cat([everything, everything if seen >= 1 else cloud.sample(seen)])

    frames = [frame()]
    for begin, end in pairwise(times):
        cloud.advance(float(end - begin))
        frames.append(frame())
        if progress:
            progress()
    moments, noise, readings, reading_noise = torch.stack(frames, dim=2)
    return Sampled(moments, noise, readings, reading_noise, cloud.work)


def _cross_section(gas: Gas) -> float:
    """K in σ/m = K g^(1 − 2ω), at which Chapman and Enskog's first term is the gas's viscosity."""
    theta, omega = gas.gas_constant * gas.temperature, gas.exponent
    deflection = 4 * SOFTNESS / ((SOFTNESS + 1) * (SOFTNESS + 2))  # the mean of sin² χ
    integral = deflection * (4 * theta) ** (0.5 - omega) * math.gamma(4.5 - omega)
    return 1.25 * math.sqrt(math.pi * theta) / (gas.viscosity * integral)


def _columns(rows: Tensor, index: Tensor) -> Tensor:
    """`rows[:, index]`, which torch takes several times as long for."""
    return rows.gather(1, index.expand(len(rows), -1))


class Cloud:
    """The particles of a batch of runs, in one list.

    Each run has one more cell at either end, which holds the particles that have left. These never
    collide or come back, and newcomers take their places in the list.

    Attributes:
        x: (particle,), in cells from the lower end.
        velocity: (3, particle).
        origin: (particle,), the number of its run's first cell.
    """

    def __init__(
        self, axis: Axis, state: Tensor, gas: Gas, particles: float, random: torch.Generator
    ) -> None:
        self.axis, self.gas, self.random, self.work = axis, gas, random, 0
        runs, cells = len(state), axis.cells
        density, speed, temperature = state.unbind(1)
        self.unit_density = density.mean(1, keepdim=True) / particles
        self.origins = 1 + (cells + 2) * torch.arange(runs, device=state.device)[:, None]
        start = (density / self.unit_density, speed, (gas.gas_constant * temperature).sqrt())
        self.reservoirs = [field[:, [0, -1]] for field in start]
        edges = torch.arange(cells, device=state.device)
        self.x, self.velocity, self.origin = self._equilibrium(edges, state.new_ones(()), *start)
        # A particle's rate of collision, for each other chosen one in its cell and at g = 1.
        weight = 2 * _cross_section(gas) * self.unit_density.expand(runs, cells)
        self.weight = pad(weight, (1, 1)).flatten()
        self.highest_rate = self._collide(0.0)

    def _uniform(self, count: int) -> Tensor:
        return torch.rand(count, generator=self.random, device=self.origins.device)

    def _normal(self, count: int) -> Tensor:
        return torch.randn(3, count, generator=self.random, device=self.origins.device).double()

    def _equilibrium(
        self, edges: Tensor, width: Tensor, count: Tensor, speed: Tensor, thermal: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Particles for the (run, layer) layers from `edges` on, with a mean `count` to a cell."""
        layer = torch.repeat_interleave(torch.poisson(count * width, self.random).long().flatten())
        edges, width, speed, thermal, origin = (
            field.expand_as(count).flatten()[layer]
            for field in (edges, width, speed, thermal, self.origins)
        )
        velocity = thermal * self._normal(len(origin))
        velocity[0] += speed
        return edges + width * self._uniform(len(origin)), velocity, origin

    def advance(self, duration: float) -> None:
        fastest = float(self.velocity[0].abs().max())
        flight = 0.0
        while duration > 0:
            rate = max(
                self.highest_rate / _LARGEST_CHANCE, fastest / (_MOST_CELLS * self.axis.spacing)
            )
            previous, flight = flight, duration / math.ceil(duration * rate)
            self.highest_rate = self._collide((previous + flight) / 2)
            self._fly(flight / self.axis.spacing)
            duration -= flight
        self._collide(flight / 2)

    def _fly(self, cells_per_speed: float) -> None:
        cells = self.axis.cells
        self.x.add_(self.velocity[0], alpha=cells_per_speed)
        if self.axis.periodic:
            self.x.sub_((self.x / cells).floor_(), alpha=cells)
            self.work += len(self.x)
            return
        count, speed, thermal = self.reservoirs
        depth = cells_per_speed * (speed.abs() + _TAIL * thermal)
        edges = torch.stack([-depth[:, 0], torch.full_like(depth[:, 1], cells)], 1)
        x, velocity, origin = self._equilibrium(edges, depth, count, speed, thermal)
        x.add_(velocity[0], alpha=cells_per_speed)
        entered = ((x >= 0) & (x < cells)).nonzero()[:, 0]
        free = ((self.x < 0) | (self.x >= cells)).nonzero()[:, 0]
        self.work += len(self.x) - len(free)
        if len(free) < len(entered):
            # Lengthen the list by particles at rest outside.
            room = len(entered) + len(self.x) // 32
            free = torch.cat([free, len(self.x) + torch.arange(room, device=x.device)])
            self.x, self.velocity = pad(self.x, (0, room), value=-1), pad(self.velocity, (0, room))
            self.origin = pad(self.origin, (0, room), value=1)
        free = free[: len(entered)]
        self.x[free], self.origin[free] = x[entered], origin[entered]
        self.velocity[:, free] = velocity[:, entered]

    def _collide(self, duration: float) -> float:
        """Collide for `duration`, and give the highest rate of any pair."""
        half = len(self.x) // 2
        bits = self.origin.new_empty(half // 2 + 1).random_(generator=self.random)
        bits = bits.view(torch.int32)[:half]
        chosen = torch.arange(0, 2 * half, 2, device=bits.device) + (bits & 1)
        x, origin = self.x.index_select(0, chosen), self.origin.index_select(0, chosen)
        subcell = x.clamp_(-1, self.axis.cells).add_(origin).mul_(2**_SUBCELL_BITS)
        # Short keys sort faster.
        short = len(self.weight) << (_SUBCELL_BITS + _SHUFFLE_BITS) < 2**31
        subcell = subcell.int() if short else subcell.long()
        keys, order = (subcell << _SHUFFLE_BITS | (bits >> 1) & (2**_SHUFFLE_BITS - 1)).sort()
        cell = keys >> (_SHUFFLE_BITS + _SUBCELL_BITS)
        crowding = (self.weight * (torch.bincount(cell, minlength=len(self.weight)) - 1)).float()
        places, crowding = chosen.index_select(0, order), crowding.index_select(0, cell)
        # A neighbour beyond the next cell is across a vacuum, or in another run.
        crowding = torch.minimum(crowding[1:], crowding[:-1]).mul_(cell.diff() <= 1)
        velocity = _columns(self.velocity, places)
        rates = [self._round(velocity, crowding, first, duration) for first in (0, 1)]
        self.velocity.scatter_(1, places.expand(3, -1), velocity)
        return max(rates)

    def _round(self, velocity: Tensor, crowding: Tensor, first: int, duration: float) -> float:
        """Every other particle of `velocity`, from the `first` on, may collide with the next."""
        x, y, z = (velocity[:, first:-1:2] - velocity[:, first + 1 :: 2]).float()
        square = x.square_().addcmul_(y, y).addcmul_(z, z).add_(_TINY)
        rate = square.log_().mul_(1 - self.gas.exponent).exp_().mul_(crowding[first::2])
        hit = first + 2 * (self._uniform(len(rate)) < duration * rate).nonzero()[:, 0]
        after = self._scattered(_columns(velocity, hit), _columns(velocity, hit + 1))
        velocity.scatter_(1, torch.cat([hit, hit + 1]).expand(3, -1), torch.cat(after, 1))
        return float(rate.max()) if len(rate) else 0.0

    def _scattered(self, one: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """Both partners' velocities after their collision."""
        centre, relative = (one + other) / 2, (one - other) / 2
        square = relative.square().sum(0)
        sideways = self._normal(len(square))
        sideways -= relative * ((sideways * relative).sum(0) / square)
        cosine = 2 * self._uniform(len(square)).log_().div_(SOFTNESS).exp_().double() - 1
        sine = ((1 - cosine**2) * square / sideways.square().sum(0)).sqrt()
        relative = cosine * relative + sine * sideways
        return centre + relative, centre - relative

    def sample(self, share: float) -> Tensor:
        """The moments of a random `share` of the particles, and their noise: (2, run, 5, cell)."""
        cell, velocity = self.x.clamp(-1, self.axis.cells).add_(self.origin).long(), self.velocity
        if share < 1:
            kept = (self._uniform(len(cell)) < share).nonzero()[:, 0]
            cell, velocity = cell.index_select(0, kept), _columns(velocity, kept)
        count = torch.bincount(cell, minlength=len(self.weight)).double()

        def mean(values: Tensor) -> Tensor:
            return torch.bincount(cell, values, len(count)) / count

        drift = [mean(component) for component in velocity]
        along, y, z = (v - u.index_select(0, cell) for v, u in zip(velocity, drift, strict=True))
        lengthwise = along.square()
        square = y.square_().addcmul_(z, z).add_(lengthwise)
        theta = mean(square) / 3
        stress = lengthwise.sub_(square, alpha=1 / 3)
        # With the 5θ, whose mean is 0, its scatter includes that of the drift.
        heat = along.mul_(square.sub(theta.index_select(0, cell), alpha=5)).mul_(0.5)
        means = torch.stack([theta, mean(stress), mean(heat)])
        squares = [mean(square.square_()) / 9, mean(stress.square_()), mean(heat.square_())]
        variances = torch.cat([(theta + means[1])[None], torch.stack(squares) - means**2])
        # The drift is the sample's own, which biases the central moments.
        means *= count / (count - 1)
        means[2] *= count / (count - 2)
        fields = torch.stack([torch.cat([drift[0][None], means]), (variances / count).sqrt()])
        fields = fields.where(count >= 3, torch.nan)
        fields = torch.cat([torch.stack([count, count.sqrt()])[:, None], fields], 1)
        fields = fields.unflatten(2, (len(self.origins), -1))[..., 1:-1].transpose(1, 2)
        fields[:, :, 0] *= self.unit_density / share
        fields[:, :, 2] /= self.gas.gas_constant
        fields[:, :, 3:] *= fields[0, :, :1]
        return fields
