"""Experiments that recover a balance law's state and unknown force from sensors of its state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from rich.console import Console
from torch import Tensor

from closure.assimilation.force_recovery import Scheme, attempts, interpolate_and_differentiate
from closure.assimilation.nudging import nudge
from closure.errors import require, require_at_least, require_positive
from closure.numerics.boundaries import Boundary, Outflow
from closure.numerics.grid import AXIS_NAMES, Axis, Grid, coordinates
from closure.numerics.law import BalanceLaw
from closure.numerics.solver import check_cfl
from closure.observations.conditioning import condition
from closure.observations.records import Observations
from closure.observations.sensors import Sensors
from closure.problems.base import Problem, Settings
from closure.problems.law_checks import checked_step_rate
from closure.problems.simulated_truth import SimulatedTruth
from closure.store.layout import Failure, Layout, Run
from closure.store.limits import require_memory

Interval = tuple[float, float]
MAX_STEPS = 10**6
# The cost of one eager step along one axis: a fixed part, and a part per value.
_STEP_SECONDS = 1.5e-3
_VALUE_SECONDS = 5e-7
_WORKING_COPIES = 40


# The layout and the choice to compile both ask, and conditioning a large file is slow.
@lru_cache(maxsize=1)
def _survey(
    measured: Observations, names: tuple[str, ...], grid: Grid
) -> tuple[tuple[np.ndarray, ...], Tensor]:
    """The working sensors, and the mean of their first readings as a state on `grid`."""
    record = condition(measured, names, grid, denoise=False)
    means = torch.tensor(record.values[0, 0]).flatten(1).mean(1).reshape(-1, *[1] * len(grid))
    return record.positions, means.expand(-1, *(axis.cells for axis in grid))


@dataclass(frozen=True, kw_only=True)
class BalanceLawProblem(Problem):
    """∂t U + ∇·F(U) = G + S(U), with F and S known and G unknown.

    Attributes:
        equation: the known part.
        truth: the whole law, force included, which makes the synthetic readings.
        domain: an interval, or one for each axis; `cells` and `periodic` may be pairs likewise.
        cold_start: the constant state from which `method.start=cold` begins; by default, the
            mean of the first readings.
        damping: the stabilised system's ν, in units of wave speed over sensor spacing.
        refinement: how many times finer the truth's grid is.
        wall: the truth's condition on bounded axes.
    """

    equation: BalanceLaw
    truth: BalanceLaw | None = None
    domain: Interval | tuple[Interval, Interval]
    periodic: bool | tuple[bool, bool] = True
    cells: int | tuple[int, int] = 300
    end_time: float = 1.0
    sensors: Sensors = field(default_factory=Sensors)
    mu: float = 5.0
    cold_start: tuple[float, ...] | None = None
    damping: float = 1.0
    cfl: float = 0.7
    stored_frames: int = 31
    refinement: int = 2
    wall: Boundary = field(default_factory=Outflow)

    def __post_init__(self) -> None:
        require_positive(end_time=self.end_time)
        require_at_least(0, mu=self.mu, damping=self.damping)
        require_at_least(1, refinement=self.refinement)
        require_at_least(2, stored_frames=self.stored_frames)
        check_cfl(self.cfl)
        names = self.equation.components
        require(
            len(names) > 0 and not isinstance(names, str),
            f"{type(self.equation).__name__} must name its `components`, as in ('h', 'hu').",
        )
        require(
            self.cold_start is None
            or (len(self.cold_start) == len(names) and bool(np.isfinite(self.cold_start).all())),
            f"cold_start needs one finite value for each of {', '.join(names)}.",
        )
        for name, value in (("cells", self.cells), ("periodic", self.periodic)):
            require(
                np.size(value) in (1, self.dimensions()),
                f"{name} is {value}, but the domain has {self.dimensions()} dimension(s).",
            )
        self.grid()

    def quantities(self) -> tuple[str, ...]:
        return tuple(self.equation.components)

    def dimensions(self) -> int:
        return np.size(self.domain) // 2

    def grid(self, refinement: int = 1) -> Grid:
        cells, periodic = (np.resize(v, self.dimensions()) for v in (self.cells, self.periodic))
        return tuple(
            Axis(float(lower), float(upper), refinement * int(count), bool(wraps))
            for (lower, upper), count, wraps in zip(
                np.reshape(self.domain, (-1, 2)), cells, periodic, strict=True
            )
        )

    def stored_times(self, settings: Settings) -> np.ndarray:
        measured = settings.observations
        first, last = measured.times[[0, -1]] if measured else (0.0, self.end_time)
        return np.linspace(first, last, self.stored_frames)

    def layout(self, settings: Settings) -> Layout:
        grid, names = self.grid(), self.equation.components
        steps = self._steps(settings) * (1 if settings.observations else self.refinement)
        require(
            steps <= MAX_STEPS,
            f"This run needs {steps:.2g} steps, over the limit of {MAX_STEPS:,}. Lower "
            "problem.cells or problem.mu, or shorten it.",
        )
        stored = ["state", "analysis", "force", "baseline_state", "baseline_force"]
        if settings.observations is None:
            stored += ["reference_state", "reference_force"]
        space = {name: axis.points for name, axis in zip(AXIS_NAMES, grid, strict=False)}
        wraps = [axis.periodic for axis in grid]
        return Layout(
            {"time": self.stored_times(settings), "component": np.array(names), **space},
            {**dict.fromkeys(stored, ("time", "component", *space)), "scheme": ()},
            {
                "equation": type(self.equation).__name__.lower(),
                "domain": [[axis.lower, axis.upper] for axis in grid],
                "periodic": wraps[0] if len(set(wraps)) == 1 else wraps,
                "mu": self.mu,
            },
        )

    def _steps(self, settings: Settings) -> float:
        """About how many steps the nudged system takes. Refuses whatever it could not run."""
        grid, names = self.grid(), self.equation.components
        measured = settings.observations
        finest = self.grid(1 if measured else self.refinement)
        values = _WORKING_COPIES * math.prod(axis.cells for axis in finest)
        values += 8 * self.sensors.count * sum(axis.cells for axis in grid)
        if not measured:
            values += 8 * self.sensors.frames * self.sensors.count ** len(grid)
        require_memory(
            8 * len(names) * values, "The grid and the readings", "Use fewer cells or frames."
        )
        if measured:
            positions, state = _survey(measured, tuple(names), grid)
        else:
            positions = self._sensor_positions(np.random.default_rng(0))
            state = self.true_initial_state(grid)
        for axis, sensors in zip(grid, positions, strict=True):
            require(
                len(sensors) <= axis.cells,
                f"There are {len(sensors)} sensors along an axis of {axis.cells} cells. "
                "Raise problem.cells.",
            )
            settings.method.interpolant.matrix(axis, sensors, sensors[:1])
        laws = [self.equation] if measured or not self.truth else [self.equation, self.truth]
        rate = max(checked_step_rate(law, grid, state, self.cfl) for law in laws)
        return float(np.ptp(self.stored_times(settings))) * (rate + self.mu)

    def true_initial_state(self, grid: Grid) -> Tensor:
        """The truth at time 0, as (component, *cells)."""
        require(
            self.truth is not None,
            "There are no readings. Give observations=FILE, or a problem.truth to simulate.",
        )
        assert self.truth
        return self.truth.initial_state(coordinates(grid))

    def eager_seconds(self, settings: Settings, samples: int) -> float:
        grid = self.grid()
        values = len(self.equation.components) * math.prod(axis.cells for axis in grid)
        per_step = _STEP_SECONDS + values * _VALUE_SECONDS
        if settings.observations is None:
            finer = values * self.refinement ** len(grid)
            per_step += self.refinement * (_STEP_SECONDS + finer * _VALUE_SECONDS)
        return samples * len(grid) * self._steps(settings) * per_step

    def _sensor_positions(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        return tuple(self.sensors.place(axis, rng) for axis in self.grid())

    def simulate(
        self, frames: np.ndarray, sensors: Sequence[np.ndarray], settings: Settings
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The exact readings (frame, component, *sensors), and the variables that truth adds."""
        assert self.truth
        fine = self.grid(self.refinement)
        truth = SimulatedTruth(self.truth, self.equation, fine, self.wall, self.cfl)
        initial = self.true_initial_state(fine).to(settings.device, torch.float64)
        readings, state, force = truth.sample(
            initial, frames, sensors, self.stored_times(settings), self.grid(), settings.compiled
        )
        return readings, {"reference_state": state, "reference_force": force}

    def run(self, samples: Sequence[int], settings: Settings) -> list[Run]:
        with torch.no_grad():
            return [self._run_one(settings.rng(sample), settings) for sample in samples]

    def _run_one(self, rng: np.random.Generator, settings: Settings) -> Run:
        if settings.observations:
            return self._recover(settings.observations, settings)
        frames = np.linspace(0, self.end_time, self.sensors.frames)
        sensors = self._sensor_positions(rng)
        exact, references = self.simulate(frames, sensors, settings)
        if not np.isfinite(exact).all():
            return Failure("the true solution diverged; check problem.truth, or lower problem.cfl")
        positions = np.stack(np.meshgrid(*sensors, indexing="ij"), -1).reshape(-1, len(sensors))
        values = self.sensors.corrupt(exact.reshape(*exact.shape[:2], -1), rng)
        observations = Observations(frames, positions, self.equation.components, values)
        recovered = self._recover(observations, settings)
        return recovered if isinstance(recovered, Failure) else {**recovered, **references}

    def _recover(self, observations: Observations, settings: Settings) -> Run:
        grid, times, method = self.grid(), self.stored_times(settings), settings.method
        clean = partial(condition, observations, self.equation.components, grid)
        for attempt in attempts(
            lambda denoise: clean(denoise=denoise), grid, method.interpolant, method.name == "paper"
        ):
            initial = None
            if method.start == "cold":
                first = attempt.record.values[0, 0]
                guess = self.cold_start or first.reshape(len(first), -1).mean(1)
                constant = torch.tensor(guess, dtype=torch.float64).reshape(1, -1, *[1] * len(grid))
                initial = constant.repeat(1, 1, *(axis.cells for axis in grid))
            recovery = nudge(
                self.equation,
                grid,
                attempt.record,
                times,
                interpolant=attempt.interpolant,
                mu=self.mu,
                initial=initial,
                stabilised=attempt.scheme != Scheme.PAPER,
                damping=self.damping,
                cfl=self.cfl,
                compiled=settings.compiled,
                device=settings.device,
            )
            if recovery.force.isfinite().all():
                state, force = interpolate_and_differentiate(self.equation, grid, attempt, times)
                return {
                    **{name: kept[0].cpu().numpy() for name, kept in vars(recovery).items()},
                    "baseline_state": state,
                    "baseline_force": force,
                    "scheme": np.array(float(attempt.scheme)),
                }
        return Failure(
            "the nudged system diverged; add sensors, or use method=default with its own "
            "interpolant, which copes with fronts"
        )

    def report(self, store: xr.Dataset, folder: Path, console: Console) -> dict[str, float]:
        from closure.problems.balance_law_report import report_balance_law

        return report_balance_law(store, folder, console)
