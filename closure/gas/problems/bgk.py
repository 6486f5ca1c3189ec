"""Hermite moments of a BGK gas, from sensors of its density, velocity and temperature."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from closure.errors import require, require_at_least, require_positive, require_within
from closure.gas.equations.bgk import HermiteHierarchy
from closure.gas.kinetic.bgk import STEP_PER_TAU, random_flow, solve_bgk
from closure.gas.kinetic.periodic_gas import PeriodicMoments
from closure.generation.moments.problem import MomentProblem, Truth
from closure.generation.problem import Settings
from closure.numerics.grid import Axis
from closure.numerics.hierarchy import Hierarchy
from closure.observations.sensors import Sensors
from closure.store.layout import Layout

MAX_ORDER = 11
MAX_AMPLITUDE = 0.5
MAX_TRUTH_STEPS = 10**5
# In periods. The velocity grid grows with the time, so the cost grows with its square.
MAX_DURATION = 10
# The truth takes the first of these grids, in cells per mode, on which its shortest waves are
# below RESOLVED.
CELLS_PER_MODE = (16, 32, 64)
RESOLVED = 1e-9


@dataclass(frozen=True, kw_only=True)
class RelaxingGas(MomentProblem):
    """Each run is a random smooth flow that starts in local equilibrium.

    A domain that is not periodic is a window on a flow of period 1.

    Attributes:
        tau: the relaxation time.
        order: N; the moments up to f_{N+1} are recovered.
        modes, amplitude: of the sines in the initial log ρ, u / √θ and log θ.
    """

    equation: ClassVar[str] = "bgk"
    default_batch_size: ClassVar[int] = 32

    tau: float = 1.0
    order: int = 5
    modes: int = 3
    amplitude: float = 0.2
    end_time: float = 0.5
    sensors: Sensors = field(default_factory=lambda: Sensors(frames=201))
    cells: int = 120
    stored_frames: int = 51

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(tau=self.tau)
        require_at_least(1, modes=self.modes)
        require_within(3, MAX_ORDER, order=self.order)
        require(
            0 < self.amplitude <= MAX_AMPLITUDE,
            f"amplitude is {self.amplitude}; choose it in (0, {MAX_AMPLITUDE}] for a smooth flow.",
        )

    def quantities(self) -> tuple[str, ...]:
        return HermiteHierarchy(self.tau, self.order).names

    def hierarchy(self, settings: Settings, rng: np.random.Generator) -> Hierarchy:
        return HermiteHierarchy(self.tau, self.order)

    def cold_start(self, points: np.ndarray) -> np.ndarray:
        return np.outer([1.0, 0.0, 0.5], np.ones_like(points))

    def layout(self, settings: Settings) -> Layout:
        if settings.observations is None:
            period, taus = np.ptp(self._period), MAX_TRUTH_STEPS * STEP_PER_TAU
            require(
                self.end_time <= min(MAX_DURATION * period, taus * self.tau),
                f"end_time is {self.end_time:g}; the kinetic solver reaches {MAX_DURATION} periods "
                f"of x and {taus:,.0f} tau. Lower it, or raise problem.tau.",
            )
            self._require_window(period, self.modes)
        return super().layout(settings) | Layout(attributes={"tau": self.tau})

    def truth(
        self, hierarchy: Hierarchy, times: np.ndarray, settings: Settings, rng: np.random.Generator
    ) -> Truth:
        return self.solve(times, rng)

    def solve(self, times: np.ndarray, rng: np.random.Generator) -> PeriodicMoments:
        """The kinetic solution of one random flow."""
        seed = rng.integers(2**63)
        for cells in CELLS_PER_MODE:
            axis = Axis(*self._period, cells * max(self.modes, 2))
            flow = random_flow(axis, self.modes, self.amplitude, np.random.default_rng(seed))
            run = solve_bgk(flow, axis, self.tau, times, self.order + 1)
            if run.unresolved() < RESOLVED:
                return run
        raise ArithmeticError(
            "the flow steepens towards a shock; lower problem.amplitude or problem.end_time, "
            "or raise problem.tau"
        )

    @property
    def _period(self) -> tuple[float, float]:
        return self.domain if self.periodic else (0.0, 1.0)
