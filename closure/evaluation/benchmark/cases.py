"""The benchmark's problems, each with its kinetic truth. None depends on the closure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from closure.errors import require, require_at_least
from closure.evaluation.case import HORIZON, Case, uniform_case
from closure.evaluation.unseen import (
    ERROR_CELLS,
    STABLE_CELLS,
    STABLE_TIME,
    TIMES,
    ensemble_case,
    unseen_runs,
)
from closure.kinetic.rte_ensemble import Draw
from closure.kinetic.rte_exact import ExactSolution, FourierSeries
from closure.kinetic.rte_ordinates import solve_rte
from closure.numerics.grid import MIN_CELLS, Axis
from closure.observations.readers import read_table

UNIT_INTERVAL = Axis(0, 1, ERROR_CELLS)


@dataclass(frozen=True)
class Options:
    """What a user may change about the cases.

    Attributes:
        runs: the ensemble's size. Two thirds have σs in [0.1, 10], and the rest in [10, 100].
        seed: chooses the random initial states and cross sections.
        reference: the folder of the semi-analytic tables; None takes our kinetic solver instead.
        long_ensemble: continue the whole ensemble to t = 10, as most other cases are.
        cells: the grid of `ensemble` and `ensemble_t3`; by default 192 and 128.
        grids: the numbers of cells in the study `grids`.
    """

    runs: int = 200
    seed: int = 0
    reference: Path | None = None
    long_ensemble: bool = False
    cells: int | None = None
    grids: Sequence[int] = (64, 128, 256, 512)

    def __post_init__(self) -> None:
        require(3 <= self.runs <= 10_000, f"runs is {self.runs}; it must be from 3 to 10,000.")
        require_at_least(0, seed=self.seed)
        require_at_least(MIN_CELLS, grids=min(self.grids, default=0))
        require_at_least(MIN_CELLS, cells=MIN_CELLS if self.cells is None else self.cells)

    def thin_runs(self) -> list[Draw]:
        """The ensemble's runs with σs in [0.1, 10], which training's closing test solves too."""
        return unseen_runs(self.runs - self.runs // 3, self.seed)


def _ensemble(options: Options) -> Case:
    case = ensemble_case(options.thin_runs(), TIMES, options.cells or ERROR_CELLS)
    return replace(case, horizon=HORIZON) if options.long_ensemble else case


def _late_ensemble(options: Options) -> Case:
    return ensemble_case(options.thin_runs(), [STABLE_TIME], options.cells or STABLE_CELLS)


def _thick_ensemble(options: Options) -> Case:
    return uniform_case(
        "Unseen periodic runs of ten random modes, with σs log-uniform in [10, 100] and σa "
        "uniform in [0, 10], at t = 0.5.",
        unseen_runs(options.runs // 3, options.seed, 1, (10, 100)),
        [0.5],
        UNIT_INTERVAL,
        horizon=HORIZON if options.long_ensemble else 0.5,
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


def _heterogeneous(
    options: Options, description: str, sigma_s: Callable[[np.ndarray], np.ndarray], stream: int
) -> Case:
    states = [draw.initial for draw in unseen_runs(3, options.seed, stream)]
    axis, finer, times = UNIT_INTERVAL, Axis(0, 1, 384), np.array([0, 0.5])

    def truth() -> np.ndarray:
        runs = (solve_rte(state, sigma_s, 0, times, 0, finer, ordinates=48) for state in states)
        return np.array([run.moments(axis.points)[1:, 0] for run in runs])

    return Case(
        f"Ten random modes, periodic, at t = 0.5. {description} σa = 0. The truth has 48 "
        "ordinates on a grid twice as fine.",
        axis,
        np.array([state(axis.points) for state in states]),
        np.tile(sigma_s(axis.points), (len(states), 1)),
        np.zeros((len(states), 1)),
        times[1:],
        axis.points,
        truth,
    )


def _smooth_scattering(x: np.ndarray) -> np.ndarray:
    return 1 + 15 * (np.tanh(1 + 15 * (x - 0.5)) + np.tanh(1 - 15 * (x - 0.5)))


def _two_materials(x: np.ndarray) -> np.ndarray:
    # A grid point on an interface takes the mean, which puts the jump in the same place on
    # every grid.
    return 5.5 + 4.5 * np.sign(np.round(np.abs(x - 0.5) - 0.25, 12))


def _pulse(options: Options, walls: bool) -> Case:
    centre = 0.6 if walls else 0.5
    images = (centre, -centre, 2 - centre) if walls else (centre - 1, centre, centre + 1)

    def initial(x: np.ndarray) -> np.ndarray:
        distances = np.subtract.outer(np.abs(x), images)
        return 2.5 + 2 * np.exp(-(distances**2) / 0.02).sum(axis=-1)

    # Between mirrors, the solution is the even one of twice the period.
    series = FourierSeries.of(initial, (-1, 1) if walls else (0, 1), 40)
    return uniform_case(
        f"The pulse 2.5 + 2 exp(−(x − {centre})² / 0.02) on [0, 1], "
        f"{'between reflecting walls' if walls else 'periodic'}, with σs = 1 and σa = 0, "
        "at t = 0.5.",
        [Draw(series, 1.0, 0.0)],
        [0.5],
        Axis(0, 1, 128, periodic=not walls),
    )


def _single_sine(options: Options) -> Case:
    return uniform_case(
        "f = 2 + sin 2πx, periodic, with σs = 1 and σa = 0, at t = 0.5.",
        [Draw(FourierSeries(np.array([2, -1j])), 1.0, 0.0)],
        [0.5],
        Axis(0, 1, 128),
    )


def _infinite_medium(options: Options, shape: str, time: int) -> Case:
    # Nothing reaches the walls before the time that is scored.
    axis = Axis(-8, 8, 512, periodic=False)
    if shape == "gaussian":
        formula, initial = "exp(−4x²)", np.exp(-4 * axis.points**2)
        series = FourierSeries.of(lambda x: np.exp(-4 * x**2), (-8, 8), 64)
    else:
        formula, initial = "1 on |x| < 0.5", (np.abs(axis.points) < 0.5).astype(float)
        n = np.arange(257)
        series = FourierSeries((-1.0) ** n * np.sinc(n / 16) / np.where(n, 8, 16), (-8, 8))
    points, tabulated = np.linspace(0, time + 2, 500), None
    source = "the exact solution of each Fourier mode"
    if options.reference:
        file = options.reference / f"{shape}_IC_t{time}.csv"
        table = read_table(file, ("x",), ("phi_total", "phi_uncollided"))
        require("phi_total" in table.values, f"{file} has no column phi_total. Copy it again.")
        points, tabulated = table.coordinates["x"], table.values["phi_total"]
        table.refuse(np.isnan(tabulated), "phi_total", "is missing. Delete the row.")
        table.refuse(np.abs(points) > axis.upper, "x", "is outside [-8, 8]. Delete the row.")
        source = f"the semi-analytic table {file.name}"

    def truth() -> np.ndarray:
        if tabulated is not None:
            return tabulated[None, None]
        return ExactSolution(series, 1, 0, [time], 0).moments(points)[None, :, 0]

    return Case(
        f"f = {formula} spreads into an empty infinite medium with σs = 1 and σa = 0, at "
        f"t = {time}. The truth is {source}.",
        axis,
        initial[None],
        np.ones((1, 1)),
        np.zeros((1, 1)),
        np.array([float(time)]),
        points,
        truth,
    )


CASES: dict[str, Callable[[Options], Case]] = {
    "ensemble": _ensemble,
    "ensemble_t3": _late_ensemble,
    "ensemble_thick": _thick_ensemble,
    "smooth_scattering": partial(
        _heterogeneous,
        description="σs rises smoothly from 1 at the ends to 24 in the middle.",
        sigma_s=_smooth_scattering,
        stream=3,
    ),
    "two_materials": partial(
        _heterogeneous,
        description="σs is 1 in the middle half and 10 outside it.",
        sigma_s=_two_materials,
        stream=4,
    ),
    "pulse_periodic": partial(_pulse, walls=False),
    "pulse_reflecting": partial(_pulse, walls=True),
    "single_sine": _single_sine,
    "gaussian_t1": partial(_infinite_medium, shape="gaussian", time=1),
    "gaussian_t5": partial(_infinite_medium, shape="gaussian", time=5),
    "square_t5": partial(_infinite_medium, shape="square", time=5),
    "long": _long,
}
