"""A step for laws with stiff terms, which keeps their states physical.

Transport is explicit and the stiff terms are implicit, in the second-order, L-stable scheme
ARS(2,2,2) of Ascher, Ruuth and Spiteri. Each stage is one conservative update from the step's
start. Its WENO5 flux is blended with the first-order flux of that start, at those faces alone where
the stage would otherwise leave the physical states: the limiter of Hu, Adams and Shu.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from closure.numerics.compilation import stored
from closure.numerics.stepping import Step, Times, march
from closure.numerics.weno import GHOST_CELLS, face_flux

_GAMMA = 1 - math.sqrt(0.5)
_DELTA = 1 - 1 / (2 * _GAMMA)
# The first-order update is physical up to a Courant number of 1/2, in terms of the safe speed.
_SAFE_COURANT = 0.48
# The limiter keeps this share of the first-order update's margins, well clear of round-off.
_KEPT = 0.01

Margin = Callable[[Sequence[Tensor]], Tensor]


class Transport(NamedTuple):
    """The explicit part of a law at a state, on its cells and their ghosts.

    Attributes:
        u, flux: (run, component, cell).
        speed: (run, 1, cell), that of the fastest wave.
        safe_speed: likewise, a speed s for which u ± flux / s are physical.
    """

    u: Tensor
    flux: Tensor
    speed: Tensor
    safe_speed: Tensor


class Relaxed(NamedTuple):
    """A state, and its stiff terms: a flux on the faces, and a source that changes no margin."""

    u: Tensor
    flux: Tensor | float
    source: Tensor


class StiffSystem(ABC):
    """∂t u + ∂x flux(u) = stiff terms, in one dimension.

    Attributes:
        start: the state (run, component, cell) to march from.
        spacing: (run, 1, 1), of the cells.
        scale: (run, component, 1), the size of each flux.
        margins: functions of the components that are positive in a physical state. Each is concave
            wherever those before it are positive.
    """

    start: Tensor
    spacing: Tensor
    scale: Tensor
    cfl: float
    margins: Sequence[Margin]

    @abstractmethod
    def transport(self, u: Tensor) -> Transport:
        """The explicit part at `u`."""

    @abstractmethod
    def relax(self, u: Tensor, guess: Tensor, dt: Tensor) -> Relaxed:
        """One backward Euler step of the stiff terms. Their coefficients may come from `guess`."""

    def step_rate(self, at: Transport) -> Tensor:
        """The reciprocal of each run's longest step."""
        fastest, safest = at.speed.amax(-1, keepdim=True), at.safe_speed.amax(-1, keepdim=True)
        return torch.maximum(fastest / self.cfl, safest / _SAFE_COURANT) / self.spacing

    def march(self, times: Times, compiled: bool = False) -> Iterator[Tensor]:
        """Yield the state at each of `times`, as `stepping.march` does."""
        # Beside the state goes the last stage's stiff source, as yet 0.
        both = torch.cat([self.start, torch.zeros_like(self.start)], 1)
        for state in march(self, both, times, compiled=compiled, scheme=_imex):
            yield state.chunk(2, 1)[0]


def _sides(padded: Tensor) -> tuple[Tensor, Tensor]:
    """The values in the cell behind each face, and in the one ahead."""
    return padded[..., GHOST_CELLS - 1 : -GHOST_CELLS], padded[..., GHOST_CELLS : 1 - GHOST_CELLS]


def _share(margins: Sequence[Margin], safe: Tensor, change: Tensor) -> Tensor:
    """How much of `change` the physical state `safe` can take."""
    start, changes = safe.split(1, 1), change.split(1, 1)
    share = torch.ones_like(start[0])
    for margin in margins:
        kept = margin(start)
        lost = kept - margin([a + share * b for a, b in zip(start, changes, strict=True)])
        room = (1 - _KEPT) * kept
        share = share * (room / torch.maximum(lost, room))
    return share


def _transported(system: StiffSystem, start: Transport, wanted: Tensor, dt: Tensor) -> Tensor:
    """The state `dt` after `start`, by as much of the `wanted` face flux as keeps it physical.

    A cell's update is the mean of two halves, each of which depends on one of its faces.
    """
    (u_behind, u_ahead), (behind, ahead) = _sides(start.u), _sides(start.flux)
    speed, ratio = torch.maximum(*_sides(start.safe_speed)), stored(dt / system.spacing)
    safe = 0.5 * (behind + ahead - speed * (u_ahead - u_behind))
    change = 2 * ratio * (wanted - safe)
    share = torch.minimum(
        _share(system.margins, u_behind - 2 * ratio * (safe - behind), -change),
        _share(system.margins, u_ahead + 2 * ratio * (safe - ahead), change),
    )
    flux = stored(safe + stored(share) * (wanted - safe))
    return start.u[..., GHOST_CELLS:-GHOST_CELLS] - ratio * (flux[..., 1:] - flux[..., :-1])


def _imex(system: StiffSystem, state: Tensor) -> tuple[Tensor, Step]:
    u, last_source = state.chunk(2, 1)
    start = system.transport(u)
    fastest = start.speed.amax(-1, keepdim=True)

    def step(t: Tensor, dt: Tensor) -> Tensor:
        part = stored(_GAMMA * dt)
        first = stored(face_flux(start.flux, start.u, fastest, system.scale))
        moved = stored(_transported(system, start, first, part))
        stage = system.relax(moved, moved + part * last_source, part)

        middle = system.transport(stage.u)
        second = face_flux(middle.flux, middle.u, middle.speed.amax(-1, keepdim=True), system.scale)
        wanted = stored(_DELTA * first + (1 - _DELTA) * second + (1 - _GAMMA) * stage.flux)
        moved = stored(_transported(system, start, wanted, dt) + (dt - part) * stage.source)
        end = system.relax(moved, moved + part * stage.source, part)
        # A run that waits for the rest of its batch keeps its state to the bit.
        return torch.cat(
            [torch.where(dt == 0, u, end.u), torch.where(dt == 0, last_source, end.source)], 1
        )

    return system.step_rate(start), step
