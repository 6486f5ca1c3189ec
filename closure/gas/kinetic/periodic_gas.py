"""∂t f + v ∂x f = Q(f) for a smooth gas on a periodic interval.

Transport is exact, mode by mode, so only the collisions limit the step. A few cells then give a
truth that can be differentiated several times in x and t, which WENO's solution cannot.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from closure.numerics.grid import Axis


@dataclass(frozen=True)
class PeriodicMoments:
    """Moments on the points of a periodic `axis`: `values` is (time, moment, cell)."""

    axis: Axis
    values: np.ndarray

    def moments(self, x: ArrayLike, derivative: int = 0) -> np.ndarray:
        """The trigonometric interpolant at the positions `x`: (time, moment, position)."""
        k = 2j * np.pi * fft.fftfreq(self.axis.cells, self.axis.spacing)[:, None]
        waves = k**derivative * np.exp(k * (np.asarray(x) - self.axis.lower))
        return self.values @ fft.fft(waves, axis=0, norm="forward").real

    def gradients(self, x: ArrayLike) -> np.ndarray:
        """Its x-derivative: (time, moment, position)."""
        return self.moments(x, derivative=1)

    def unresolved(self) -> float:
        """The amplitude of the two shortest waves, relative to the largest value."""
        spectrum = fft.rfft(self.values, norm="forward")
        return float(np.abs(spectrum[..., -2:]).max() / np.abs(self.values).max())


def evolve(
    initial: np.ndarray,
    axis: Axis,
    velocity: np.ndarray,
    collide: Callable[[np.ndarray], np.ndarray],
    times: np.ndarray,
    max_step: float,
) -> Iterator[np.ndarray]:
    """Yield f at each of `times`, by the integrating-factor Runge-Kutta method of order 4.

    `initial` is (cell, *velocities) at times[0], and `velocity` broadcasts against one cell.
    """
    k = 2 * np.pi * fft.rfftfreq(axis.cells, axis.spacing)
    frequency = k.reshape(-1, *[1] * (initial.ndim - 1)) * velocity

    def rate(modes: np.ndarray) -> np.ndarray:
        return fft.rfft(collide(fft.irfft(modes, axis.cells, axis=0)), axis=0)

    modes = fft.rfft(initial, axis=0)
    yield initial
    for interval in np.diff(times):
        # Equal intervals must not get different step counts from round-off.
        steps = max(1, math.ceil(interval / max_step - 1e-9))
        dt = interval / steps
        half = np.exp(-0.5j * dt * frequency)
        for _ in range(steps):
            modes, first = half * modes, half * rate(modes)
            second = rate(modes + dt / 2 * first)
            third = rate(modes + dt / 2 * second)
            fourth = rate(half * (modes + dt * third))
            modes = half * (modes + dt / 6 * (first + 2 * (second + third))) + dt / 6 * fourth
        yield fft.irfft(modes, axis.cells, axis=0)
