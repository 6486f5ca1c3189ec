"""The channel flow of section 4.3.2 of the paper: pressures and heat flux from ρ, ρu and ρv."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import ClassVar

import numpy as np
import xarray as xr
from rich.console import Console

from closure.errors import require
from closure.gas.equations.channel import ChannelHierarchy
from closure.gas.kinetic.boltzmann import MOMENTS, ChannelFlow, solve_channel
from closure.gas.kinetic.periodic_gas import PeriodicMoments
from closure.generation.moments.problem import MomentProblem, Truth
from closure.generation.problem import Settings
from closure.numerics.hierarchy import Hierarchy
from closure.observations.sensors import Sensors
from closure.store.layout import Layout

# Velocities times steps: 100 times the paper's flow, or about a quarter of an hour.
MAX_WORK = 7e7


@lru_cache(maxsize=1)
def _solve(flow: ChannelFlow, times: tuple[float, ...]) -> PeriodicMoments:
    """Runs that differ only in their sensors or their method share one solution."""
    return solve_channel(flow, np.array(times))


@dataclass(frozen=True, kw_only=True)
class Channel(MomentProblem):
    """A beam of Maxwell molecules with a density wave. A bounded domain is a window on it.

    Attributes:
        flow: the initial state and the collision kernel; a sensor file needs only the kernel.
        neglect_p22: by default the paper's method does, and ours does not.
    """

    equation: ClassVar[str] = "channel"

    flow: ChannelFlow = field(default_factory=ChannelFlow)
    neglect_p22: bool | None = None
    end_time: float = 0.7
    sensors: Sensors = field(default_factory=lambda: Sensors(frames=351))
    mu: float = 10.0
    stored_frames: int = 71

    def quantities(self) -> tuple[str, ...]:
        return MOMENTS

    def hierarchy(self, settings: Settings, rng: np.random.Generator) -> Hierarchy:
        neglect = settings.method.name == "paper" if self.neglect_p22 is None else self.neglect_p22
        return ChannelHierarchy(self.flow.kernel, self.domain, self.periodic, neglect)

    def cold_start(self, points: np.ndarray) -> np.ndarray:
        return np.outer([1.0, *self.flow.velocity], np.ones_like(points))

    def layout(self, settings: Settings) -> Layout:
        measured = settings.observations
        if measured is None:
            self._require_window(1)
            velocities = math.prod(axis.cells for axis in self.flow.velocity_grid())
            require(
                velocities * (steps := self.flow.steps(self.end_time)) <= MAX_WORK,
                f"The Boltzmann solver would need {velocities:,} velocities and {steps:,} steps. "
                "Bring the two problem.flow.spread closer, or lower problem.end_time or "
                "problem.flow.kernel.",
            )
        elif "p22" in self.hierarchy(settings, settings.rng(0)).names:
            require(
                "p22" in measured.names,
                f"{measured.source} has no p22. Add it at the domain's ends, or pass "
                "problem.neglect_p22=true and accept a less accurate q1.",
            )
        return super().layout(settings)

    def truth(
        self, hierarchy: Hierarchy, times: np.ndarray, settings: Settings, rng: np.random.Generator
    ) -> Truth:
        run = _solve(self.flow, tuple(times))
        return replace(run, values=run.values[:, [MOMENTS.index(n) for n in hierarchy.names]])

    def report(self, store: xr.Dataset, folder: Path, console: Console) -> dict[str, float]:
        numbers = super().report(store, folder, console)
        if "reference_moments" in store:
            last = store.isel(sample=0, time=-1, moment=MOMENTS.index("p12"))
            error = float(abs(last["moments"] - last["reference_moments"]).mean())
            console.print(f"The true p12 is 0. Its mean absolute error at the end is {error:.1e}.")
            numbers["p12_final_absolute_error"] = error
        return numbers
