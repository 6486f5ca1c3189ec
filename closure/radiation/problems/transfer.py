"""Radiative transfer: one slab, a random ensemble, and measured readings."""

from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
import xarray as xr
from rich.console import Console

from closure.errors import require, require_within
from closure.generation.moments.problem import Truth
from closure.generation.problem import Settings
from closure.numerics.grid import Axis
from closure.numerics.hierarchy import Hierarchy
from closure.observations.readers import read_observations
from closure.observations.records import Observations
from closure.radiation.equations import TransferHierarchy
from closure.radiation.kinetic.ensemble import Ensemble
from closure.radiation.kinetic.exact import ExactSolution, FourierSeries
from closure.radiation.kinetic.ordinates import solve_rte
from closure.radiation.kinetic.walls import Inflow, Mirror
from closure.radiation.problems.base import OneMedium, Transfer, require_affordable
from closure.resources import shipped
from closure.store.layout import Layout

EXAMPLE = "example_sensors.csv"
_ORDINATES, _PAPER_ORDINATES = 64, 15
_MOST_TRUTH_CELLS = 4096
_ORDINATE_SECONDS = 1.4e-6


@dataclass(frozen=True, kw_only=True)
class TransferEnsemble(Transfer):
    """Runs with random initial states and cross sections, on the periodic interval [0, 1].

    With `periodic=false`, the domain is a window on such a run. `rte_noisy` is this problem with
    noisy, uneven sensors and no boundary moments.

    Attributes:
        ensemble: the distribution of initial states and cross sections.
    """

    default_samples: ClassVar[int] = 256
    default_batch_size: ClassVar[int] = 64

    ensemble: Ensemble = field(default_factory=Ensemble)
    stored_frames: int = 51
    stored_points: int | None = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_window(1, self.ensemble.modes, "ensemble.modes")
        require_affordable(self.ensemble.sigma_s[1] + self.ensemble.sigma_a[1], self.end_time)

    def measurements(self, settings: Settings) -> None:
        require(
            settings.observations is None,
            "rte_ensemble draws its own runs and takes no sensor file. Pass problem=rte_sensors "
            "with problem.sigma_s, problem.sigma_a, problem.domain and problem.periodic.",
        )

    def hierarchy(self, settings: Settings, rng: np.random.Generator) -> Hierarchy:
        draw = self.ensemble.draw(rng)
        observed = self._observed_order(settings)
        return TransferHierarchy(draw.sigma_s, draw.sigma_a, self.order, observed)

    def truth(
        self, hierarchy: Hierarchy, times: np.ndarray, settings: Settings, rng: np.random.Generator
    ) -> Truth:
        draw, top = self.ensemble.draw(rng), self.order + 1
        ordinates = _PAPER_ORDINATES if settings.method.name == "paper" else None
        return ExactSolution(draw.initial, draw.sigma_s, draw.sigma_a, times, top, ordinates)


def _sines(x: np.ndarray) -> np.ndarray:
    k = np.arange(1, 6)
    return 0.5 + np.sin(2 * np.pi * np.outer(x, k)) @ k**-2.0


def _pulse(x: np.ndarray) -> np.ndarray:
    return 0.5 + np.exp(-(((x - 0.5) / 0.1) ** 2))


@dataclass(frozen=True, kw_only=True)
class TransferSlab(OneMedium):
    """One synthetic run. A domain that is neither periodic nor walled is a window on [0, 1].

    Attributes:
        initial: the paper's `sines`, or a Gaussian `pulse`; both on a background of 0.5.
        truth_cells: of the discrete-ordinates solver, which walls, sources and σ(x) need.
    """

    initial: Literal["sines", "pulse"] = "sines"
    truth_cells: int = 300

    def __post_init__(self) -> None:
        super().__post_init__()
        require_within(self.sensors.count, _MOST_TRUTH_CELLS, truth_cells=self.truth_cells)

    @property
    def _is_exact(self) -> bool:
        uniform = all(isinstance(sigma, Real) for sigma in (self.sigma_s, self.sigma_a))
        return uniform and not (self.walls or self.source)

    def layout(self, settings: Settings) -> Layout:
        if not settings.observations:
            require(
                bool(self.periodic or self.walls or self._is_exact),
                "A bounded slab with σ(x) or a source needs walls, as in "
                "problem.walls=[inflow,vacuum].",
            )
            fitted = self.hierarchy(settings, settings.rng(0)).fitted
            require(
                not fitted and "open" not in (self.walls or ()),
                "Synthetic readings need a known medium and known walls. Give numbers in place of "
                "fit and no open wall, or give observations=FILE.",
            )
        return super().layout(settings)

    def truth(
        self, hierarchy: Any, times: np.ndarray, settings: Settings, rng: np.random.Generator
    ) -> Truth:
        lower, upper = self.domain if self.periodic or self.walls else (0.0, 1.0)
        shape, modes = (_sines, 5) if self.initial == "sines" else (_pulse, 20)
        series = FourierSeries(FourierSeries.of(shape, (0, 1), modes).coefficients, (lower, upper))
        job = series, hierarchy.sigma_s, hierarchy.sigma_a, times, self.order + 1
        g, paper = float(hierarchy.asymmetry), settings.method.name == "paper"
        if self._is_exact:
            return ExactSolution(*job, _PAPER_ORDINATES if paper else None, asymmetry=g)
        left, right = (Mirror() if end == "reflecting" else Inflow(end) for end in hierarchy.ends)
        return solve_rte(
            *job,
            Axis(lower, upper, self.truth_cells, self.periodic),
            walls=self.walls and (left, right),
            source=hierarchy.source,
            asymmetry=g,
            # Open walls need as many ordinates going in as coming out.
            ordinates=_PAPER_ORDINATES + bool(self.walls) if paper else _ORDINATES,
            cfl=self.cfl,
            compiled=settings.compiled,
            device=settings.device,
        )

    def eager_seconds(self, settings: Settings, samples: int) -> float:
        seconds = super().eager_seconds(settings, samples)
        if settings.observations or self._is_exact:
            return seconds
        crossings = self.end_time * self.truth_cells / (self.cfl * self.axis.length)
        steps = samples * max(crossings, self.sensors.frames)
        return seconds + steps * self.truth_cells * _ORDINATES * _ORDINATE_SECONDS


@dataclass(frozen=True, kw_only=True)
class TransferSensors(OneMedium):
    """One measured run; without a sensor file, the example that ships with the package."""

    stored_frames: int = 601

    def measurements(self, settings: Settings) -> Observations:
        return super().measurements(settings) or self._example

    @cached_property
    def _example(self) -> Observations:
        return read_observations(shipped("data") / EXAMPLE, self.quantities(), 1)

    def eager_seconds(self, settings: Settings, samples: int) -> float:
        require(samples == 1, "A sensor file holds one run. Leave `samples` out.")
        return super().eager_seconds(settings, samples)

    def report(self, store: xr.Dataset, folder: Path, console: Console) -> dict[str, float]:
        if not store.attrs.get("config", {}).get("observations"):
            console.print(f"No observations=FILE was given, so this is the example {EXAMPLE}.")
        return super().report(store, folder, console)
