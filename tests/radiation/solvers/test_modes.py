import numpy as np
import pytest
import torch
from numpy.polynomial.legendre import leggauss, legvander
from scipy.linalg import expm
from scipy.special import spherical_jn

from closure.radiation.kinetic.ensemble import Ensemble
from closure.radiation.kinetic.exact import ExactSolution
from closure.radiation.solvers.modes import evolve, mode_response


def response(k, medium, times, rows, columns):
    tensors = (torch.tensor(a, dtype=torch.float64) for a in (k, [medium], times))
    absorbed = np.exp(-medium[1] * np.array(times))[:, None, None, None]
    return mode_response(*tensors, rows, columns)[0].numpy() * absorbed


@pytest.mark.parametrize("sigma_s", [0.1, 5.0, 100.0])
def test_even_tiny_moments_agree_with_the_truth(sigma_s):
    series, times = Ensemble().draw(np.random.default_rng(0)).initial, np.linspace(0.01, 1, 9)
    x, degree = np.linspace(0, 1, 40), np.arange(7)[:, None]
    waves = response(series.wave_numbers, [sigma_s, 2, 0], times, 7, 1)[..., 0]
    found = ((-1j) ** degree / np.sqrt(2 * degree + 1) * waves @ series.modes(x)).real
    exact = ExactSolution(series, sigma_s, 2.0, times, 6).moments(x)
    assert (np.abs(found - exact).sum(-1) <= 1e-8 * np.abs(exact).sum(-1)).all()


@pytest.mark.parametrize(
    "times", [[0], [2, 0, 1], [0, 1, 2, 7], [5, 37], [0.3, 0, 1e-9, 2.5], [[0, 3, 1], [0, 0.5, 9]]]
)
def test_evolving_is_the_matrix_exponential_at_any_times(times):
    rng = np.random.default_rng(0)
    generator, start = rng.normal(size=(2, 4, 4)) - 2 * np.eye(4), rng.normal(size=(2, 4, 3))
    times = np.array(times, float)
    exact = expm(times[..., None, None] * generator[:, None]) @ start[:, None]
    found = evolve(*map(torch.tensor, (generator, start, times)), rows=2)
    np.testing.assert_allclose(found, exact[:, :, :2], atol=1e-12)


def test_free_streaming_gives_spherical_bessel_functions():
    k, t, degree = np.arange(12.0) * 9, np.array([0, 0.013, 0.4, 1.7]), np.arange(7)[:, None]
    exact = np.sqrt(2 * degree + 1) * spherical_jn(degree, k * t[:, None, None])
    np.testing.assert_allclose(response(k, [0, 0, 0], t, 7, 1)[..., 0], exact, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_any_start_in_any_medium_agrees_with_ordinates(seed):
    rng = np.random.default_rng(seed)
    k, t, sigma_s, sigma_a, g = rng.uniform([1, 0.1, -1, 0, -0.5], [30, 1, 4, 2, 0.8])
    sigma_s, (rows, columns) = 10**sigma_s, rng.permutation([3, 9])
    (v, weights), degree = leggauss(80), np.arange(80)
    basis = legvander(v, 79) * np.sqrt(2 * degree + 1)
    scatter = basis * g**degree @ basis.T * weights / 2 - np.eye(80)
    evolved = expm(t * (sigma_s * scatter - 1j * k * np.diag(v))) * np.exp(-sigma_a * t)
    exact = (basis * (-1j) ** degree).conj().T * weights / 2 @ evolved @ (basis * (-1j) ** degree)
    found = response([k], [sigma_s, sigma_a, g], [t], rows, columns)[0, :, 0]
    np.testing.assert_allclose(found, exact[:rows, :columns], atol=1e-8)
