import numpy as np
import pytest
import torch

from closure.errors import InputError
from closure.models.loading import load_closure
from closure.numerics.grid import Axis, coordinates
from closure.radiation.closures.landau import LandauClosure
from closure.radiation.closures.poles import fit_poles
from closure.radiation.kinetic.exact import ExactSolution, FourierSeries
from closure.radiation.solvers.closed_system import solve_closed
from closure.radiation.solvers.fields import Medium
from closure.radiation.solvers.simplified import SimplifiedSystem, solve_simplified

RING, WALLED = Axis(0, 1, 16), Axis(0, 1, 16, periodic=False)


@pytest.fixture(scope="module")
def landau():
    return load_closure("pretrained-landau").requires_grad_(False)


def response(k, t, ordinates=None):
    wave = FourierSeries(np.array([0, 1.0]), (0, 2 * np.pi / k))
    return ExactSolution(wave, 1, 0.5, [t], 0, ordinates).moments([0.0]).item()


@pytest.mark.parametrize("order", [1, 2, 5])
@pytest.mark.parametrize("grid", [(RING, WALLED), (WALLED, RING, RING)])
def test_an_oblique_wave_evolves_as_in_the_slabs_pn(grid, order):
    factors = [
        torch.sin(2 * np.pi * x + 1) if a.periodic else torch.cos(np.pi * x)
        for a, x in zip(grid, coordinates(grid), strict=True)
    ]
    m0, k = torch.stack(factors).prod(0)[None], np.pi * np.sqrt(4 * len(grid) - 3)
    frames = solve_simplified(None, grid, m0, [0, 0.3], 1.0, 0.5, order=order)
    np.testing.assert_allclose(frames[:, 1], response(k, 0.3, order + 1) * m0, atol=4e-4)


def test_the_closure_follows_a_wave_that_sp5_loses(landau):
    grid = (Axis(0, 1, 32), Axis(0, 1, 32))
    x, y = coordinates(grid)
    m0 = torch.cos(2 * np.pi * (2 * x + y))[None]
    exact = response(2 * np.pi * np.sqrt(5), 1) * m0
    ours, sp5 = (solve_simplified(c, grid, m0, [0, 1], 1.0, 0.5)[:, 1] for c in (landau, None))
    assert (ours - exact).norm() < (sp5 - exact).norm() / 30


@pytest.mark.parametrize("order", [2, 3])
def test_a_medium_and_source_that_vary_along_one_axis_give_the_slab(order, monkeypatch):
    closure, axis = LandauClosure(order).requires_grad_(False), Axis(0, 1, 48)
    # The shielding of absorbers depends on the poles, which each solver picks for its own band.
    table = fit_poles(closure, 1, 48, periodic=True)
    monkeypatch.setattr("closure.radiation.solvers.simplified.fit_poles", lambda *_: table)
    wave = torch.tensor(np.cos(2 * np.pi * axis.points))
    medium = (2 + 1.9 * wave, 1 + wave.roll(9))
    start = torch.zeros(1, order + 1, 48, dtype=torch.float64)
    start[0, 0] = wave.roll(5)

    def source(t):
        return t * wave.roll(20)

    slab = solve_closed(closure, axis, start, [0, 0.5], *medium, source=source)[0, 1, 0]
    m0 = start[:, :1].expand(1, 6, 48)
    plane = solve_simplified(closure, (Axis(0, 1, 6), axis), m0, [0, 0.5], *medium, source)
    np.testing.assert_allclose(plane[0, 1, 3], slab, atol=1e-4)


def test_runs_are_independent_and_keep_their_particles(landau):
    rng, grid = np.random.default_rng(0), (Axis(0, 1, 8), Axis(0, 2, 10, periodic=False))
    m0, sigma_s = rng.random((2, 8, 10)), 5 * rng.random((2, 8, 10))
    both = solve_simplified(landau, grid, m0, [0, 0.2], sigma_s, source=2.0)
    alone = solve_simplified(landau, grid, m0[1:], [0, 0.2], sigma_s[1], source=2.0)
    np.testing.assert_allclose(both[1:], alone, atol=1e-12)
    np.testing.assert_allclose(both[:, 1].mean((1, 2)), m0.mean((1, 2)) + 0.4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_mode_grows_in_a_random_checkerboard_with_voids(landau, seed):
    rng, grid = np.random.default_rng(seed), (Axis(0, 1, 9), Axis(0, 1, 9, periodic=False))
    blocks = 10 ** rng.uniform(-1, 2, (3, 3)) * (rng.random((3, 3)) > 0.3)
    sigma_s = torch.tensor(np.kron(blocks, np.ones((3, 3))))[None]
    system = SimplifiedSystem(landau, grid, Medium(sigma_s.new_empty(1, 6, 9, 9), sigma_s))
    states = torch.eye(9**3, dtype=torch.float64).view(-1, 9, 9, 9)
    matrix = system.tendency(states, torch.zeros(1)).flatten(1)
    assert torch.linalg.eigvals(matrix).real.max() < 1e-6


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model": lambda m: m}, "pointwise"),
        ({"model": LandauClosure(3), "order": 5}, "N = 3"),
        ({"grid": RING}, "2 or 3 axes"),
        ({"m0": np.ones((16, 16))}, "m0 has the shape"),
        ({"m0": np.full((1, 16, 16), np.nan)}, "m0 must be finite"),
        ({"sigma_s": np.ones(3)}, "sigma_s has the shape"),
        ({"sigma_a": -1}, "sigma_a must be"),
        ({"source": lambda t: np.inf}, "source must be"),
    ],
)
def test_bad_input_is_refused(change, cause):
    sound = {"model": None, "grid": (RING, RING), "m0": np.ones((1, 16, 16)), "sigma_s": 1}
    with pytest.raises(InputError, match=cause):
        solve_simplified(**sound | change, times=[0, 0.1])
