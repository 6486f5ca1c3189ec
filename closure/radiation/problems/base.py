"""What the radiative transfer problems share."""

import copy
import pkgutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, update_wrapper
from itertools import compress
from pathlib import Path
from typing import ClassVar, Literal, Self

import numpy as np

from closure.assimilation.recovered import RecoveredMoments
from closure.errors import InputError, require, require_at_least, require_positive, require_within
from closure.generation.moments.problem import MomentProblem
from closure.generation.problem import Settings, step_seconds
from closure.numerics.hierarchy import Hierarchy
from closure.observations.checked import readings_of, working_sensors
from closure.observations.readers import load_profile, load_source
from closure.observations.records import Observations
from closure.observations.sensors import MIN_SENSORS
from closure.radiation.equations import (
    Coefficient,
    End,
    Fit,
    Source,
    TransferHierarchy,
    coefficient_at,
)
from closure.radiation.problems.clock import require_plausible_clock
from closure.radiation.recovery.shared_medium import SharedMedium
from closure.store.layout import Layout

_SIGMAS = ("sigma_s", "sigma_a")
MAX_ORDER = 13
# The longest wave on a bounded domain, in its lengths: a mirror doubles it, and a window more.
_LONGEST_BOUNDED = 4.0

WallName = Literal["inflow", "vacuum", "reflecting", "open"]
Sigma = float | Fit | Literal["column"] | Path


@dataclass(frozen=True, kw_only=True)
class Transfer(MomentProblem):
    """Recovery of Legendre moments.

    Attributes:
        order: N; the moments up to m_{N+1} are recovered.
        observed_order: n < N; m_0…m_n have sensors inside the domain. By default 1, or as many as
            a sensor file has.
        sensor_width, sensor_lag: each sensor reads the mean over this width, through a first-order
            lag of this time constant that starts settled.
    """

    equation: ClassVar[str] = "rte"

    order: int = 5
    observed_order: int | None = None
    sensor_width: float = 0.0
    sensor_lag: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_within(1, MAX_ORDER, order=self.order)
        require(
            self.instrument.width < self.axis.length,
            f"sensor_width is {self.sensor_width:g}, which exceeds the domain. Give it in the "
            "units of x.",
        )

    def quantities(self) -> tuple[str, ...]:
        return tuple(f"m{k}" for k in range(self.order + 2))

    def cold_start(self, points: np.ndarray) -> np.ndarray:
        return np.full((1, len(points)), 0.5)

    def coefficients(self, hierarchy: Hierarchy, points: np.ndarray) -> dict[str, np.ndarray]:
        assert isinstance(hierarchy, TransferHierarchy)
        given = {}
        for name, at in (("sigma_s", points), ("sigma_a", points), ("asymmetry", None)):
            value = 0.0 if (own := getattr(hierarchy, name)) == "fit" else own
            given[name] = np.array(value, float) if at is None else coefficient_at(value, at)
        return given | {f"{name}_error": np.zeros_like(value) for name, value in given.items()}

    def _observed_order(self, settings: Settings) -> int:
        """By default that of the last of m1, m2, … to have a row of sensors, or 0."""
        if self.observed_order is not None:
            return self.observed_order
        inside = ["m1"]
        # All shots of a store have as many observed moments, whatever sensors each brings.
        if (measured := self.measurements(settings)) and not settings.shot:
            counts = working_sensors(measured.values).sum(-1)
            inside = list(compress(measured.names, counts >= min(MIN_SENSORS, max(counts))))
        return next((n for n in range(self.order - 1) if f"m{n + 1}" not in inside), self.order - 1)


def require_affordable(rate: float, duration: float) -> None:
    """Refuse a medium whose collisions, at this `rate`, call for too many steps."""
    cause = f"sigma_s + sigma_a reaches {rate:g}. Lower them; they are in inverse units of x."
    step_seconds(rate * duration, f"{cause} For a sensor file, check problem.light_speed too.")


