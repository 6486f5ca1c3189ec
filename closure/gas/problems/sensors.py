"""The stress and the heat flux of a monatomic gas, from sensors of its lower moments."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from rich.console import Console

from closure.assimilation.recovered import evenly_chosen
from closure.errors import require, require_at_least
from closure.gas.closures.base import GasModel
from closure.gas.gas import LARGEST_KNUDSEN, MOMENT_NAMES, Gas
from closure.gas.recovery.by_closure import SPREADS, recover_by_closure
from closure.gas.recovery.by_conservation import complete_record, recover_by_conservation
from closure.gas.recovery.readings import OBSERVED, gas_readings, typical_state
from closure.gas.recovery.recovered import RecoveredGas
from closure.generation.moments.variables import FIELD, READINGS, moment_layout, padded
from closure.generation.problem import Problem, Settings
from closure.models.loading import load_closure
from closure.numerics.grid import Axis
from closure.observations.checked import Checked
from closure.observations.records import Observations
from closure.observations.sensors import MIN_SENSORS
from closure.store.layout import Layout, Run
from closure.store.limits import require_memory

_VARIABLES = {
    "moment_spread": FIELD,
    "readings": READINGS,
    "reading_noise": READINGS,
    "anchored": ("time",),
}
_WITH_GAPS = ("readings", "reading_noise", "sensor_x", "held_out_error", "interpolation_error")
# A store of many shots has room for sensors in multiples of this, so that their layouts may differ.
_SLOTS = 256
_BYTES_PER_READING = 2000
# The uncompiled steps of a typical fit under a closure.
_FIT_SECONDS = 100.0
# A field with more error than this is too poor even to start a solve from.
_USABLE_ERROR = 0.3


@dataclass(frozen=True, kw_only=True)
class GasSensors(Problem):
    """Measured ρ, u and T of a planar flow, or some of them, in the units of `gas`.

    With all three, the stress and the heat flux follow from conservation alone.

    Attributes:
        gas: argon in SI units, by default.
        closure: gives the fields that are not measured, and `fit`: a name for `load_closure`.
        fit: the fields of `gas` to estimate, starting from their values there.
        domain, periodic: the ends, and whether they are one point. Bounded ends are open.
        walls: must be null. They are not modelled.
        cells: how many points are stored.
        stored_frames: at most this many of the readings' frames are stored.

    >>> GasSensors(domain=(0, 0.1)).quantities()
    ('rho', 'u', 'T')
    """

    gas: Gas = field(default_factory=Gas)
    closure: str = "pretrained-argon"
    fit: tuple[str, ...] = ()
    domain: tuple[float, float] = (0.0, 1.0)
    periodic: bool = False
    walls: Any = None
    cells: int = 120
    stored_frames: int = 201

    def __post_init__(self) -> None:
        require_at_least(2, stored_frames=self.stored_frames, cells=self.axis.cells)
        require(
            set(self.fit) <= set(SPREADS) and len(set(self.fit)) == len(self.fit),
            f"fit is {self.fit!r}; list distinct fields of the gas: {', '.join(SPREADS)}.",
        )
        require(
            not self.walls or set(np.ravel(self.walls)) == {"open"},
            "Walls are not modelled: a rarefied gas slips along them and forms a Knudsen layer. "
            "Give a domain and a time in which no wave has reached a wall.",
        )

    @property
    def axis(self) -> Axis:
        return Axis(*self.domain, self.cells, self.periodic)

    def quantities(self) -> tuple[str, ...]:
        return OBSERVED

    def layout(self, settings: Settings) -> Layout:
        require(
            settings.observations is not None,
            "problem=gas_sensors needs readings. Give observations=FILE with the columns t, x, rho "
            "and perhaps u and T, or simulate them with problem=argon.",
        )
        readings, frames = _surveyed(settings.observations, self.axis)
        typical_state(readings, self.axis, self.gas)
        size = _BYTES_PER_READING * readings.values.size
        require_memory(size, "The readings and their filters", "Keep fewer frames or sensors.")
        slots = settings.slots(len(readings.positions), _SLOTS)
        return self._layout(frames, slots, _measured(readings))

    def _model(self) -> GasModel:
        model = load_closure(self.closure)
        require(
            isinstance(model, GasModel),
            f"problem.closure is {self.closure}, which is no closure of this gas. Use "
            "pretrained-argon, r13, grad13, navier-stokes or a run of train.py model=gas.",
        )
        return model

    def _layout(self, frames: np.ndarray, slots: int, measured: tuple[str, ...]) -> Layout:
        if self.fit or measured != OBSERVED:
            self._model()
        own = Layout(
            # Shots that rest on a closure cannot share a store with those that do not.
            {"measured": np.isin(OBSERVED, measured).astype(int)},
            _VARIABLES | {name + suffix: () for name in self.fit for suffix in ("", "_error")},
            {
                "equation": "gas",
                "gas": {name: value for name, value in vars(self.gas).items() if name != "gamma"},
                "closure": "" if measured == OBSERVED else self.closure,
            },
            gaps=_WITH_GAPS,
        )
        most, observed = self.stored_frames, len(OBSERVED)
        return moment_layout(self.axis, frames, most, MOMENT_NAMES, observed, slots) | own

    def eager_seconds(self, settings: Settings, samples: int) -> float:
        read = settings.observations
        fits = self.fit or (read and _measured(_surveyed(read, self.axis)[0]) != OBSERVED)
        # Nudging takes a second or two, and each layout of sensors would be compiled anew.
        return samples * _FIT_SECONDS if fits else 0.0

    def run(self, samples: Sequence[int], settings: Settings) -> list[Run]:
        return [self._stored(_surveyed(settings.observations, self.axis)[0], settings)]

    def _recover(self, readings: Checked, settings: Settings) -> RecoveredGas:
        axis, gas, complete = self.axis, self.gas, _measured(readings) == OBSERVED
        options: dict[str, Any] = {"compiled": settings.compiled, "device": settings.device}
        if complete and not self.fit:
            return recover_by_conservation(readings, axis, gas, **options)
        fitted = recover_by_closure(readings, axis, gas, self._model(), self.fit, **options)
        if not complete:
            hidden = ", ".join(name for name in MOMENT_NAMES if name not in _measured(readings))
            note = f"Recovery: with too few sensors, {hidden} rest on the closure {self.closure}."
            return replace(fitted, notes=[note, *fitted.notes])
        if "gas_constant" in self.fit:
            gas = replace(gas, gas_constant=fitted.parameters["gas_constant"].value)
        found = recover_by_conservation(readings, axis, gas, **options)
        note = f"Recovery: by conservation alone, but the fit rests on the closure {self.closure}."
        unused = [test.note for test in fitted.held_out]
        notes = [note, *found.notes, *(line for line in fitted.notes if line not in unused)]
        return replace(found, notes=notes, parameters=fitted.parameters)

    def _stored(self, readings: Checked, settings: Settings) -> dict[str, Any]:
        found = self._recover(readings, settings)
        notes = [*readings.findings, *found.notes]
        rho, _, temperature = found.values[:, :3].mean((0, 2))
        knudsen = self.gas.mean_free_path(rho, temperature) / self.axis.length
        if knudsen > LARGEST_KNUDSEN:
            notes.append(
                f"Warning: the Knudsen number is {knudsen:.2g}, beyond any moment closure. Check "
                "the units of rho, x and problem.gas.viscosity."
            )
        kept = evenly_chosen(len(found.times), self.stored_frames)
        values, error = found.values[kept], found.error[kept]
        read = readings.values[np.isin(readings.times, found.times[kept])]
        noise = np.ma.masked_array(found.noise[kept], np.isnan(read))
        tests = {test.name: (test.error, test.interpolation) for test in found.held_out}
        held_out, interpolation = np.transpose([tests.get(n, (np.nan,) * 2) for n in OBSERVED])
        slots = settings.slots(len(readings.positions), _SLOTS)
        return {
            "moments": values[:, :5],
            "moment_gradients": values[:, 5:],
            "moment_spread": found.spread[kept, :5],
            "moment_error": error[:, :5],
            "moment_gradient_error": error[:, 5:],
            "noise_level": np.append(noise.mean((0, 2)).filled(0), [0, 0]),
            "held_out_error": held_out,
            "interpolation_error": interpolation,
            "readings": padded(read, slots, np.nan),
            "reading_noise": padded(noise.filled(np.nan), slots, np.nan),
            "sensor_x": padded(readings.positions[:, 0], slots, np.nan),
            "anchored": 1.0 * found.anchored[kept],
            **{name: estimate.value for name, estimate in found.parameters.items()},
            **{f"{name}_error": estimate.error for name, estimate in found.parameters.items()},
            "recovery": "conservation" if _measured(readings) == OBSERVED else "closure",
            "notes": "\n".join(notes),
        }

    def report(self, store: xr.Dataset, folder: Path, console: Console) -> dict[str, float]:
        from closure.generation.moments.report import Judged, report_moments

        return report_moments(
            store, folder, console, Judged("moments", "error", "a field", _USABLE_ERROR)
        )


@lru_cache(maxsize=1)
def _surveyed(observations: Observations, axis: Axis) -> tuple[Checked, np.ndarray]:
    """The readings, and the frames that can be recovered. The layout and the run both ask."""
    readings = gas_readings(observations, axis)
    complete = _measured(readings) == OBSERVED
    return readings, (complete_record(readings, axis) if complete else readings).times


def _measured(readings: Checked) -> tuple[str, ...]:
    """The fields that have enough sensors to be differentiated."""
    return tuple(compress(OBSERVED, np.isfinite(readings.values).any(0).sum(1) >= MIN_SENSORS))
