"""Discrete ordinates on cubic upwind elements, for many solutions in one layered slab.

The smoother needs hundreds of solutions that are exactly linear in their data, with interfaces
on element edges. WENO's weights are not linear, and its grid is even. `solve_rte` also makes the
truths that judge the smoother, so the two must not share a scheme.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

NODES = 4
_GAUSS, _WEIGHTS = legendre.leggauss(NODES)
# Each node's Lagrange polynomial as a Legendre series.
_CARDINAL = np.linalg.inv(legendre.legvander(_GAUSS, NODES - 1))
_LEFT, _RIGHT = legendre.legval(np.array([-1.0, 1.0]), _CARDINAL).T
# Fourth-order steps on cubic elements are stable up to 0.145.
_CFL = 0.13
# Henyey and Greenstein's series is cut where its terms fall below this.
_SMALLEST_TERM = 1e-5
# A step in which the source bends by this share of its size holds a switch, which is then located
# by so many halvings.
_SWITCH, _HALVINGS = 0.01, 10

Forcing = Callable[[float], Tensor]


@dataclass(frozen=True, eq=False)
class Mesh:
    """Elements between increasing `edges`, each with its values at `NODES` Gauss points."""

    edges: np.ndarray

    @classmethod
    def through(cls, breaks: np.ndarray, elements: int) -> "Mesh":
        """About `elements` like elements, with an edge on each of `breaks`, the ends among them."""
        counts = np.ceil(elements * np.diff(breaks) / np.ptp(breaks) - 1e-9).astype(int)
        index = np.append(0, counts.clip(min=1).cumsum())
        return cls(np.interp(np.arange(index[-1] + 1), index, breaks))

    @cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def points(self) -> np.ndarray:
        return (self.edges[:-1, None] + self.widths[:, None] * (_GAUSS + 1) / 2).ravel()

    def sampling(self, x: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The (position, node) weights of the values or slopes; on an edge, both sides' mean."""
        matrix = np.zeros((len(x), len(self.widths), NODES))
        series = legendre.legder(_CARDINAL, derivative)
        for shift in np.array([-1e-9, 1e-9]) * self.widths.min():
            element = np.searchsorted(self.edges[1:-1], x + shift)
            scale = 2 / self.widths[element]
            values = legendre.legval((x - self.edges[element]) * scale - 1, series)
            matrix[np.arange(len(x)), element] += (values * scale**derivative).T / 2
        return matrix.reshape(len(x), -1)


