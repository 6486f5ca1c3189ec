"""The response of a slab with layers, walls or a source, by finite elements, for one run."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Self

import numpy as np
import torch
from numpy.polynomial.legendre import legvander
from torch import Tensor

from closure.errors import require
from closure.numerics.stencils import interpolation_matrix
from closure.radiation.kinetic.ordinates import quadrature
from closure.radiation.recovery.smoother.model import Response
from closure.radiation.solvers.elements import ElementTransport, Mesh

# Elements and ordinates. H comes from the coarse pair and only steers the fit: the residuals
# and the results come from the fine one. A wall that disagrees with the initial state sends
# out a front for each ordinate, and it takes this many for the fronts to merge.
COARSE, FINE = (32, 32), (64, 192)
_CHECKS = (45, 136), (32, 96)
# What refining the elements by √2 divides their error by: 4 at fourth order. Ripples at fronts do
# not converge in step, and their error is as large as their difference, which 2 gives.
_CONVERGENCE = (2.0, 4.0)
_MOST_STEPS = 30_000
# States are kept this often while light crosses an element, and interpolated between.
_KEPT_PER_ELEMENT, _FEWEST_KEPT, _MOST_KEPT = 4, 100, 1000
_STENCIL = 6
# These keep the working arrays in the processor's cache.
_FRAMES_AT_ONCE, _CASES_AT_ONCE = 64, 32


@dataclass(frozen=True, eq=False)
class SlabResponse(Response):
    """`resolution` counts elements and ordinates. Unless `forced`, it has no known inflow or S."""

    resolution: tuple[int, int] = FINE
    forced: bool = True

    # What the elements leave unresolved at fronts and jumps is neither signal nor fault.
    least_noise, tolerance = 2e-4, 3.0
    most_bands = 24

    @cached_property
    def coarse(self) -> Self:
        return replace(self, resolution=COARSE)

    def refined(self, fields: Tensor, unknowns: Tensor, times: np.ndarray, x: np.ndarray) -> Tensor:
        """By Richardson's estimate, at the order observed: high where smooth, low at fronts."""
        near, far = (replace(self, resolution=pair).fields(unknowns, times, x) for pair in _CHECKS)
        first, last = ((a - b).abs().sum(-1, True) for a, b in ((far, near), (near, fields)))
        convergence = (first / last.clamp(min=1e-300)).clamp(*_CONVERGENCE)
        return fields + (near - fields) / (convergence - 1)

    def read(self, amplitudes: Tensor) -> Tensor:
        return self._at_sensors(amplitudes, self.channels.times).permute(2, 0, 1)

    def apply(self, step: Tensor) -> Tensor:
        return self.coarse._resampled((self._design @ step[0]).T, self.channels.times)[None]

    def gram(self, weights: Tensor) -> Tensor:
        design, frames = self._design, self.channels.times
        weighted = torch.zeros_like(design)
        for start in range(0, len(frames), _FRAMES_AT_ONCE):
            part = slice(start, start + _FRAMES_AT_ONCE)
            used, matrix = self.coarse._sampling(frames[part])
            local = torch.einsum("ta,tc,tb->cab", matrix, weights[0, part], matrix)
            weighted[:, used] += local @ design[:, used]
        return (design.flatten(0, 1).T @ weighted.flatten(0, 1))[None]

    def adjoint(self, values: Tensor) -> Tensor:
        used, matrix = self.coarse._sampling(self.channels.times)
        return ((values[0].T @ matrix)[:, None] @ self._design[:, used]).transpose(0, 1)

    def solutions(self, cases: Tensor, times: np.ndarray, x: np.ndarray) -> Iterator[Tensor]:
        to_moments = self._to_moments(len(self.hierarchy.names))
        kept = [torch.tensordot(to_moments, f, 1) for f in self._states(cases[:, 0])]
        sampling = self.tensor(np.array([self._mesh.sampling(x, d).T for d in (0, 1)]))
        for moments in torch.stack(kept).unbind(-1):
            yield (self._resampled(moments, times)[:, None] @ sampling).flatten(1, 2)[None]

    def start(self, amplitudes: Tensor, v: np.ndarray, x: np.ndarray) -> Tensor:
        return self.waves.intensity(amplitudes, v, x).permute(2, 0, 1)

    def inflow(self, amplitudes: Tensor, v: np.ndarray, times: np.ndarray) -> Tensor:
        return torch.stack([*map(self._entering(amplitudes, v), times)]).permute(2, 0, 1)

    @cached_property
    def _mesh(self) -> Mesh:
        return Mesh.through(self.medium.breaks(self.hierarchy.source), self.resolution[0])

    @cached_property
    def _ordinates(self) -> tuple[np.ndarray, np.ndarray]:
        return quadrature(self.resolution[1], half_range=True)

    @cached_property
    def _times(self) -> np.ndarray:
        """At which states are kept."""
        crossings = self.waves.duration / self._mesh.widths.max()
        count = np.clip(math.ceil(_KEPT_PER_ELEMENT * crossings), _FEWEST_KEPT, _MOST_KEPT)
        return np.linspace(self.channels.times[0], self.channels.times[-1], count + 1)

    @property
    def _mirrors(self) -> tuple[bool, ...] | None:
        ends = self.hierarchy.ends
        return None if self.waves.axis.periodic else tuple(end == "reflecting" for end in ends)

    def _to_moments(self, count: int) -> Tensor:
        v, weights = self._ordinates
        return self.tensor(legvander(v, count - 1).T * weights)

    def _sampling(self, times: np.ndarray) -> tuple[slice, Tensor]:
        """The kept times that `times` are interpolated from, and the (time, kept time) weights."""
        matrix = interpolation_matrix(self._times, times, _STENCIL)
        used = slice(matrix.indices.min(), matrix.indices.max() + 1)
        return used, self.tensor(matrix[:, used].toarray())

    def _resampled(self, kept: Tensor, times: np.ndarray) -> Tensor:
        used, matrix = self._sampling(times)
        return torch.tensordot(matrix, kept[used], 1)

    def _entering(self, cases: Tensor, v: np.ndarray) -> Callable[[float], Tensor]:
        ends = [0.0 if isinstance(end, str) else end * self.forced for end in self.hierarchy.ends]
        known = self.tensor(np.where(v > 0, *ends))[:, None].expand(-1, len(cases))
        unknown, start = self.waves.inflow(cases, v), self.channels.times[0]
        return lambda t: known + unknown(t - start) if self.waves.open_ends else known

    def _states(self, cases: Tensor) -> Iterator[Tensor]:
        """f at the kept times, (ordinate, point, case), for (case, unknown) amplitudes."""
        mesh, (v, weights), g = self._mesh, self._ordinates, float(self.medium.values[0, -1])
        sigma_s, sigma_a = self.medium.at(mesh.points)[:, 0]
        transport = ElementTransport(mesh, v, weights, sigma_s, sigma_a, g, self._mirrors)
        require(
            transport.rate * self.waves.duration <= _MOST_STEPS,
            f"With walls, layers or a source, the run needs over {_MOST_STEPS:,} steps. Shorten "
            "it, merge very thin layers, and check σ and problem.light_speed.",
        )

        def source(t: float) -> Tensor:
            return self.tensor(self.hierarchy.source_at(mesh.points, t))

        start, emits = self.waves.intensity(cases, v, mesh.points), self.hierarchy.source
        return transport.march(
            start, self._times, self._entering(cases, v), source if emits and self.forced else None
        )

    def _at_sensors(self, cases: Tensor, times: np.ndarray) -> Tensor:
        """(time, channel, case)."""
        channels, axis, (v, _) = self.channels, self.waves.axis, self._ordinates
        to_moments = self._to_moments(max(channels.rows) + 1)
        sampling = channels.instrument.averaged(
            lambda points: self.tensor(self._mesh.sampling(points).T), channels.x, axis
        ).T
        # On a wall, what enters is known better than the elements resolve it.
        inward = channels.x[:, None] == np.where(v > 0, axis.lower, axis.upper)
        inward &= ~np.where(v > 0, *self._mirrors) if self._mirrors else False
        on_wall = np.flatnonzero(inward.any(1) & (not channels.instrument.width))
        shares = (self.tensor(inward) * to_moments[channels.field])[on_wall]
        entering, kept = self._entering(cases, v), []
        for t, f in zip(self._times, self._states(cases), strict=True):
            moments = torch.tensordot(to_moments, f, 1)
            read = torch.cat([sampling[row] @ moments[k] for k, row in channels.rows.items()])
            if len(on_wall):
                lacking = entering(t)[:, None] - sampling[on_wall] @ f
                read[on_wall] += torch.einsum("cv,vcp->cp", shares, lacking)
            kept.append(read)
        return channels.instrument.delayed(partial(self._resampled, torch.stack(kept)), times)

    @cached_property
    def _design(self) -> Tensor:
        """H at the kept times, (channel, time, unknown)."""
        near = replace(self.coarse, medium=self.medium.rounded(), forced=False)
        channels, medium = self.channels, (near.medium.at(near._mesh.points), near.medium.values)
        arrays = near._mesh.edges, channels.x, channels.field, *(a.cpu().numpy() for a in medium)
        rig = self.waves, self._mirrors, channels.instrument, channels.values.device
        found = _designs(*rig, *(array.tobytes() for array in arrays))
        if not found:
            cases = self.tensor(np.eye(len(self.waves))).split(_CASES_AT_ONCE)
            design = torch.cat([near._at_sensors(part, near._times) for part in cases], 2)
            found.append(design.transpose(0, 1).contiguous())
        return found[0]


@lru_cache(maxsize=2)
def _designs(*geometry: Hashable) -> list[Tensor]:
    """A place for the H of each of the latest geometries, so that their shots share it."""
    return []
