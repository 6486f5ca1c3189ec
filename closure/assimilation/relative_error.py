"""Turns estimated errors into relative ones, without knowing the size of the truth."""

import numpy as np

# A gradient whose estimated relative error is larger than this is not reported as usable.
USABLE_ERROR = 0.1
# Stands for "infinite", where the true gradient seems to vanish.
LARGEST = 1e6
_TINY = 1e-300


def size_and_error(
    size: np.ndarray, error: np.ndarray, observed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The likely size of the true gradients and of the error, from those of the recovered ones.

    All are (..., moment). A gradient that is mostly error looks far larger than the truth, whose
    size is then guessed from the trend of the moments below it.
    """
    size, truth, error = size.T, size.T.copy(), error.T.copy()
    for k in range(max(observed, 2), len(size)):
        # In pairs, because any one moment may be passing through zero.
        near, far = truth[k - 2 : k].max(0), truth[max(k - 3, 0) : k - 1].max(0)
        decay = near / np.maximum(np.maximum(near, far), _TINY)
        trend = decay * np.maximum(truth[k - 1], decay * truth[k - 2])
        signal = np.sqrt(np.maximum(size[k] ** 2 - error[k] ** 2, 0))
        guess = np.maximum(np.minimum(trend, size[k]), np.minimum(1.4 * trend, signal))
        # Towering over the moments below it is suspect, even if the repetitions nearly agree.
        doubtful = error[k] > np.where(size[k] > 5 * near, 0.02, 0.3) * size[k]
        truth[k] = np.where(doubtful, guess, signal)
        error[k] = np.maximum(error[k], size[k] - 2 * truth[k])
    return truth.T, error.T


def relative_to(error: np.ndarray, size: np.ndarray) -> np.ndarray:
    """`error` / `size`, at most `LARGEST`."""
    return error / np.maximum(size, np.maximum(error / LARGEST, _TINY))
