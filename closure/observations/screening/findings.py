"""Sets faulty readings aside, and says which they were."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from closure.numerics.grid import AXIS_NAMES
from closure.observations.records import Observations
from closure.observations.screening.outliers import find_outliers
from closure.observations.screening.stuck import find_stuck

# What loggers and solvers write for "no value": nines, integers' limits and CMIP's fill value.
_CODES = [99.9, 99.99, 999.9, 999.99, 999.25, 9999.9, 9999.99, 32767, 32768, 65535, 1e20]
_CODES += [10**digits - 1 for digits in range(2, 10)]
# netCDF's fill value, 1e37, and OpenFOAM's, 1e300, lie above this, and far above real readings.
_HUGE = 1e30
_FAR_ABOVE = 1e6
# Of each kind of fault in each quantity; the rest are counted.
_MOST_SENSORS_NAMED = 8
_MOST_TIMES_NAMED = 4


class Screened(NamedTuple):
    """Observations with NaN in place of each faulty reading, and a sentence for each fault."""

    observations: Observations
    findings: list[str]


def screen(observations: Observations) -> Screened:
    """Set aside the sentinels, the dead or stuck sensors and the outliers of `observations`.

    No equation is used, and every other reading keeps its value to the bit. Noise, fronts, pulses
    and a sensor's wrong gain or offset are no faults. With no finding, the input is returned.

    >>> t, x = np.linspace(0, 1, 51), np.linspace(0, 1, 11)
    >>> values = np.sin(x - t[:, None, None])
    >>> values[25, 0, 3] += 0.03
    >>> screen(Observations(t, x[:, None], ("u",), values)).findings
    ['u at x = 0.3 is an outlier at t = 0.5 (it reads -0.168669); set aside.']
    """
    values, findings = observations.values.astype(float), []
    times, positions = observations.times, observations.positions
    for quantity, name in enumerate(observations.names):
        readings = values[:, quantity]
        for fault, find in (
            ("holds a sentinel", _find_sentinels),
            ("is dead or stuck", find_stuck),
            ("is an outlier", find_outliers),
        ):
            own = ~np.isnan(readings).all(0)
            faulty = np.zeros(readings.shape, bool)
            if own.any():
                faulty[:, own] = find(times, positions[own], readings[:, own])
            findings += _sentences(name, fault, observations, readings, faulty)
            readings[faulty] = np.nan
    return Screened(replace(observations, values=values) if findings else observations, findings)


def _find_sentinels(times: np.ndarray, positions: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Codes for "no value" that lie outside the other readings by more than their range."""
    size = np.abs(readings)
    nonzero = size[(size > 0) & np.isfinite(size)]
    usual = np.quantile(nonzero, 0.25) if nonzero.size else 0.0
    huge = (size >= _HUGE) & (size / _FAR_ABOVE > usual)
    coded = np.isin(size, [*_CODES, *np.array(_CODES, np.float32)])
    others = readings[np.isfinite(readings) & ~huge & ~coded]
    if not others.size:
        return huge
    lowest, highest = others.min(), others.max()
    return huge | coded & ((readings < 2 * lowest - highest) | (readings > 2 * highest - lowest))


def _sentences(
    name: str, fault: str, observations: Observations, readings: np.ndarray, faulty: np.ndarray
) -> list[str]:
    sensors, sentences = np.flatnonzero(faulty.any(0)), []
    for sensor in sensors[:_MOST_SENSORS_NAMED]:
        place = zip(AXIS_NAMES, observations.positions[sensor], strict=False)
        where = ", ".join(f"{axis} = {position:.6g}" for axis, position in place)
        times, first = observations.times[faulty[:, sensor]], readings[faulty[:, sensor], sensor][0]
        when = "at t = " + ", ".join(f"{time:.8g}" for time in times[:_MOST_TIMES_NAMED])
        if len(times) > _MOST_TIMES_NAMED:
            when = f"in {len(times)} frames from t = {times[0]:.8g} to {times[-1]:.8g}"
        sentences.append(f"{name} at {where} {fault} {when} (it reads {first:.6g}); set aside.")
    if len(rest := sensors[_MOST_SENSORS_NAMED:]):
        count = faulty[:, rest].sum()
        sentences.append(f"{name} {fault} in {count} readings of {len(rest)} more sensor(s).")
    return sentences
