"""Solves the closed system from a stored frame, and compares it with the frames that follow."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from closure.numerics.grid import Axis
from closure.radiation.solvers.closed_system import Coefficients, solve_closed
from closure.radiation.training.data import TransferData, has_source
from closure.training.data import Run, alike

# A window lasts while light crosses half the domain, but no more cells than this.
LONGEST_CROSSING = 64
# Light crosses at least this many cells between the frames that are compared.
FRAME_CROSSING = 4
CFL = 1.0
# Magnifying coarsens no grid beyond this.
FEWEST_CELLS = 24
# What a blow-up counts as, relative to P_N's error.
WORST_RATIO = 100.0
# Errors below this, relative to m0, are the round-off of float32.
ERROR_FLOOR = 1e-6


@dataclass(frozen=True)
class Window:
    """A stretch of time in a few runs.

    Attributes:
        moments: at `times`, (run, time, moment, cell).
        weights: (run, time, 1, cell); 0 where nothing can be compared, else 1 over the size of m0.
        sigma_s, sigma_a: (run, cell).
    """

    axis: Axis
    times: np.ndarray
    moments: Tensor
    weights: Tensor
    sigma_s: Tensor
    sigma_a: Tensor

    def to(self, device: torch.device, **_: object) -> "Window":
        """A copy on `device`; σ stays, since the solver checks it on the host."""
        return replace(self, moments=self.moments.to(device), weights=self.weights.to(device))

    @property
    def has_independent_modes(self) -> bool:
        return modes_are_independent(self.axis, self.sigma_s.numpy(), self.sigma_a.numpy())

    def part(self, frames: slice | np.ndarray) -> "Window":
        moments, weights = self.moments[:, frames], self.weights[:, frames]
        return replace(self, times=self.times[frames], moments=moments, weights=weights)

    def solve(self, closure: Coefficients | None, initial: Tensor | None = None) -> Tensor:
        """The closed system's moments at `times`, from the stored first frame or from `initial`."""
        initial = self.moments[:, 0] if initial is None else initial
        sigmas = self.sigma_s, self.sigma_a
        return solve_closed(closure, self.axis, initial, self.times, *sigmas, cfl=CFL)

    def mean_squares(self, fields: Tensor) -> Tensor:
        """Those of `fields`, relative to m0 and after the first frame, as (run, moment)."""
        weights = self.weights[:, 1:]
        compared = (weights > 0).sum((1, 3)).clamp(min=1)
        return (weights * fields[:, 1:]).square().sum((1, 3)) / compared


def modes_are_independent(axis: Axis, *sigmas: np.ndarray) -> bool:
    """In a uniform periodic medium, a solution with a mode moved or removed is one too."""
    return axis.periodic and not any(np.ptp(sigma, axis=-1).any() for sigma in sigmas)


def duration(axis: Axis) -> float:
    """How long one window lasts, at light speed 1."""
    return min(axis.cells / (2 if axis.periodic else 4), LONGEST_CROSSING) * axis.spacing


