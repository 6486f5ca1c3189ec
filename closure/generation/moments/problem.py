"""Experiments that recover a hierarchy of moments, from a synthetic truth or from a sensor file."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar, Protocol

import numpy as np
import torch
import xarray as xr
from rich.console import Console

from closure.assimilation.channels import FEWEST_SENSORS
from closure.assimilation.recovered import Options, RecoveredMoments, evenly_chosen, spreading
from closure.assimilation.recovery import choose, recover_moments
from closure.errors import InputError, require, require_at_least, require_positive, require_within
from closure.generation.moments.variables import READINGS, REFERENCES, moment_layout, padded
from closure.generation.problem import Problem, Settings, step_seconds
from closure.numerics.grid import MIN_CELLS, Axis
from closure.numerics.hierarchy import Hierarchy
from closure.numerics.solver import check_cfl
from closure.observations.checked import MAX_SENSORS, checked, working_sensors
from closure.observations.instrument import Instrument
from closure.observations.records import Observations
from closure.observations.sensors import Sensors
from closure.store.layout import Failure, Layout, Run
from closure.store.limits import require_memory

# About how many ordinates the nudged hierarchy has, each at a fifth of a value's cost.
_NUDGED_VALUES = 10
# A step of a nudged system costs this many plain ones.
_NUDGING_COST = 2
# Synthetic readings of this many frames show which recovery the whole record will get.
_TRIAL_FRAMES = 601
_VARIABLES = {
    **dict.fromkeys(("sensor_readings", "sensor_gain", "sensor_offset"), ("moment", "sensor")),
    "inconsistency": ("moment",),
    "misfit": (),
    "observed_moments": ("time", "observed", "x"),
    "residuals": READINGS,
}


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
    # Radiation has keys for these: the units of the readings' time, and how its sensors blur.
    light_speed = 1.0
    sensor_width = sensor_lag = 0.0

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
        points = self.cells if self.stored_points is None else self.stored_points
        require_at_least(MIN_CELLS, cells=self.axis.cells, stored_points=points)
        require_within(FEWEST_SENSORS, MAX_SENSORS, **{"sensors.count": self.sensors.count})
        check_cfl(self.cfl)

    @abstractmethod
    def hierarchy(self, settings: Settings, rng: np.random.Generator) -> Hierarchy:
        """The equations of one run."""

    def truth(
        self, hierarchy: Hierarchy, times: np.ndarray, settings: Settings, rng: np.random.Generator
    ) -> Truth:
        """One run's true moments at `times`. `rng` starts as it did for `hierarchy`."""
        raise InputError(f"{type(self).__name__} has no truth to simulate. Give observations=FILE.")

    @abstractmethod
    def cold_start(self, points: np.ndarray) -> np.ndarray:
        """A poor guess of the first observed moments, (moment, point); any others start at 0."""

    def coefficients(self, hierarchy: Hierarchy, points: np.ndarray) -> dict[str, np.ndarray]:
        """Functions of x, and single numbers, to store with each run."""
        return {}

    def estimates(self, run: RecoveredMoments, points: np.ndarray) -> dict[str, np.ndarray]:
        """Those of the `coefficients` that the recovery has estimated."""
        return run.medium

    @property
    def instrument(self) -> Instrument:
        """How the sensors blur the moments, in the readings' units."""
        return Instrument(self.sensor_width, self.sensor_lag)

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
    def _stored_axis(self) -> Axis:
        return replace(self.axis, cells=self.stored_points or self.cells)

    def _require_window(self, period: float, modes: int = 0, key: str = "modes") -> None:
        """Refuse a domain or sensors that do not suit a truth of this `period`."""
        require(
            not self.periodic or self.axis.length == period,
            f"The flow has period {period:g}, but domain is {list(self.domain)}. Give it that "
            "length, or pass problem.periodic=false.",
        )
        require(
            2 * modes < self.sensors.count * period / self.axis.length,
            f"{self.sensors.count} sensors cannot resolve {modes} modes. Raise "
            f"problem.sensors.count above two per wavelength, or lower problem.{key}.",
        )

    def _rig(self, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
        """The frames, in the readings' own time, and the positions of the working sensors."""
        if measured := self.measurements(settings):
            own = checked(measured, (self.axis,), trusted=True)
            return own.times, own.positions[working_sensors(own.values).any(0), 0]
        # One layout serves all runs, so that they can be nudged together.
        sensors = self.sensors.place(self.axis, np.random.default_rng([settings.seed, 0, 1]))
        return np.linspace(0, self.end_time, self.sensors.frames), sensors

    def _likely_recovery(self, settings: Settings) -> str:
        """Which recovery will run, as far as is known beforehand. Refuses one that cannot."""
        hierarchy, method = self.hierarchy(settings, settings.rng(0)), settings.method
        if (readings := self.measurements(settings)) is None:
            frames, sensors = self._rig(settings)
            frames = frames[:_TRIAL_FRAMES]
            constant = np.ones((len(frames), len(hierarchy.names), len(sensors)))
            readings = self._observe(constant, hierarchy, frames, sensors, settings.rng(0))
        own, paper = checked(readings, (self.axis,), trusted=True), method.name == "paper"
        options = Options(self.axis, own.times, self.axis.points, method.recovery, self.instrument)
        return choose(hierarchy, own, replace(options, as_published=paper))[0]

    def eager_seconds(self, settings: Settings, samples: int) -> float:
        """The rough time of the nudged systems, if there are any. Refuses what cannot be run."""
        if (recovery := self._likely_recovery(settings)) == "smoother":
            return 0.0
        frames, sensors = self._rig(settings)
        spreading(self.axis, sensors, sensors[:1], settings.method.interpolant)
        rate = max(self.cells, len(sensors)) / (self.cfl * self.axis.length) + self.mu
        observed = self.hierarchy(settings, settings.rng(0)).observed
        values = samples * self.cells * (observed if recovery == "cascade" else _NUDGED_VALUES)
        batches = -(-samples // self.default_batch_size)
        remedy = "Lower problem.cells or problem.mu, or shorten it. In t and x, speeds must be 1."
        seconds = step_seconds(np.ptp(frames) * self.light_speed * rate, remedy, values / batches)
        return float(_NUDGING_COST * batches * seconds)

    def layout(self, settings: Settings) -> Layout:
        hierarchy, measured = self.hierarchy(settings, settings.rng(0)), self.measurements(settings)
        axis, names, rig = self._stored_axis, hierarchy.names, self.sensors
        # From the counts alone, so that nothing of their size is allocated first.
        count, row = measured.values.shape[::2] if measured else (rig.frames, rig.count)
        values = count * row + min(count, self.stored_frames) * axis.cells
        require_memory(
            8 * (4 * settings.batch_size * len(names) * values + 6 * max(self.cells, row) ** 2),
            "The readings and the grid",
            "Use fewer frames, sensors, cells or stored points, or lower batch_size.",
        )
        self.eager_seconds(settings, 1)
        frames, sensors = self._rig(settings)
        slots = settings.slots(len(sensors), self.cells)
        known = self.coefficients(hierarchy, axis.points)
        variables = _VARIABLES | {name: ("x",) * value.ndim for name, value in known.items()}
        variables |= {} if measured else REFERENCES
        layout = moment_layout(axis, frames, self.stored_frames, names, hierarchy.observed, slots)
        return layout | Layout(variables=variables, attributes={"equation": self.equation})

    def run(self, samples: Sequence[int], settings: Settings) -> list[Run]:
        (frames, sensors), points = self._rig(settings), self._stored_axis.points
        axis = replace(self.axis, cells=max(self.cells, len(sensors)))
        measured, method = self.measurements(settings), settings.method
        hierarchies = [self.hierarchy(settings, settings.rng(sample)) for sample in samples]
        sensed = [
            (measured, {}) if measured else self._simulate(own, settings, settings.rng(sample))
            for sample, own in zip(samples, hierarchies, strict=True)
        ]
        guess = self.cold_start(axis.points)
        guess = np.pad(guess, ((0, hierarchies[0].observed - len(guess)), (0, 0)))
        recovered = recover_moments(
            hierarchies,
            [readings for readings, _ in sensed],
            axis,
            frames[evenly_chosen(len(frames), self.stored_frames)],
            points,
            light_speed=self.light_speed,
            sensor_width=self.sensor_width,
            sensor_lag=self.sensor_lag,
            recovery=method.recovery,
            trusted=not measured,
            as_published=method.name == "paper",
            interpolant=method.interpolant,
            mu=self.mu,
            initial=guess if method.start == "cold" else None,
            cfl=self.cfl,
            compiled=settings.compiled,
            pad_to=settings.batch_size if settings.compiled else 1,
            device=settings.device,
        )
        slots = settings.slots(len(sensors), self.cells)
        return [
            _stored(run, slots, true | self.coefficients(own, points) | self.estimates(run, points))
            for run, own, (_, true) in zip(recovered, hierarchies, sensed, strict=True)
        ]

    def _simulate(
        self, hierarchy: Hierarchy, settings: Settings, rng: np.random.Generator
    ) -> tuple[Observations, dict[str, np.ndarray]]:
        """What the sensors read of one run's truth, and that truth as it is stored."""
        (frames, sensors), points = self._rig(settings), self._stored_axis.points
        instants = self.instrument.instants(frames)
        truth = self.truth(hierarchy, instants * self.light_speed, settings, rng)
        kept = np.searchsorted(instants, frames[evenly_chosen(len(frames), self.stored_frames)])
        axis = self.axis if self.walled or self.periodic else None
        means = self.instrument.averaged(lambda x: torch.tensor(truth.moments(x)), sensors, axis)
        exact = self.instrument.delayed(lambda _: means, frames).numpy()
        fields = truth.moments(points)[kept], truth.gradients(points)[kept]
        readings = self._observe(exact, hierarchy, frames, sensors, rng)
        return readings, dict(zip(REFERENCES, fields, strict=True))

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


def _stored(run: RecoveredMoments, slots: int, others: dict[str, np.ndarray]) -> Run:
    """The variables and texts of `run`, with its sensors in the first of `slots`."""
    if not np.isfinite(run.values).all():
        return Failure("the nudged system diverged; lower problem.cfl or change the interpolant")
    sensors = run.sensors
    assert sensors is not None
    return {
        "moments": run.values,
        "moment_gradients": run.gradients,
        "moment_error": run.value_error,
        "moment_gradient_error": run.gradient_error,
        "noise_level": run.noise,
        "inconsistency": np.median(run.inconsistency, axis=0),
        "misfit": np.array(run.misfit),
        "observed_moments": run.observed,
        "held_out_error": sensors.held_out_error,
        "interpolation_error": sensors.interpolation_error,
        "sensor_x": padded(sensors.x, slots, 0),
        "sensor_readings": padded(sensors.readings, slots, 0),
        "sensor_gain": padded(sensors.gain, slots, 1),
        "sensor_offset": padded(sensors.offset, slots, 0),
        "residuals": padded(sensors.residuals, slots, 0),
        "recovery": run.recovery,
        "notes": "\n".join(run.notes),
        **others,
    }
