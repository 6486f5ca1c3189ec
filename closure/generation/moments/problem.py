"""Experiments that recover a hierarchy of moments, from a synthetic truth or from a sensor file."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar, Protocol

import numpy as np
import torch
import xarray as xr
from rich.console import Console

from closure.assimilation.recovered import Options, RecoveredMoments, evenly_chosen, spreading
from closure.assimilation.recovery import choose, recover_moments
from closure.errors import require, require_at_least, require_positive
from closure.generation.moments.variables import FIELD, TEXTS, VARIABLES, stored
from closure.generation.problem import Problem, Settings
from closure.numerics.grid import MIN_CELLS, Axis
from closure.numerics.hierarchy import Hierarchy
from closure.numerics.solver import check_cfl
from closure.observations.checked import MAX_SENSORS, Checked, checked, working_sensors
from closure.observations.instrument import Instrument
from closure.observations.records import Observations
from closure.observations.sensors import Sensors
from closure.store.layout import Layout, Run
from closure.store.limits import require_memory

MAX_STEPS = 10**6
# The cost of one eager step of the nudged system: a fixed part, and a part per value.
_STEP_SECONDS = 3e-3
_VALUE_SECONDS = 1e-6
# About how many ordinates the nudged hierarchy has, each at a fifth of that cost.
_NUDGED_VALUES = 10
# Synthetic readings of this many frames show which recovery the whole record will get.
_TRIAL_FRAMES = 601


class Truth(Protocol):
    """Gives every moment, and its ∂x, at any positions: (frame, moment, position)."""

    def moments(self, x: np.ndarray, /) -> np.ndarray: ...

    def gradients(self, x: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True, kw_only=True)
class MomentProblem(Problem):
    """Sensors of the lowest moments inside a slab, and perhaps of all moments at its ends.

    Attributes:
        domain, periodic: the slab's ends, and whether they are one point.
        end_time, sensors: of the synthetic readings; a sensor file brings its own.
        boundary_moments: whether the synthetic readings have the higher moments at the ends.
        cells, mu, cfl: of the nudged system, which has at least a cell for each sensor.
        stored_frames: at most this many of the readings' frames are stored.
        stored_points: how many points are stored; by default, `cells`.
    """

    equation: ClassVar[str]

    domain: tuple[float, float] = (0.0, 1.0)
    periodic: bool = True
    end_time: float = 1.0
    sensors: Sensors = field(default_factory=Sensors)
    boundary_moments: bool = True
    cells: int = 300
    mu: float = 6.0
    cfl: float = 0.7
    stored_frames: int = 101
    stored_points: int | None = None

    def __post_init__(self) -> None:
        require_positive(end_time=self.end_time)
        require_at_least(0, mu=self.mu)
        require_at_least(2, stored_frames=self.stored_frames)
        require_at_least(MIN_CELLS, cells=self.axis.cells, stored_points=self._stored_cells)
        check_cfl(self.cfl)
        require(
            self.sensors.count <= MAX_SENSORS,
            f"sensors.count is {self.sensors.count}; it must be at most {MAX_SENSORS}.",
        )

    @abstractmethod
    def hierarchy(self, settings: Settings, rng: np.random.Generator) -> Hierarchy:
        """The equations of one run."""

    @abstractmethod
    def truth(
        self, hierarchy: Hierarchy, times: np.ndarray, settings: Settings, rng: np.random.Generator
    ) -> Truth:
        """One run's true moments at `times`. `rng` starts as it did for `hierarchy`."""

    @abstractmethod
    def cold_start(self, points: np.ndarray) -> np.ndarray:
        """A poor guess of the first observed moments, (moment, point); any others start at 0."""

    def truth_seconds(self) -> float:
        """The time of the uncompiled solver steps in one `truth`."""
        return 0.0

    def coefficients(self, hierarchy: Hierarchy, points: np.ndarray) -> dict[str, np.ndarray]:
        """Functions of x, and single numbers, to store with each run."""
        return {}

    def estimates(self, run: RecoveredMoments, points: np.ndarray) -> dict[str, np.ndarray]:
        """Those of the `coefficients` that the recovery has estimated."""
        return run.medium

    @property
    def time_scale(self) -> float:
        """The equations' time in one unit of the readings' time."""
        return 1.0

    @property
    def instrument(self) -> Instrument:
        """How the sensors blur the moments, in the readings' units."""
        return Instrument()

    @property
    def walled(self) -> bool:
        """Whether the truth ends where the domain does."""
        return False

    def measurements(self, settings: Settings) -> Observations | None:
        """The readings to use in place of synthetic ones."""
        return settings.observations

    @property
    def axis(self) -> Axis:
        return Axis(*self.domain, self.cells, self.periodic)

    @property
    def _stored_cells(self) -> int:
        return self.cells if self.stored_points is None else self.stored_points

    @property
    def _stored_x(self) -> np.ndarray:
        return Axis(*self.domain, self._stored_cells, self.periodic).points

    def _sensor_positions(self, settings: Settings) -> np.ndarray:
        """One layout serves all runs, so that they can be nudged together."""
        return self.sensors.place(self.axis, np.random.default_rng([settings.seed, 0, 1]))

    def _outline(self, settings: Settings) -> Checked:
        """The readings as far as they are known beforehand: measured, or a short stand-in."""
        if (readings := self.measurements(settings)) is None:
            hierarchy, rng = self.hierarchy(settings, settings.rng(0)), settings.rng(0)
            frames = np.linspace(0, self.end_time, min(self.sensors.frames, _TRIAL_FRAMES))
            constant = np.ones((len(frames), len(hierarchy.names), self.sensors.count))
            readings = self._observe(
                constant, hierarchy, frames, self._sensor_positions(settings), rng
            )
        return checked(readings, (self.axis,), trusted=True)

    def _frames_and_sensors(self, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
        """The frames are in the readings' own time."""
        if self.measurements(settings) is None:
            frames = np.linspace(0, self.end_time, self.sensors.frames)
            return frames, self._sensor_positions(settings)
        readings = self._outline(settings)
        return readings.times, readings.positions[working_sensors(readings.values).any(0), 0]

    def _likely_recovery(self, settings: Settings) -> str:
        """Which recovery will run, as far as is known beforehand. Refuses one that cannot."""
        readings, method = self._outline(settings), settings.method
        options = Options(
            self.axis,
            readings.times,
            readings.positions[:, 0],
            method.recovery,
            self.instrument,
            as_published=method.name == "paper",
        )
        return choose(self.hierarchy(settings, settings.rng(0)), readings, options)[0]

    def _nudged_axis(self, sensors: np.ndarray) -> Axis:
        return replace(self.axis, cells=max(self.cells, len(sensors)))

    def _steps(self, frames: np.ndarray, sensors: np.ndarray) -> float:
        rate = 1 / (self.cfl * self._nudged_axis(sensors).spacing) + self.mu
        return float(np.ptp(frames)) * self.time_scale * rate

    def _require_memory(self, moments: int, settings: Settings) -> None:
        """From the counts alone, so that nothing of their size is allocated first."""
        frames, sensors = self.sensors.frames, self.sensors.count
        if measured := self.measurements(settings):
            frames, _, sensors = measured.values.shape
        points = min(frames, self.stored_frames) * self._stored_cells
        values = 4 * settings.batch_size * moments * (frames * sensors + points)
        require_memory(
            8 * (values + 6 * max(self.cells, sensors) ** 2),
            "The readings and the grid",
            "Use fewer frames, sensors, cells or stored points, or lower batch_size.",
        )

    def layout(self, settings: Settings) -> Layout:
        hierarchy = self.hierarchy(settings, settings.rng(0))
        self._require_memory(len(hierarchy.names), settings)
        frames, sensors = self._frames_and_sensors(settings)
        nudges = self._likely_recovery(settings) != "smoother"
        require(
            self._steps(frames, sensors) <= MAX_STEPS or not nudges,
            f"A run of length {np.ptp(frames):g} needs over {MAX_STEPS:,} steps. Lower "
            "problem.cells or problem.mu, or shorten it; t and x are in units where speeds are 1.",
        )
        if nudges:
            spreading(self.axis, sensors, sensors[:1], settings.method.interpolant)
        coefficients = self.coefficients(hierarchy, self._stored_x)
        variables = VARIABLES | {name: ("x",) * value.ndim for name, value in coefficients.items()}
        if self.measurements(settings) is None:
            variables |= {"reference_moments": FIELD, "reference_moment_gradients": FIELD}
        coordinates = {
            "time": frames[evenly_chosen(len(frames), self.stored_frames)],
            "moment": np.arange(len(hierarchy.names)),
            "x": self._stored_x,
            "observed": np.arange(hierarchy.observed),
            "sensor": np.arange(self._slots(settings, sensors)),
        }
        attributes = {
            "equation": self.equation,
            "domain": [list(self.domain)],
            "periodic": self.periodic,
            "moment_names": list(hierarchy.names),
            "observed_moments": hierarchy.observed,
        }
        return Layout(coordinates, variables, attributes, TEXTS)

    def _slots(self, settings: Settings, sensors: np.ndarray) -> int:
        """A store of many shots has room for as many sensors as a later one may bring."""
        room = self.cells * math.ceil(len(sensors) / self.cells)
        return len(sensors) if settings.shot is None else room

    def eager_seconds(self, settings: Settings, samples: int) -> float:
        measured, outline = self.measurements(settings), self._outline(settings)
        steps = self._steps(outline.times, outline.positions)
        recovery = self._likely_recovery(settings)
        steps *= recovery != "smoother"
        observed = self.hierarchy(settings, settings.rng(0)).observed
        values = samples * self.cells * (observed if recovery == "cascade" else _NUDGED_VALUES)
        batches = -(-samples // self.default_batch_size)
        truth = 0.0 if measured else samples * self.truth_seconds()
        return truth + steps * (batches * _STEP_SECONDS + values * _VALUE_SECONDS)

    def run(self, samples: Sequence[int], settings: Settings) -> list[Run]:
        frames, sensors = self._frames_and_sensors(settings)
        kept, points = evenly_chosen(len(frames), self.stored_frames), self._stored_x
        measured, axis = self.measurements(settings), self._nudged_axis(sensors)
        cold = settings.method.start == "cold"
        hierarchies = [self.hierarchy(settings, settings.rng(sample)) for sample in samples]
        readings, known = [], []
        for sample, hierarchy in zip(samples, hierarchies, strict=True):
            variables = self.coefficients(hierarchy, points)
            if measured is None:
                rng = settings.rng(sample)
                exact, reference = self._sensed(hierarchy, frames, sensors, settings, rng)
                variables |= reference
                readings.append(self._observe(exact, hierarchy, frames, sensors, rng))
            known.append(variables)
        recovered = recover_moments(
            hierarchies,
            [measured] * len(samples) if measured else readings,
            axis,
            frames[kept],
            points,
            light_speed=self.time_scale,
            sensor_width=self.instrument.width,
            sensor_lag=self.instrument.lag,
            recovery=settings.method.recovery,
            trusted=measured is None,
            as_published=settings.method.name == "paper",
            interpolant=settings.method.interpolant,
            mu=self.mu,
            initial=self._initial(hierarchies[0], axis) if cold else None,
            cfl=self.cfl,
            compiled=settings.compiled,
            pad_to=settings.batch_size if settings.compiled else 1,
            device=settings.device,
        )
        return [
            stored(run, self._slots(settings, sensors), variables | self.estimates(run, points))
            for run, variables in zip(recovered, known, strict=True)
        ]

    def _sensed(
        self,
        hierarchy: Hierarchy,
        frames: np.ndarray,
        sensors: np.ndarray,
        settings: Settings,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """What the sensors read of one run's truth before any noise, and that truth as stored."""
        instants, points = self.instrument.instants(frames), self._stored_x
        truth = self.truth(hierarchy, instants * self.time_scale, settings, rng)
        kept = np.searchsorted(instants, frames[evenly_chosen(len(frames), self.stored_frames)])
        axis = self.axis if self.walled or self.periodic else None
        means = self.instrument.averaged(lambda x: torch.tensor(truth.moments(x)), sensors, axis)
        return self.instrument.delayed(lambda _: means, frames).numpy(), {
            "reference_moments": truth.moments(points)[kept],
            "reference_moment_gradients": truth.gradients(points)[kept],
        }

    def _initial(self, hierarchy: Hierarchy, axis: Axis) -> np.ndarray:
        guess = self.cold_start(axis.points)
        return np.pad(guess, ((0, hierarchy.observed - len(guess)), (0, 0)))

    def _observe(
        self,
        exact: np.ndarray,
        hierarchy: Hierarchy,
        frames: np.ndarray,
        sensors: np.ndarray,
        rng: np.random.Generator,
    ) -> Observations:
        seen = slice(None if self.boundary_moments else hierarchy.observed)
        values = np.array(self.sensors.corrupt(exact[:, seen], rng))
        values[:, hierarchy.observed :, 1 : None if self.periodic else -1] = np.nan
        return Observations(frames, sensors[:, None], hierarchy.names[seen], values)

    def report(self, store: xr.Dataset, folder: Path, console: Console) -> dict[str, float]:
        from closure.generation.moments.report import report_moments

        return report_moments(store, folder, console)
