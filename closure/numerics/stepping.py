"""SSPRK3, and the loop that gives each run of a batch its own time steps."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from closure.numerics.compilation import compile_function

logger = logging.getLogger(__name__)

State = TypeVar("State", Tensor, np.ndarray)
Times = Sequence[float] | np.ndarray
# From the time and each run's step, to the state after it.
Step = Callable[[Tensor, Tensor], Tensor]
# From a system and its state, to the reciprocal of each run's longest stable step, and the step.
Scheme = Callable[[Any, Tensor], tuple[Tensor, Step]]

# Each stage's time as a fraction of the step, and the weight of its Euler step.
_STAGES = ((0.0, 1.0), (1.0, 1 / 4), (0.5, 2 / 3))
# The most that a wave's phase should change in one step. SSPRK3 is stable up to √3.
STEP_PHASE = 1.5
# A run whose step shrinks this many times is diverging, and would stall its batch.
_COLLAPSE = 100
# A hundred times the steps of the longest of our own problems.
MOST_STEPS = 1e6


class System(Protocol):
    """An ordinary differential equation for a batch of runs."""

    def tendency(self, u: Tensor, t: Tensor) -> Tensor:
        """du/dt."""

    def step_rate(self, u: Tensor) -> Tensor:
        """The reciprocal of each run's longest stable step, broadcastable to `u`."""


def ssprk3_step(rhs: Callable[[State, Any], State], start: State, t: Any, dt: Any) -> State:
    """One step of Shu and Osher's third-order scheme for du/dt = rhs(u, t)."""
    u = start
    for fraction, weight in _STAGES:
        # In increments, so that a run with dt = 0 keeps its state to the bit.
        u = start + weight * (u - start + dt * rhs(u, t + fraction * dt))
    return u


def per_run(u: Tensor, value: float) -> Tensor:
    """`value` once for each run of `u`, in a shape that broadcasts to it."""
    return u.new_full((len(u),) + (1,) * (u.ndim - 1), value)


def _ssprk3(system: System, u: Tensor) -> tuple[Tensor, Step]:
    return system.step_rate(u), partial(ssprk3_step, system.tendency, u)


def _advance(
    scheme: Scheme, system: Any, u: Tensor, end: Tensor, remaining: Tensor, ceiling: Tensor
) -> tuple[Tensor, Tensor]:
    """Each run's state and remaining time after one more of its equal steps towards `end`."""
    rate, step = scheme(system, u)
    rate = rate.detach()
    sound = rate <= ceiling
    dt = remaining / torch.where(sound, (remaining * rate - 1e-9).ceil().clamp(min=1), 1)
    return step(end - remaining, torch.where(sound, dt, torch.nan)), remaining - dt


def march(
    system: Any,
    u: Tensor,
    times: Times,
    *,
    compiled: bool = False,
    scheme: Scheme = _ssprk3,
    most_steps: float = MOST_STEPS,
) -> Iterator[Tensor]:
    """Yield the state at each of `times`, starting with `u` itself at the first.

    A run's steps follow from its own state alone. It turns to NaN, and takes no more steps, once it
    diverges, or its step collapses, or is so short that all of `times` would take `most_steps`.
    A state that the caller changes in place is marched on from, unless it is the first.

    Args:
        system: what the `scheme` takes; for SSPRK3, a `System`.
    """
    yield u
    if len(times) < 2:
        return
    u, span = u.contiguous(), float(times[-1] - times[0])
    advance = compile_function(_advance) if compiled else _advance
    first_rate = scheme(system, u)[0].detach()
    if (first_rate * span > most_steps).any():
        logger.warning(
            "A run is given up: its waves or its sources are so fast that it would take over %.0e "
            "steps. Check the units of its times, lengths and values.",
            most_steps,
        )
    ceiling = (_COLLAPSE * first_rate.clamp(min=_COLLAPSE / span)).clamp(max=most_steps / span)
    for begin, end in pairwise(map(float, times)):
        goal, remaining = per_run(u, end), per_run(u, end - begin)
        while remaining.any():
            u, remaining = advance(scheme, system, u, goal, remaining, ceiling)
        yield u
