from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from closure.errors import InputError
from closure.numerics.points import mesh, tensor_divergence
from closure.pressure.basis import KernelBasis
from closure.pressure.data import Readings
from closure.pressure.direct import solve_pressure
from closure.pressure.examples import FIELDS, PressureField
from closure.pressure.least_squares import FieldFit, NormalEquations
from closure.pressure.parts import tensor_terms
from closure.pressure.results import tensor_errors
from tests.pressure.test_basis import matrix

HALF_OF_PUBLISHED = {"p11": 1.54e-3 / 2, "p12": 7.05e-3 / 2, "p22": 1.51e-3 / 2}


def grid_of(field):
    return mesh(*(np.linspace(*ends, 41) for ends in field.domain))


def errors_of(field, data):
    points = grid_of(field)
    return tensor_errors(solve_pressure(data).pressure(points)[0], field(points))


def with_noise(readings, size, seed):
    noise = np.random.default_rng(seed).normal(0, size, readings.values.shape)
    return Readings(readings.points, readings.values + noise)


@pytest.mark.parametrize("count", [30, 180])
def test_halves_each_published_error(count):
    errors = errors_of(FIELDS["paper"], FIELDS["paper"].observe(count))
    assert all(errors[name] <= bound for name, bound in HALF_OF_PUBLISHED.items())


@pytest.mark.parametrize("name", ["channel", "shear_layer", "blast"])
def test_recovers_other_fields(name):
    assert errors_of(FIELDS[name], FIELDS[name].observe())["tensor"] < 1e-2


def test_an_interior_airy_stress_stays_unseen_until_it_is_measured():
    field, points = FIELDS["airy"], grid_of(FIELDS["airy"])
    data = field.observe()
    found = solve_pressure(data).pressure(points)[0]
    np.testing.assert_allclose(found, FIELDS["paper"](points), atol=5e-3)
    assert abs(found - field(points)).max() > 0.29

    probes = np.concatenate([data.pressure.points, mesh(*[np.linspace(0.8, 5.5, 9)] * 2)])
    probed = replace(data, pressure=Readings(probes, field(probes)[None]))
    assert abs(solve_pressure(probed, 0.14).pressure(points)[0] - field(points)).max() < 0.03


def test_finds_the_noise_and_does_not_amplify_it():
    field = FIELDS["paper"]
    data = field.observe()
    data = replace(
        data,
        divergence=with_noise(data.divergence, 4e-3, 0),
        pressure=with_noise(data.pressure, 1e-3, 1),
    )
    np.testing.assert_allclose(solve_pressure(data).noise, [4e-3, 1e-3], rtol=0.15)
    assert errors_of(field, data)["tensor"] < 4e-3


def test_takes_scattered_points():
    field = FIELDS["paper"]
    points = np.random.default_rng(0).uniform(0, 2 * np.pi, (700, 2))
    data = replace(
        field.observe(), divergence=Readings(points, tensor_divergence(field, points)[None])
    )
    assert errors_of(field, data)["tensor"] < 1e-3


def test_is_free_of_units_and_origin():
    def in_pascals(x, y):
        return [1e5 * p for p in FIELDS["channel"].formula(1e3 * (x - 7), 1e3 * y)]

    scaled = PressureField(in_pascals, ((7, 7.006), (-1e-3, 1e-3)))
    first, second = (solve_pressure(f.observe()) for f in (FIELDS["channel"], scaled))
    np.testing.assert_allclose(
        second.pressure(grid_of(scaled)) / 1e5,
        first.pressure(grid_of(FIELDS["channel"])),
        atol=1e-4,
    )


@pytest.mark.slow
def test_fine_detail_is_not_taken_for_noise():
    def ripples(x, y):
        p = 1 + 0.1 * np.sin(30 * x) * np.sin(25 * y)
        return p, 0 * p, p

    field = PressureField(ripples, ((0, 1), (0, 1)))
    assert errors_of(field, field.observe(40))["tensor"] < 1e-3


@pytest.mark.slow
def test_a_stress_that_only_the_divergence_shows_is_not_forced_to_zero():
    def hidden_shear(x, y):
        p = 1 + 0.3 * np.sin(x + 2 * y)
        return p, 0.02 * np.exp(-16 * (x**2 + y**2)) * np.sin(4 * x), p

    data = PressureField(hidden_shear, ((-1, 1), (-1, 1))).observe(20)
    found = solve_pressure(data).divergence(data.divergence.points)
    np.testing.assert_allclose(found, data.divergence.values, atol=1e-3)


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_uniform_field_is_exact(level):
    field = PressureField(lambda x, y: (level + 0 * x, 0 * x, level + 0 * x), ((0, 1), (0, 1)))
    points = grid_of(field)
    found = solve_pressure(field.observe(8)).pressure(points)[0]
    np.testing.assert_allclose(found, field(points), atol=1e-12)


def test_evidence_is_the_gaussian_density_of_the_readings():
    data = FIELDS["paper"].observe(5)
    basis = KernelBasis(data.domain, 0.3, data.periodic)
    dx, dy = (matrix(basis, data.divergence.points, by) for by in ((1, 0), (0, 1)))
    at = matrix(basis, data.pressure.points)
    design = np.block(
        [[dx, dx, dy], [dy, -dy, dx], [at, at, 0 * at], [0 * at, 0 * at, at], [at, -at, 0 * at]]
    )
    centred = data.pressure.values - data.pressure.values.mean(-1, keepdims=True)
    readings = np.concatenate([data.divergence.values.ravel(), centred.ravel()])
    variances = np.repeat([[0.3], [0.1], [0.05]], basis.size, axis=1)
    noise = np.array([1e-3, 2e-3])
    covariance = design * variances.ravel() @ design.T + np.diag(np.repeat(noise**2, [50, 60]))
    density = multivariate_normal(cov=covariance).logpdf(readings) + 55 * np.log(2 * np.pi)
    equations = NormalEquations(tensor_terms(data), basis)
    fit = FieldFit(equations, variances / equations.unit**2, noise / equations.units)
    assert fit.log_evidence[0] == pytest.approx(density, abs=0.1)


@pytest.mark.parametrize("scale", [0.0, -1.0, 5.0, float("nan")])
def test_refuses_a_bad_scale(scale):
    with pytest.raises(InputError, match="fraction of the domain"):
        solve_pressure(FIELDS["paper"].observe(8), scale)
