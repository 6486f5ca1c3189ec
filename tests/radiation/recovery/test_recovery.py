"""The smoother and the nudged hierarchy, against the exact solution and the WENO5 solver."""

import runpy
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from closure import Axis, InputError, Observations, TransferHierarchy, recover_moments
from closure.numerics.norms import relative_l1
from closure.radiation.kinetic.exact import ExactSolution, FourierSeries

RING, TIMES, X = Axis(0, 1, 200), np.linspace(0, 1, 101), np.arange(24) / 24
KNOWN = TransferHierarchy(1.0, 1.0)
INITIAL = FourierSeries(np.array([2, 0.3 - 0.5j, 0.25, -0.125j]))
MIDDLE = slice(10, 91, 5)


def exact(sigma_s=1.0, sigma_a=1.0, times=TIMES, **keys):
    return ExactSolution(INITIAL, sigma_s, sigma_a, times, 6, **keys)


def observe(truth, x=X, noise=1e-3, moments=2, anchor=None, times=TIMES):
    values = truth.moments(x)
    values += noise * np.random.default_rng(1).standard_normal(values.shape)
    values[:, moments:, np.arange(len(x)) != anchor] = np.nan
    count = moments if anchor is None else 7
    return Observations(times, x[:, None], KNOWN.names[:count], values[:, :count])


def recover(readings, told=KNOWN, axis=RING, **keys):
    return recover_moments([told], [readings], axis, readings.times[MIDDLE], **keys)[0]


def errors(run, truth, axis=RING):
    """Of the gradients, (frame, moment)."""
    return relative_l1(run.gradients, truth.gradients(axis.points)[MIDDLE], -1)


def warnings(run):
    return [note for note in run.notes if note.startswith("Warning")]


def assert_good(run, truth, limit, axis=RING, warned=0):
    true = errors(run, truth, axis)
    assert true[:, 2:].mean(0).max() < limit
    assert np.mean(np.abs(np.log(run.gradient_error / true)) < np.log(3)) >= 0.9
    assert len(warnings(run)) == warned


@pytest.mark.parametrize(("recovery", "limit"), [("smoother", 1e-2), ("nudging", 3e-2)])
@pytest.mark.parametrize("moments", [1, 2])
def test_uneven_sensors_with_gaps_and_no_boundary_moments(recovery, limit, moments):
    rng = np.random.default_rng(2)
    times = np.append(0, np.sort(rng.uniform(0, 1, 100)))
    readings = observe(
        exact(times=times), np.sort(rng.uniform(0, 0.6, 14)), moments=moments, times=times
    )
    readings.values[rng.random(readings.values.shape) < 0.1] = np.nan
    run = recover(readings, replace(KNOWN, observed_order=moments - 1), recovery=recovery)
    assert run.recovery == recovery
    assert_good(run, exact(times=times), limit)


@pytest.mark.parametrize(
    ("keys", "recovery", "reason"),
    [
        ({"noise": 0, "anchor": 0}, "cascade", "clean"),
        ({"noise": 0, "anchor": 5}, "cascade", "clean"),
        ({"noise": 0}, "smoother", "no boundary moments"),
        ({"noise": 1e-5, "anchor": 0}, "smoother", "noise exceeds"),
    ],
)
def test_auto_says_what_it_chose_and_why(keys, recovery, reason):
    run = recover(observe(exact(), **keys))
    assert run.recovery == recovery
    assert reason in run.notes[0]
    assert relative_l1(run.values, exact().moments(RING.points)[MIDDLE], (0, 2)).max() < 1e-4


@pytest.mark.parametrize("recovery", ["smoother", "nudging"])
def test_a_late_record_is_dated(recovery):
    truth = exact(times=TIMES + 0.37)
    run = recover(observe(truth, noise=1e-4), recovery=recovery)
    assert float(run.notes[0].split("first frame = ")[1].split()[0]) == pytest.approx(
        0.37, abs=2e-4
    )
    assert_good(run, truth, 3e-3)


def test_a_beam_is_helped_by_boundary_moments():
    truth = exact(angular=lambda v: np.exp(-(((v - 0.5) / 0.25) ** 2)))
    bare, anchored = (recover(observe(truth, noise=1e-4, anchor=a)) for a in (None, 0))
    assert "not isotropic, and no isotropic start fits" in bare.notes[1]
    assert_good(bare, truth, 0.4, warned=1)
    assert errors(anchored, truth)[:, 6].mean() < errors(bare, truth)[:, 6].mean() / 3


def test_a_window_needs_no_inflow():
    window = Axis(0.1, 0.8, 150, periodic=False)
    readings = observe(exact(), np.linspace(0.1, 0.8, 20))
    for recovery in ("smoother", "nudging"):
        assert_good(recover(readings, axis=window, recovery=recovery), exact(), 5e-2, window)