def startable(runs: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """`runs` in groups that are `alike`, and the (run, frame) at which a window can start in each.

    Such a frame is usable, and so is another in the window after it.
    """
    found = []
    for group in alike(runs):
        usable = np.array([run.usable & (not has_source(run.store)) for run in group])
        counts = usable.cumsum(1)
        possible = usable & (counts[:, _ends(group[0], 1) - 1] > counts)
        if possible.any():
            found.append((group, possible))
    return found


def earliest_start(possible: np.ndarray) -> int:
    """The first frame from which most runs can start, given what `startable` found."""
    counts = possible.sum(0)
    return int(np.argmax(counts >= 0.8 * counts.max()))


def _ends(run: Run, windows: int) -> np.ndarray:
    """For each frame, the first one that lies more than so many windows after it."""
    ends = run.times + windows * duration(run.axis) * (1 + 1e-9)
    return np.searchsorted(run.times, ends, side="right")


def read_window(data: TransferData, runs: np.ndarray, start: int, windows: int = 1) -> Window:
    """`runs` from the frame `start`, for as long as so many windows or the usable frames last."""
    usable = np.array([run.usable for run in runs])
    frames = start + np.flatnonzero(usable[:, start : _ends(runs[0], windows)[start]].any(0))
    times, axis = runs[0].times[frames], runs[0].axis
    parts = [(run.moments[frames], run.sigma_s, run.sigma_a) for run in map(data.read, runs)]
    moments, sigma_s, sigma_a = (np.stack(part) for part in zip(*parts, strict=True))
    density = moments[:, :, :1]
    compared = np.broadcast_to(usable[:, frames, None, None], density.shape)
    if not axis.periodic:
        # What comes in through the ends is unknown, so keep to where it cannot have arrived.
        depth = np.minimum(axis.points - axis.lower, axis.upper - axis.points) - 2 * axis.spacing
        compared = compared & (depth > (times - times[0])[:, None, None])
    weights = compared / np.abs(density).mean(-1, keepdims=True).clip(min=1e-12)
    arrays = (moments, weights, sigma_s, sigma_a)
    return Window(axis, times, *(torch.tensor(array, dtype=torch.float32) for array in arrays))


def thinned(window: Window) -> Window:
    """`window` without the frames that are close enough to shorten the solver's steps."""
    gap = (window.times[-1] - window.times[0]) / (len(window.times) - 1)
    stride = max(1, round(FRAME_CROSSING * window.axis.spacing / gap))
    return window.part(np.append(0, np.arange(len(window.times) - 1, 0, -stride)[::-1]))


def magnified(
    window: Window, factor: int, share: float, scales: np.ndarray | None = None
) -> Window:
    """The waves of `window` that fit `factor` times into its domain, enlarged to fit once.

    With independent modes that is another solution, which lasts `factor` times as long
    and has cross sections as many times smaller. So is one with each wave times a complex number.

    Args:
        share: of the window's cells that the result's grid keeps.
        scales: those numbers, (run, wave).
    """
    cells = max(round(share * window.axis.cells), min(window.axis.cells, FEWEST_CELLS))
    waves = min((window.axis.cells - 1) // 2 // factor, (cells - 1) // 2)
    spectrum = torch.fft.rfft(window.moments, norm="forward")[..., ::factor][..., : waves + 1]
    # Amplitudes fall with the wave number, and the longest wave should stay as strong.
    spectrum[..., 1:] *= factor
    if scales is not None:
        spectrum[..., 1:] *= torch.as_tensor(scales[:, None, None, :waves])
    return Window(
        replace(window.axis, cells=cells),
        factor * window.times,
        torch.fft.irfft(spectrum, cells, norm="forward"),
        window.weights[..., :1].expand(-1, -1, -1, cells),
        window.sigma_s[:, :1] / factor,
        window.sigma_a[:, :1] / factor,
    )


def validation_windows(data: TransferData, windows: int = 1) -> list[Window]:
    """The earliest stretch that most validation runs have, for each group that is `alike`."""
    found = []
    for runs, possible in startable(data.selecting):
        start = earliest_start(possible)
        found.append(read_window(data, runs[possible[:, start]], start, windows))
    return found


def mean_error_ratio(closure: Coefficients, *windows: Window) -> Tensor:
    """The L2 error of m0 over P_N's on the same grid, as a geometric mean over all runs."""

    def errors(model: Coefficients | None) -> Tensor:
        squares = [w.mean_squares(w.solve(model) - w.moments)[:, 0] for w in windows]
        return (torch.cat(squares) + ERROR_FLOOR**2).sqrt()

    ratios = (errors(closure) / errors(None)).nan_to_num(WORST_RATIO).clamp(max=WORST_RATIO)
    return ratios.log().mean().exp()
