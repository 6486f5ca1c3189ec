"""Fills in missing readings."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.sparse.linalg import LinearOperator, cg

from closure.observations.denoising.smoothing import Expansion

_HELD_OUT = 0.02
_THRESHOLD_STEP = 10.0
_MOST_ITERATIONS = 60


@dataclass(frozen=True)
class Filled:
    """Complete readings, and the series that filled them; `terms` is None if splines did."""

    values: np.ndarray
    expansion: Expansion
    terms: np.ndarray | None


def complete(
    expansion: Expansion, scaled: np.ndarray, missing: np.ndarray, terms: np.ndarray, level: float
) -> np.ndarray:
    """`scaled` with the values at `missing` of its least-squares series, to well within `level`."""

    def roughness(values: np.ndarray) -> np.ndarray:
        spread = np.zeros(scaled.shape)
        spread[missing] = values
        return values - expansion.project(spread, terms)[missing]

    count = int(missing.sum())
    change, _ = cg(
        LinearOperator((count, count), roughness, dtype=float),
        (expansion.project(scaled, terms) - scaled)[missing],
        rtol=1e-4,
        atol=0.02 * level,
        maxiter=_MOST_ITERATIONS,
    )
    filled = scaled.copy()
    filled[missing] += change
    return filled


def _by_series(
    times: np.ndarray, readings: np.ndarray, missing: np.ndarray, expansion: Expansion
) -> Filled:
    """Admit terms from the largest down, so that the gaps' own edges are never taken for signal."""
    scaled = expansion.scaled(np.where(missing, readings[~missing].mean(), readings))
    floor = np.sqrt(1 - missing.mean())
    round_off = expansion.round_off(scaled)
    floor = max(floor, round_off.min())
    level = np.abs(expansion.analyse(scaled)).max()
    while True:
        level = max(level / _THRESHOLD_STEP, floor)
        for _ in range(2):
            terms = expansion.significant_terms(
                expansion.analyse(scaled), np.maximum(level, round_off)
            )
            scaled = complete(expansion, scaled, missing, terms, level)
        if expansion.crowded(terms):
            expansion = expansion.lengthened(times) or expansion
        if level == floor or terms.sum() > 0.5 * (~missing).sum():
            return Filled(expansion.unscaled(scaled), expansion, terms)


def _by_splines(times: np.ndarray, readings: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """Short gaps from each sensor's own neighbours in time; the others keep `fallback`."""
    filled = fallback.reshape(len(times), -1).copy()
    for sensor, series in enumerate(readings.reshape(len(times), -1).T):
        valid = np.isfinite(series)
        if valid.all() or valid.sum() < 6:
            continue
        known = times[valid]
        after = np.searchsorted(known, times).clip(1, len(known) - 1)
        reach = np.maximum(known[after], times) - np.minimum(known[after - 1], times)
        short = ~valid & (reach < 6 * np.median(np.diff(known)))
        guess = make_interp_spline(known, series[valid], 5)(times[short])
        # An overshoot at a shock could make a density negative.
        margin = 0.01 * np.ptp(series[valid])
        filled[short, sensor] = guess.clip(np.nanmin(series) - margin, np.nanmax(series) + margin)
    return filled.reshape(readings.shape)


def fill_gaps(times: np.ndarray, readings: np.ndarray, expansion: Expansion) -> Filled:
    """Replace each NaN in (frame, *sensors), leaving the measured readings as they are.

    The series of `expansion`, which must be orthonormal, bridges long gaps and dead sensors but
    rings around a shock, where local splines do better. A few readings held out decide which.
    """
    missing = np.isnan(readings)
    if not missing.any():
        return Filled(readings, expansion, None)
    held = ~missing & (np.random.default_rng(0).random(readings.shape) < _HELD_OUT)
    series = _by_series(times, readings, missing | held, expansion)
    splines = _by_splines(times, np.where(held, np.nan, readings), series.values)
    series_error, spline_error = (
        np.abs(expansion.scaled(values - readings))[held].sum()
        for values in (series.values, splines)
    )
    assert series.terms is not None
    scaled = expansion.scaled(np.where(missing, series.values, readings))
    scaled = complete(series.expansion, scaled, missing, series.terms, 1.0)
    values = np.where(missing, expansion.unscaled(scaled), readings)
    if spline_error < 0.5 * series_error:
        return Filled(_by_splines(times, readings, values), series.expansion, None)
    return Filled(values, series.expansion, series.terms)
