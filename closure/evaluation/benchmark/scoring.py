"""Runs a closure and its baselines on one case, all through the same solver and grid."""

import math
import time
from bisect import bisect_left
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch

from closure.evaluation.benchmark.cases import Case
from closure.models.speeds import wave_speeds
from closure.numerics.sampling import sampling_matrix
from closure.transport.closed_system import Coefficients, solve_closed

HIGHEST_ORDER = 47
# The best of these is then refined, to within a factor of √2.
FILTER_STRENGTHS = (0.0, 0.25, 1.0, 4.0, 16.0, 64.0)
# Transport keeps m0 in [0, peak] and |m_k| below the peak. A run that strays from that range by
# this fraction of the peak has blown up, even if its numbers are still finite.
STRAY = 0.5
# Errors within this factor count as equal when orders are matched.
MATCH_TOLERANCE = 1.02
# Batches of about this many cells stay in the processor's cache.
_BATCH_CELLS = 4096
_SPEED_SAMPLES = 4000


@dataclass(frozen=True)
class Attempt:
    """One method's solution of a case.

    Attributes:
        m0: at the case's times and points, (run, time, point).
        errors: the relative L2 error of each run; infinite if it blew up.
        seconds: the CPU time of the solver.
    """

    m0: np.ndarray
    errors: np.ndarray
    seconds: float

    @property
    def error(self) -> float:
        return float(np.median(self.errors))


@dataclass(frozen=True)
class Score:
    """All that the report says about one case.

    Attributes:
        attempts: of "closure", "pn", "filtered_pn" and "highest_pn".
        matching: the order of P_N that is as accurate as the closure, and its attempt.
        blow_ups: the closure's runs that had blown up by the case's horizon.
        least_m0: the closure's lowest m0, as a fraction of the initial peak less absorption.
        speeds: the closure's complex wave speeds at states of its own runs, (state, N + 1).
    """

    case: Case
    truth: np.ndarray
    attempts: dict[str, Attempt]
    filter_strength: float
    matching: tuple[int, Attempt] | None
    blow_ups: int
    least_m0: float
    speeds: np.ndarray

    def metrics(self) -> dict[str, Any]:
        """Plain numbers for JSON; None stands for what is infinite or does not exist."""
        closure, sampled = self.attempts["closure"], len(self.speeds) > 0
        numbers = {
            "runs": len(self.truth),
            **{f"error_{name}": attempt.error for name, attempt in self.attempts.items()},
            "gain_over_pn": self.attempts["pn"].error / closure.error,
            "gain_over_filtered_pn": self.attempts["filtered_pn"].error / closure.error,
            "runs_better_than_pn": int((closure.errors < self.attempts["pn"].errors).sum()),
            "filter_strength": self.filter_strength,
            "horizon": self.case.horizon,
            "blow_ups": self.blow_ups,
            "least_m0": self.least_m0,
            "fastest_wave": float(np.abs(self.speeds.real).max()) if sampled else math.nan,
            "largest_imaginary_speed": float(self.speeds.imag.max()) if sampled else math.nan,
            "matching_order": self.matching[0] if self.matching else math.nan,
            "seconds_closure": closure.seconds,
            "seconds_pn": self.attempts["pn"].seconds,
            "seconds_matching_pn": self.matching[1].seconds if self.matching else math.nan,
        }
        return {name: value if math.isfinite(value) else None for name, value in numbers.items()}


def filter_shape(order: int) -> np.ndarray:
    """Each moment's damping by the filter 1 / (1 + (k / (N + 1))⁴), scaled to 1 at k = N."""
    shape = np.log1p((np.arange(order + 1) / (order + 1)) ** 4)
    return shape / shape[-1]


