"""The smoothed cascade and its error estimate, against a kinetic solution computed here."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss, legvander
from scipy.linalg import expm
from scipy.signal import lfilter

from closure.assimilation.recovery import recover_moments
from closure.assimilation.relative_error import USABLE_ERROR, relative_to, size_and_error
from closure.assimilation.smoothed_cascade import SmoothedCascade
from closure.errors import InputError
from closure.numerics.grid import Axis
from closure.numerics.norms import relative_l1
from closure.observations.checked import checked
from closure.observations.records import Observations
from closure.observations.sensors import Sensors
from closure.radiation.equations import TransferHierarchy
from closure.radiation.kinetic.exact import ExactSolution, FourierSeries

RING, WINDOW = Axis(0, 1, 64), Axis(0.2, 0.8, 64, periodic=False)
TIMES = np.linspace(0, 1, 601)
HIERARCHY = TransferHierarchy(1.3, 0.7)
INITIAL = FourierSeries(np.array([2, 0.6 - 0.5j, 0.3j, -0.2, 0.1 + 0.1j]))


@cache
def solution():
    return ExactSolution(INITIAL, 1.3, 0.7, TIMES, 6)


def observe(truth, axis=RING, times=TIMES, observed=2, seed=0, count=60, **faults):
    rng, sensors = np.random.default_rng(seed), Sensors(count, len(times), **faults)
    x = sensors.place(axis, rng)
    values = sensors.corrupt(truth.moments(x), rng)
    values[:, observed:, 1 : None if axis.periodic else -1] = np.nan
    return Observations(times, x[:, None], HIERARCHY.names, values, "probe.csv")


def errors(truth, observations, axis=RING, hierarchy=HIERARCHY, frames=slice(60, 541, 20)):
    """The true and the estimated error of each gradient, as (frame, moment)."""
    run = SmoothedCascade(hierarchy, checked(observations, (axis,), trusted=True))
    estimate = run.estimate(observations.times[frames])
    gradients = estimate.fields[1] @ run.nodes.interpolation(axis.points).T
    size, error = size_and_error(np.abs(gradients).mean(-1), estimate.errors[1], hierarchy.observed)
    return relative_l1(gradients, truth.gradients(axis.points)[frames], -1), relative_to(
        error, size
    )


def assert_calibrated(true, estimated):
    true, estimated = np.median(true, 0), np.median(estimated, 0)
    ratio = (estimated / true)[true > 1e-8]
    assert ratio.size
    assert np.all((ratio > 1 / 5) & (ratio < 5)), ratio


@pytest.mark.parametrize("axis", [RING, WINDOW])
@pytest.mark.parametrize("n", [0, 1, 2, 4])
def test_clean_readings_give_every_gradient(axis, n):
    observations = observe(solution(), axis, observed=n + 1)
    true, _ = errors(solution(), observations, axis, replace(HIERARCHY, observed_order=n))
    assert true.max() < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_jitter_gaps_and_noise(seed):
    observations = observe(solution(), seed=seed, noise=1e-4, jitter=0.3, dropout=0.05)
    true, estimated = errors(solution(), observations)
    assert true[:, 2].mean() < 2e-3
    assert true[:, 4].mean() < 3e-2
    assert_calibrated(true, estimated)


@pytest.mark.parametrize("axis", [RING, WINDOW])
@pytest.mark.parametrize("noise", [1e-8, 1e-5, 1e-3])
def test_estimates_follow_the_noise(axis, noise):
    assert_calibrated(*errors(solution(), observe(solution(), axis, noise=noise), axis))


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_no_wrong_frame_is_called_usable_even_at_the_ends(noise):
    true, estimated = errors(solution(), observe(solution(), noise=noise), frames=slice(None))
    assert true[estimated <= USABLE_ERROR].max() < 5 * USABLE_ERROR
    assert (estimated[0, 1:] > USABLE_ERROR).all()
    assert (estimated[-1] > true[-1] / 10)[true[-1] > 1e-8].all()


def test_six_sensors_a_wavelength_resolve_a_bounded_domain():
    axis = Axis(0, 1, 64, periodic=False)
    truth = ExactSolution(FourierSeries(1j ** np.arange(11) / np.arange(1, 12)), 1.3, 0.7, TIMES, 6)
    assert errors(truth, observe(truth, axis), axis)[0].max() < 1e-2


def test_irregular_times_that_start_late():
    times = np.sort(np.random.default_rng(4).uniform(0.5, 1.5, 601))
    truth = ExactSolution(INITIAL, 1.3, 0.7, times, 6)
    assert errors(truth, observe(truth, times=times))[0].max() < 1e-4


def test_a_long_record_gets_a_longer_series():
    times = np.linspace(0, 6, 601)
    truth = ExactSolution(INITIAL, 1.3, 0.7, times, 6)
    true, _ = errors(truth, observe(truth, times=times, count=16))
    assert np.median(true[:, 6]) < 1e-3


def test_moments_may_have_their_own_sensors():
    observations = observe(solution())
    observations.values[:, 0, 1::2] = observations.values[:, 1, ::2] = np.nan
    assert errors(solution(), observations)[0].max() < 1e-5
    (run,) = recover_moments([HIERARCHY], [observations], RING, TIMES[[30]])
    assert relative_l1(run.values, solution().moments(RING.points)[[30]], -1)[0, :2].max() < 1e-3


def test_filtered_noise_is_not_kept_as_signal():
    observations = observe(solution())
    white = np.random.default_rng(5).standard_normal(observations.values.shape)
    observations.values[:] += lfilter([1e-6], [1, -0.9], white, axis=0)
    true, estimated = errors(solution(), observations)
    assert np.median(true[:, 4]) < 3e-2
    assert_calibrated(true, estimated)


def test_errors_that_are_not_noise_show_in_the_estimate():
    true, estimated = errors(solution(), observe(solution()), hierarchy=TransferHierarchy(1.5, 0.7))
    assert (np.median(estimated, 0) > np.median(true, 0) / 5)[3:].all()
    true, estimated = errors(solution(), observe(solution(), count=8))
    assert (np.median(estimated, 0) > np.median(true, 0) / 5).all()


class VaryingMedium:
    """Fourier collocation in x, Gauss ordinates in v, and the matrix exponential in t."""

    def __init__(self, sigma_s, points=31, ordinates=12):
        self.rates = 2j * np.pi * np.fft.fftfreq(points, 1 / points)
        x, (v, weights) = np.arange(points) / points, leggauss(ordinates)
        slope = np.fft.ifft(self.rates * np.fft.fft(np.eye(points))).real.T
        scatter = np.kron(weights / 2 - np.eye(ordinates), np.diag(sigma_s(x)))
        step = expm((scatter - np.kron(np.diag(v), slope)) * TIMES[1])
        # In extended precision, or the cascade would amplify the steps' own round-off.
        f = [np.tile(2 + np.sin(2 * np.pi * x), ordinates).astype(np.longdouble)]
        for _ in TIMES[1:]:
            f.append(step @ f[-1])
        moments = legvander(v, 6).T * weights / 2 @ np.reshape(f, (-1, ordinates, points))
        self.series = np.fft.fft(moments, norm="forward").astype(complex)

    def moments(self, x):
        return (self.series @ np.exp(np.outer(self.rates, x))).real

    def gradients(self, x):
        return (self.series * self.rates @ np.exp(np.outer(self.rates, x))).real


def test_scattering_that_varies_in_space():
    def sigma_s(x):
        return 1 + 0.5 * np.cos(2 * np.pi * x)

    truth = VaryingMedium(sigma_s)
    found = errors(truth, observe(truth), hierarchy=TransferHierarchy(sigma_s, 0.0))[0]
    assert found[:, :5].max() < 1e-7
    # The last two are amplified round-off, which differs between processors.
    assert found[:, 5:].max() < 3e-4


@pytest.mark.parametrize(("axis", "sensor", "end"), [(RING, 0, "0"), (WINDOW, -1, "0.8")])
def test_a_missing_boundary_moment_is_refused(axis, sensor, end):
    observations = observe(solution(), axis)
    observations.values[:, 5, sensor] = np.nan
    with pytest.raises(InputError, match=f"probe.csv lacks the boundary moment m5 at x = {end}"):
        SmoothedCascade(HIERARCHY, checked(observations, (axis,), trusted=True))
