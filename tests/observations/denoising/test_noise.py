import numpy as np
import pytest

from closure.observations.denoising.noise import noise_history, white_noise_level
from closure.observations.rounding import decimal_unit, restore_even_spacing

T, X = np.linspace(0, 1, 301), np.arange(40) / 40
WAVE = np.sin(2 * np.pi * (3 * X - 2 * T[:, None]))


@pytest.mark.parametrize("level", [1e-12, 1e-6, 1e-2])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_level_of_white_noise_is_found(level, missing):
    rng = np.random.default_rng(1)
    readings = WAVE + level * rng.standard_normal(WAVE.shape)
    readings[rng.random(WAVE.shape) < missing] = np.nan
    np.testing.assert_allclose(noise_history(T, readings), level, rtol=0.1)
    if level > 1e-8:
        assert white_noise_level([T, X], readings) == pytest.approx(level, rel=0.1)


def test_noise_that_decays_with_the_signal_is_followed():
    level = 1e-4 * np.exp(-8 * T)
    readings = WAVE + level[:, None] * np.random.default_rng(2).standard_normal(WAVE.shape)
    np.testing.assert_allclose(noise_history(T, readings)[15:-15], level[15:-15], rtol=0.25)


def test_the_last_decimal_counts_as_noise_even_where_readings_stand_still():
    creeping = np.round(2e-5 * T[:, None], 6)
    assert decimal_unit(creeping) == pytest.approx(1e-6)
    assert noise_history(T, creeping).min() >= 1e-6 / np.sqrt(12) * 0.999
    assert decimal_unit(WAVE) == 0


@pytest.mark.parametrize("style", ["{:.6f}", "{:.5g}", "{:.7e}"])
def test_rounded_clock_ticks_are_restored(style):
    exact = np.delete(3 + np.arange(601) / 600, [17, 18, 400])
    printed = np.array([float(style.format(t)) for t in exact])
    np.testing.assert_allclose(restore_even_spacing(printed), exact, rtol=1e-15)


def test_times_that_really_are_uneven_are_kept():
    times = np.round(T + np.random.default_rng(3).uniform(-1e-5, 1e-5, len(T)), 9)
    np.testing.assert_array_equal(restore_even_spacing(times), times)
