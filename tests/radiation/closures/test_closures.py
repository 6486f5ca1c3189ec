import numpy as np
import pytest
import torch
from numpy.polynomial import legendre

from closure import load_closure
from closure.errors import InputError
from closure.radiation.closures.bounded import BoundedClosure
from closure.radiation.closures.interlaced import InterlacedClosure
from closure.radiation.closures.speeds import transport_matrix, wave_speeds
from closure.radiation.closures.symmetrized import SymmetrizedClosure
from closure.radiation.training.runs import CLOSURES

KINDS = list(CLOSURES.values())


def arbitrary(kind, order, spread=0.4):
    torch.manual_seed(order)
    closure = kind(order, width=16, depth=2).double().requires_grad_(False)
    for weight in closure.parameters():
        weight.normal_(std=spread)
    return closure


def states(order, count=300):
    """From nearly isotropic to unrealisable."""
    rng = np.random.default_rng(order)
    ratios = rng.normal(size=(count, order)) * 10 ** rng.uniform(-7, 0.5, (count, 1))
    return torch.tensor(np.c_[np.ones(count), ratios] * 10 ** rng.uniform(-3, 3, (count, 1)))


@pytest.mark.parametrize("order", [1, 5, 8])
def test_the_speeds_of_pn_are_the_gauss_points(order):
    speeds = wave_speeds(np.zeros(order + 1))
    np.testing.assert_allclose(speeds, legendre.leggauss(order + 1)[0], atol=1e-13)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("order", [3, 4, 5, 9])
def test_an_untrained_closure_is_pn(kind, order):
    assert kind(order).double()(states(order)).abs().max() < 1e-12


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("factor", [1e-20, 0.3, 1e200])
def test_scaling_f_changes_nothing(kind, factor):
    closure, moments = arbitrary(kind, 5), states(5)
    assert closure(moments).abs().max() > 0.1
    torch.testing.assert_close(closure(factor * moments), closure(moments), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weights", [torch.float32, torch.float64])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_shape_dtype_and_extreme_gives_finite_coefficients(kind, weights, dtype):
    closure = arbitrary(kind, 3).to(weights)
    values = torch.tensor([0, 1e-38, -1, 1, 1e38], dtype=dtype)
    moments = torch.cartesian_prod(*[values] * 4).view(25, 25, 4)
    coefficients = closure(moments)
    assert (coefficients.shape, coefficients.dtype) == (moments.shape, dtype)
    assert coefficients.isfinite().all()
    assert closure(moments[0, 0]).shape == (4,)
    assert closure(moments[:0]).shape == (0, 25, 4)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5, 9, 15])
@pytest.mark.parametrize("spread", [0.4, 30.0])
def test_interlaced_speeds_keep_to_their_intervals(order, spread):
    speeds = wave_speeds(arbitrary(InterlacedClosure, order, spread)(states(order)).numpy())
    nodes = np.r_[-1, legendre.leggauss(order)[0], 1]
    assert not speeds.imag.any()
    assert (speeds.real > nodes[:-1] + 1e-4 / order**3).all()
    assert (speeds.real < nodes[1:] - 1e-4 / order**3).all()


@pytest.mark.parametrize("order", [1, 2, 5, 6])
def test_interlaced_is_symmetric_under_reflection(order):
    closure, moments = arbitrary(InterlacedClosure, order), states(order)
    parity = (-1.0) ** torch.arange(order + 1)
    mirrored = (-1) ** (order + 1) * parity * closure(parity * moments)
    torch.testing.assert_close(mirrored, closure(moments), rtol=0, atol=1e-13)


def test_interlaced_falls_back_to_pn():
    closure = arbitrary(InterlacedClosure, 5, spread=3.0)
    shape = torch.tensor([0.3, 0.2, -0.1, 0.05, 0.02], dtype=torch.float64)

    def size(m0, higher):
        return closure(torch.cat([shape.new_tensor([m0]), higher * shape])).abs().max()

    assert size(1.0, 1.0) > 0.1
    assert size(1.0, 0.0) == size(0.0, 0.0) == size(1e-3, 1.0) == size(-1.0, 1.0) == 0
    assert not closure(torch.tensor([1, 0.01, 0, 0, 0, 0.05])).any()
    assert size(1.0, 1e-9) < 1e-8
    assert size(1e-42, 1e-42) < 1e-12


@pytest.mark.parametrize("order", [1, 2, 5, 7])
def test_bounded_speeds_are_the_ones_asked_for(order):
    closure = BoundedClosure(order).double().requires_grad_(False)
    asked = np.linspace(-0.99, 0.6, order + 1)
    closure.output.bias.copy_(torch.tensor(np.arctanh(asked))[:, None] - closure.offset)
    np.testing.assert_allclose(wave_speeds(closure(states(order))[0].numpy()), asked, atol=1e-9)


@pytest.mark.parametrize("order", [1, 2, 5])
def test_bounded_speeds_are_real_and_below_light_speed(order):
    speeds = wave_speeds(arbitrary(BoundedClosure, order, 0.2)(states(order)).numpy())
    # Speeds that nearly coincide are ill-conditioned eigenvalues.
    assert np.abs(speeds.imag).max() < 1e-4
    assert np.abs(speeds).max() < 1 + 1e-4


@pytest.mark.parametrize("order", [3, 4, 5, 8])
def test_symmetrized_has_a_positive_definite_symmetrizer(order):
    """Solves for the symmetrizer's last block, without the conditions that the model uses."""
    coefficients = arbitrary(SymmetrizedClosure, order)(states(order, 40)).numpy()
    assert not coefficients[:, :-4].any()
    assert np.abs(wave_speeds(coefficients).imag).max() == 0
    known = np.diag(np.r_[2.0 * np.arange(order - 2) + 1, 0, 0, 0])
    basis = np.zeros((6, order + 1, order + 1))
    for entry, i, j in zip(basis, *np.triu_indices(3), strict=True):
        entry[i - 3, j - 3] = entry[j - 3, i - 3] = 1
    for row in coefficients:
        matrix = transport_matrix(order)
        matrix[-1] += (order + 1) / (2 * order + 1) * row
        skew = np.array([(s @ matrix - matrix.T @ s).ravel() for s in (known, *basis)])
        symmetrizer = known + np.tensordot(np.linalg.lstsq(skew[1:].T, -skew[0])[0], basis, 1)
        product = symmetrizer @ matrix
        np.testing.assert_allclose(product, product.T, atol=1e-8 * np.abs(product).max())
        assert np.linalg.eigvalsh(symmetrizer).min() > 0


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="admits N from 3"):
        SymmetrizedClosure(2)
    with pytest.raises(InputError, match="too large"):
        InterlacedClosure(5, width=10**6)
    with pytest.raises(InputError, match="m0…m5"):
        InterlacedClosure(5)(torch.ones(6, 7))


@pytest.mark.parametrize("scale", [1e-20, 1e-31, 1e-33, 1e-36])
def test_absorption_into_vacuum_does_not_lift_the_fall_back(scale):
    dominant_top_moment = torch.tensor([1, 0.01, 0, 0, 0, 0.1], dtype=torch.float64)
    assert not load_closure("pretrained")(scale * dominant_top_moment).any()
