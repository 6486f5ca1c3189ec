import numpy as np
import pytest
import torch

from closure.numerics.points import mesh
from closure.pressure.data import thin
from closure.pressure.examples import FIELDS
from closure.pressure.helmholtz import potential_gradients
from closure.pressure.pinn import PinnModule
from closure.pressure.results import tensor_errors
from closure.pressure.runs import PinnRun
from closure.training.trainer import train


def seeded(data, paper=False, **options):
    torch.manual_seed(0)
    return PinnModule(data, PinnRun(**options), "paper" if paper else "default")


def loss_of(module):
    return module.residuals().square().sum().item()


def penalty_of(kind, network, data):
    """The paper's two penalties, written out for all four entries of P."""
    points = data.divergence.points
    rows = network(torch.tensor(points)).detach().numpy()[..., [0, 1, 1, 2]]
    if kind == "gradient":
        return np.sum(rows[:, 1:] ** 2) / len(points)
    gradients = potential_gradients(data.domain, data.divergence).reshape(-1, 4)
    return np.sum((rows[:, 0] - gradients) ** 2) / len(points)


def test_the_papers_method_has_the_papers_network_loss_and_optimiser():
    data = FIELDS["paper"].observe()
    module = seeded(data, paper=True)
    first, second, third, last = layers = module.network.layers
    assert [layer.out_features for layer in layers] == [20, 20, 20, 3]
    tanh = torch.nn.Tanh()
    plain = torch.nn.Sequential(first, tanh, second, tanh, third, tanh, last)

    inside = torch.tensor(data.divergence.points, requires_grad=True)
    d11, d12, d22 = (torch.autograd.grad(plain(inside)[:, k].sum(), inside)[0] for k in range(3))
    g1, g2 = torch.tensor(data.divergence.values[0])
    walls = plain(torch.tensor(data.pressure.points)) - torch.tensor(data.pressure.values[0].T)
    published = (
        (d11[:, 0] + d12[:, 1] - g1).square().mean()
        + (d12[:, 0] + d22[:, 1] - g2).square().mean()
        + walls[:, [0, 1, 1, 2]].square().sum() / 120
    )
    assert loss_of(module) == pytest.approx(published.item(), rel=1e-12)
    assert isinstance(module.configure_optimizers(), torch.optim.LBFGS)


def test_the_papers_method_stops_at_the_first_small_change():
    module = seeded(FIELDS["paper"].observe(6), paper=True, width=2, depth=1, steps=500)
    train(module)
    changes = abs(np.diff(module.losses)) / module.losses[:-1]
    assert changes[-1] <= 1e-4 < changes[:-1].min()


def test_the_default_method_goes_on_after_a_small_change(monkeypatch):
    monkeypatch.setattr("closure.pressure.pinn.TOLERANCE", 1.0)
    module = seeded(FIELDS["paper"].observe(6), width=4, depth=1, steps=5)
    train(module)
    assert len(module.losses) == 5


@pytest.mark.parametrize("kind", ["gradient", "helmholtz"])
def test_a_regulariser_adds_its_penalty_with_a_shrinking_weight(kind):
    data = FIELDS["paper"].observe(8)
    module = seeded(data, paper=True, width=5, regulariser=kind, weight=0.3, shrink=0.5, steps=2)
    train(module)
    plain = seeded(data, paper=True, width=5)
    plain.load_state_dict(module.state_dict())
    added = 0.3 * 0.5**2 * penalty_of(kind, module.network, data)
    assert loss_of(module) - loss_of(plain) == pytest.approx(added)


@pytest.mark.parametrize("kind", ["gradient", "helmholtz"])
def test_training_lowers_the_chosen_penalty(kind):
    data = FIELDS["paper"].observe(10)
    penalties = []
    for regulariser in (None, kind):
        module = seeded(
            data, width=10, depth=1, regulariser=regulariser, weight=0.5, shrink=1.0, steps=15
        )
        train(module)
        penalties.append(penalty_of(kind, module.network, data))
    assert penalties[1] < 0.8 * penalties[0]


def test_the_jacobian_is_that_of_the_residuals():
    module = seeded(FIELDS["channel"].observe(5), width=4, depth=2, regulariser="gradient")
    module.network.layers[-1].reset_parameters()
    direction = torch.randn(len(module.residuals()), dtype=torch.float64)
    gradients = torch.autograd.grad(direction @ module.residuals(), list(module.parameters()))
    expected = torch.cat([gradient.flatten() for gradient in gradients])
    torch.testing.assert_close(direction @ module.jacobian(), expected)


def test_a_small_network_fits_a_field_and_never_raises_its_loss():
    field = FIELDS["channel"]
    module = seeded(field.observe(12), width=10, depth=2, steps=40)
    train(module)
    points = mesh(*(np.linspace(*ends, 25) for ends in field.domain))
    assert tensor_errors(module.network.pressure(points)[0], field(points))["tensor"] < 1e-2
    assert (np.diff(module.losses) <= 0).all()


def test_thinning_keeps_a_grid_and_every_wall():
    rng = np.random.default_rng(0)
    thinned = thin(FIELDS["paper"].observe(90), 30, rng)
    assert [len(axis) for axis in thinned.divergence.axes] == [30, 30]
    assert all(28 <= len(wall) <= 32 for wall in thinned.walls().values())
    papers = FIELDS["paper"].observe()
    np.testing.assert_array_equal(thin(papers, 30, rng).pressure.points, papers.pressure.points)
