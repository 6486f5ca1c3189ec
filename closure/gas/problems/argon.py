"""Simulated shock tubes and other flows of argon, read by sensors that count molecules."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from closure.assimilation.recovered import evenly_chosen
from closure.errors import InputError, require, require_at_least, require_one_of, require_positive
from closure.gas.gas import REDUCED_ARGON, Gas
from closure.gas.kinetic.dsmc import solve_dsmc
from closure.gas.kinetic.flows import FlowKind, random_flow
from closure.gas.problems.sensors import GasSensors
from closure.gas.recovery.readings import OBSERVED, gas_readings
from closure.generation.moments.variables import REFERENCES
from closure.generation.problem import Settings
from closure.observations.records import Observations
from closure.observations.sensors import MIN_FRAMES, MIN_SENSORS
from closure.store.layout import Failure, Layout, Run

# With fewer particles in a reading, the thin side of a tube has empty cells.
_FEWEST_SEEN = 50
_NUDGING_SECONDS = 1.5
_TRUTH = {**REFERENCES, "reference_error": ("time", "moment")}


@dataclass(frozen=True, kw_only=True)
class ArgonFlows(GasSensors):
    """Each run is a random flow by DSMC. A sensor in each cell reads its ρ, u and T.

    Attributes:
        flows: their kinds, taken in turn. Each is scaled to fill the domain at `end_time`.
        frames: readings of each sensor, evenly spread from 0 to `end_time`.
        particles: in a cell at the run's mean density.
        seen: the share of them that the sensors see. The noise is 1 / √(particles · seen). Below
            1, the stored truth is less noisy than the readings.

    >>> ArgonFlows(flows=("tube", "blast"), particles=400).axis.cells
    120
    """

    default_samples: ClassVar[int] = 48

    gas: Gas = REDUCED_ARGON
    domain: tuple[float, float] = (-36.0, 36.0)
    flows: tuple[FlowKind, ...] = (
        *("collision", "tube", "shock", "blast"),
        *("tube", "collision", "rarefaction", "waves"),
    )
    end_time: float = 12.0
    frames: int = 41
    particles: float = 900
    seen: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(end_time=self.end_time)
        require_at_least(MIN_FRAMES, frames=self.frames)
        require_at_least(MIN_SENSORS, cells=self.cells)
        require(0 < self.seen <= 1, f"seen is {self.seen}; it is a share, in (0, 1].")
        require_at_least(_FEWEST_SEEN, **{"particles · seen": self.particles * self.seen})
        require(len(self.flows) > 0, "flows is empty; name a kind, as in problem.flows=[tube].")
        for kind in self.flows:
            require_one_of(FlowKind, flows=kind)

    @property
    def _times(self) -> np.ndarray:
        return np.linspace(0, self.end_time, self.frames)

    def layout(self, settings: Settings) -> Layout:
        require(
            settings.observations is None,
            "problem=argon simulates its own readings. For a file, use problem=gas_sensors.",
        )
        truth = Layout(variables=_TRUTH, texts=("flow",), gaps=(*_TRUTH,))
        return self._layout(self._times, self.cells, OBSERVED) | truth

    def eager_seconds(self, settings: Settings, samples: int) -> float:
        return super().eager_seconds(settings, samples) + samples * _NUDGING_SECONDS

    def run(self, samples: Sequence[int], settings: Settings) -> list[Run]:
        return [self._simulate(sample, settings) for sample in samples]

    def _simulate(self, sample: int, settings: Settings) -> Run:
        axis, rng, kind = self.axis, settings.rng(sample), self.flows[sample % len(self.flows)]
        start = random_flow(kind, axis, self.end_time, self.gas, rng)
        run = solve_dsmc(
            axis,
            start[None],
            self._times,
            self.gas,
            particles=self.particles,
            seen=self.seen,
            seed=int(rng.integers(2**62)),
            device=settings.device,
        )
        read = run.readings[0, :, :3].cpu().numpy()
        observations = Observations(self._times, axis.points[:, None], OBSERVED, read)
        try:
            stored = self._stored(gas_readings(observations, axis, trusted=True), settings)
        except InputError as error:
            return Failure(f"{error} Or raise problem.cells, problem.frames or problem.particles.")
        kept = evenly_chosen(self.frames, self.stored_frames)
        truth, noise = (field[0].cpu().numpy()[kept] for field in (run.moments, run.noise))
        relative = np.sqrt(2 / np.pi) * noise.sum(-1) / np.abs(truth).sum(-1)
        references = truth, np.gradient(truth, axis.spacing, axis=-1), relative
        return stored | dict(zip(_TRUTH, references, strict=True)) | {"flow": kind}
