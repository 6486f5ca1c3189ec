"""What the radiative transfer problems share."""

import copy
import pkgutil
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Literal, Self

import numpy as np

from closure.assimilation.recovered import RecoveredMoments
from closure.errors import InputError, require, require_at_least, require_positive
from closure.generation.moments.problem import MAX_STEPS, MomentProblem
from closure.generation.problem import Settings
from closure.numerics.hierarchy import Hierarchy
from closure.observations.checked import readings_of, working_sensors
from closure.observations.instrument import Instrument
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
PAPER_ORDINATES = 15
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
        require(1 <= self.order <= MAX_ORDER, f"order is {self.order}; choose it in 1…{MAX_ORDER}.")
        require(
            self.instrument.width < self.axis.length,
            f"sensor_width is {self.sensor_width:g}, which exceeds the domain. Give it in the "
            "units of x.",
        )

    @property
    def instrument(self) -> Instrument:
        return Instrument(self.sensor_width, self.sensor_lag)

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

    def _with_sigma(
        self, sigma_s: Coefficient | Fit, sigma_a: Coefficient | Fit, settings: Settings
    ) -> TransferHierarchy:
        n = self.observed_order
        if n is None:
            measured = self.measurements(settings)
            # All shots of a store have as many observed moments, whatever sensors each brings.
            n = min(
                _highest_inside(measured) if measured and not settings.shot else 1, self.order - 1
            )
        return TransferHierarchy(sigma_s, sigma_a, self.order, n)


def _highest_inside(observations: Observations) -> int:
    """The last of m1, m2, … to have a row of sensors, or 0."""
    counts = working_sensors(observations.values).sum(-1)
    inside = {
        name
        for name, n in zip(observations.names, counts, strict=True)
        if n >= min(MIN_SENSORS, max(counts))
    }
    return next(k for k in range(len(inside) + 1) if f"m{k + 1}" not in inside)


def method_ordinates(settings: Settings) -> int | None:
    return PAPER_ORDINATES if settings.method.name == "paper" else None


def require_affordable(rate: float, duration: float) -> None:
    require(
        rate * duration <= MAX_STEPS,
        f"sigma_s + sigma_a reaches {rate:g}, which needs over {MAX_STEPS:,} steps. Lower them; "
        "they are in inverse units of x. For a sensor file, check problem.light_speed too.",
    )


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
    def time_scale(self) -> float:
        return self.light_speed

    @property
    def walled(self) -> bool:
        return bool(self.walls)

    def quantities(self) -> tuple[str, ...]:
        return (*super().quantities(), *(n for n in _SIGMAS if getattr(self, n) == "column"))

    def measurements(self, settings: Settings) -> Observations | None:
        readings = settings.observations
        if readings is None or not set(readings.names) & set(_SIGMAS):
            return readings
        moments = [name not in _SIGMAS for name in readings.names]
        names = tuple(name for name in readings.names if name not in _SIGMAS)
        return replace(readings, names=names, values=readings.values[:, moments])

    def hierarchy(self, settings: Settings, rng: np.random.Generator) -> TransferHierarchy:
        ends: dict[str, End] = {"inflow": self.inflow, "vacuum": 0.0, "reflecting": "reflecting"}
        lower, upper = (ends.get(wall, "open") for wall in self.walls or ("open", "open"))
        sigma_s, sigma_a = (self._sigma(name, settings.observations) for name in _SIGMAS)
        hierarchy = replace(
            self._with_sigma(sigma_s, sigma_a, settings),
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
        runs = (
            (self.hierarchy(own, own.rng(0)), readings)
            for own in each
            if (readings := self.measurements(own))
        )
        prepared = copy.copy(self)
        vars(prepared)["_shared"] = SharedMedium.of(
            runs,
            self.axis,
            light_speed=self.light_speed,
            sensor_width=self.sensor_width,
            sensor_lag=self.sensor_lag,
            device=settings.device,
        )
        return prepared

    def estimates(self, run: RecoveredMoments, points: np.ndarray) -> dict[str, np.ndarray]:
        return run.medium | (self._shared.errors(points) if self._shared else {})

    def layout(self, settings: Settings) -> Layout:
        hierarchy = self.hierarchy(settings, settings.rng(0))
        largest = {
            k: v.max() for k, v in self.coefficients(hierarchy, np.linspace(*self.domain)).items()
        }
        if readings := self.measurements(settings):
            # The cascade follows any inflow, for as long as it lasts.
            renewed = self.source or (
                not self.periodic and self._likely_recovery(settings) == "cascade"
            )
            require_plausible_clock(
                readings,
                self.axis.length / self.light_speed,
                None if hierarchy.sigma_s == "fit" else largest["sigma_s"] * self.axis.length,
                None if renewed else 1.0 if self.periodic else _LONGEST_BOUNDED,
            )
        layout = super().layout(settings)
        duration = np.ptp(layout.coordinates["time"]) * self.light_speed
        require_affordable(largest["sigma_s"] + largest["sigma_a"], duration)
        hierarchy.source_at(
            self.axis.points, duration + layout.coordinates["time"][0] * self.light_speed
        )
        return replace(layout, attributes={**layout.attributes, "light_speed": self.light_speed})

    def _sigma(self, name: str, readings: Observations | None) -> Coefficient | Fit:
        if (given := getattr(self, name)) != "column":
            return self._profiles.get(name, given)
        require(readings is not None, f"{name} is column, which needs observations=FILE.")
        assert readings is not None
        values = readings_of(readings, name)
        values = np.unique(values[np.isfinite(values)])
        require(
            len(values) == 1, f"{readings.source} must hold one value of {name}, not {len(values)}."
        )
        return float(values[0])

    @cached_property
    def _profiles(self) -> dict[str, Coefficient]:
        files = {
            n: s
            for n in _SIGMAS
            if isinstance(s := getattr(self, n), str | Path) and s not in ("fit", "column")
        }
        for name, file in files.items():
            require(
                Path(file).exists(),
                f"{name} is {file}, which is neither a number nor an existing file, nor fit.",
            )
        return {name: load_profile(file, name) for name, file in files.items()}

    @cached_property
    def _source(self) -> Source | None:
        given = self.source
        if isinstance(given, str | Path):
            try:
                given = (
                    load_source(given) if Path(given).exists() else pkgutil.resolve_name(str(given))
                )
            except (ImportError, AttributeError, ValueError) as error:
                if isinstance(error, InputError):
                    raise
                given = None
            require(
                callable(given),
                f"source is {self.source}, which is no existing file and no module:function.",
            )
        return given and _InLengths(given, self.light_speed)


@dataclass(frozen=True)
class _InLengths:
    """A source as a function of x and of the distance that light has travelled."""

    source: Source
    light_speed: float

    def __call__(self, x: np.ndarray, distance: float) -> np.ndarray | float:
        return self.source(x, distance / self.light_speed)

    @property
    def breakpoints(self) -> Iterable[float]:
        return getattr(self.source, "breakpoints", ())
