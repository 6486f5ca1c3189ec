"""A gas's readings: whether they can be those of a gas, and how noisy each one is."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import comb, ndtri

from closure.errors import require
from closure.gas.gas import MOMENT_NAMES, Gas
from closure.numerics.grid import Axis
from closure.observations.checked import Checked, checked, working_sensors
from closure.observations.records import Observations

OBSERVED = MOMENT_NAMES[:3]
# Of the differences, along time and along x at once, in which only noise and fronts are left.
_ORDER = 3
# A difference of more standard deviations than this is a front's.
_FRONT = 3.5
_ROUNDS = 8
# Cleaner readings are taken to have this much noise, in units of ρ, √θ and θ.
_LEAST_NOISE = 1e-8
# With no reading of the density, it is guessed to give this Knudsen number.
_KNUDSEN = 0.02
# In a record, sound may cross the domain this often.
_MOST_CROSSINGS = 100


def gas_readings(observations: Observations, axis: Axis, *, trusted: bool = False) -> Checked:
    """The `checked` readings of all of `OBSERVED`, with NaN for whatever was not measured."""
    readings = checked(observations, (axis,), trusted=trusted)
    values = np.full((len(readings.times), 3, len(readings.positions)), np.nan)
    for name, own in zip(readings.names, readings.values.swapaxes(0, 1), strict=True):
        if name in OBSERVED:
            values[:, OBSERVED.index(name)] = own
    findings = readings.findings
    # A particle code writes zeros for a cell with too few particles.
    if (empty := (values[:, ::2] == 0).any(1)).any():
        findings += (f"rho or T is 0 in {empty.sum()} readings: empty cells; set aside.",)
        values = np.where(empty[:, None], np.nan, values)
    for frame, field, sensor in np.argwhere(values[:, ::2] < 0)[:1]:
        why = ("a density must be positive", "give an absolute temperature, such as kelvins")
        require(
            False,
            f"{readings.source} has a negative {OBSERVED[2 * field]}, "
            f"{values[frame, 2 * field, sensor]:g} at t = {readings.times[frame]:g} and "
            f"x = {readings.positions[sensor, 0]:g}; {why[field]}.",
        )
    values = np.where(working_sensors(values), values, np.nan)
    require(np.isfinite(values).any(), f"{readings.source} has no working sensor of rho, u or T.")
    return replace(readings, names=OBSERVED, values=values, findings=findings)


def typical_state(readings: Checked, axis: Axis, gas: Gas) -> tuple[float, float, float]:
    """The mean ρ, u and T. Without readings, the gas is at rest at its own `temperature`."""
    means = np.ma.masked_invalid(readings.values).mean((0, 2))
    thin = gas.mean_free_path(1.0, gas.temperature) / (_KNUDSEN * axis.length)
    rho, speed, temperature = map(float, np.where(means.mask, [thin, 0, gas.temperature], means))
    fastest = abs(speed) + (gas.gas_constant * temperature) ** 0.5
    crossings = np.ptp(readings.times) * fastest / axis.length
    require(
        crossings <= _MOST_CROSSINGS,
        f"A wave at {fastest:.3g} crosses the domain {crossings:.3g} times in {readings.source}. "
        "Give t, x, u and T in the units of problem.gas, or a shorter record.",
    )
    return rho, speed, temperature


def noise_of(state: np.ndarray) -> np.ndarray:
    """The standard deviation of each complete reading of ρ, u and θ, as (frame, 3, sensor).

    `noise_history`'s one level for each frame will not do: the noise of counting molecules falls as
    1/√ρ, and an instrument's may be fixed, or a share of its reading. So each field's is fitted as
    a product of powers of ρ, θ and the Mach number.
    """
    rho, speed, theta = state.swapaxes(0, 1)
    logs = np.log([rho, theta, np.hypot(speed / np.sqrt(theta), 0.03)])
    logs = np.moveaxis(logs - logs.mean((1, 2), keepdims=True), 0, -1)
    terms = np.concatenate([np.ones_like(logs[..., :1]), logs], -1)
    # The terms amid each difference, apart from the noise of the very readings that it holds.
    amid = sliding_window_view(terms, (_ORDER + 1,) * 2, (0, 1)).mean((-2, -1))
    amid = amid.reshape(-1, terms.shape[-1])
    levels = []
    for field, unit in zip((rho, speed, theta), (rho, np.sqrt(theta), theta), strict=True):
        differences = np.diff(np.diff(field, _ORDER, 0), _ORDER, 1) / comb(2 * _ORDER, _ORDER)
        least = _LEAST_NOISE * unit.mean()
        powers = _fit_variance(amid, differences.ravel() ** 2 + least**2)
        levels.append(np.exp((terms @ powers).clip(max=(amid @ powers).max()) / 2).clip(min=least))
    return np.stack(levels, 1)


def _fit_variance(terms: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The likeliest `powers` for Gaussians of the variance exp(terms @ powers), outliers apart."""
    # Powers are of order 1, which settles those of terms that hardly vary.
    prior = np.diag([0.0, *[2.0] * (terms.shape[1] - 1)])
    # From one level for all, a hot region would be nothing but outliers. So start from the logs.
    powers = np.linalg.solve(terms.T @ terms + prior, terms.T @ np.log(squares))
    powers[0] += np.log(np.median(squares * np.exp(-terms @ powers)) / ndtri(0.75) ** 2)
    for _ in range(_ROUNDS):
        ratios = squares * np.exp(-terms @ powers)
        kept = ratios < _FRONT**2
        rows = terms[kept]
        step = np.linalg.solve(rows.T @ rows + prior, rows.T @ (ratios[kept] - 1) - prior @ powers)
        powers += step.clip(-1, 1)
    return powers