@dataclass(frozen=True, kw_only=True)
class OneMedium(Transfer):
    """A slab that the user describes.

    Attributes:
        sigma_s, sigma_a: a number; a file with a column x and one of that name; `fit`; or `column`
            for the value in each sensor file's own column of that name.
        asymmetry: the mean cosine g of scattering, or `fit`.
        interfaces: where a fitted σ may jump.
        shared_medium: whether one fitted medium serves all shots.
        walls: the lower and the upper one. What enters an `open` one, or any with None, is unknown.
        inflow: the isotropic intensity that enters through an `inflow` wall.
        source: S(x, t), per unit length: a file with the columns x, source and perhaps t, or a
            function, which may be named as `module:function`.
        light_speed: in the units of x and t.
    """

    sigma_s: Sigma = 1.0
    sigma_a: Sigma = 1.0
    asymmetry: float | Fit = 0.0
    interfaces: tuple[float, ...] = ()
    shared_medium: bool = False
    walls: tuple[WallName, WallName] | None = None
    inflow: float = 0.5
    source: Path | Source | None = None
    light_speed: float = 1.0
    _shared: SharedMedium | None = field(default=None, init=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least(0, inflow=self.inflow)
        require_positive(light_speed=self.light_speed)
        require(
            not (self.walls and self.periodic),
            "A domain with walls is not periodic. Pass problem.periodic=false.",
        )

    @property
    def walled(self) -> bool:
        return bool(self.walls)

    def quantities(self) -> tuple[str, ...]:
        return (*super().quantities(), *(n for n in _SIGMAS if getattr(self, n) == "column"))

    def measurements(self, settings: Settings) -> Observations | None:
        readings = settings.observations
        if readings is None or all(moments := [name not in _SIGMAS for name in readings.names]):
            return readings
        names = tuple(compress(readings.names, moments))
        return replace(readings, names=names, values=readings.values[:, moments])

    def hierarchy(self, settings: Settings, rng: np.random.Generator) -> TransferHierarchy:
        ends: dict[str, End] = {"inflow": self.inflow, "vacuum": 0.0, "reflecting": "reflecting"}
        lower, upper = (ends.get(wall, "open") for wall in self.walls or ("open", "open"))
        hierarchy = TransferHierarchy(
            **{name: self._sigma(name, settings.observations) for name in _SIGMAS},
            order=self.order,
            observed_order=self._observed_order(settings),
            asymmetry=self.asymmetry,
            interfaces=tuple(self.interfaces),
            source=self._source,
            ends=(lower, upper),
        )
        return self._shared.applied_to(hierarchy) if self._shared else hierarchy

    def prepare(self, shots: Iterable[Observations], settings: Settings) -> Self:
        if not self.shared_medium:
            return self
        each = (replace(settings, observations=shot) for shot in shots)
        runs = ((self.hierarchy(s, s.rng(0)), read) for s in each if (read := self.measurements(s)))
        keys = {key: getattr(self, key) for key in ("light_speed", "sensor_width", "sensor_lag")}
        prepared = copy.copy(self)
        vars(prepared)["_shared"] = SharedMedium.of(runs, self.axis, device=settings.device, **keys)
        return prepared

    def estimates(self, run: RecoveredMoments, points: np.ndarray) -> dict[str, np.ndarray]:
        return run.medium | (self._shared.errors(points) if self._shared else {})

    def layout(self, settings: Settings) -> Layout:
        hierarchy, length = self.hierarchy(settings, settings.rng(0)), self.axis.length
        medium = self.coefficients(hierarchy, np.linspace(*self.domain))
        scattering, absorption = (medium[name].max() for name in _SIGMAS)
        if readings := self.measurements(settings):
            # The cascade follows any inflow, for as long as it lasts.
            fed = not self.periodic and self._likely_recovery(settings) == "cascade"
            require_plausible_clock(
                readings,
                length / self.light_speed,
                None if hierarchy.sigma_s == "fit" else scattering * length,
                None if self.source or fed else 1.0 if self.periodic else _LONGEST_BOUNDED,
            )
        layout = super().layout(settings)
        first, last = layout.coordinates["time"][[0, -1]] * self.light_speed
        require_affordable(scattering + absorption, last - first)
        hierarchy.source_at(self.axis.points, last)
        return layout | Layout(attributes={"light_speed": self.light_speed})

    def _sigma(self, name: str, readings: Observations | None) -> Coefficient | Fit:
        if (given := getattr(self, name)) != "column":
            return self._profiles.get(name, given)
        if readings is None:
            raise InputError(f"{name} is column, which needs observations=FILE.")
        values = readings_of(readings, name)
        count = len(values := np.unique(values[np.isfinite(values)]))
        require(count == 1, f"{readings.source} must hold one value of {name}, not {count}.")
        return float(values[0])

    @cached_property
    def _profiles(self) -> dict[str, Coefficient]:
        profiles: dict[str, Coefficient] = {}
        for name in _SIGMAS:
            file = getattr(self, name)
            if isinstance(file, str | Path) and file not in ("fit", "column"):
                absent = f"{name} is {file}: neither a number nor an existing file, nor fit."
                require(Path(file).exists(), absent)
                profiles[name] = load_profile(file, name)
        return profiles

    @cached_property
    def _source(self) -> Source | None:
        if (given := self.source) is None:
            return None
        if isinstance(given, str | Path) and Path(given).exists():
            given = load_source(given)
        elif not callable(given):
            with suppress(ImportError, AttributeError, ValueError):
                given = pkgutil.resolve_name(str(given))
        if not callable(given):
            raise InputError(f"source is {self.source}: no existing file, and no module:function.")
        in_lengths = partial(_in_lengths, given, self.light_speed)
        return update_wrapper(in_lengths, given, assigned=["breakpoints"], updated=[])


def _in_lengths(source: Source, speed: float, x: np.ndarray, distance: float) -> np.ndarray | float:
    """A source as a function of x and of the distance that light has travelled."""
    return source(x, distance / speed)