@pytest.mark.parametrize("medium", [(0.3, 0.0, 0.0), (4.0, 2.0, 0.5), (40.0, 0.3, 0.0)])
def test_the_medium_is_fitted_within_its_error_bars(medium):
    sigma_s, sigma_a, g = medium
    readings = observe(exact(sigma_s, sigma_a, asymmetry=g), noise=1e-4)
    found = recover(readings, TransferHierarchy("fit", "fit", asymmetry="fit" if g else 0.0)).medium
    for name, true in zip(("sigma_s", "sigma_a", "asymmetry"), medium, strict=True):
        assert np.all(np.abs(found[name] - true) <= 4 * found[f"{name}_error"])
        assert np.all(found[f"{name}_error"] < 3e-3 * max(true, 0.1))


@pytest.mark.parametrize(
    ("truth", "named"),
    [
        ({"sigma_s": 1.1}, "sigma_s = 1.1"),
        ({"asymmetry": 0.3}, "asymmetry = 0.3"),
        ({"sigma_s": 10.0, "asymmetry": 0.9}, "asymmetry = 0.9"),
    ],
)
def test_another_medium_is_named_and_raises_the_estimate(truth, named):
    run = recover(observe(exact(**truth), noise=1e-4))
    (warning,) = (note for note in warnings(run) if "interpolation" not in note)
    name, value = named.split(" = ")
    assert float(warning.split(f"{name} = ")[1].split()[0]) == pytest.approx(float(value), abs=3e-3)
    assert np.median(run.gradient_error / errors(run, exact(**truth))) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("late", [0.0, pytest.param(0.3, marks=pytest.mark.slow)])
def test_a_free_start_does_not_explain_two_colours_away(late):
    colours = [exact(sigma_s, times=TIMES + late) for sigma_s in (0.4, 2.2)]
    both = SimpleNamespace(
        moments=lambda x: sum(colour.moments(x) for colour in colours),
        gradients=lambda x: sum(colour.gradients(x) for colour in colours),
    )
    run = recover(observe(both, noise=2e-4))
    assert "several colours" in warnings(run)[0]
    true = errors(run, both)
    assert np.median(true[:, 6]) > 0.1
    assert np.all(np.abs(np.log(np.median(run.gradient_error / true, 0))) < np.log(3))


