"""Discrete ordinates on cubic upwind elements, for many solutions in one layered slab.

The smoother needs hundreds of solutions that are exactly linear in their data, with interfaces
on element edges. WENO's weights are not linear, and its grid is even.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.polynomial import legendre
from scipy import sparse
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
    """∂t f + v ∂x f = σs Σ (2l + 1) g^l P_l m_l − (σs + σa) f + S, on states (ordinate, node, case).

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
        mirrors: tuple[bool, bool] | None,
    ) -> None:
        self.half = len(v) // 2
        extinction = (sigma_s + sigma_a).cpu().numpy()
        self.rate = 1 / (_CFL * mesh.widths.min()) + extinction.max() / 2
        matrix = _streaming(mesh, v, mirrors) - sparse.diags_array(np.tile(extinction, len(v)))
        matrix = matrix.tocsr().sorted_indices()
        with warnings.catch_warnings(action="ignore"):  # Torch calls sparse tensors a beta.
            parts = matrix.indptr, matrix.indices, matrix.data
            self.streaming = torch.sparse_csr_tensor(
                *map(torch.from_numpy, parts), matrix.shape
            ).to(sigma_s.device)
        strengths = asymmetry ** np.arange(self.half)
        strengths = strengths[np.abs(strengths) > _SMALLEST_TERM]
        polynomials = legendre.legvander(v, len(strengths) - 1)
        tensor = sigma_s.new_tensor
        self.to_moments = tensor(polynomials.T * weights)
        self.to_ordinates = tensor(polynomials * strengths * (2 * np.arange(len(strengths)) + 1))
        self.sigma_s = sigma_s[:, None]
        # What an inflow of 1 adds to the nodes of the end elements.
        entry = 2 * np.abs(v)[:, None, None] / _WEIGHTS[:, None]
        self.lower_entry = tensor(entry[self.half :] * _LEFT[:, None] / mesh.widths[0])
        self.upper_entry = tensor(entry[: self.half] * _RIGHT[:, None] / mesh.widths[-1])

    def march(
        self, f: Tensor, times: np.ndarray, inflow: Forcing | None, source: Forcing | None
    ) -> Iterator[Tensor]:
        """The state at each of the evenly spaced `times`, starting with `f` itself.

        Args:
            inflow: t to (ordinate, case); each ordinate's value at the end where it enters.
            source: t to (node,), for all cases.
        """
        yield f
        steps = math.ceil((times[1] - times[0]) * self.rate)
        dt = (times[1] - times[0]) / steps
        for start in times[:-1]:
            for t in start + dt * np.arange(steps):
                # The exponential's series to fourth order, by Horner's rule.
                stage, elapsed = f, 0.0
                for part in (dt / 4, dt / 3, dt / 2, dt):
                    stage, elapsed = self._euler(f, stage, t + elapsed, part, inflow, source), part
                f = stage
            yield f

    def _euler(
        self,
        start: Tensor,
        f: Tensor,
        t: float,
        dt: float,
        inflow: Forcing | None,
        source: Forcing | None,
    ) -> Tensor:
        """`start` plus `dt` times the tendency of `f`."""
        moments = (self.to_moments @ f.flatten(1)).view(-1, *f.shape[1:]) * self.sigma_s
        if source:
            moments[0] += source(t)[:, None]
        new = torch.addmm(start.flatten(0, 1), self.streaming, f.flatten(0, 1), alpha=dt)
        new = (
            new.view(len(f), -1)
            .addmm_(self.to_ordinates, moments.flatten(1), alpha=dt)
            .view(f.shape)
        )
        if inflow:
            entering = inflow(t)[:, None]
            new[self.half :, :NODES].addcmul_(self.lower_entry, entering[self.half :], value=dt)
            new[: self.half, -NODES:].addcmul_(self.upper_entry, entering[: self.half], value=dt)
        return new


def _streaming(mesh: Mesh, v: np.ndarray, mirrors: tuple[bool, bool] | None) -> sparse.csr_array:
    """−v ∂x with upwind fluxes, on vectors (ordinate × node)."""
    count = len(mesh.widths)
    slopes = legendre.legval(_GAUSS, legendre.legder(_CARDINAL)) * _WEIGHTS
    matrix = sparse.csr_array((len(v) * count * NODES,) * 2)
    # For each direction: the side of an element that it enters by, and the side it leaves by.
    for sign, entered, left in ((1, _LEFT, _RIGHT), (-1, _RIGHT, _LEFT)):
        speeds = sparse.diags_array(np.maximum(sign * v, 0))
        first, last = (0, count - 1)[::sign]
        upwind = sparse.eye_array(count, k=-sign, format="lil")
        if mirrors is None:
            upwind[first, last] = 1
        within = sparse.kron(sparse.eye_array(count), sign * slopes - np.outer(left, left))
        matrix += sparse.kron(speeds, within + sparse.kron(upwind, np.outer(entered, left)), "csr")
        if mirrors and mirrors[sign < 0]:
            at_wall = sparse.coo_array(([1.0], ([first], [first])), (count, count))
            reflected = sparse.kron(at_wall, np.outer(entered, entered))
            matrix += sparse.kron(speeds.tocsr()[:, ::-1], reflected, "csr")
    masses = np.outer(mesh.widths / 2, _WEIGHTS).ravel()
    matrix = sparse.diags_array(np.tile(1 / masses, len(v))) @ matrix
    matrix.eliminate_zeros()
    return matrix
