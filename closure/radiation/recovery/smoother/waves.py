"""The smoother's unknowns: amplitudes of waves in the initial intensity and in unknown inflows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.polynomial.legendre import legvander
from torch import Tensor

from closure.numerics.grid import Axis

INITIAL = -1
# Anisotropic waves are cut to this many unknowns, whose dense algebra takes seconds.
_MOST_UNKNOWNS = 1400
# The Legendre degrees that even the longest anisotropic wave has, and that none exceeds.
_DEGREES = (16, 80)
# An unknown inflow: its degrees over the entering directions, its most waves in time, and their
# period in records, which exceeds 1 so that its end need not meet its start.
_INFLOW_DEGREES, _MOST_INFLOW_WAVES, _INFLOW_PERIOD = 5, 24, 1.5


@dataclass(frozen=True)
class Waves:
    """f(x, v) = Σ θ √(2l + 1) P_l(v) cos(kx − (l + sine) π/2), with x from the lower end.

    An inflow is the same in t, with P_l(2|v| − 1) and no l in its phase.

    Attributes:
        period: of the waves in x. On a bounded axis it exceeds the length.
        bands: the most wavelengths that fit into the axis.
        flight: the longest free flight, which sets how many degrees l are seen; None is isotropic.
        open_ends: those with an unknown inflow, 0 for the lower and 1 for the upper.
    """

    axis: Axis
    duration: float
    period: float
    bands: int
    flight: float | None = None
    open_ends: tuple[int, ...] = ()

    @cached_property
    def columns(self) -> np.ndarray:
        """Each unknown's place (`INITIAL` or an end), harmonic, sine (0 or 1) and degree."""
        shortest = self.bands / self.axis.length
        harmonics = np.arange(math.floor(shortest * self.period + 1e-9) + 1)
        degrees = np.ones_like(harmonics)
        if self.flight is not None:
            seen = _DEGREES[0] + 2 * np.pi * harmonics / self.period * self.flight * 0.6
            cuts = (seen.clip(max=most).astype(int) for most in range(_DEGREES[1], 2, -1))
            degrees = next((cut for cut in cuts if 2 * cut.sum() <= _MOST_UNKNOWNS), 2 * degrees)
        rows = [
            (INITIAL, n, sine, degree)
            for n in range(len(harmonics))
            for sine in (0, 1)
            for degree in range(degrees[n])
            if n or sine == degree % 2
        ]
        in_time = min(math.ceil(shortest * _INFLOW_PERIOD * self.duration), _MOST_INFLOW_WAVES)
        rows += [
            (end, n, sine, degree)
            for end in self.open_ends
            for n in range(in_time + 1)
            for sine in range(1 + (n > 0))
            for degree in range(_INFLOW_DEGREES)
        ]
        return np.array(rows).T

    def __len__(self) -> int:
        return self.columns.shape[1]

    @cached_property
    def k(self) -> np.ndarray:
        """Each unknown's wave number, or frequency."""
        place, harmonic, *_ = self.columns
        periods = np.where(place == INITIAL, self.period, _INFLOW_PERIOD * self.duration)
        return 2 * np.pi * harmonic / periods

    @cached_property
    def band(self) -> np.ndarray:
        """Waves that the axis is too short to tell apart share a band, and a prior size."""
        return np.ceil(self.k * self.axis.length / (2 * np.pi) - 1e-9).astype(int)

    @cached_property
    def groups(self) -> np.ndarray:
        """Numbers from 0 for the sets of unknowns that share a prior size."""
        place, *_, degree = self.columns
        return np.unique([place, degree > 0, self.band], axis=1, return_inverse=True)[1].ravel()

    @cached_property
    def shapes(self) -> list[np.ndarray]:
        """Families of ever wider candidates for each unknown's prior variance within its group.

        A beam has the same spread of degrees at every wave number. Radiation that has streamed
        for a time τ since it was isotropic has degrees up to kτ.
        """
        place, *_, degree = self.columns
        inflow = np.where(place == INITIAL, 1.0, 0.25**degree)
        if self.flight is None:
            return [inflow[None]]
        degree = np.where(place == INITIAL, degree, 0)
        widths = np.array([1.0, 2.0, 3.0, 4.5, 7.0, 12.0, 24.0])[:, None]
        phases = np.outer(np.geomspace(0.02, 2.0, 13) * min(self.flight, self.axis.length), self.k)
        beams, streamed = degree / widths, degree / (phases + 1.2 * phases ** (1 / 3) + 1e-9)
        return [inflow * np.exp(-power).clip(min=1e-30) for power in (beams**2, streamed**4)]

    def with_unseen_means(self, variance: Tensor) -> Tensor:
        """The (run, unknown) prior `variance`, in which the mean is as anisotropic as a long wave.

        Sensors of m0 and m1 cannot see its higher moments. Only a beam's prior lets it have any.
        """
        place, harmonic, sine, degree = self.columns
        high = (place == INITIAL) & (degree > 1)
        mean = np.flatnonzero(high & (harmonic == 0))
        longest = variance[:, np.flatnonzero(high & (harmonic == 1) & (sine == 0))[: len(mean)]]
        has_any = variance[:, mean[:1]] > 1e-20 * longest[:, :1]
        variance[:, mean] = variance[:, mean].maximum(longest * has_any)
        return variance

    def adopted(self, amplitudes: Tensor, of: "Waves") -> Tensor:
        """The (run, unknown) `amplitudes` of other waves, for those that are among these."""
        index = {tuple(column): i for i, column in enumerate(of.columns.T)}
        chosen = [index.get(tuple(column), -1) for column in self.columns.T]
        return torch.nn.functional.pad(amplitudes, (0, 1))[:, chosen]

    def intensity(self, amplitudes: Tensor, v: np.ndarray, x: np.ndarray) -> Tensor:
        """The initial f, (ordinate, position, case), of (case, unknown) `amplitudes`."""
        place, _, sine, degree = self.columns
        phases = np.outer(x - self.axis.lower, self.k) - (sine + degree) * np.pi / 2
        in_space = amplitudes.new_tensor(np.cos(phases) * (place == INITIAL))
        in_angle = amplitudes.new_tensor(_orthonormal(v, degree))
        return torch.stack([in_space @ (row * amplitudes).T for row in in_angle])

    def inflow(self, amplitudes: Tensor, v: np.ndarray) -> Callable[[float], Tensor]:
        """From the time elapsed to the unknown f with which ordinates enter, (ordinate, case)."""
        chosen = self.columns[0] != INITIAL
        place, _, sine, degree = self.columns[:, chosen]
        in_angle = _orthonormal(2 * np.abs(v) - 1, degree) * ((v[:, None] < 0) == place)
        angular, k, lag = map(amplitudes.new_tensor, (in_angle, self.k[chosen], sine * np.pi / 2))
        own = amplitudes[:, chosen].T.contiguous()
        return lambda elapsed: (angular * torch.cos(k * elapsed - lag)) @ own


def _orthonormal(v: np.ndarray, degree: np.ndarray) -> np.ndarray:
    return legvander(v, degree.max(initial=0))[:, degree] * np.sqrt(2 * degree + 1)
