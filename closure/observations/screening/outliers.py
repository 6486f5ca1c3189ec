"""Tells a bad reading from a front or a pulse.

An outlier leaves a curve that is smooth without it, by more than any jump of that curve, and the
neighbouring sensors see nothing like it.
"""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.ndimage import maximum_filter1d

from closure.numerics.stencils import windows
from closure.observations.screening.roughness import (
    NEIGHBOURS,
    field_weights,
    nearest,
    noise_levels,
    roughness,
)

# In standard deviations. Gaussian noise exceeds the first once in 1e10 readings.
_SIGNIFICANT, _QUIET, _SUSPECT = 6.5, 4.5, 3.5
# The curve is a polynomial of this degree, with a jump, through so many readings.
_DEGREE, _WINDOW, _SHORTEST_WINDOW = 6, 21, 12
# A curve whose misfit is over twice the noise is unresolved. A kink then misses it by up to 20
# times that misfit, so an outlier must miss it by more.
_UNRESOLVED, _CLEAR = 2.0, 40.0
_MOST_IN_A_WINDOW = 4
# The frames on each side in which a pulse reaches the neighbours.
_PULSE_REACH = 20
# A pulse shows at this share of the 4 (in 2D, 8) nearest sensors, with this share of its height.
_WITNESSES, _ECHO = 0.7, 0.1
# A neighbour that is nearly as rough as the suspect bears it out, even below the level above.
_NEARLY = 0.7
# At the record's ends, an outlier is this many times sharper in space than the frames beside it.
_SHARPER = 8.0
_PASSES = 3
_BATCH = 20_000


