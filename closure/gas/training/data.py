"""The runs of gas stores as training sees them: readings and recovered fields, never the truth."""

import hashlib
import logging

import numpy as np
import torch

from closure.errors import require
from closure.gas.gas import Gas
from closure.gas.training.forecast import GasRecord
from closure.training.data import Run, Stores, TrainingData

logger = logging.getLogger(__name__)

_SEEN = ("readings", "reading_noise", "sensor_x", "moment_spread")
_GAS_CONSTANTS = ("viscosity", "temperature", "exponent", "gas_constant")
# The lengths of a run, in mean free paths, at which its sensors can show what the closure does.
_PATHS = (2, 1000)


class FlowData(TrainingData):
    """Stores of a gas. They may differ in gas and units.

    Args:
        recovered_moments: whether the records hold the recovered stress and heat flux.

    Attributes:
        paths: each run's length in mean free paths, at its first frame's mean ρ and T.
    """

    equation, suitable = "gas", "a gas, from problem=argon or problem=gas_sensors"
    generated_by = "problem=argon "

    def __init__(self, stores: Stores, seed: int = 0, recovered_moments: bool = True) -> None:
        super().__init__(stores)
        self.recovered_moments = recovered_moments
        for path, store in self.stores:
            if closure := store.attrs.get("closure"):
                logger.warning(
                    "The fields of %s that no sensor read were found with the closure %s. They are "
                    "not independent of it, so the trained closure will lean towards it.",
                    path,
                    closure,
                )
        digests, self.paths = [], []
        for record in map(self.read, self.runs):
            digests.append(hashlib.sha256(record.values.numpy().tobytes()).digest())
            self.paths.append(record.paths)
        require(
            len(set(digests)) == len(digests),
            "Some runs are in the data twice, and would validate themselves. Leave the copies out.",
        )
        self.fingerprint = hashlib.sha256(b"".join(digests)).hexdigest()[:16]
        typical = float(np.median(self.paths))
        require(
            _PATHS[0] <= typical <= _PATHS[1],
            f"The runs are about {typical:.3g} mean free paths long, and a closure can be learned "
            f"only from {_PATHS[0]} to {_PATHS[1]}. Check the units of problem.gas, or generate "
            "the store for a part of the tube, with problem.domain.",
        )
        self._split(seed)

    def read(self, run: Run, device: torch.device | str = "cpu") -> GasRecord:
        """`run` as training sees it."""
        fitted = {name: float(run.stored(name)) for name in _GAS_CONSTANTS if name in run.store}
        gas, axis = Gas(**run.store.attrs["gas"] | fitted), run.axis
        readings, noise, sensors, spread = (run.stored(name).astype(float) for name in _SEEN)
        moments = run.values("moments").astype(float)
        present = sensors.argsort()[: np.isfinite(sensors).sum()]
        sensors = sensors[present]
        nearest = np.abs(sensors[:, None] - axis.points).argmin(1)
        values = np.concatenate([readings[..., present], moments[:, 3:, nearest]], 1)
        noise = np.concatenate([noise[..., present], spread[:, 3:, nearest]], 1)
        known = np.isfinite(values) & (noise > 0)
        known[:, 3:] &= self.recovered_moments
        units = np.array([1, 1, gas.gas_constant, 1, 1])[:, None]
        start = moments[0]
        start[3:] *= self.recovered_moments
        # The recovery's filter blurs a diaphragm, and the closure would learn to undo that blur.
        for field in np.flatnonzero(known[0, :3].any(1)):
            read = known[0, field]
            x, period = sensors[read], axis.length if axis.periodic else None
            lost = values[0, field, read] - np.interp(x, axis.points, start[field], period=period)
            sharp = start[field] + np.interp(axis.points, x, lost, period=period)
            start[field] = sharp if field == 1 else np.where(sharp > 0, sharp, start[field])
        return GasRecord(
            axis,
            run.times,
            sensors,
            torch.tensor(start * units, device=device),
            torch.tensor(np.where(known, values, 0) * units, device=device),
            torch.tensor(np.where(known, noise, np.inf) * units, device=device),
            gas.viscosity_at(1 / gas.gas_constant),
            gas.exponent,
        )

    def describe(self) -> str:
        lengths = f"{min(self.paths):.0f} to {max(self.paths):.0f} mean free paths long"
        return f"{super().describe()}, {lengths}."
