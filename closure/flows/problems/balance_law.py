"""Experiments that recover a balance law's state and unknown force from sensors of its state."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from rich.console import Console
from torch import Tensor

from closure.assimilation.channels import FEWEST_SENSORS
from closure.assimilation.force_recovery import recover_force
from closure.assimilation.nudging import resolving
from closure.errors import InputError, require, require_at_least, require_positive
from closure.flows.problems.law_checks import (
    checked_step_rate,
    doubts_on_units,
    eager_seconds,
    require_room,
    stops,
    uniform_state,
)
from closure.flows.problems.law_fit import LawFit
from closure.generation.problem import Problem, Settings
from closure.numerics.boundaries import Boundary, Outflow
from closure.numerics.grid import AXIS_NAMES, Axis, Grid, coordinates
from closure.numerics.law import BalanceLaw
from closure.numerics.points import mesh
from closure.numerics.solver import Discretisation, check_cfl
from closure.numerics.stepping import march, per_run
from closure.observations.checked import Checked, checked
from closure.observations.conditioning import completed
from closure.observations.operators import Sampler
from closure.observations.records import Observations, SensorRecord
from closure.observations.sensors import MIN_FRAMES, MIN_SENSORS, Sensors
from closure.outputs.digests import parts
from closure.store.layout import Failure, Layout, Run

Interval = tuple[float, float]
Fields = dict[str, np.ndarray]

_FITTED = ("state", "analysis")
_NUDGED = (*_FITTED, "force", "baseline_state", "baseline_force", "sensor_residual")

# The layout and the run both ask for the readings, and a large file takes seconds.
checked_once = lru_cache(maxsize=1)(checked)


@lru_cache(maxsize=1)
def _completed_once(readings: Checked, names: tuple[str, ...]) -> SensorRecord:
    try:
        return completed(readings, names, readings.grid, measure_noise=True)
    except InputError as error:
        raise InputError("\n".join([str(error), *readings.findings])) from None


@dataclass(frozen=True, kw_only=True)
class BalanceLawProblem(Problem):
    """∂t U + ∇·F(U) = G + S(U), with F and S known and G unknown.

    In 1D, if a component is not read or a parameter is to be fitted, the law is taken as complete
    (G = 0) and its start is estimated instead.

    Attributes:
        equation: the known part.
        truth: the whole law, force included, which makes the synthetic readings.
        domain: an interval, or one for each axis; `cells` and `periodic` may be pairs likewise.
        end_time, sensors: of the synthetic readings; a file brings its own.
        mu: the nudging rate μ, at which the error at the sensors decays.
        stored_frames: how many evenly spaced times the store keeps.
        cold_start: the constant state from which `method.start=cold` begins; by default, the
            mean of the first readings. It is also the first guess of a component that is not read.
        damping: the stabilised system's ν, in units of wave speed over sensor spacing.
        cfl: the cells that the fastest wave crosses in a step.
        refinement: how many times finer the truth's grid is.
        wall: the condition on bounded axes, of the truth and of a complete law.
        fit: the fields of `equation` to estimate, starting from their values.
        hidden: the components that the synthetic sensors do not read.
        waves: the most waves across the domain that an estimated start may hold.

    >>> from closure.flows.equations.euler import Euler
    >>> BalanceLawProblem(equation=Euler(), truth=Euler(kappa=1.0), domain=(0, 4)).quantities()
    ('rho', 'rho_u')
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
    fit: tuple[str, ...] = ()
    hidden: tuple[str, ...] = ()
    waves: int = 32

    def __post_init__(self) -> None:
        require_positive(end_time=self.end_time)
        require_at_least(0, mu=self.mu, damping=self.damping)
        require_at_least(1, refinement=self.refinement, waves=self.waves)
        require_at_least(2, stored_frames=self.stored_frames)
        check_cfl(self.cfl)
        names = self.equation.components
        require(
            len(names) > 0 and not isinstance(names, str),
            f"{type(self.equation).__name__} must name its `components`, as in ('h', 'hu').",
        )
        require(
            set(self.equation.unforced) <= set(names),
            f"`unforced` is {self.equation.unforced!r}; give a tuple from {', '.join(names)}.",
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
        require(
            set(self.hidden) < set(names),
            f"hidden is {self.hidden!r}; give a list of some of {', '.join(names)}, but not all.",
        )
        require(
            self.dimensions() == 1 or not (self.fit or self.hidden),
            "problem.fit and problem.hidden need a 1D domain.",
        )
        keys: Mapping[str, object] = parts(self.equation) if is_dataclass(self.equation) else {}
        numbers = [key for key, value in keys.items() if type(value) in (int, float)]
        require(
            set(self.fit) <= set(numbers) - {*_NUDGED, *AXIS_NAMES, "time", "status", "notes"},
            f"fit is {self.fit!r}; give a list of numbers that are fields of the dataclass "
            f"{type(self.equation).__name__}. It has: {', '.join(numbers) or 'none'}.",
        )

    def quantities(self) -> tuple[str, ...]:
        return tuple(self.equation.components)

    def dimensions(self) -> int:
        return np.size(self.domain) // 2

    def grid(self, refinement: int = 1) -> Grid:
        """The axes, with `refinement` times as many cells."""
        cells, periodic = (np.resize(v, self.dimensions()) for v in (self.cells, self.periodic))
        return tuple(
            Axis(float(lower), float(upper), refinement * int(count), bool(wraps))
            for (lower, upper), count, wraps in zip(
                np.reshape(self.domain, (-1, 2)), cells, periodic, strict=True
            )
        )

    def stored_times(self, settings: Settings) -> np.ndarray:
        """Evenly spaced times over the readings."""
        measured = settings.observations
        first, last = measured.times[[0, -1]] if measured else (0.0, self.end_time)
        return np.linspace(first, last, self.stored_frames)

    def layout(self, settings: Settings) -> Layout:
        grid, names = self.grid(), self.equation.components
        for warning in self._workload(settings)[1]:
            logging.getLogger(__name__).warning("Warning: %s", warning)
        space = {name: axis.points for name, axis in zip(AXIS_NAMES, grid, strict=False)}
        history, stored = ("time", "component"), [*_NUDGED]
        variables: dict[str, tuple[str, ...]] = {"force_error": history, "scheme": ()}
        if self._is_complete(settings):
            variables = {name + suffix: () for name in self.fit for suffix in ("", "_error")}
            stored = [*_FITTED]
        stored += [] if settings.observations else ["reference_state", "reference_force"]
        variables |= dict.fromkeys(stored, (*history, *space)) | {"state_error": history}
        variables |= dict.fromkeys(("held_out_error", "interpolation_error"), ("component",))
        wraps = [axis.periodic for axis in grid]
        attributes = {
            "equation": type(self.equation).__name__.lower(),
            "domain": [[axis.lower, axis.upper] for axis in grid],
            "periodic": wraps[0] if len(set(wraps)) == 1 else wraps,
            "mu": self.mu,
            "unforced": list(self.equation.unforced),
        }
        axes = {"time": self.stored_times(settings), "component": np.array(names), **space}
        return Layout(axes, variables, attributes, texts=("notes",))

    def _is_complete(self, settings: Settings) -> bool:
        """Whether the law must do without a force, since the readings cannot give one."""
        if not settings.observations:
            return bool(self.fit or self.hidden)
        read, names = checked_once(settings.observations, self.grid()), self.equation.components
        counts = [len(read.working(name)[0]) if name in read.names else 0 for name in names]
        lacking = self.dimensions() == 1 and min(counts) < min(max(counts), MIN_SENSORS)
        require(
            not (self.fit or lacking) or max(counts) >= FEWEST_SENSORS,
            f"No component has {FEWEST_SENSORS} sensors with {MIN_FRAMES} or more readings each.",
        )
        return bool(self.fit) or lacking

    def _law_fit(self, readings: Checked) -> LawFit:
        keys = self.fit, self.cold_start, self.wall, self.cfl, self.waves
        return LawFit(self.equation, readings, self.grid()[0], *keys)

    def _workload(self, settings: Settings) -> tuple[float, list[str]]:
        """The rough seconds of the steps that can be compiled, and doubts about the readings.

        Raises `InputError` for whatever could not be run.
        """
        law, grid, fine, rig = self.equation, self.grid(), self.grid(self.refinement), self.sensors
        complete, doubts, seconds = self._is_complete(settings), [], 0.0
        if measured := settings.observations:
            require_room(law, grid, rig.count, 0)
            readings = checked_once(measured, grid)
            duration, positions = float(np.ptp(readings.times)), tuple(readings.positions.T)
            if complete:
                means = self._law_fit(readings).first_guesses()[0]
            else:
                record = _completed_once(readings, tuple(law.components))
                positions, means = record.positions, _first_means(record)
            state = uniform_state(means, grid)
        else:
            fewest = FEWEST_SENSORS if complete else MIN_SENSORS
            require_at_least(fewest, **{"sensors.count": rig.count})
            require_room(law, fine, rig.count, rig.frames)
            duration, state = self.end_time, self.true_initial_state(grid)
            positions = tuple(rig.place(axis, np.random.default_rng(0)) for axis in grid)
            rate = checked_step_rate(self.truth or law, grid, state, self.cfl)
            seconds = eager_seconds(law, fine, duration * rate * self.refinement)
        rate = checked_step_rate(law, grid, state, self.cfl) + self.mu * (not complete)
        if measured:
            doubts = doubts_on_units(law, grid, state, readings, positions, duration * rate)
        nudging = eager_seconds(law, resolving(grid, positions), duration * rate, doubts)
        if complete:
            return seconds, doubts
        for axis, sensors in zip(grid, positions, strict=True):
            settings.method.interpolant.matrix(axis, sensors, sensors[:1])
        return seconds + nudging, doubts

    def true_initial_state(self, grid: Grid) -> Tensor:
        """The truth at time 0, as (component, *cells)."""
        if self.truth is None:
            raise InputError("There are no readings. Give observations=FILE, or a problem.truth.")
        return self.truth.initial_state(coordinates(grid))

    def eager_seconds(self, settings: Settings, samples: int) -> float:
        return samples * self._workload(settings)[0]

    def simulate(
        self, frames: np.ndarray, sensors: Sequence[np.ndarray], settings: Settings
    ) -> tuple[np.ndarray, Fields]:
        """The exact readings (frame, component, *sensors), and the variables that truth adds."""
        assert self.truth
        fine, device = self.grid(self.refinement), settings.device
        walls = [None if axis.periodic else (self.wall, self.wall) for axis in fine]
        whole, unknown = (
            Discretisation(law, fine, walls, self.cfl, device)
            for law in (self.truth, _Remainder(self.truth, self.equation))
        )
        read = Sampler(fine, sensors, device)
        coarsen = Sampler(fine, [axis.points for axis in self.grid()], device)
        start = self.true_initial_state(fine).to(device, torch.float64)[None]
        times = np.union1d(frames, stored := self.stored_times(settings))
        readings, states, forces = [], [], []
        for t, u in zip(times, march(whole, start, times, compiled=settings.compiled), strict=True):
            if t in frames:
                readings.append(read(u))
            if t in stored:
                states.append(coarsen(u))
                forces.append(coarsen(unknown.tendency(u, per_run(u, t))))
        exact, state, force = (torch.cat(kept).cpu().numpy() for kept in (readings, states, forces))
        return exact, {"reference_state": state, "reference_force": force}

    def run(self, samples: Sequence[int], settings: Settings) -> list[Run]:
        with torch.no_grad():
            return [self._run_one(settings.rng(sample), settings) for sample in samples]

    def _run_one(self, rng: np.random.Generator, settings: Settings) -> Run:
        references: Fields = {}
        if not (readings := settings.observations):
            frames = np.linspace(0, self.end_time, self.sensors.frames)
            sensors = [self.sensors.place(axis, rng) for axis in self.grid()]
            values, references = self.simulate(frames, sensors, settings)
            if not np.isfinite(values).all():
                remedy = "check problem.truth, or lower problem.cfl"
                return Failure(f"the true solution diverged; {remedy}")
            values = values.reshape(*values.shape[:2], -1)
            exact = Observations(frames, mesh(*sensors), self.equation.components, values)
            readings = self._observe(exact, rng)
        known, run = self._known(readings, references, settings), self._recover(readings, settings)
        return run if isinstance(run, Failure) else {**known, **run}

    def _observe(self, exact: Observations, rng: np.random.Generator) -> Observations:
        """What the synthetic sensors make of the `exact` readings."""
        values = self.sensors.corrupt(exact.values, rng)
        hidden = np.isin(exact.names, self.hidden)[:, None]
        return replace(exact, values=np.where(hidden, np.nan, values))

    def _known(self, readings: Observations, references: Fields, settings: Settings) -> Fields:
        """The stored variables that need no recovery."""
        return references

    def _recover(self, observations: Observations, settings: Settings) -> Run:
        readings, times = checked_once(observations, self.grid()), self.stored_times(settings)
        doubts = self._workload(settings)[1]
        if self._is_complete(settings):
            run = self._law_fit(readings).recover(times, settings.device)
            return run | {"notes": "\n".join([*doubts, run["notes"]])}
        record = _completed_once(readings, tuple(self.equation.components))
        recovered = recover_force(
            self.equation,
            self.grid(),
            record,
            times,
            interpolant=settings.method.interpolant,
            published=settings.method.name == "paper",
            start=self._cold_state if settings.method.start == "cold" else lambda _: None,
            mu=self.mu,
            damping=self.damping,
            cfl=self.cfl,
            compiled=settings.compiled,
            device=settings.device,
        )
        if recovered is None:
            cause = "the nudged system diverged; add sensors, or use method=default with its own "
            return Failure(" ".join([f"{cause}interpolant, which copes with fronts.", *doubts]))
        variables, notes = recovered
        notes = [*doubts, *readings.findings, *stops(readings, record), *notes]
        return {**variables, "notes": "\n".join(notes)}

    def _cold_state(self, record: SensorRecord) -> Tensor:
        return uniform_state(self.cold_start or _first_means(record), self.grid())[None].clone()

    def report(self, store: xr.Dataset, folder: Path, console: Console) -> dict[str, float]:
        from closure.flows.problems.report import report_balance_law

        return report_balance_law(store, self.fit, folder, console)


@dataclass(frozen=True)
class _Remainder(BalanceLaw):
    """What `known` leaves out of `whole`. Its tendency is the force, free of upwind damping."""

    whole: BalanceLaw
    known: BalanceLaw

    def flux(self, u: Tensor, axis: int) -> Tensor:
        return self.whole.flux(u, axis) - self.known.flux(u, axis)

    def wave_speed(self, u: Tensor, axis: int) -> float:
        return 0.0

    def source(self, u: Tensor, x: tuple[Tensor, ...], t: Tensor) -> Tensor | float:
        return self.whole.source(u, x, t) - self.known.source(u, x, t)


def _first_means(record: SensorRecord) -> np.ndarray:
    """Each component's mean over the sensors in the first frame."""
    first = record.values[0, 0]
    return first.reshape(len(first), -1).mean(1)
