"""What printing to a few digits has done to numbers, and how to undo it for even spacings."""

import numpy as np

_SAMPLE = 200
_MOST_DECIMALS = 15
# Beyond this, a float cannot show whether it is a whole number by chance.
_MOST_MULTIPLES = 1e14
# This few distinct round numbers are more likely exact than rounded.
_FEW_VALUES = 10
# No value is moved by more than this share of the smallest spacing.
_LARGEST_MOVE = 0.1


def _coarsest_unit(values: np.ndarray, scale: np.ndarray | float) -> float:
    """The largest `scale` / 10^d of which all `values` are multiples, or 0."""
    units = scale / 10.0 ** np.arange(_MOST_DECIMALS + 1)[:, None]
    multiples = np.abs(values / units)
    whole = np.abs(multiples - np.rint(multiples)) <= 1e-15 * multiples
    fits = (whole & (multiples < _MOST_MULTIPLES)).all(1)
    return float(units[fits.argmax()].max()) if fits.any() else 0.0


def decimal_unit(readings: np.ndarray) -> float:
    """The value of the last decimal place, if `readings` have a fixed number of them, or 0."""
    sample = readings.ravel()[:: readings.size // _SAMPLE | 1]
    sample = np.unique(sample[np.isfinite(sample)])
    return _coarsest_unit(sample, 1.0) if len(sample) > _FEW_VALUES else 0.0


def unrounded(values: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """`exact` if the increasing `values` differ from it only in their last digit, else `values`.

    A position that is off in its seventh digit would otherwise ruin the sixth moment.
    """
    decade = 10 ** np.floor(np.log10(np.where(values == 0, 1e-30, np.abs(values))))
    unit = max(_coarsest_unit(values, 1.0), _coarsest_unit(values, decade))
    if (values.astype(np.float32) == values).all():
        unit = max(unit, 2 * float(np.spacing(np.abs(values).max().astype(np.float32))))
    slack = min(unit, _LARGEST_MOVE * np.diff(values).min())
    return exact if np.abs(values - exact).max() <= slack else values


def restore_even_spacing(times: np.ndarray) -> np.ndarray:
    """The increasing `times` unrounded, if they are ticks of one clock, some perhaps skipped."""
    intervals = np.diff(times)
    if not intervals.size:
        return times
    ticks = np.append(0, np.cumsum(np.rint(intervals / np.median(intervals))))
    return unrounded(times, times[0] + (times[-1] - times[0]) * ticks / ticks[-1])
