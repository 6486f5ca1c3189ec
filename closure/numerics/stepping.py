"""SSPRK3, and the loop that gives each run of a batch its own time steps."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from closure.numerics.compilation import compile_function

RightHandSide = Callable[[Tensor, Tensor], Tensor]

# Each stage's time as a fraction of the step, and the weight of its Euler step.
_STAGES = ((0.0, 1.0), (1.0, 1 / 4), (0.5, 2 / 3))
# A run whose step shrinks this many times is diverging, and would stall its batch.
_COLLAPSE = 100


class System(Protocol):
    """An ordinary differential equation for a batch of runs."""

    def tendency(self, u: Tensor, t: Tensor) -> Tensor:
        """du/dt."""

    def step_rate(self, u: Tensor) -> Tensor:
        """The reciprocal of each run's longest stable step, broadcastable to `u`."""


def _step(rhs: RightHandSide, start: Tensor, t: Tensor, dt: Tensor) -> Tensor:
    u = start
    for fraction, weight in _STAGES:
        # In increments, so that a run with dt = 0 keeps its state to the bit.
        u = start + weight * (u - start + dt * rhs(u, t + fraction * dt))
    return u


def ssprk3_step(
    rhs: RightHandSide, u: Tensor, t: Tensor | float, dt: Tensor | float, *, compiled: bool = False
) -> Tensor:
    """One step of Shu and Osher's third-order scheme for du/dt = rhs(u, t)."""
    t, dt = (v if isinstance(v, Tensor) else u.new_full((), v) for v in (t, dt))
    return (compile_function(_step) if compiled else _step)(rhs, u, t, dt)


def per_run(u: Tensor, value: float) -> Tensor:
    """`value` once for each run of `u`, in a shape that broadcasts to it."""
    return u.new_full((len(u),) + (1,) * (u.ndim - 1), value)


def _advance(
    system: System, u: Tensor, end: Tensor, remaining: Tensor, ceiling: Tensor
) -> tuple[Tensor, Tensor]:
    """Each run's state and remaining time after one more of its equal steps towards `end`."""
    rate = system.step_rate(u).detach()
    sound = rate <= ceiling
    dt = remaining / torch.where(sound, (remaining * rate - 1e-9).ceil().clamp(min=1), 1)
    u = _step(system.tendency, u, end - remaining, torch.where(sound, dt, torch.nan))
    return u, remaining - dt


def march(
    system: System, u: Tensor, times: Sequence[float] | np.ndarray, *, compiled: bool = False
) -> Iterator[Tensor]:
    """Yield the state at each of `times`, starting with `u` itself at the first.

    A run's steps follow from its own state alone. A run that diverges turns to NaN and takes no
    more steps.
    """
    yield u
    if len(times) < 2:
        return
    u = u.contiguous()
    advance = compile_function(_advance) if compiled else _advance
    ceiling = _COLLAPSE * system.step_rate(u).detach().clamp(min=_COLLAPSE / (times[-1] - times[0]))
    for begin, end in pairwise(map(float, times)):
        goal, remaining = per_run(u, end), per_run(u, end - begin)
        unfinished = True
        while unfinished:
            u, remaining = advance(system, u, goal, remaining, ceiling)
            unfinished = bool(remaining.any())
        yield u
