"""Material coefficients from files."""

import numpy as np
import pytest
import xarray as xr

from closure.errors import InputError
from closure.observations.readers import load_profile, load_source

POINTS = np.linspace(0, 1, 201)


def profile(tmp_path, x, values):
    path = tmp_path / "sigma.txt"
    np.savetxt(path, np.column_stack([x, values]), header="x σ_s", encoding="utf-8")
    return load_profile(path, "sigma_s", sharpen=False)(POINTS)


def test_a_smooth_profile_is_interpolated_to_high_order(tmp_path):
    x = (np.random.default_rng(0).permutation(40) + 0.5) / 40
    read = profile(tmp_path, x, 2 + np.sin(2 * np.pi * x))
    np.testing.assert_allclose(read, 2 + np.sin(2 * np.pi * POINTS), atol=1e-6)


def test_two_materials_do_not_overshoot(tmp_path):
    x = np.linspace(0, 1, 40)
    read = profile(tmp_path, x, np.where(x < 0.5, 1, 10))
    away = np.abs(POINTS - 0.5) > 0.02
    np.testing.assert_allclose(read[away], np.where(POINTS < 0.5, 1, 10)[away])
    assert np.all(np.diff(read) >= -1e-12)


@pytest.mark.parametrize(
    ("x", "values", "message"),
    [
        ([0, 0.5], [1, 1], "cover the whole domain"),
        ([0.5], [1], "cover the whole domain"),
        ([0, 1], [1, -1], "line 3: sigma_s = -1 is negative"),
        ([0, 1, 1], [1, 1, 2], "conflicting duplicates"),
    ],
)
def test_a_wrong_profile_is_refused(tmp_path, x, values, message):
    with pytest.raises(InputError, match=message):
        profile(tmp_path, x, values)


def rows(**columns):
    return xr.Dataset({name: ("row", np.ravel(values)) for name, values in columns.items()})


@pytest.mark.parametrize("direction", [1, -1])
def test_a_repeated_position_is_a_jump_between_smooth_layers(direction):
    x = np.r_[np.linspace(0, 0.4, 20), np.linspace(0.4, 1, 20)]
    values = np.exp(x) + np.repeat([0, 5], 20)
    sigma = load_profile(rows(x=x[::direction], sigma_s=values[::direction]), "sigma_s")
    assert sigma.breakpoints.tolist() == [0.4]
    np.testing.assert_allclose(sigma(POINTS), np.exp(POINTS) + 5 * (POINTS >= 0.4), atol=1e-9)


@pytest.mark.parametrize(
    ("x", "values", "breakpoints"),
    [
        ([0, 0.2999, 0.3001, 1], [1, 1, 9, 9], [0.3]),
        (POINTS, np.where(abs(POINTS - 0.5) < 0.2025, 9, 1), [0.2975, 0.7025]),
        ([0, 0.3, 0.7, 1], [1, 1, 9, 9], []),
        (POINTS, np.round(2 + np.tanh(50 * (POINTS - 0.5)), 3), []),
    ],
)
def test_sharp_steps_are_jumps_and_ramps_are_not(x, values, breakpoints):
    sigma = load_profile(rows(x=x, sigma_s=values), "sigma_s")
    np.testing.assert_allclose(sigma.breakpoints, breakpoints)
    np.testing.assert_allclose(sigma(np.array(x)), values)


def test_a_smooth_source_is_interpolated_in_space_and_time():
    x, t = np.meshgrid(np.linspace(0, 1, 30), np.linspace(0, 2, 25))
    for order in (np.ravel, np.transpose):
        source = load_source(rows(t=order(t), x=order(x), source=order(np.sin(3 * x - t))))
        times = np.array([0.123, 1.9])
        exact = np.sin(3 * POINTS - times[:, None])
        np.testing.assert_allclose(source(POINTS, times), exact, atol=1e-7)
    with pytest.raises(InputError, match=r"for t in \[0, 2\].*whole record"):
        source(POINTS, 3)


def test_a_square_source_is_steady_or_switched_off():
    x, square = [0, 0.25, 0.25, 0.5, 0.5, 1], np.array([0, 0, 1, 1, 0, 0])
    exact = (POINTS >= 0.25) & (POINTS < 0.5)
    np.testing.assert_array_equal(load_source(rows(x=x, source=square))(POINTS, 7), exact)
    t = np.repeat([0, 1, 1, 2], 6)
    source = load_source(rows(t=t, x=x * 4, source=np.outer([1, 1, 0, 0], square)))
    assert source.breakpoints.tolist() == [0.25, 0.5]
    np.testing.assert_array_equal(source(POINTS, np.array([0.99, 1.01])), [exact, 0 * exact])
