"""The stress and the heat flux from readings of ρ, u and T, with no closure.

Euler's equations are nudged to the filtered readings, and their forces are integrated. Filtering a
shock itself adds a stress, so the flux of what the filter took is put back, and the fluxes are
filtered in their turn. Draws of noise tell that filter what is noise, and show the error.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import convolve1d, uniform_filter

from closure.assimilation.relative_error import relative_to
from closure.gas.gas import Gas
from closure.gas.recovery.fluxes import calm_ends, fluxes_and_leaks
from closure.gas.recovery.lattice import Lattice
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


def complete_record(readings: Checked, axis: Axis) -> SensorRecord:
    """log ρ, u and log T with their gaps filled, over the time in which all three are read."""
    logs = replace(readings, values=_logarithms(readings.values))
    return completed(logs, OBSERVED, (axis,))


def recover_by_conservation(
    readings: Checked, axis: Axis, gas: Gas, **options: Any
) -> RecoveredGas:
    """All five fields at the points of `axis`. The `options` are for `nudge`.

    Raises:
        InputError: the readings cannot be those of `gas`, as in wrong units.
    """
    record = complete_record(readings, axis)
    state, (x,) = _exponentials(record.values[0]), record.positions
    units = gas.units(state[:, 0].mean(), state[:, 2].mean())[:, None]
    state /= units[:3]
    lattice = Lattice((record.times - record.times[0]) * units[1], x, axis)
    noise, logs = noise_of(state), _logarithms(state)
    relative = noise.copy()
    relative[_POSITIVE] /= state[_POSITIVE]
    read = readings.values[np.isin(readings.times, record.times)]
    read = read[..., np.isin(readings.positions[:, 0], x)]
    # A gap's filling may be off by as much as it stands out from its neighbours.
    relative = np.hypot(relative, np.isnan(read) * convolve1d(logs, [-0.5, 1, -0.5]))
    filters = [PatchFilter(logs[:, k], relative[:, k]) for k in range(3)]
    smooth_logs = _filtered(filters, logs)
    smooth = _exponentials(smooth_logs)
    calm = calm_ends(smooth, noise)

    # A fixed stream: the same readings always get the same result.
    draws = relative * np.random.default_rng(0).standard_normal((_DRAWS, *state.shape))
    trials = _exponentials(smooth_logs + np.concatenate([0 * draws[:1], draws]))
    integrals = np.stack([lattice.implied_integrals(trial) for trial in trials])
    implied = fluxes_and_leaks(integrals, smooth, calm)
    truncation = _truncation(lattice, smooth, calm, implied[0])
    scatter = implied[1:] - implied[0]
    leaks, notes = judge_leaks(smooth, implied[0], np.hypot(scatter.std(0), truncation))

    taken = lattice.implied_integrals(state) - integrals[0]
    nudged = lattice.nudged_integrals(smooth, **options)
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
    values, spread = _on_axis(lattice, found, misses)
    error, units = np.sqrt(2 / np.pi) * spread.mean(-1), np.tile(units, (2, 1))

    tests = _held_out(lattice, logs, relative, read, units[:3])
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


def _logarithms(state: np.ndarray) -> np.ndarray:
    logs = state.copy()
    logs[_POSITIVE] = np.log(state[_POSITIVE])
    return logs


def _exponentials(logs: np.ndarray) -> np.ndarray:
    state = logs.copy()
    state[_POSITIVE] = np.exp(logs[_POSITIVE])
    return state


def _filtered(filters: Sequence[PatchFilter], fields: np.ndarray) -> np.ndarray:
    return np.stack([own(fields[:, k]) for k, own in enumerate(filters)], 1)


def _truncation(
    lattice: Lattice, state: np.ndarray, calm: np.ndarray, fluxes: np.ndarray
) -> np.ndarray:
    """What the spacing of the frames and the sensors does to `fluxes`, from every other one."""
    frames, sensors = (np.union1d(np.arange(0, n, 2), n - 1) for n in calm.shape)
    half, state = lattice.part(frames, sensors), state[frames][..., sensors]
    coarse = fluxes_and_leaks(half.implied_integrals(state), state, calm[frames][:, sensors])
    change = make_interp_spline(half.times, coarse - fluxes[frames][..., sensors], 1)
    return make_interp_spline(half.x, change(lattice.times), 1, axis=2)(lattice.x) / _HALVING


def _on_axis(
    lattice: Lattice, found: np.ndarray, misses: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The fields and their gradients, and the standard errors that independent `misses` give."""

    def lifted(fields: np.ndarray, lift: np.ndarray) -> np.ndarray:
        return np.concatenate([_exponentials(fields) @ matrix.T for matrix in lift], 1)

    cubic = lattice.lift(3)
    values = lifted(found, cubic)
    others = [lifted(found, lattice.lift(5)), *(lifted(found + miss, cubic) for miss in misses)]
    variance = uniform_filter(sum((other - values) ** 2 for other in others), (1, 1, _POOLED))
    # At a jump a spline overshoots, but ρ, T and the pressures along and across x are positive.
    values[_POSITIVE] = values[_POSITIVE].clip(min=lifted(found, lattice.lift(1))[_POSITIVE] / 2)
    pressure = values[:, 0] * values[:, 2]
    values[:, 3] = values[:, 3].clip(-pressure, 2 * pressure)
    return values, np.sqrt(variance.clip(min=0))


def _held_out(
    lattice: Lattice, logs: np.ndarray, noise: np.ndarray, read: np.ndarray, units: np.ndarray
) -> list[HeldOut]:
    """Every fifth sensor of those `read`, predicted by the filtered readings of the others."""
    x, axis, held = lattice.x, lattice.axis, held_out(lattice.x)
    filters = [PatchFilter(logs[:, k, ~held], noise[:, k, ~held]) for k in range(3)]
    others = _exponentials(_filtered(filters, logs[..., ~held])) * units
    left = read - others @ Spline(3).matrix(axis, x[~held], x).T
    return [HeldOut.of(name, axis, x, read[:, k], left[:, k]) for k, name in enumerate(OBSERVED)]
