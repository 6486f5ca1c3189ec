"""The response of a uniform medium without sources, in which each wave evolves by itself."""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import torch
from numpy.polynomial.legendre import legvander
from torch import Tensor

from closure.radiation.recovery.smoother.model import Response
from closure.radiation.solvers.modes import longest_flight, mode_response

# The most unknowns of an isotropic start.
_MOST_HARMONICS = 400
# No wave is followed through more radians than this in one flight, which sets the cost.
_LONGEST_PHASE = 900


class FourierResponse(Response):
    """H is an exact history for each unknown times a profile in x, and is never formed."""

    @property
    def most_bands(self) -> int:
        waves, flight = self.waves, longest_flight(self.medium.values, self.waves.duration)
        most = min(_MOST_HARMONICS / waves.period, _LONGEST_PHASE / (2 * np.pi * flight))
        return max(2, math.floor(most * waves.axis.length))

    def apply(self, step: Tensor) -> Tensor:
        series = self._by_profile(self._histories, step)
        return torch.cat([series[:, :, k] @ rows.T for k, rows in self._at_sensors.items()], 2)

    def gram(self, weights: Tensor) -> Tensor:
        count, profile = len(self.waves), self._profile
        gram = weights.new_zeros(len(weights), count, count)
        ends = profile.bincount().cumsum(0).tolist()
        for k, row in self.channels.rows.items():
            own, profiles = weights[..., row].contiguous(), self._at_sensors[k]
            histories = self._histories[:, :, k]
            for j, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
                overlaps = own @ (profiles[:, j, None] * profiles[:, j:])
                products = overlaps.gather(2, (profile[start:] - j).expand(*own.shape[:2], -1))
                products *= histories[..., start:]
                gram[:, start:end, start:] += histories[..., start:end].mT @ products
        return gram.triu() + gram.triu(1).mT

    def adjoint(self, values: Tensor) -> Tensor:
        parts = [
            values[..., row].mT @ self._histories[:, :, k] * self._at_sensors[k][:, self._profile]
            for k, row in self.channels.rows.items()
        ]
        return torch.cat(parts, 1)

    def solutions(
        self, cases: Tensor, times: np.ndarray, x: np.ndarray, count: int = 0
    ) -> Iterator[Tensor]:
        count = count or len(self.hierarchy.names)
        histories = self._evolved(times, count)
        profiles = torch.stack([self._profiles(x, k, d) for d in (0, 1) for k in range(count)])
        profiles = profiles.unflatten(0, (2, count))
        for amplitudes in cases:
            series = self._by_profile(histories, amplitudes)
            yield torch.einsum("rtkj,dkjx->rtdkx", series, profiles).flatten(2, 3)

    def start(self, amplitudes: Tensor, v: np.ndarray, x: np.ndarray) -> Tensor:
        return self._intensity(amplitudes, v, self.channels.times[:1], x)[:, 0]

    def inflow(self, amplitudes: Tensor, v: np.ndarray, times: np.ndarray) -> Tensor:
        ends = np.array([self.waves.axis.lower, self.waves.axis.upper])
        at_ends = self._intensity(amplitudes, v, times, ends)
        return torch.where(self.tensor(v) > 0, at_ends[..., 0], at_ends[..., 1])

    def _intensity(
        self, amplitudes: Tensor, v: np.ndarray, times: np.ndarray, x: np.ndarray
    ) -> Tensor:
        """(run, time, ordinate, position)."""
        moments = next(self.solutions(amplitudes[None], times, x, len(v)))[:, :, : len(v)]
        return self.tensor(legvander(v, len(v) - 1) * (2 * np.arange(len(v)) + 1)) @ moments

    @cached_property
    def _profile(self) -> Tensor:
        """Each unknown's profile in x: cosine, sine, cosine, … of rising wave number."""
        _, harmonic, sine, _ = self.waves.columns
        return torch.as_tensor(2 * harmonic + sine, device=self.medium.values.device)

    @cached_property
    def _k(self) -> np.ndarray:
        return np.unique(self.waves.k)

    @cached_property
    def _at_sensors(self) -> dict[int, Tensor]:
        """For each moment that is read, (sensor, profile)."""
        # The waves go on beyond a window, and so may a sensor.
        channels, axis = self.channels, self.waves.axis if self.waves.axis.periodic else None
        profiles = {k: partial(self._profiles, moment=k) for k in channels.rows}
        return {
            k: channels.instrument.averaged(profiles[k], channels.x[row], axis).T
            for k, row in channels.rows.items()
        }

    @cached_property
    def _histories(self) -> Tensor:
        evolved = partial(self._evolved, count=max(self.channels.rows) + 1)
        return self.channels.instrument.delayed(evolved, self.channels.times, 1).contiguous()

    def _evolved(self, times: np.ndarray, count: int) -> Tensor:
        """(run, time, moment, unknown)."""
        _, harmonic, _, degree = self.waves.columns
        k, media = self.tensor(self._k), self.medium.values
        elapsed = self.tensor(times - self.channels.times[0]).clamp(min=0)
        response = mode_response(k, media, elapsed + self.medium.age, count, degree.max() + 1)
        # Amplitudes count as they would in the first frame, however much was absorbed before.
        absorbed = (-media[:, 1:2] * elapsed).exp()[..., None, None]
        return (response[..., harmonic, degree] * absorbed).contiguous()

    def _profiles(self, x: np.ndarray, moment: int, derivative: int = 0) -> Tensor:
        """(profile, position) for one moment."""
        k = self._k.repeat(2)[:, None]
        quarters = moment + np.arange(len(k))[:, None] % 2 - derivative
        phases = k * (x - self.waves.axis.lower) - quarters * np.pi / 2
        # cos(π/2) is not quite 0, and would put the mean of m0 into the odd moments.
        vanishes = (k == 0) & (quarters % 2 == 1)
        return self.tensor(np.cos(phases) * ~vanishes * k**derivative / np.sqrt(2 * moment + 1))

    def _by_profile(self, histories: Tensor, amplitudes: Tensor) -> Tensor:
        """The (run, time, moment, profile) sums of the `histories` times their `amplitudes`."""
        members = torch.nn.functional.one_hot(self._profile, 2 * len(self._k))
        sums = histories.flatten(1, 2) @ (amplitudes[..., None] * members)
        return sums.unflatten(1, histories.shape[1:3])
