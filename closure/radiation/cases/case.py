"""A radiative transfer problem with its kinetic truth, and the numbers that it adds to a score."""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.signal import resample
from scipy.stats import gmean
from torch import Tensor

from closure.evaluation.case import BenchmarkCase
from closure.evaluation.figures import draw_history, draw_profile, median_run, styled
from closure.evaluation.scoring import Score
from closure.models.closed_model import ClosedModel
from closure.numerics.grid import Axis
from closure.numerics.stencils import sampling_stencil
from closure.outputs.figures import panels, with_legend
from closure.radiation.cases.baselines import filter_strengths, pn, released_keys, sn
from closure.radiation.closures.speeds import wave_speeds
from closure.radiation.kinetic.ensemble import Draw
from closure.radiation.kinetic.exact import ExactSolution
from closure.radiation.solvers.closed_system import solve_closed
from closure.radiation.solvers.ordinates import solve_ordinates

HORIZON = 10.0
HIGHEST_ORDER = 47
# Transport keeps m0 in [0, peak] and |m_k| below the peak. A run that strays from that range by
# this fraction of the peak has blown up, even if its numbers are still finite.
STRAY = 0.5
# Errors within this factor count as equal when orders are matched.
MATCH_TOLERANCE = 1.02
# An ensemble's picture has the profile of a typical run among those thinner than this.
THIN = 0.5
# Batches of about this many cells stay in the processor's cache.
_BATCH_CELLS = 4096
_SPEED_SAMPLES = 4000


