import numpy as np
import pytest
import torch

from closure.errors import InputError
from closure.flows.equations.euler import Euler
from closure.flows.equations.scalar import Burgers, Scalar
from closure.numerics.boundaries import Dirichlet, Outflow, Reflecting, pad
from closure.numerics.grid import Axis, coordinates
from closure.numerics.law import BalanceLaw
from closure.numerics.solver import Discretisation, solve
from closure.numerics.stepping import per_run, ssprk3_step
from closure.numerics.weno import flux_derivative


class Advection(BalanceLaw):
    components = ("u",)

    def __init__(self, velocity=(1.0, -0.5), decay=0.0):
        self.velocity, self.decay = velocity, decay

    def flux(self, u, axis):
        return self.velocity[axis] * u

    def wave_speed(self, u, axis):
        return abs(self.velocity[axis])

    def source(self, u, x, t):
        return -self.decay * u

    def stiffness(self, u):
        return self.decay


def orders(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


def random_gas(grid, runs, seed):
    generator = torch.Generator().manual_seed(seed)
    shape = (runs, len(grid) + 1, *(axis.cells for axis in grid))
    state = 0.3 * torch.rand(shape, generator=generator, dtype=torch.float64)
    state[:, 0] += 1
    return state


@pytest.mark.parametrize("velocity", [1.0, -1.0])
def test_weno_is_fifth_order(velocity):
    errors = []
    for cells in (20, 40, 80, 160):
        axis = Axis(0, 2 * np.pi, cells)
        (x,) = coordinates((axis,))
        u = pad(x.sin(), -1, None, torch.zeros(1))
        derivative = flux_derivative(velocity * u, u, 1.0, axis.spacing)
        errors.append((derivative - velocity * x.cos()).abs().mean().item())
    assert orders(errors) == pytest.approx(5, abs=0.15)


def test_weno_matches_jiang_and_shu_on_rough_data():
    f = np.random.default_rng(0).normal(size=30) * np.logspace(-4, 0, 30)
    a, b, c, d, e = (f[k : k + 25] for k in range(5))
    roughness = [
        13 / 12 * (a - 2 * b + c) ** 2 + (a - 4 * b + 3 * c) ** 2 / 4,
        13 / 12 * (b - 2 * c + d) ** 2 + (b - d) ** 2 / 4,
        13 / 12 * (c - 2 * d + e) ** 2 + (3 * c - 4 * d + e) ** 2 / 4,
    ]
    weights = np.array([[0.1], [0.6], [0.3]]) / (1e-6 + np.array(roughness)) ** 2
    stencils = np.array([2 * a - 7 * b + 11 * c, -b + 5 * c + 2 * d, 2 * c + 5 * d - e]) / 6
    expected = np.diff(np.average(stencils, 0, weights))
    u = torch.tensor(f)
    np.testing.assert_allclose(flux_derivative(u, u, 1.0, 1.0), expected, atol=1e-14)


def test_ssprk3_is_third_order_with_explicit_time():
    errors = []
    for steps in (20, 40, 80):
        u = torch.ones(1, dtype=torch.float64)
        for n in range(steps):
            u = ssprk3_step(lambda v, t: -2 * t * v * v, u, n / steps, 1 / steps)
        errors.append(abs(u.item() - 0.5))
    assert orders(errors) == pytest.approx(3, abs=0.15)


def test_two_dimensional_advection_converges_at_fifth_order():
    errors = []
    for cells in (16, 32):
        grid = (Axis(0, 1, cells), Axis(0, 2, cells + cells // 2))
        x, y = coordinates(grid)

        def exact(t, x=x, y=y):
            return torch.sin(2 * np.pi * (x - t) + np.pi * (y + 0.5 * t))

        end = solve(Advection(), grid, exact(0)[None, None], [0, 0.1], cfl=0.2)[0, -1, 0]
        errors.append((end - exact(0.1)).abs().mean().item())
    assert orders(errors)[0] > 4.7


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dimensions", [1, 2])
def test_mass_and_momentum_are_conserved_to_round_off(dimensions, seed):
    grid = (Axis(0, 1, 24),) * dimensions
    frames = solve(Euler(dimensions, 1.0), grid, random_gas(grid, 2, seed), [0, 0.2])
    totals = frames.flatten(3).mean(3)
    assert (frames[:, 1] - frames[:, 0]).abs().max() > 0.05
    torch.testing.assert_close(totals[:, 1], totals[:, 0], rtol=0, atol=1e-14)


def test_reflecting_walls_equal_the_mirrored_periodic_flow():
    half, whole = (Axis(0, 1, 20, periodic=False),), (Axis(-1, 1, 40),)
    state, signs = random_gas(half, 1, 0), torch.tensor([[1.0], [-1.0]])
    walls = [(Reflecting([1, -1]), Reflecting([1, -1]))]
    boxed = solve(Euler(1, 1.0), half, state, [0, 0.5], boundaries=walls)
    mirrored = solve(Euler(1, 1.0), whole, torch.cat([signs * state.flip(-1), state], -1), [0, 0.5])
    torch.testing.assert_close(boxed, mirrored[..., 20:], rtol=0, atol=1e-13)


def test_inflow_enters_through_a_dirichlet_wall_along_y():
    grid = (Axis(0, 1, 6), Axis(0, 1, 60, periodic=False))
    y = coordinates(grid)[1]
    walls = [None, (Dirichlet(lambda t: torch.sin(-3 * t)), Outflow())]
    law = Advection((0.0, 1.0))
    end = solve(law, grid, torch.sin(3 * y)[None, None], [0, 0.7], boundaries=walls)[0, -1, 0]
    assert (end - torch.sin(3 * (y - 0.7))).abs().mean() < 1e-3


def test_a_shock_moves_at_the_rankine_hugoniot_speed_without_ripples():
    grid = (Axis(0, 1, 100, periodic=False),)
    (x,) = coordinates(grid)
    step = (x < 0.3).double()[None, None]
    end = solve(Burgers(), grid, step, [0, 0.6], boundaries=[(Outflow(), Outflow())])[0, -1, 0]
    assert (end - (x < 0.6).double()).abs().mean() < 6e-3
    assert end.min() > -1e-3
    assert end.max() < 1 + 1e-3


def test_a_stiff_source_shortens_the_step():
    initial = torch.ones(1, 1, 8, dtype=torch.float64)
    end = solve(Advection(decay=2000.0), (Axis(0, 1, 8),), initial, [0, 0.02])[0, -1]
    assert end.abs().max() < 1e-15


def test_runs_do_not_depend_on_their_batch_even_when_one_diverges():
    grid, times = (Axis(0, 1, 32),), [0, 0.05, 0.1]
    batch = random_gas(grid, 3, 1)
    batch[1, 1] += 4
    batch[2, 0, 5] = -1
    together = solve(Euler(1, 1.0), grid, batch, times)
    assert together[2, -1].isnan().all()
    for run in (0, 1):
        alone = solve(Euler(1, 1.0), grid, batch[run : run + 1], times)
        torch.testing.assert_close(together[run], alone[0], rtol=0, atol=1e-14)


def test_a_run_whose_step_collapses_is_ended():
    class Runaway(Burgers):
        def source(self, u, x, t):
            return 30 * u

        def stiffness(self, u):
            return 30.0

    initial = torch.ones(1, 1, 8, dtype=torch.float64)
    assert solve(Runaway(), (Axis(0, 10, 8),), initial, [0, 1])[0, -1].isnan().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cfl": 2.0}, "unstable"),
        ({"times": [0, 0]}, "increasing"),
        ({"initial": torch.ones(8)}, "shape"),
        ({"grid": (Axis(0, 1, 8, periodic=False),)}, "bounded axis"),
    ],
)
def test_impossible_calls_are_refused(change, message):
    call = {"grid": (Axis(0, 1, 8),), "initial": torch.ones(1, 1, 8), "times": [0, 1]}
    with pytest.raises(InputError, match=message):
        solve(Advection(), **call | change)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("dimensions", [1, 2])
def test_reconstructing_at_the_sensors_alone_gives_the_whole_grids_values(dimensions, periodic):
    grid = (Axis(0, 1, 20, periodic), Axis(0, 2, 15, periodic))[:dimensions]
    walls = [None if periodic else (Outflow(), Outflow())] * dimensions
    every = (slice(1, 20, 4), slice(0, 15, 3))[:dimensions]
    for law in (Euler(dimensions, kappa=1.0), Scalar()):
        shape = (3, len(law.components), *(axis.cells for axis in grid))
        u = torch.tensor(np.random.default_rng(0).uniform(1, 2, shape))
        model, t = Discretisation(law, grid), per_run(u, 0.0)
        padded = [pad(u, dim, pair, t) for dim, pair in zip(model.dims, walls, strict=True)]
        whole = model.tendency(u, t, padded)
        torch.testing.assert_close(
            model.strided_tendency(u, t, padded, every), whole[(..., *every)]
        )
