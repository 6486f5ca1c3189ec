import numpy as np
import pytest

from closure.numerics.grid import Axis
from closure.observations.held_out import FOLDS, HeldOut, held_out


@pytest.mark.parametrize("count", [3, 4, 8, 23])
def test_the_folds_hold_out_every_inner_sensor_once(count):
    folds = [held_out(np.arange(count), fold) for fold in range(FOLDS)]
    assert folds[0].any()
    assert np.sum(folds, 0).tolist() == [0, *[1] * (count - 2), 0]


@pytest.mark.parametrize("period", [None, 1.0])
def test_interpolation_joins_the_nearest_readings_of_each_frame(period):
    rng = np.random.default_rng(0)
    x, readings = np.sort(rng.random(14)), rng.standard_normal((30, 14))
    readings[rng.random(readings.shape) < 0.3] = np.nan
    held, misses = held_out(x), []
    for frame in readings:
        known = ~held & np.isfinite(frame)
        misses.append(
            frame[held] - np.interp(x[held], x[known], frame[known], np.nan, np.nan, period)
        )
    expected = np.sqrt(np.nanmean(np.square(misses)))
    for error, worse in ((0.9 * expected, False), (1.1 * expected, True)):
        found = HeldOut.of("u", Axis(0, 1, 16, bool(period)), x, readings, error + 0 * readings)
        assert (found.error, found.interpolation) == pytest.approx((error, expected))
        assert found.worse == found.note.startswith("Warning") == worse