@dataclass(frozen=True, eq=False)
class Case(BenchmarkCase):
    """Runs on a slab that start at time 0. A solution is (run, time, moment, cell); m0 is scored.

    Attributes:
        axis: the grid of the moment solver.
        initial: the start's shape on that grid, (run, cell).
        sigma_s, sigma_a: (run, cell) or (run, 1).
        horizon: the closure runs on to this time, to show that it does not blow up.
        angular: the initial moments as multiples of `initial`.
        settings: further arguments of the solver, such as `source` and `walls`.
        modes: if not 0, the runs hold this many Fourier modes in uniform periodic media, and the
            linear systems, landau's and P_N, are solved exactly.
        highest_order, most_ordinates: of the P_N and the S_N that are matched to the closure.
    """

    axis: Axis
    initial: np.ndarray
    sigma_s: np.ndarray
    sigma_a: np.ndarray
    _: KW_ONLY
    fields: Sequence[str] = ("m0",)
    horizon: float = HORIZON
    angular: Sequence[float] = (1.0,)
    settings: Mapping[str, Any] = field(default_factory=dict)
    modes: int = 0
    highest_order: int = HIGHEST_ORDER
    most_ordinates: int = 32

    def start(self, order: int) -> np.ndarray:
        """The initial moments, (run, order + 1, cell)."""
        return np.pad(self.angular, (0, order))[: order + 1, None] * self.initial[:, None]

    def advance(self, model: Any, state: np.ndarray, times: np.ndarray, **more: Any) -> np.ndarray:
        """The moments at `times[1:]`, from `state` at `times[0]`, with `more` solver settings."""
        settings = {"spectral": None if self.modes else False, **self.settings, **more}
        solver = partial(solve_closed, model, **settings)
        # This saves a fifth of the time, but a user's pointwise closure may use autograd inside.
        with torch.inference_mode(model is None or model.linear):
            return self._in_batches(solver, state, times, state.shape[1])

    def truncated(self, damping: np.ndarray) -> np.ndarray:
        """m0 by P_N, with this further decay of each moment."""
        order, times = len(damping) - 1, np.r_[0, self.times]
        if not self.modes:
            return self.advance(None, self.start(order), times, damping=damping)[:, :, :1].copy()
        axis = replace(self.axis, cells=2 * self.modes + 2)
        waves = replace(self, axis=axis, initial=resample(self.initial, axis.cells, axis=-1))
        frames = waves.advance(None, waves.start(order), times, damping=damping, spectral=True)
        return resample(frames[:, :, :1], self.axis.cells, axis=-1)

    @torch.inference_mode()
    def ordinates(self, count: int) -> np.ndarray:
        """m0 by S_count."""

        def solver(*problem: Any) -> Tensor:
            return solve_ordinates(count, *problem, **self.settings)[:, :, None]

        return self._in_batches(solver, self.start(len(self.angular) - 1), np.r_[0, self.times], 1)

    def observed(self, solution: np.ndarray) -> np.ndarray:
        cells, weights = sampling_stencil(self.axis, self.points)
        return (solution[:, :, :1][..., cells] * weights).sum(-1)

    def blown_up(self, solution: np.ndarray) -> np.ndarray:
        """Whether each run has strayed from the range that transport allows."""
        relative = solution / self._peaks(self.times)
        sound = (relative[:, :, :1] > -STRAY) & (np.abs(relative) < 1 + STRAY)
        return ~sound.all(axis=(1, 2, 3))

    def metrics(self, score: Score) -> dict[str, float]:
        model: Any = score.model
        # The filter's time is that of its tuning, which says nothing.
        numbers = filter_strengths(self, model.order) | {"seconds_filtered_pn": math.nan}
        by_time = score.accuracy_by_time() if self.main_time else {}
        numbers |= released_keys(score.accuracy() | by_time)
        return numbers | self._stability(model) | self._speeds(model) | self._cost(model)

    def figure(self, score: Score) -> Figure:
        is_ensemble = len(self.sigma_s) > 1 and self.sigma_s.shape[1] == 1
        return self.ensemble_figure(score) if is_ensemble else super().figure(score)

    def ensemble_figure(self, score: Score, *later: Score) -> Figure:
        """A typical thin run and every run's error; and the error in time, into `later` too."""
        figure, (profile, scattering, *history) = panels(2 + (len(self.times) > 1))
        sigma_s = self.sigma_s[:, 0]
        thin = np.flatnonzero(sigma_s <= max(THIN, sigma_s.min()))
        run = thin[median_run(self.errors(score.model, self.times[0])[thin])]
        draw_profile(profile, score, run, 0)
        profile.set_title(f"A typical run: σs = {sigma_s[run]:.2g}, t = {self.times[0]:g}")
        for model, style in styled(score):
            errors = gmean([self.errors(model, t) for t in self.times])
            scattering.loglog(sigma_s, errors, ".", color=style["color"])
            # A run that overflowed is a cross at the top.
            failed, on_top = sigma_s[np.isinf(errors)], scattering.get_xaxis_transform()
            scattering.plot(failed, 0 * failed + 0.98, "x", color=style["color"], transform=on_top)
        title = f"Each of {len(sigma_s)} unseen runs"
        scattering.set(xlabel="σs", ylabel="relative L2 error, mean over t", title=title)
        scattering.grid(alpha=0.3)
        for axes in history:
            draw_history(axes, [score, *later])
            axes.set_title("The error in time")
        return with_legend(figure)

    @torch.no_grad()
    def _in_batches(
        self, solver: Callable[..., Tensor], state: np.ndarray, times: np.ndarray, rows: int
    ) -> np.ndarray:
        frames = np.full((len(state), len(times) - 1, rows, self.axis.cells), np.nan)
        sound = np.flatnonzero(np.isfinite(state).all(axis=(1, 2)))
        size = math.ceil(_BATCH_CELLS / self.axis.cells)
        for batch in (sound[first : first + size] for first in range(0, len(sound), size)):
            start = torch.as_tensor(state[batch], device=self.device)
            solution = solver(self.axis, start, times, self.sigma_s[batch], self.sigma_a[batch])
            frames[batch] = solution[:, 1:, :rows].cpu().numpy()
        return frames

    def _peaks(self, times: np.ndarray) -> np.ndarray:
        """The largest m0 that transport allows in each (run, time, 1, 1)."""
        # A run that starts empty is filled by a source or a wall.
        if not self.initial.any():
            return np.full((1, 1, 1, 1), self.exact.max())
        absorbed = np.exp(-self.sigma_a.min(axis=1)[:, None] * times)
        return (self.start(0).max(axis=2) * absorbed)[..., None, None]

    def _stability(self, model: Any) -> dict[str, float]:
        """The blow-ups by the horizon, and the lowest m0 as a fraction of the peak."""
        frames, times = self.solved(model).solution, self.times
        if self.horizon > times[-1]:
            later = np.linspace(times[-1], self.horizon, 20)
            frames = np.concatenate([frames, self.advance(model, frames[:, -1], later)], axis=1)
            times = np.r_[times, later[1:]]
        return {
            "horizon": self.horizon,
            "blow_ups": int(replace(self, times=times).blown_up(frames).sum()),
            "least_m0": float(np.fmin.reduce(frames[:, :, :1] / self._peaks(times), axis=None)),
        }

    def _speeds(self, model: Any) -> dict[str, float]:
        """The extremes of a pointwise closure's wave speeds, at states of its own runs."""
        frames, speeds = self.solved(model).solution, np.empty(0)
        states = np.moveaxis(frames, 2, -1).reshape(-1, frames.shape[2])
        states = states[np.isfinite(states).all(axis=1)]
        if len(states) and not model.linear:
            states = states[:: math.ceil(len(states) / _SPEED_SAMPLES)]
            coefficients = model(torch.as_tensor(states, device=self.device)).cpu().numpy()
            speeds = wave_speeds(coefficients[np.isfinite(coefficients).all(axis=1)])
        return {
            "fastest_wave": float(np.abs(speeds.real).max(initial=-np.inf)),
            "largest_imaginary_speed": float(speeds.imag.max(initial=-np.inf)),
        }

    def _cost(self, model: Any) -> dict[str, float]:
        """The P_N and S_N that are as accurate as the closure, and the S_N that is as dear."""
        # Like for like: all are timed on the grid scheme.
        grid = replace(self, modes=0) if self.modes else self
        error, seconds = self.error(model), (grid if model.linear else self).solved(model).seconds

        def matching(rival: Callable[[int], ClosedModel], sizes: range) -> int | None:
            limit = MATCH_TOLERANCE * error
            return _first(sizes, lambda size: self.error(rival(size)) <= limit < math.inf)

        own, counts = model.order, range(2, self.most_ordinates + 1, 2)
        order = matching(pn, range(1, own + 1)) or matching(pn, range(own, self.highest_order + 1))
        count = matching(sn, counts)
        slower = _first(counts, lambda n: self.solved(sn(n)).seconds >= seconds)
        affordable = slower - 2 if slower else max(counts, default=0)
        return {
            "error_highest_pn": grid.error(pn(self.highest_order)),
            "highest_order": self.highest_order,
            "matching_order": order or math.nan,
            "matching_ordinates": count or math.nan,
            "seconds_closure": seconds,
            "seconds_pn": grid.solved(pn(own)).seconds,
            "seconds_matching_pn": grid.solved(pn(order)).seconds if order else math.nan,
            "seconds_matching_sn": self.solved(sn(count)).seconds if count else math.nan,
            "equal_time_ordinates": affordable or math.nan,
            "ratio_over_equal_time_sn": (
                self.error(sn(affordable)) / error if affordable and error else math.nan
            ),
        }


def _first(sizes: range, holds: Callable[[int], bool]) -> int | None:
    """The least of `sizes` for which something `holds` that then holds for all larger ones."""
    return sizes[bisect_left(sizes, True, key=holds)] if sizes and holds(sizes[-1]) else None


def uniform_case(
    description: str,
    draws: Sequence[Draw],
    times: Sequence[float],
    axis: Axis,
    angular: Sequence[float] = (1.0,),
    **more: Any,
) -> Case:
    """The `Case` of Fourier series in uniform media, with `more` of its attributes."""

    def truth() -> np.ndarray:
        runs = (
            ExactSolution(run.initial, run.sigma_s, run.sigma_a, times, 0, angular=angular)
            for run in draws
        )
        return np.array([run.moments(axis.points) for run in runs])

    return Case(
        f"{description} The truth is the exact solution of each Fourier mode.",
        np.array(times, dtype=float),
        axis.points,
        truth,
        axis,
        np.array([draw.initial(axis.points) for draw in draws]),
        np.array([[draw.sigma_s] for draw in draws]),
        np.array([[draw.sigma_a] for draw in draws]),
        angular=angular,
        **more,
    )
