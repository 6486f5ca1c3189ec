"""The stress and the heat flux from readings of ρ, u and T, with no closure.

Euler's equations are nudged to the filtered readings, and their forces are integrated. Filtering a
shock itself adds a stress, so the flux of what the filter took is put back, and the fluxes are
filtered in their turn. Draws of noise tell that filter what is noise, and show the error.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import convolve1d, uniform_filter

from closure.assimilation.relative_error import relative_to
from closure.gas.gas import Gas
from closure.gas.recovery.fluxes import (
    calm_ends,
    fluxes_and_leaks,
    implied_integrals,
    nudged_integrals,
)
from closure.gas.recovery.leaks import judge_leaks
from closure.gas.recovery.readings import OBSERVED, noise_of
from closure.gas.recovery.recovered import RecoveredGas
from closure.numerics.grid import Axis
from closure.observations.checked import Checked
from closure.observations.conditioning import completed
from closure.observations.denoising.patches import PatchFilter
from closure.observations.held_out import HeldOut, held_out
from closure.observations.interpolants import Spline
from closure.observations.records import SensorRecord

# Draws of noise: for the filters, and of those for the errors, which are pooled over neighbours.
_DRAWS, _REPEATS, _POOLED = 12, 2, 5
# Halving the sensors and the frames raises the truncation error 2 times at a jump, and 16 times in
# a smooth flow. This lies between.
_HALVING = 5.0
# A flux whose constant is not fixed is taken to be off by this share of its size.
_UNFIXED = 0.5
_UNFIXED_NOTE = (
    "Warning: the ends do not fix the constants of the stress and the heat flux, since the domain "
    "is periodic or neither end is in uniform gas. In the frames where the store's `anchored` is "
    "0, both are given the mean 0."
)
# Filtered fields lack the faint detail that the filter loses, so their repeats miss by less. The
# factor is from validation runs with independent noise and with that of counted molecules.
_LOST = 1.6
# The fluxes barely stand above their noise, so their filter has this low a threshold.
_FAINT = 2.4
# ρ and T are filled and filtered as logarithms, which keeps them positive.
_POSITIVE = np.s_[..., 0:3:2, :]


@lru_cache(maxsize=1)
def complete_record(readings: Checked, axis: Axis) -> SensorRecord:
    """log ρ, u and log T with their gaps filled, over the time in which all three are read."""
    logs = replace(readings, values=_mapped(np.log, readings.values))
    return completed(logs, OBSERVED, (axis,))


def recover_by_conservation(
    readings: Checked, axis: Axis, gas: Gas, **options: Any
) -> RecoveredGas:
    """All five fields at the points of `axis`. The `options` are for `nudge`.

    Raises:
        InputError: the readings cannot be those of `gas`, as in wrong units.
    """
    record = complete_record(readings, axis)
    state, (x,) = _mapped(np.exp, record.values[0]), record.positions
    units = gas.units(state[:, 0].mean(), state[:, 2].mean())[:, None]
    state /= units[:3]
    times = (record.times - record.times[0]) * units[1]
    noise, logs = noise_of(state), _mapped(np.log, state)
    relative = noise.copy()
    relative[_POSITIVE] /= state[_POSITIVE]
    read = readings.values[np.isin(readings.times, record.times)]
    read = read[..., np.isin(readings.positions[:, 0], x)]
    # A gap's filling may be off by as much as it stands out from its neighbours.
    relative = np.hypot(relative, np.isnan(read) * convolve1d(logs, [-0.5, 1, -0.5]))
    filters = [PatchFilter(logs[:, k], relative[:, k]) for k in range(3)]
    smooth_logs = _filtered(filters, logs)
    smooth = _mapped(np.exp, smooth_logs)
    calm = calm_ends(smooth, noise)

    # A fixed stream: the same readings always get the same result.
    draws = relative * np.random.default_rng(0).standard_normal((_DRAWS, *state.shape))
    trials = _mapped(np.exp, smooth_logs + np.concatenate([0 * draws[:1], draws]))
    integrals = np.stack([implied_integrals(times, x, trial) for trial in trials])
    implied = fluxes_and_leaks(integrals, smooth, calm)
    truncation = _truncation(times, x, smooth, calm, implied[0])
    scatter = implied[1:] - implied[0]
    leaks, notes = judge_leaks(smooth, implied[0], np.hypot(scatter.std(0), truncation))

    taken = implied_integrals(times, x, state) - integrals[0]
    nudged = nudged_integrals(times, x, smooth, axis, **options)
    fluxes = fluxes_and_leaks(nudged + taken, smooth, calm)[:, :2]
    filters += [PatchFilter(fluxes[:, k], scatter[:, :, k], _FAINT) for k in range(2)]
    fluxes = _filtered(filters[3:], fluxes) * ~calm[:, None]
    anchored = np.asarray(calm.any(1))

    # Were the filtered fields the truth, the same filters would give these.
    found = np.concatenate([smooth_logs, fluxes], 1)
    repeats = np.concatenate([draws, scatter[:, :, :2]], 2)[:_REPEATS]
    misses = [
        (_filtered(filters, found + draw) - found) * _LOST / _REPEATS**0.5 for draw in repeats
    ]
    offset = _UNFIXED * np.abs(fluxes).mean(-1, keepdims=True) * ~anchored[:, None, None]
    for doubt in (truncation[:, :2], leaks[:, 1:], leaks[:, [0, 0]], offset + 0 * fluxes):
        misses.append(np.concatenate([0 * smooth, doubt], 1))
    values, spread = _on_axis(axis, x, found, misses)
    error, units = np.sqrt(2 / np.pi) * spread.mean(-1), np.tile(units, (2, 1))

    held = held_out(x)
    others = [PatchFilter(logs[:, k, ~held], relative[:, k, ~held]) for k in range(3)]
    shown = _mapped(np.exp, _filtered(others, logs[..., ~held])) * units[:3]
    left = read - shown @ Spline(3).matrix(axis, x[~held], x).T
    tests = [HeldOut.of(name, axis, x, read[:, k], left[:, k]) for k, name in enumerate(OBSERVED)]
    notes += [_UNFIXED_NOTE] * (axis.periodic or not anchored.all())
    return RecoveredGas(
        record.times,
        values * units,
        spread * units,
        # Where the filter found nothing, the truth is about as large as the error.
        relative_to(error, np.hypot(np.abs(values).mean(-1), error)),
        make_interp_spline(x, noise * units[:3], 0, axis=2)(readings.positions[:, 0]),
        tests,
        notes + [test.note for test in tests if test.worse],
        anchored,
    )


def _mapped(function: np.ufunc, fields: np.ndarray) -> np.ndarray:
    """`fields` with `function` applied to the positive ones."""
    fields = fields.copy()
    fields[_POSITIVE] = function(fields[_POSITIVE])
    return fields


def _filtered(filters: Sequence[PatchFilter], fields: np.ndarray) -> np.ndarray:
    return np.stack([own(fields[:, k]) for k, own in enumerate(filters)], 1)


def _truncation(
    times: np.ndarray, x: np.ndarray, state: np.ndarray, calm: np.ndarray, fluxes: np.ndarray
) -> np.ndarray:
    """What the spacing of the frames and the sensors does to `fluxes`, from every other one."""
    frames, sensors = (np.union1d(np.arange(0, n, 2), n - 1) for n in calm.shape)
    state, calm, fluxes = (field[frames][..., sensors] for field in (state, calm, fluxes))
    coarse = fluxes_and_leaks(implied_integrals(times[frames], x[sensors], state), state, calm)
    change = make_interp_spline(times[frames], coarse - fluxes, 1)(times)
    return make_interp_spline(x[sensors], change, 1, axis=2)(x) / _HALVING


def _on_axis(
    axis: Axis, x: np.ndarray, found: np.ndarray, misses: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The fields and their gradients, and the standard errors that independent `misses` give."""
    points = axis.points if axis.periodic else axis.points.clip(*x[[0, -1]])

    def lifted(fields: np.ndarray, degree: int) -> np.ndarray:
        lifts = (Spline(degree).matrix(axis, x, points, derivative) for derivative in (0, 1))
        return np.concatenate([_mapped(np.exp, fields) @ lift.T for lift in lifts], -2)

    values = lifted(found, 3)
    others = [lifted(found, 5), *lifted(found + np.array(misses), 3)]
    variance = uniform_filter(sum((other - values) ** 2 for other in others), (1, 1, _POOLED))
    # At a jump a spline overshoots, but ρ, T and the pressures along and across x are positive.
    values[_POSITIVE] = values[_POSITIVE].clip(min=lifted(found, 1)[_POSITIVE] / 2)
    pressure = values[:, 0] * values[:, 2]
    values[:, 3] = values[:, 3].clip(-pressure, 2 * pressure)
    return values, np.sqrt(variance.clip(min=0))