class ElementTransport:
    """∂t f + v ∂x f = σs Σ (2l + 1) g^l P_l m_l − (σs + σa) f + S, for f (ordinate, point, case).

    Inside, f is (node, speed, element, case) along a round trip: through the elements to the upper
    end, and back. All radiation then moves forward, and a mirror only passes it on.

    Args:
        v, weights: symmetric ordinates in increasing order, none of them 0.
        sigma_s, sigma_a: at the mesh's points, on the device to compute on.
        mirrors: whether the lower and the upper end reflect; None if they are periodic.
    """

    def __init__(
        self,
        mesh: Mesh,
        v: np.ndarray,
        weights: np.ndarray,
        sigma_s: Tensor,
        sigma_a: Tensor,
        asymmetry: float,
        mirrors: tuple[bool, ...] | None,
    ) -> None:
        tensor, half = sigma_s.new_tensor, len(v) // 2
        self.mirrors = mirrors and tensor(mirrors)[:, None] > 0
        self.sigma_s, self.sigma_t = _by_node(sigma_s), _by_node(sigma_s + sigma_a)
        self.rate = 1 / (_CFL * mesh.widths.min()) + float(self.sigma_t.max()) / 2
        self.speeds = tensor(2 * v[half:, None] / np.r_[mesh.widths, mesh.widths[::-1]])[..., None]
        within = legendre.legval(_GAUSS, legendre.legder(_CARDINAL)) * _WEIGHTS
        within -= np.outer(_RIGHT, _RIGHT)
        # An element's own streaming, and in one more row what leaves it.
        self.streaming = tensor(np.vstack([within / _WEIGHTS[:, None], _RIGHT]))
        self.entry = tensor(_LEFT / _WEIGHTS).view(NODES, 1, 1, 1)
        degree = np.flatnonzero(abs(asymmetry) ** np.arange(half) > _SMALLEST_TERM)
        polynomials = legendre.legvander(v[half:], degree[-1])
        self.to_moments = tensor(polynomials.T * weights[half:]).contiguous()
        self.parity = tensor((-1.0) ** degree).view(-1, 1, 1)
        self.to_ordinates = tensor(polynomials * asymmetry**degree * (2 * degree + 1))

    def march(
        self, f: Tensor, times: np.ndarray, inflow: Forcing, source: Forcing | None
    ) -> Iterator[Tensor]:
        """The state at each of the evenly spaced `times`, starting with `f` itself.

        Args:
            inflow: t to (ordinate, case); each ordinate's value at the wall where it enters.
            source: t to (point,), for all cases.
        """
        yield f
        f = _round_trip(f).unflatten(1, (-1, NODES)).movedim(2, 0).contiguous()
        steps = math.ceil((times[1] - times[0]) * self.rate)
        dt = (times[1] - times[0]) / steps
        for start in times[:-1]:
            for t in start + dt * np.arange(steps):
                # The exponential's series to fourth order, by Horner's rule.
                stage, now = f, t
                emission = _by_node(_mean(source, t, t + dt)) if source else None
                for part in (dt / 4, dt / 3, dt / 2, dt):
                    stage, now = self._euler(f, stage, now, part, inflow, emission), t + part
                f = stage
            there, back = f.movedim(0, 2).chunk(2, 1)
            yield torch.cat([back.flip(0, 1, 2), there]).flatten(1, 2)

    def _euler(
        self, start: Tensor, f: Tensor, t: float, dt: float, inflow: Forcing, source: Tensor | None
    ) -> Tensor:
        """`start` plus `dt` times the tendency of `f`."""
        streamed = (self.streaming @ f.flatten(1)).unflatten(1, f.shape[1:])
        upwind = streamed[NODES].roll(1, 1)
        # What enters at the lower and at the upper end, which so far are mirrors.
        turns = upwind[:, :: f.shape[2] // 2]
        if self.mirrors is None:
            turns[:] = turns.flip(1)
        else:
            turns[:] = turns.where(self.mirrors, _round_trip(inflow(t)[:, None]))
        fluxes = streamed[:NODES].addcmul_(self.entry, upwind)
        new = start.addcmul(self.speeds, fluxes, value=dt).addcmul_(self.sigma_t, f, value=-dt)
        one_way = (self.to_moments @ f.flatten(2)).unflatten(2, f.shape[2:])
        emitted = one_way.addcmul(self.parity, one_way.flip(0, 2)) * self.sigma_s
        if source is not None:
            emitted[:, :1] += source
        if emitted.shape[1] > 1:
            emitted = (self.to_ordinates @ emitted.flatten(2)).view(f.shape)
        return new.add_(emitted, alpha=dt)


def _round_trip(f: Tensor) -> Tensor:
    """(ordinate, point, case) to (speed, 2 × point, case)."""
    back, there = f.chunk(2)
    return torch.cat([there, back.flip(0, 1)], 1)


def _mean(source: Forcing, start: float, end: float, halvings: int = _HALVINGS) -> Tensor:
    """The mean over a step. One sample would move a switch to the nearest end of the step."""
    half = (start + end) / 2
    first, middle, last = samples = torch.stack([source(t) for t in (start, half, end)])
    if halvings and (first - 2 * middle + last).abs().max() > _SWITCH * samples.abs().max():
        return (
            _mean(source, start, half, halvings - 1) + _mean(source, half, end, halvings - 1)
        ) / 2
    return (first + 4 * middle + last) / 6


def _by_node(values: Tensor) -> Tensor:
    """(point,) to (node, 1, element, 1), along the round trip."""
    return torch.cat([values, values.flip(0)]).reshape(-1, NODES).T[:, None, :, None].contiguous()
