"""Fields that no sensor reads, and constants of the gas, if a closure is taken to be right.

It shares its model and its fit with `LawFit`, but needs no search among first guesses: a gas's
readings and constants give the size of every field.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from closure.assimilation.assimilate import assimilate
from closure.assimilation.hidden_state import Guess, HiddenState, Trial
from closure.gas.closures.base import GasModel
from closure.gas.gas import MOMENT_NAMES, Gas
from closure.gas.recovery.readings import OBSERVED, typical_state
from closure.gas.recovery.recovered import RecoveredGas
from closure.numerics.grid import Axis
from closure.observations.checked import Checked
from closure.outputs.console import status

# How far off each constant that can be fitted may be, as a share of the value given.
SPREADS = {"viscosity": 1.0, "temperature": 1.0, "exponent": 0.3, "gas_constant": 1.0}
_NAMES = (*MOMENT_NAMES, *(f"∂x {name}" for name in MOMENT_NAMES))
# The start has a wave for this many sensors, within these limits.
_SENSORS_PER_WAVE, _WAVES = 1.5, (12, 20)
_FIRST_FRAMES = 4
# Of the start about its guess, in log ρ, u / √(RT) and log T. The evidence rescales it.
_SPREAD = 0.5
# The relative error that the best closure leaves in each field, and in its gradient. The readings
# hardly show it, so no posterior holds it.
_CLOSURE_ERROR = np.tile([0.002, 0.02, 0.01, 0.06, 0.06], 2)
# A closure that the readings contradict is taken to be as much worse as Navier-Stokes is.
_CONTRADICTED = 5.0


def _march(
    model: GasModel, given: Gas, compiled: bool, trial: Trial, times: np.ndarray
) -> Iterator[Tensor]:
    """The five fields and their gradients, from a start in local equilibrium."""
    start, axis = trial.start, trial.axis
    ones = torch.ones_like(start[:, 0, 0])
    gas = {name: value * ones for name, value in (vars(given) | trial.parameters).items()}
    units = torch.stack([ones, ones, gas["gas_constant"], ones, ones], 1)[..., None]
    fields = torch.cat([start, torch.zeros_like(start[:, :2])], 1) * units
    viscosity = gas["viscosity"] / (gas["gas_constant"] * gas["temperature"]) ** gas["exponent"]
    system = model.system(axis, fields, viscosity, gas["exponent"])
    for u in system.march(times, compiled):
        frame = system.fields(u) / units
        yield torch.cat([frame, *torch.gradient(frame, spacing=axis.spacing, dim=2)], 1)


def recover_by_closure(
    readings: Checked,
    axis: Axis,
    gas: Gas,
    model: GasModel,
    fit: Sequence[str] = (),
    *,
    compiled: bool = False,
    device: str = "cpu",
) -> RecoveredGas:
    """Fit a smooth start, and the fields of `gas` named in `fit`, to whatever was read."""
    read = np.isfinite(readings.values)
    waves = np.clip(round(read.any(0).sum(1).max() / _SENSORS_PER_WAVE), *_WAVES)
    rho, speed, temperature = typical_state(readings, axis, gas)
    thermal = (gas.gas_constant * temperature) ** 0.5
    dynamics = HiddenState(
        partial(_march, model.to(device), gas, compiled),
        _NAMES,
        axis,
        [
            Guess(rho, _SPREAD, True),
            Guess(speed, _SPREAD * thermal),
            Guess(temperature, _SPREAD, True),
        ],
        float(readings.times[0]),
        {name: Guess(getattr(gas, name), SPREADS[name], positive=True) for name in fit},
        int(waves),
        least_noise=_CLOSURE_ERROR[0],
    )
    found = assimilate(
        dynamics, readings, axis=axis, first_frames=_FIRST_FRAMES, progress=status, device=device
    )
    noise = np.array([found.noise.get(name, np.nan) for name in OBSERVED])[:, None]
    own_error = _CLOSURE_ERROR * (1 if found.explains else _CONTRADICTED)
    return RecoveredGas(
        readings.times,
        found.values,
        np.hypot(found.spread, own_error[:, None] * found.values),
        np.hypot(found.error, own_error),
        np.broadcast_to(noise, read.shape),
        found.held_out,
        list(found.notes),
        np.ones(len(readings.times), bool),
        found.parameters,
    )
