"""Estimates the error of a recovered force, and tests the equations that have none.

The yardstick is the force G* = ∂t U + ∇·F(U) − S(U) of the readings' sharpest interpolant,
differentiated exactly. It shares no grid, start or kernel with the recovered force, so their
distance shows those errors. Its own error, from noise and from what the sensors miss, is added.
"""

import numpy as np
import torch

from closure.assimilation.fronts import is_band_limited
from closure.assimilation.relative_error import relative_to
from closure.numerics.grid import Grid, coordinates
from closure.numerics.law import BalanceLaw
from closure.observations.conditioning import with_fresh_noise
from closure.observations.interpolants import Fourier, Interpolant, Spline
from closure.observations.operators import Lift, apply_along_axes
from closure.observations.records import SensorRecord
from closure.observations.signal import Signal

# The yardstick's degree in time and between sensors, two above the recovery's.
_DEGREE = 7
# Its error between the sensors, as a share of its distance from the force of two degrees less,
# which is mostly that one's error.
_SHARPER = 0.3
# The half width of a flux's difference, in cells. Truncation and round-off are then below 1e-10.
_SHIFT = 1e-4
# Fresh noise is drawn once for this many sensors or more, and twice for fewer.
_MANY_SENSORS = 200
# The force of an unforced equation, in units of its expected error. Chance explains the first; it
# fails above the second, and is beyond doubt above the third.
_EXPLAINED, _FAILING, _CERTAIN = 2.0, 3.0, 10.0
# The same as a share of the equation's terms: below the first it is harmless, and above the second
# it fails whatever was expected.
_HARMLESS, _GROSS = 1e-3, 0.5
# A warning takes this share of the frames failing, or one beyond doubt.
_FAILING_FRAMES = 0.2
# A force that is mostly error is taken to be at least this share of what was found.
_LEAST_TRUTH = 0.2
# Terms are taken to be at least this share of |U| per record, so round-off is no failure.
_LEAST_TERMS = 1e-6


def estimate_force_error(
    law: BalanceLaw,
    grid: Grid,
    record: SensorRecord,
    times: np.ndarray,
    force: np.ndarray,
    state: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Judge `force` and `state` (time, component, *cells) by the denoised `record` of one run.

    The true force of a component in `law.unforced` is zero, so its error is relative to the terms
    of its equation. Whatever of that error is unexpected is taken to affect every equation alike.

    Returns:
        The relative L1 errors (time, component) of both, and a warning for each failed test.
    """
    sharpest = Fourier() if is_band_limited(record, grid) else Spline(_DEGREE)
    best, terms = _implied(law, grid, times, record, sharpest)

    def distance(readings: SensorRecord, interpolant: Interpolant) -> np.ndarray:
        return _size(_implied(law, grid, times, readings, interpolant)[0] - best, 3)

    rng = np.random.default_rng(0)
    draws = range(1 if record.values[0, 0, 0].size >= _MANY_SENSORS else 2)
    own = np.mean([distance(with_fresh_noise(record, grid, rng), sharpest) for _ in draws], axis=0)
    if not isinstance(sharpest, Fourier):
        own = np.hypot(own, _SHARPER * distance(record, Spline(_DEGREE - 2)))
    expected, state_error = np.hypot(own, _size(np.stack([force, state]) - best, 3))
    own, (size, state_size), found = own[0], _size(best, 3), _size(force)
    truth = np.sqrt(np.maximum(size**2 - own**2, (_LEAST_TRUTH * size) ** 2))

    unexplained, warnings = np.zeros((len(times), 1)), []
    for k in map(law.components.index, law.unforced):
        # A front spoils the yardstick and a cold start the recovery; bad readings spoil both.
        defect = np.minimum(size, found)[:, k]
        share, excess = relative_to(defect, terms[:, k]), relative_to(defect, expected[:, k])
        beyond = relative_to((defect - _EXPLAINED * expected[:, k]).clip(min=0), terms[:, k])
        unexplained = np.maximum(unexplained, beyond[:, None])
        failing = (share > _GROSS) | (share > _HARMLESS) & (excess > _FAILING)
        if failing.mean() >= _FAILING_FRAMES or (excess[failing] > _CERTAIN).any():
            warnings.append(_warning(law.components[k], times[failing], share[failing]))
    # At a front the yardstick rings, but no error exceeds the sizes of force and truth together.
    error = np.minimum(np.hypot(expected, unexplained * terms), found + truth)
    unforced = np.isin(law.components, law.unforced)
    relative = np.where(unforced, relative_to(found, terms), relative_to(error, truth))
    return relative, relative_to(state_error, state_size), warnings


def _warning(name: str, times: np.ndarray, shares: np.ndarray) -> str:
    return (
        f"Warning: {'mass (rho)' if name == 'rho' else name} is not conserved. Its equation has no "
        f"unknown force, yet fails by {100 * np.median(shares):.3g}% of its terms in {len(times)} "
        f"stored frame(s) from t = {times[0]:.4g} to {times[-1]:.4g}, so force_error is raised. "
        "Check the units of t and x, the sensors' calibration, noise and spacing, and that the "
        "readings are of one run."
    )


def _size(field: np.ndarray, kept: int = 2) -> np.ndarray:
    """The mean of |field| over space, which is all but the first `kept` dimensions."""
    return np.abs(field).reshape(*field.shape[:kept], -1).mean(-1)


def _implied(
    law: BalanceLaw, grid: Grid, times: np.ndarray, record: SensorRecord, interpolant: Interpolant
) -> tuple[np.ndarray, np.ndarray]:
    """G* and its state, (2, time, component, *cells), and its terms' size (time, component)."""
    # Along each axis: to its points, and to just before and after them.
    lifts = []
    for axis, sensors in zip(grid, record.positions, strict=True):
        points = axis.points + _SHIFT * axis.spacing * np.array([[0], [-1], [1]])
        matrices = torch.tensor(interpolant.matrix(axis, sensors, points.ravel())).chunk(3)
        lifts.append([Lift(matrix) for matrix in matrices])
    signal, centred = Signal(record, _DEGREE, "cpu"), [own[0] for own in lifts]
    t = torch.tensor(times).reshape(-1, 1, *[1] * len(grid))
    readings, rates = map(torch.cat, zip(*map(signal.at, t), strict=True))
    state, rate = (apply_along_axes(centred, values) for values in (readings, rates))
    source = torch.as_tensor(law.source(state, coordinates(grid), t))
    force = rate - source
    terms = rate.abs() + source.abs() + _LEAST_TERMS * state.abs() / np.ptp(record.times)
    for k, axis in enumerate(grid):
        before, after = (
            apply_along_axes([*centred[:k], lift, *centred[k + 1 :]], readings)
            for lift in lifts[k][1:]
        )
        width = 2 * _SHIFT * axis.spacing
        force += (law.flux(after, k) - law.flux(before, k)) / width
        # In a steady flow ∇·F vanishes, but not this bound on it.
        terms += law.wave_speed(state, k) * (after - before).abs() / width
    # Terms that balance count once.
    return np.stack([force, state]), _size(terms.numpy()) / 2