@pytest.mark.parametrize("steady", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_an_undeclared_source_is_never_a_confident_fit(steady):
    readings = observe(exact())
    readings.values[:, 0] += 0.1 * np.cos(2 * np.pi * X) * (1 if steady else TIMES[:, None] ** 2)
    run = recover(readings)
    assert warnings(run)
    assert np.median(run.gradient_error[:, 2:]) > 0.05


def test_gains_are_found_and_a_bad_cell_is_set_aside():
    readings, gains = observe(exact()), 1 + 0.01 * np.random.default_rng(3).standard_normal(24)
    readings.values[:] *= gains
    readings.values[40, 0, 3] = -999
    run = recover(readings)
    np.testing.assert_allclose(run.sensors.gain[0], gains / gains.mean(), atol=2e-3)
    assert run.sensors.readings[0, 3] == 100
    assert "-999" in " ".join(run.notes)
    assert errors(run, exact()).max() < 2e-2
    np.testing.assert_allclose(run.sensors.held_out_error, 1e-3, rtol=0.2)


@pytest.mark.parametrize(("moment", "sensor"), [(0, 7), (6, 0)])
def test_one_offset_in_clean_readings_is_named_and_corrected(moment, sensor):
    readings = observe(exact(), noise=0, anchor=0)
    readings.values[:, moment, sensor] += 0.01
    run = recover(readings)
    assert f"m{moment} at x = {X[sensor]:.6g} has an offset of +0.01" in run.notes[-1]
    assert errors(run, exact()).max() < 1e-6
    if moment:
        assert np.median(recover(readings, recovery="cascade").value_error[:, moment]) > 0.5


@pytest.mark.parametrize(
    ("width", "lag", "limit"), [(0.025, 0.0, 5e-3), (0.0, 0.01, 5e-2), (0.1, 0.05, 5e-2)]
)
def test_wide_and_slow_sensors_are_undone(width, lag, limit):
    """The lag is stepped through a fine record, and the width scales each wave."""
    fine = np.linspace(0, 1, 4001)
    blurred = FourierSeries(INITIAL.coefficients * np.sinc(np.arange(4) * width))
    signal = ExactSolution(blurred, 1.0, 1.0, fine, 1).moments(X)
    read, half = signal.copy(), fine[1] / 2
    for n in range(1, len(fine) if lag else 0):
        read[n] = ((lag - half) * read[n - 1] + half * (signal[n - 1] + signal[n])) / (lag + half)
    read = read[::40] + 1e-3 * np.random.default_rng(1).standard_normal((101, 2, 24))
    readings = Observations(50 * TIMES, X[:, None], ("m0", "m1"), read)
    run = recover(readings, light_speed=1 / 50, sensor_width=width, sensor_lag=50 * lag)
    true = errors(run, exact())
    assert true.mean(0).max() < limit
    assert 1 / 3 < np.median(run.gradient_error / true) < 3
    assert not warnings(run)


def test_the_observed_moments_are_the_readings_whatever_the_equations_say():
    times = np.linspace(0, 1, 301)
    truth = exact(3.0, times=times)
    (run,) = recover_moments([KNOWN], [observe(truth, noise=0, times=times)], RING, times[::10])
    expected = truth.moments(RING.points)[::10, :2]
    assert np.abs(run.observed - expected).max() < 1e-3 * np.abs(run.values[:, :2] - expected).max()


def test_the_units_of_intensity_and_length_do_not_matter():
    readings, told = observe(exact()), TransferHierarchy("fit", "fit")
    scaled = Observations(
        50 * TIMES, 50 * readings.positions, readings.names, 1e-9 * readings.values
    )
    unit, other = recover(readings, told), recover(scaled, told, Axis(0, 50, 200))
    np.testing.assert_allclose(1e9 * other.values, unit.values, atol=1e-6)
    np.testing.assert_allclose(50 * other.medium["sigma_s"], unit.medium["sigma_s"], rtol=1e-5)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("names", [("m0",), ("m0", "m1")])
def test_each_run_of_a_call_is_as_good_as_it_is_alone(order, names):
    good, poor = observe(exact()), observe(exact())
    poor.values[:, 1], poor.values[..., np.arange(24) % 6 > 0] = np.nan, np.nan
    poor = replace(poor, names=names, values=poor.values[:, : len(names)])
    both = [poor, good, observe(exact(), X[::2])][::order]
    runs = recover_moments([KNOWN] * 3, both, RING, TIMES[MIDDLE])
    for run, readings in zip(runs, both, strict=True):
        np.testing.assert_allclose(run.gradients, recover(readings).gradients, atol=1e-9)


@pytest.mark.parametrize("keys", [{}, {"noise": 0, "anchor": 0}])
def test_masked_readings_are_missing(keys):
    readings = observe(exact(), **keys)
    mask = np.random.default_rng(4).random(readings.values.shape) < 0.2
    masked = np.ma.masked_array(readings.values + mask, mask)
    run = recover(replace(readings, values=masked), trusted=True)
    assert errors(run, exact())[:, :4].max() < 1e-2


def test_a_recovery_that_interpolation_beats_says_so():
    readings = observe(exact(sigma_a=3.0))
    run = recover(readings, recovery="smoother")
    assert run.sensors.held_out_error[0] > run.sensors.interpolation_error[0]
    assert any("m0 worse than plain interpolation" in note for note in run.notes)


def test_too_little_is_refused():
    with pytest.raises(InputError, match="2 working sensor"):
        recover(observe(exact(), X[:2]))
    with pytest.raises(InputError, match="increasing positions inside"):
        recover(observe(exact()), replace(KNOWN, interfaces=(1.5,)))


@cache
def benchmark():
    return runpy.run_path(str(Path(__file__).parents[3] / "benchmarks/calibration.py"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "recovery", "values", "gradients"),
    [
        ("isotropic", "smoother", None, {6: 3e-3}),
        ("noisier", "smoother", None, {6: 3e-2}),
        ("isotropic", "nudging", None, {6: 2e-2}),
        ("noisier", "nudging", None, {6: 0.1}),
        ("late", "smoother", None, {4: 4e-3, 6: 5e-3}),
        ("beams", "nudging", None, {4: 6e-2, 6: 0.4}),
        ("few", "smoother", None, {}),
        ("window", "smoother", None, {2: 1e-2, 6: 5e-2}),
        ("fitted_layers", "smoother", 3e-2, {}),
        ("vacuum", "smoother", 5e-2, {}),
        ("mirror", "nudging", 5e-2, {}),
        ("source", "nudging", 5e-2, {}),
        ("source_window", "smoother", 0.1, {2: 5e-3}),
    ],
)
def test_full_size_cases(case, recovery, values, gradients):
    seeds = [10] if values else [10, 11]
    outcomes = [
        benchmark()["measure"](benchmark()["CASES"][case], recovery, seed) for seed in seeds
    ]
    worst = np.max([outcome.errors for outcome in outcomes], 0)
    assert values is None or worst[0, 2:].max() <= values
    assert all(worst[1, k] <= limit for k, limit in gradients.items())
    assert np.mean([outcome.within[1] for outcome in outcomes]) >= 0.9


@pytest.mark.slow
def test_the_estimate_covers_the_mean_gain_over_many_rigs():
    """Each rig's error is one normal number, whose logarithm scatters by 1.1."""
    case = benchmark()["CASES"]["gains"]
    case = replace(case, sensors=replace(case.sensors, frames=101))
    outcomes = [benchmark()["measure"](case, "smoother", seed) for seed in range(32)]
    logs = np.log([np.median(each.estimated[1] / each.true[1]) for each in outcomes])
    assert abs(logs.mean()) < 2.5 * 1.1 / 32**0.5
    assert np.mean(logs < -np.log(3)) <= 0.2
    assert max(each.errors[1].max() for each in outcomes) < 3 * 0.01 / 60**0.5 + 1e-3