def find_outliers(times: np.ndarray, positions: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Which of (frame, sensor) `readings`, with NaN in their gaps, are outliers."""
    found = np.zeros(readings.shape, bool)
    # Outliers that lie close together pass for a pulse, until some of them are gone.
    for _ in range(_PASSES):
        new = _one_pass(times, positions, np.where(found, np.nan, readings))
        if not new.any():
            break
        found |= new
    return found


def _one_pass(times: np.ndarray, positions: np.ndarray, readings: np.ndarray) -> np.ndarray:
    rough = roughness(times, readings)
    noise = noise_levels(readings, rough)
    measured = ~np.isnan(readings)
    counts = measured.sum(0)
    rank = measured.cumsum(0) - 1
    # A reading at an end of the record weighs little in its own difference, so all are tried.
    suspect = (rough > _SUSPECT * noise) | (rank < 2) | (rank >= counts - 2)
    suspect &= measured & (counts >= _SHORTEST_WINDOW)
    in_order = np.argsort(~measured, axis=0, kind="stable")
    alone, in_company = np.zeros((2, *readings.shape), bool)
    widths = counts.clip(max=_WINDOW)
    for width in np.unique(widths[suspect.any(0)]):
        cells = np.argwhere(suspect & (widths == width))
        for start in range(0, len(cells), _BATCH):
            frame, sensor = cells[start : start + _BATCH].T
            near = in_order[windows(rank[frame, sensor], counts[sensor], width), sensor[:, None]]
            lags, values = times[near] - times[frame, None], readings[near, sensor[:, None]]
            verdicts = _leave_their_curves(lags, values, noise[sensor])
            alone[frame, sensor], in_company[frame, sensor] = verdicts[0], verdicts.any(0)

    alone &= (rank > 0) & (rank < counts - 1)
    if len(positions) <= NEIGHBOURS[positions.shape[1]]:
        return alone
    if in_company.any():
        in_company[in_company] = _unseen(times, positions, readings, in_company, rough, noise)
    # Nothing physical moves most sensors for one frame and leaves no trace.
    bad_frames = alone.sum(1) > len(positions) / 2
    return in_company | measured & bad_frames[:, None]


def _unseen(
    times: np.ndarray,
    positions: np.ndarray,
    readings: np.ndarray,
    suspects: np.ndarray,
    rough: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """For each of the `suspects`, whether the neighbouring sensors fail to bear it out."""
    # Differences over every other frame show the kinks and wider pulses that noise hides.
    coarse = np.empty_like(rough)
    for half in (slice(0, None, 2), slice(1, None, 2)):
        coarse[half] = roughness(times[half], readings[half])
    peaks = maximum_filter1d(np.nan_to_num(np.fmax(rough, coarse)), 2 * _PULSE_REACH + 1, axis=0)
    frames, sensors = np.nonzero(suspects)
    others = nearest(positions, NEIGHBOURS[positions.shape[1]])[sensors]
    closest, own = others[:, : 4 * positions.shape[1]], rough[frames, sensors, None]
    least = (_SUSPECT * noise[closest]).clip(_ECHO * own, _NEARLY * own)
    unseen = (peaks[frames[:, None], closest] > least).mean(1) < _WITNESSES

    def miss(frame: int, sensor: int, around: np.ndarray) -> float:
        around = around[~np.isnan(readings[frame, around])]
        weights = field_weights(positions[around] - positions[sensor])
        return abs(readings[frame, around] @ weights - readings[frame, sensor])

    # A front that passes in the first or last frames looks like an outlier in time. In space it
    # is still as sharp in the next frames, where an outlier has gone.
    for k, (frame, sensor) in enumerate(zip(frames.tolist(), sensors.tolist(), strict=True)):
        sound = np.flatnonzero(~np.isnan(readings[:, sensor]) & ~suspects[:, sensor])
        if sound.size and min((sound < frame).sum(), (sound > frame).sum()) < _MOST_IN_A_WINDOW:
            beside = sound[np.abs(sound - frame).argsort()[:_MOST_IN_A_WINDOW]]
            now, *before = (miss(at, sensor, others[k]) for at in (frame, *beside))
            quiet = peaks[frame, closest[k]] < np.maximum(least[k], _QUIET * noise[closest[k]])
            unseen[k] = quiet.all() and now > _SHARPER * max(*before, noise[sensor])
    return unseen


def _leave_their_curves(lags: np.ndarray, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Whether each window's reading at lag 0 is off the curve through the window's others.

    Args:
        lags, values: (window, reading).

    Returns:
        (k, window): the verdict with the k worst of the other readings left out as well.
    """
    rows, own, width = np.arange(len(lags)), np.abs(lags).argmin(1), lags.shape[1]
    scaled = 2 * (lags - lags[:, :1]) / np.ptp(lags, axis=1, keepdims=True) - 1
    polynomials = legvander(scaled, min(_DEGREE, width // 3))
    # At an end of the record no jump can be told from the reading itself.
    jump = np.sign(lags) / 2 * ((own > 0) & (own < width - 1))[:, None]
    basis = np.concatenate([polynomials, jump[..., None]], axis=-1)
    values = values - np.median(values, axis=1, keepdims=True)
    kept, verdicts = lags != 0, []
    for left_out in range(1, _MOST_IN_A_WINDOW + 1):
        used = (basis * kept[..., None]).swapaxes(1, 2)
        inverse = np.linalg.inv(used @ basis + 1e-12 * np.eye(basis.shape[-1]))
        coefficients = inverse @ (used @ values[..., None])
        misses = np.abs(values - (basis @ coefficients)[..., 0])
        leverage = ((basis @ inverse) * basis).sum(-1)
        misfit = np.sqrt((kept * misses**2).sum(1) / (width - left_out - basis.shape[-1]))
        # At a corner, the readings on either side miss the curve too.
        beside = (misses * kept * (np.abs(np.arange(width) - own[:, None]) == 1)).max(1)
        excess = misses[rows, own] - np.abs(coefficients[:, -1, 0]) - beside
        # The more readings are left out, the more easily a curve passes by a corner.
        least = _SIGNIFICANT * np.sqrt(left_out) * noise
        least = np.where(misfit > _UNRESOLVED * noise, _CLEAR * misfit, least)
        verdicts.append(excess > least * np.sqrt(1 + np.abs(leverage[rows, own])))
        kept[rows, (kept * misses / np.sqrt((1 - leverage).clip(min=1e-6))).argmax(1)] = False
    return np.array(verdicts)
