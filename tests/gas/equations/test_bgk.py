import numpy as np
import pytest
import torch
from scipy.interpolate import make_interp_spline

from closure.gas.equations.bgk import HermiteHierarchy, transport_row
from closure.gas.kinetic.bgk import random_flow, solve_bgk
from closure.gas.kinetic.periodic_gas import PeriodicMoments
from closure.numerics.grid import Axis
from closure.numerics.norms import relative_l1

AXIS, TAU, TIMES = Axis(0, 1, 64), 0.5, np.linspace(0, 0.2, 81)


@pytest.fixture(scope="module")
def run():
    return solve_bgk(random_flow(AXIS, 2, 0.3, np.random.default_rng(0)), AXIS, TAU, TIMES, 9)


def rate(fields):
    return make_interp_spline(TIMES, fields, 7)(TIMES, 1)


@pytest.mark.parametrize("k", range(9))
def test_the_kinetic_solution_obeys_each_row_and_needs_every_entry(run, k):
    w, gradients = run.values.swapaxes(0, 1), run.gradients(AXIS.points).swapaxes(0, 1)
    terms = [entry * gradients[i] for i, entry in transport_row(k, w).items()]
    residual = np.abs(rate(w[k]) + sum(terms) + (k > 2) * w[k] / TAU).sum()
    sizes = [np.abs(term).sum() for term in terms]
    assert residual < 1e-4 * min(size for size in sizes if size)


def test_the_force_on_the_euler_equations_is_the_gradient_of_f3(run):
    hierarchy = HermiteHierarchy(TAU)
    state = hierarchy.to_state(run.values[:, :3])
    np.testing.assert_allclose(hierarchy.from_state(state), run.values[:, :3], atol=1e-14)
    flux = HermiteHierarchy.observed_law([], AXIS, "cpu").flux(torch.tensor(state), 0).numpy()
    force = rate(state) + PeriodicMoments(AXIS, flux).gradients(AXIS.points)
    assert np.abs(force[:, :2]).max() < 1e-6
    assert (
        relative_l1(hierarchy.forced_gradients(force)[3], run.gradients(AXIS.points)[:, 3]) < 1e-5
    )


def test_the_wave_speed_is_the_spectral_radius_of_the_flux_jacobian():
    law, u = (
        HermiteHierarchy.observed_law([], AXIS, "cpu"),
        torch.tensor([[[1.2], [-0.4], [0.9]]], dtype=torch.float64),
    )
    jacobian = torch.autograd.functional.jacobian(lambda u: law.flux(u, 0), u).reshape(3, 3)
    assert law.wave_speed(u, 0).item() == pytest.approx(torch.linalg.eigvals(jacobian).abs().max())
