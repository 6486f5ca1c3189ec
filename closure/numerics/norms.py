"""Error measures, and statistics of values with gaps."""

import numpy as np


def relative_l1(
    value: np.ndarray, reference: np.ndarray, axis: int | tuple[int, ...] | None = None
) -> np.ndarray:
    """‖value − reference‖₁ / ‖reference‖₁ over `axis`; 0 where both vanish, inf if only one."""
    error = np.abs(value - reference).sum(axis)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(error == 0, 0.0, error / np.abs(reference).sum(axis))


def unmasked(values: np.ndarray) -> np.ndarray:
    """`values`, with NaN for whatever lies under a NumPy mask, since that was not measured."""
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values


def finite_median(values: np.ndarray, axis: int | tuple[int, ...] = 0) -> np.ndarray:
    """The median of the finite `values`; NaN, with no warning, where there is none."""
    return np.ma.filled(np.ma.median(np.ma.masked_invalid(values), axis), np.nan)
