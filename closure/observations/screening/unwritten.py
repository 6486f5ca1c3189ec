"""Finds values that a logger wrote although nothing was measured: codes, blanks and repeats."""

from itertools import pairwise

import numpy as np

# What loggers and solvers write for "no value": nines, integers' limits and CMIP's fill value.
_CODES = [99.9, 99.99, 999.9, 999.99, 999.25, 9999.9, 9999.99, 32767, 32768, 65535, 1e20]
_CODES += [10**digits - 1 for digits in range(2, 10)]
# netCDF's fill value, 1e37, and OpenFOAM's, 1e300, lie above this, and far above real readings.
_HUGE = 1e30
_FAR_ABOVE = 1e6
# The readings leave a blank frame by this many times their change in the frame after.
_ABRUPT = 3.0
# A held channel is updated this often at least, repeats this share of its readings, and then jumps
# by more than this many of its digitiser's steps, which rounding alone never does.
_FEWEST_UPDATES, _HELD_SHARE, _DIGITS = 5, 0.2, 3.5
# It stands still for no more than this many of its mean periods, unless its field is at rest.
_LONGEST_HOLD = 3


def find_sentinels(readings: np.ndarray) -> np.ndarray:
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


def find_blank_frames(values: np.ndarray) -> np.ndarray:
    """Which (frame, quantity) of `values` (frame, quantity, sensor) are zeros in place of readings.

    A velocity may start from zero, however quickly, and light may dawn. So the zeros must be those
    of a quantity that keeps one sign, and that leaves or reaches them abruptly at most sensors.
    Any other quantity that is zero in the same frames is blank too.
    """
    measured = ~np.isnan(values)
    zero = (measured.sum(2) > 1) & ~(measured & (values != 0)).any(2)
    blank = np.zeros(len(values), bool)
    for k in np.flatnonzero(zero.any(0)):
        sound = np.flatnonzero(measured[:, k].any(1) & ~zero[:, k])
        others = values[sound, k][measured[sound, k]]
        if len(sound) < 2 or others.min() <= 0 <= others.max():
            continue
        frames = np.flatnonzero(zero[:, k])
        after = np.searchsorted(sound, frames).clip(max=len(sound) - 2)
        first, second = values[sound[after], k], values[sound[after + 1], k]
        abrupt = np.abs(first) > _ABRUPT * np.abs(second - first)
        blank[frames] |= abrupt.sum(1) > np.isfinite(first + second).sum(1) / 2
    return zero & blank[:, None]


def find_repeats(readings: np.ndarray) -> np.ndarray:
    """Which of (frame, sensor) `readings` only repeat the last update of a slower instrument."""
    found = np.zeros(readings.shape, bool)
    for sensor, series in enumerate(readings.T):
        frames = np.flatnonzero(~np.isnan(series))
        changes = np.diff(series[frames])
        updates = np.flatnonzero(changes) + 1
        if not _FEWEST_UPDATES <= len(updates) <= (1 - _HELD_SHARE) * len(changes):
            continue
        spells, jumps = np.diff(updates), np.abs(changes[updates - 1])
        short = spells <= _LONGEST_HOLD * spells.mean()
        held = short & (spells > 1)
        if (spells[held] - 1).sum() < max(_HELD_SHARE * spells[short].sum(), _FEWEST_UPDATES):
            continue
        step = np.diff(np.unique(series[frames])).min()
        digitised = np.allclose(jumps / step, np.rint(jumps / step), rtol=0, atol=0.05)
        if digitised and np.median(np.minimum(jumps[:-1], jumps[1:])[held]) <= _DIGITS * step:
            continue
        # At rest, the updates go on unseen.
        period, bounds = round(np.median(spells[short])), [0, *updates, len(frames)]
        for first, end in pairwise(bounds):
            resting = end - first > _LONGEST_HOLD * spells.mean()
            found[frames[first:end], sensor] = True
            found[frames[first : end : period if resting else end], sensor] = False
    return found
