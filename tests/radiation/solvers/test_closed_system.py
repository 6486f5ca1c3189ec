import numpy as np
import pytest
import torch
from numpy.polynomial import legendre

from closure.errors import InputError
from closure.numerics.grid import Axis
from closure.numerics.stepping import ssprk3_step
from closure.radiation.kinetic.exact import ExactSolution, FourierSeries
from closure.radiation.solvers.closed_system import ClosedSystem, solve_closed
from closure.radiation.solvers.fields import Medium
from closure.radiation.training.runs import CLOSURES

WAVES = FourierSeries(np.array([2.0, 0.5, 0.3j]))


def isotropic(m0, order, runs=1):
    state = torch.zeros(runs, order + 1, len(m0), dtype=torch.float64)
    state[:, 0] = torch.tensor(m0)
    return state


def perturbed(kind):
    torch.manual_seed(0)
    closure = kind(3, width=8, depth=1).double()
    torch.nn.init.normal_(closure.output.weight, std=0.1)
    return closure


def test_pn_converges_to_the_exact_ordinates_solution_at_fifth_order():
    exact = ExactSolution(WAVES, 2.0, 0.5, [0.2], order=5, ordinates=6)
    errors = []
    for cells in (24, 48):
        axis = Axis(0, 1, cells)
        start = isotropic(WAVES(axis.points), 5)
        frames = solve_closed(None, axis, start, [0, 0.2], 2.0, 0.5, cfl=0.1)
        errors.append(np.abs(frames[0, -1].numpy() - exact.moments(axis.points)[0]).max())
    assert np.log2(errors[0] / errors[1]) > 4.8


def test_a_closure_gives_its_own_wave_speeds():
    speeds = np.array([-0.9, -0.2, 0.5, 0.8])
    series = legendre.legfromroots(speeds)
    coefficients = torch.tensor(-series[:-1] / series[-1])
    axis, beam = Axis(0, 1, 64), legendre.legvander(0.5, 3).T
    start = torch.tensor(beam * WAVES(axis.points))[None]
    end = solve_closed(lambda m: coefficients.expand_as(m), axis, start, [0, 0.4], 0.0)[0, -1]
    np.testing.assert_allclose(end, beam * WAVES(axis.points - 0.2), atol=1e-4)


def test_walls_equal_the_even_extension_and_conserve_mass():
    closure, axis = perturbed(CLOSURES["interlaced"]), Axis(0, 1, 24, periodic=False)
    pulse, sigma = 1 + np.exp(-30 * (axis.points - 0.3) ** 2), np.where(axis.points < 0.5, 1, 10.0)
    walled = solve_closed(closure, axis, isotropic(pulse, 3), [0, 1], sigma)
    start = isotropic(np.r_[pulse, pulse[::-1]], 3)
    doubled = solve_closed(closure, Axis(0, 2, 48), start, [0, 1], np.r_[sigma, sigma[::-1]])
    torch.testing.assert_close(walled, doubled[..., :24], rtol=0, atol=1e-11)
    assert walled[0, -1, 0].sum().item() == pytest.approx(pulse.sum(), rel=1e-13)


def test_damping_and_stiff_scattering_act_on_the_right_moments():
    start = torch.ones(2, 3, 8, dtype=torch.float64)
    sigma_s, damping = np.array([[0.0], [1e3]]), np.array([0, 0, 2.0])
    end = solve_closed(None, Axis(0, 1, 8), start, [0, 0.2], sigma_s, damping=damping, cfl=0.1)
    np.testing.assert_allclose(end[:, -1, :, 0], [[1, 1, np.exp(-0.4)], [1, 0, 0]], atol=1e-6)


def test_a_blow_up_is_seen_under_absorption_and_spoils_no_other_run():
    axis = Axis(0, 1, 32)
    start = isotropic(WAVES(axis.points), 1, runs=2)

    def elliptic(m):
        return m.new_tensor([-5.0, 0.0]).expand_as(m)

    sigma_s = np.array([[0.0], [1000.0]])
    both = solve_closed(elliptic, axis, start, [0, 0.05, 0.5], sigma_s, 40.0)
    assert both[0, 1].isfinite().all()
    assert both[0, 2].isnan().all()
    alone = solve_closed(elliptic, axis, start[1:], [0, 0.05, 0.5], 1000.0, 40.0)
    torch.testing.assert_close(both[1:], alone, rtol=1e-12, atol=0)


def test_the_gradient_through_the_solver_matches_finite_differences():
    closure, axis = perturbed(CLOSURES["interlaced"]), Axis(0, 1, 16)

    def loss():
        frames = solve_closed(closure, axis, isotropic(WAVES(axis.points), 3), [0, 0.4], 1.0)
        return frames[0, -1, 0].square().sum()

    start = loss()
    start.backward()
    with torch.no_grad():
        closure.output.bias[0] += 1e-6
        slope = (loss() - start) / 1e-6
    assert slope.item() == pytest.approx(closure.output.bias.grad[0].item(), rel=1e-4)


@pytest.mark.parametrize("kind", CLOSURES.values())
def test_a_step_neither_mixes_devices_nor_reads_values(kind):
    """Meta tensors refuse both."""
    closure, state = kind(3).to("meta"), torch.ones(2, 4, 16, dtype=torch.float64, device="meta")
    system = ClosedSystem(
        closure, Axis(0, 1, 16, periodic=False), Medium(state, np.ones(16), 1.0), cfl=0.7
    )
    ssprk3_step(system.tendency, state, 0.0, 1 / system.step_rate(state)).sum().backward()
    assert all(weight.grad.is_meta for weight in closure.parameters())


@pytest.mark.parametrize("smoothing", [0, 0.25])
def test_a_closure_on_the_host_serves_a_state_elsewhere_and_stays(smoothing):
    closure, state = CLOSURES["interlaced"](3), torch.ones(2, 4, 16, device="meta")
    system = ClosedSystem(
        closure, Axis(0, 1, 16), Medium(state, np.ones(16), 1.0), cfl=0.7, smoothing=smoothing
    )
    assert system.tendency(state, state.new_zeros(2, 1, 1)).is_meta
    assert all(weight.is_cpu for weight in closure.parameters())


@pytest.mark.parametrize(
    ("sigma_s", "message"), [(-1.0, "at least 0"), (np.ones(3), r"broadcast to \(1, 8\)")]
)
def test_bad_cross_sections_are_refused(sigma_s, message):
    with pytest.raises(InputError, match=message):
        solve_closed(None, Axis(0, 1, 8), torch.ones(1, 2, 8), [0, 1], sigma_s)