@torch.no_grad()
def score(closure: Coefficients, order: int, case: Case) -> Score:
    """Compare `closure`, which takes float64 moments m0…m_order, with P_N on `case`."""
    truth = case.truth()
    to_points = sampling_matrix(case.axis, case.points).T

    def attempt(
        model: Coefficients | None, order: int, strength: float = 0.0
    ) -> tuple[Attempt, np.ndarray]:
        initial = np.pad(case.initial[:, None], ((0, 0), (0, order), (0, 0)))
        start = time.process_time()
        frames = _advance(model, case, initial, np.r_[0, case.times], strength)
        seconds = time.process_time() - start
        m0 = frames[:, :, 0] @ to_points
        errors = np.linalg.norm(m0 - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
        return Attempt(m0, np.where(np.isnan(errors), np.inf, errors), seconds), frames

    @cache
    def pn(order: int, strength: float = 0.0) -> Attempt:
        return attempt(None, order, strength)[0]

    # The filter gets the strength that suits this very case, which no user could know.
    strength = min(FILTER_STRENGTHS, key=lambda nu: pn(order, nu).error)
    for factor in (2, math.sqrt(2)):
        nearby = (strength / factor, strength, strength * factor)
        strength = min(nearby, key=lambda nu: pn(order, nu).error)
    closed, frames = attempt(closure, order)
    speeds = _sampled_speeds(closure, frames)
    times = case.times
    if case.horizon > case.times[-1]:
        later = np.linspace(case.times[-1], case.horizon, 20)
        frames = np.concatenate([frames, _advance(closure, case, frames[:, -1], later)], axis=1)
        times = np.r_[times, later[1:]]

    def matches(order: int) -> bool:
        return pn(order).error <= MATCH_TOLERANCE * closed.error

    matching = None
    if math.isfinite(closed.error):
        orders = range(1, order + 1) if matches(order) else range(order + 1, HIGHEST_ORDER + 1)
        if (found := bisect_left(orders, True, key=matches)) < len(orders):
            matching = orders[found], pn(orders[found])
    peak = case.initial.max(axis=1)[:, None] * np.exp(-case.sigma_a.min(axis=1)[:, None] * times)
    lowest = frames[:, :, 0].min(axis=2) / peak
    sound = (lowest > -STRAY) & (np.abs(frames).max(axis=(2, 3)) < (1 + STRAY) * peak)
    return Score(
        case,
        truth,
        {
            "closure": closed,
            "pn": pn(order),
            "filtered_pn": pn(order, strength),
            "highest_pn": pn(HIGHEST_ORDER),
        },
        strength,
        matching,
        int((~sound.all(axis=1)).sum()),
        float(np.fmin.reduce(lowest, axis=None)),
        speeds,
    )


def _advance(
    closure: Coefficients | None,
    case: Case,
    initial: np.ndarray,
    times: np.ndarray,
    filter_strength: float = 0.0,
) -> np.ndarray:
    """The moments at `times[1:]`, as (run, time, moment, cell)."""
    runs, count, cells = initial.shape
    frames = np.full((runs, len(times) - 1, count, cells), np.nan)
    sound = np.flatnonzero(np.isfinite(initial).all(axis=(1, 2)))
    size = math.ceil(_BATCH_CELLS / cells)
    for start in range(0, len(sound), size):
        batch = sound[start : start + size]
        frames[batch] = solve_closed(
            closure,
            case.axis,
            torch.as_tensor(initial[batch]),
            times,
            case.sigma_s[batch],
            case.sigma_a[batch],
            damping=filter_strength * filter_shape(count - 1),
        )[:, 1:].numpy()
    return frames


def _sampled_speeds(closure: Coefficients, frames: np.ndarray) -> np.ndarray:
    states = np.moveaxis(frames, 2, -1).reshape(-1, frames.shape[2])
    states = states[np.isfinite(states).all(axis=1)]
    if not len(states):
        return states.astype(complex)
    states = states[:: math.ceil(len(states) / _SPEED_SAMPLES)]
    coefficients = closure(torch.as_tensor(states)).numpy()
    return wave_speeds(coefficients[np.isfinite(coefficients).all(axis=1)])
