from dataclasses import replace

import numpy as np
import pytest

from closure.errors import InputError
from closure.numerics.grid import Axis
from closure.observations.conditioning import completed, denoised
from closure.observations.records import Observations
from closure.observations.sensors import Sensors

RING, SLAB = Axis(0, 1, 100), Axis(0, 1, 100, periodic=False)


def condition(observations, names, grid, denoise):
    return denoised(completed(observations, names, grid, measure_noise=denoise), grid)


def wave(t, x, y=0):
    return np.exp(np.sin(2 * np.pi * (x - t))) + 0.3 * np.cos(2 * np.pi * y + t)


def shock(t, x):
    return np.where(x < 0.2 + 0.5 * t, 1, 0.125) + 0.1 * np.sin(6 * x + t)


def front(t, x):
    return np.tanh((x - 0.2 - 0.5 * t) / 0.01)


def observe(field, grid, count=40, frames=121, positions=None, **faults):
    rng, sensors = np.random.default_rng(0), Sensors(count, frames, **faults)
    if positions is None:
        mesh = np.meshgrid(*(sensors.place(axis, rng) for axis in grid), indexing="ij")
        positions = np.stack(mesh, -1).reshape(-1, len(grid))
    times = np.linspace(0, 1, frames)
    values = sensors.corrupt(field(times[:, None], *positions.T), rng)
    return Observations(times, positions, ("u",), values[:, None], "probe.csv")


def errors(field, grid, observations, denoise=True):
    record = condition(observations, ["u"], grid, denoise=denoise)
    mesh = np.meshgrid(record.times, *record.positions, indexing="ij")
    return np.abs(record.values[0, :, 0] - field(*mesh))


@pytest.mark.parametrize("frames", [12, 121])
@pytest.mark.parametrize(
    ("field", "grid"), [(wave, (RING,)), (shock, (SLAB,)), (front, (SLAB,)), (wave, (RING, SLAB))]
)
def test_clean_readings_pass_unchanged(field, grid, frames):
    observations = observe(field, grid, frames=frames)
    record = condition(observations, ["u"], grid, denoise=True)
    np.testing.assert_array_equal(record.values.ravel(), observations.values.ravel())


@pytest.mark.parametrize("grid", [(RING,), (SLAB,), (RING, SLAB)])
def test_noise_is_removed_from_uneven_sensors_with_gaps(grid):
    observations = observe(wave, grid, 40 // len(grid), noise=1e-3, jitter=0.3, dropout=0.05)
    assert errors(wave, grid, observations).mean() < 0.3e-3


def test_without_denoising_only_the_gaps_change():
    observations = observe(wave, (RING,), noise=1e-3, dropout=0.1)
    values = condition(observations, ["u"], (RING,), denoise=False).values[0]
    measured = np.isfinite(observations.values)
    np.testing.assert_array_equal(values[measured], observations.values[measured])
    assert errors(wave, (RING,), observations, denoise=False).max() < 5e-3


def test_a_front_does_not_spoil_the_final_slope_far_from_it():
    def field(t, x):
        return np.tanh((x - 0.2 - 0.2 * t) / 0.02) + np.sin(t + x)

    record = condition(observe(field, (SLAB,), 100, 401, noise=1e-4), ["u"], (SLAB,), denoise=True)
    far = record.positions[0] > 0.7
    slope = np.gradient(record.values[0, :, 0, far], record.times, axis=1, edge_order=2)[:, -1]
    assert np.abs(slope - np.cos(1 + record.positions[0][far])).mean() < 2e-3


def test_a_noisy_shock_is_not_smeared():
    assert errors(shock, (SLAB,), observe(shock, (SLAB,), noise=1e-4)).max() < 1e-3


def test_gaps_near_a_shock_do_not_ring_elsewhere():
    observations = observe(shock, (SLAB,), dropout=0.05)
    gaps = np.isnan(observations.values[:, 0])
    assert np.median(errors(shock, (SLAB,), observations)[gaps]) < 1e-7


def test_long_outages_are_bridged():
    observations = observe(wave, (RING,))
    observations.values[20:90, :, 7] = observations.values[50:56] = np.nan
    assert errors(wave, (RING,), observations).max() < 1e-9


@pytest.mark.parametrize("axis", [RING, SLAB])
def test_scattered_sensors_converge_at_high_order(axis):
    def error(count):
        positions = np.unique(np.random.default_rng(1).random((count, 2)), axis=0)
        observations = observe(wave, (axis, axis), frames=8, positions=positions)
        return errors(wave, (axis, axis), observations).mean()

    assert error(900) < min(error(225) / 16, 1e-3)


def test_both_ends_of_a_periodic_domain_are_one_sensor():
    record = condition(observe(wave, (SLAB,), count=21), ["u"], (RING,), denoise=True)
    np.testing.assert_allclose(record.positions[0], np.arange(20) / 20)


def test_rounded_positions_are_restored():
    observations = observe(wave, (RING,), count=48)
    rounded = replace(observations, positions=observations.positions.round(6))
    record = condition(rounded, ["u"], (RING,), denoise=True)
    np.testing.assert_allclose(record.positions[0], np.arange(48) / 48, atol=1e-15)


def few(observations, frames=None, sensors=None):
    return replace(
        observations,
        times=observations.times[:frames],
        positions=observations.positions[:sensors],
        values=observations.values[:frames, :, :sensors],
    )


@pytest.mark.parametrize(
    ("observations", "axis", "message"),
    [
        (observe(wave, (SLAB,)), Axis(0, 0.9, 50, False), "outside the domain"),
        (observe(wave, (SLAB,)), Axis(0, 2, 50, False), "no sensor of u between x = 1 and 2"),
        (observe(shock, (SLAB,)), RING, "problem.periodic=false"),
        (few(observe(wave, (RING,)), frames=3), RING, "3 frame"),
        (few(observe(wave, (RING,)), sensors=5), RING, "5 sensor"),
        (replace(observe(wave, (RING,)), names=("v",)), RING, "no readings of u"),
    ],
)
def test_unfit_readings_are_refused_by_name(observations, axis, message):
    with pytest.raises(InputError, match=f"probe.csv.*{message}"):
        condition(observations, ["u"], (axis,), denoise=True)
