"""The benchmark's table of problems, and those of them that are periodic or between mirrors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from closure.evaluation.benchmark.options import Options
from closure.numerics.grid import Axis
from closure.radiation.cases.case import HORIZON, Case, uniform_case
from closure.radiation.cases.open_cases import AFFORDABLE_ORDER, OPEN_CASES
from closure.radiation.cases.plane_cases import PLANE_CASES
from closure.radiation.cases.unseen import (
    ERROR_CELLS,
    STABLE_CELLS,
    STABLE_TIME,
    TIMES,
    ensemble_case,
    thin_runs,
    unseen_runs,
)
from closure.radiation.kinetic.ensemble import Draw
from closure.radiation.kinetic.exact import FourierSeries, legendre_moments
from closure.radiation.kinetic.ordinates import solve_rte

UNIT_INTERVAL = Axis(0, 1, ERROR_CELLS)


def _ensemble(options: Options) -> Case:
    case = ensemble_case(thin_runs(options), TIMES, options.cells or ERROR_CELLS)
    return replace(case, horizon=HORIZON) if options.long_ensemble else case


def _late_ensemble(options: Options) -> Case:
    case = ensemble_case(thin_runs(options), [STABLE_TIME], options.cells or STABLE_CELLS)
    return replace(case, highest_order=AFFORDABLE_ORDER)


def _thick_ensemble(options: Options) -> Case:
    return uniform_case(
        "Unseen periodic runs of ten random modes, with σs log-uniform in [10, 100] and σa "
        "uniform in [0, 10], at t = 0.5.",
        unseen_runs(options.runs // 3, options.seed, 1, (10, 100)),
        [0.5],
        UNIT_INTERVAL,
        horizon=HORIZON if options.long_ensemble else 0.5,
        most_ordinates=0,
    )


def _long(options: Options) -> Case:
    scattering = np.geomspace(0.1, 10, 9)
    draws = unseen_runs(len(scattering), options.seed, 2)
    return uniform_case(
        "Ten random modes without absorption, with σs from 0.1 to 10, at t = 1, 2, …, 10.",
        [Draw(d.initial, sigma, 0.0) for d, sigma in zip(draws, scattering, strict=True)],
        range(1, 11),
        Axis(0, 1, 128),
    )


def _heterogeneous(medium: str, sigma_s: Callable, stream: int, options: Options) -> Case:
    states = [draw.initial for draw in unseen_runs(3, options.seed, stream)]
    axis, finer, times = UNIT_INTERVAL, Axis(0, 1, 384), np.array([0, 0.5])

    def truth() -> np.ndarray:
        runs = (solve_rte(state, sigma_s, 0, times, 0, finer, ordinates=48) for state in states)
        return np.array([run.moments(axis.points)[1:, 0] for run in runs])

    return Case(
        f"Ten random modes, periodic, at t = 0.5. {medium} σa = 0. The truth has 48 "
        "ordinates on a grid twice as fine.",
        times[1:],
        axis.points,
        truth,
        axis,
        np.array([state(axis.points) for state in states]),
        np.tile(sigma_s(axis.points), (len(states), 1)),
        np.zeros((len(states), 1)),
    )


def _smooth_scattering(x: np.ndarray) -> np.ndarray:
    return 1 + 15 * (np.tanh(1 + 15 * (x - 0.5)) + np.tanh(1 - 15 * (x - 0.5)))


def _two_materials(x: np.ndarray) -> np.ndarray:
    # A grid point on an interface takes the mean, which puts the jump in the same place on
    # every grid.
    return 5.5 + 4.5 * np.sign(np.round(np.abs(x - 0.5) - 0.25, 12))


def _one_run(start: str, series: FourierSeries, time: float, axis: Axis, **more: Any) -> Case:
    description = f"{start}, with σs = 1 and σa = 0, at t = {time:g}."
    return uniform_case(description, [Draw(series, 1.0, 0.0)], [time], axis, **more)


def _pulse(walls: bool, options: Options) -> Case:
    centre, ends = (0.6, "between reflecting walls") if walls else (0.5, "periodic")
    images = (centre, -centre, 2 - centre) if walls else (centre - 1, centre, centre + 1)

    def initial(x: np.ndarray) -> np.ndarray:
        distances = np.subtract.outer(np.abs(x), images)
        return 2.5 + 2 * np.exp(-(distances**2) / 0.02).sum(axis=-1)

    # Between mirrors, the solution is the even one of twice the period.
    series = FourierSeries.of(initial, (-1, 1) if walls else (0, 1), 40)
    start = f"The pulse 2.5 + 2 exp(−(x − {centre})² / 0.02) on [0, 1], {ends}"
    return _one_run(start, series, 0.5, Axis(0, 1, 128, periodic=not walls))


def _single_sine(options: Options) -> Case:
    series = FourierSeries(np.array([2, -1j]))
    return _one_run("f = 2 + sin 2πx, periodic", series, 0.5, Axis(0, 1, 128))


def _beam(options: Options) -> Case:
    start = "A beam, f = exp(−x² / (2 × 0.1²) − (1 − v)² / (2 × 0.25²))"
    pulse = FourierSeries.of(lambda x: np.exp(-(x**2) / 0.02), (-2, 2), 48)
    angular = legendre_moments(lambda v: np.exp(-((1 - v) ** 2) / 0.125)).tolist()
    return _one_run(start, pulse, 1, Axis(-2, 2, 400), angular=angular)


_SMOOTH = "σs rises smoothly from 1 at the ends to 24 in the middle."
_TWO_MATERIALS = "σs is 1 in the middle half and 10 outside it."

CASES: dict[str, Callable[[Options], Case]] = {
    "ensemble": _ensemble,
    "ensemble_t3": _late_ensemble,
    "ensemble_thick": _thick_ensemble,
    "smooth_scattering": partial(_heterogeneous, _SMOOTH, _smooth_scattering, 3),
    "two_materials": partial(_heterogeneous, _TWO_MATERIALS, _two_materials, 4),
    "pulse_periodic": partial(_pulse, False),
    "pulse_reflecting": partial(_pulse, True),
    "single_sine": _single_sine,
    "long": _long,
    "beam": _beam,
    **OPEN_CASES,
    **PLANE_CASES,
}
