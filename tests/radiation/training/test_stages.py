import threading
from contextlib import suppress
from ipaddress import ip_address

import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector

from closure.models.loading import read_checkpoint
from closure.radiation.closures.interlaced import EARLY_FADE, LATE_FADE, InterlacedClosure
from closure.radiation.kinetic.ensemble import Ensemble
from closure.radiation.kinetic.exact import ExactSolution, FourierSeries
from closure.radiation.training.data import TransferData
from closure.radiation.training.pointwise import PointwiseFit
from closure.radiation.training.rollouts import (
    WORST_RATIO,
    magnified,
    mean_error_ratio,
    read_window,
    validation_windows,
)
from closure.radiation.training.tuning import FineTuning
from closure.training.soap import Soap
from closure.training.trainer import train

pytestmark = pytest.mark.usefixtures("small_sizes")


def stage_of(kind, store, steps, rate=5e-3):
    torch.manual_seed(0)
    return kind(InterlacedClosure(3, 16, 2), TransferData(store), steps, rate, seed=0)


@pytest.fixture
def long_enough(monkeypatch):
    monkeypatch.setattr("closure.radiation.training.tuning.FEWEST_TUNING_STEPS", 1)


def weights(stage):
    return parameters_to_vector(stage.model.parameters()).detach().clone()


def test_soap_outruns_adam_on_an_ill_conditioned_problem():
    torch.manual_seed(0)
    mixing = torch.linalg.qr(torch.randn(6, 6)).Q * torch.logspace(0, -2, 6)

    def distance(kind):
        weight = torch.zeros(2, 6, requires_grad=True)
        optimizer = kind([weight], lr=0.1)
        for step in range(300):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 300)
            optimizer.zero_grad()
            ((weight - 1) @ mixing).square().sum().backward()
            optimizer.step()
        return (weight - 1).abs().max()

    assert distance(Soap) < 0.25 * distance(torch.optim.Adam)


def test_the_fit_beats_pn_on_a_held_out_run(exact_store, tmp_path):
    stage = stage_of(PointwiseFit, exact_store, 150, rate=0.02)
    assert stage.validation_error() == pytest.approx(1, abs=1e-3)
    train(stage, tmp_path / "fit.ckpt")
    assert stage.validation_error() == pytest.approx(stage.best_error.item())
    assert stage.best_error < 0.25


def test_rollouts_alone_teach_the_closure(exact_store, tmp_path, monkeypatch):
    monkeypatch.setattr("closure.radiation.training.tuning.POINTWISE_WEIGHT", 0.0)
    monkeypatch.setattr("closure.radiation.training.tuning.EPISODES", ((1, 1.0),))
    # So few steps cannot recover from the overshoot of a higher rate.
    stage = stage_of(FineTuning, exact_store, 25, rate=2e-3)
    train(stage, tmp_path / "tune.ckpt")
    assert stage.best_error < 0.8


@pytest.mark.parametrize(("error", "fade"), [(2.0, EARLY_FADE), (0.5, LATE_FADE)])
def test_tuning_that_does_harm_is_undone(
    long_enough, exact_store, tmp_path, monkeypatch, error, fade
):
    stage = stage_of(FineTuning, exact_store, 1)
    start = weights(stage)
    monkeypatch.setattr(FineTuning, "validation_error", lambda self: error)
    train(stage, tmp_path / "tune.ckpt")
    assert torch.equal(weights(stage), start) == (error > 1)
    assert stage.model.fade == fade


def keep_the_longest_wave(number, run):
    run["moments"] = np.fft.irfft(np.fft.rfft(run["moments"])[..., :2], 24)


@pytest.mark.parametrize("store", [{"periodic": False}, {"edit": keep_the_longest_wave}])
def test_without_long_rollouts_the_fade_stays_early(long_enough, write_store, store):
    stage = stage_of(FineTuning, write_store(2, **store), 1)
    assert stage.model.fade == EARLY_FADE


def test_a_rollout_that_blows_up_spoils_neither_its_step_nor_the_next(exact_store):
    stage, rng = stage_of(FineTuning, exact_store, 2), np.random.default_rng(0)
    with torch.no_grad():
        points, legs = stage.prepare(stage.load(rng), rng)
    legs[0][0].moments[0, 0, 1, 3] = torch.nan
    for step in range(2):
        stage.zero_grad()
        stage.loss((points, legs), step).backward()
        assert all(weight.grad.isfinite().all() for weight in stage.model.parameters())
    assert stage.model.output.weight.grad.any()


def test_a_magnified_run_is_the_exact_solution_of_a_longer_thinner_one(exact_store):
    data = TransferData(exact_store)
    window = read_window(data, np.array(data.runs[:1]), 0)
    draw = Ensemble(modes=3, sigma_s=(0.5, 2)).draw(np.random.default_rng(0))
    mean, _, _, third = draw.initial.coefficients
    longer = magnified(window, 3, 1.0, np.full((1, 24), 0.5j))
    initial = FourierSeries(np.array([mean, 3 * 0.5j * third]))
    exact = ExactSolution(initial, draw.sigma_s / 3, draw.sigma_a / 3, 3 * window.times, 3)
    unit = draw.initial(window.axis.points).max()
    np.testing.assert_allclose(
        longer.moments[0], exact.moments(longer.axis.points) / unit, atol=1e-6
    )
    np.testing.assert_allclose(longer.times, 3 * window.times)
    assert longer.sigma_s.item() == pytest.approx(draw.sigma_s / 3)


def test_a_step_without_a_finite_loss_changes_nothing(exact_store, tmp_path, monkeypatch):
    stage, loss = stage_of(PointwiseFit, exact_store, 2), PointwiseFit.loss
    start = weights(stage)
    monkeypatch.setattr(PointwiseFit, "loss", lambda *args: torch.nan * loss(*args))
    train(stage, tmp_path / "fit.ckpt")
    assert torch.equal(weights(stage), start)


def test_a_blow_up_counts_as_the_worst_error(exact_store):
    (window,) = validation_windows(TransferData(exact_store))
    ratio = mean_error_ratio(lambda m: 50 * torch.ones_like(m), window)
    assert ratio.item() == pytest.approx(WORST_RATIO)


def test_a_bounded_store_is_compared_only_where_its_ends_cannot_be_felt(write_store):
    (window,) = validation_windows(TransferData(write_store(2, periodic=False)))
    depth = np.minimum(window.axis.points, 1 - window.axis.points)
    assert window.weights[0, -1].any()
    assert not window.weights[0, :, 0][torch.tensor(depth < window.times[:, None])].any()


def test_a_resumed_stage_ends_with_the_same_bits(exact_store, tmp_path, monkeypatch):
    monkeypatch.setattr(PointwiseFit, "longest_round", 8)
    whole = stage_of(PointwiseFit, exact_store, 24)
    train(whole, tmp_path / "whole.ckpt")

    taken, loss = [], PointwiseFit.loss

    def counted(self, data, step):
        taken.append(step)
        if len(taken) == 12:
            raise OSError("the power failed")
        return loss(self, data, step)

    monkeypatch.setattr(PointwiseFit, "loss", counted)
    with pytest.raises(OSError, match="power"):
        train(stage_of(PointwiseFit, exact_store, 24), tmp_path / "cut.ckpt")
    for _ in range(2):
        resumed = stage_of(PointwiseFit, exact_store, 24)
        train(resumed, tmp_path / "cut.ckpt")
        assert len(taken) == 12 + 16
        assert torch.equal(weights(resumed), weights(whole))
        np.testing.assert_array_equal(resumed.curve, whole.curve)


def test_rollouts_are_drawn_from_every_store(write_store):
    stores = [write_store(3, name="a"), write_store(3, name="b", frames=9, cells=16)]
    stage = stage_of(FineTuning, stores, 25)
    _, legs = stage.load(np.random.default_rng(0))
    assert {16, 24} == {window.axis.cells for window, _ in legs}


@pytest.mark.slow
def test_two_processes_average_their_gradients(exact_store, tmp_path, monkeypatch):
    # The processes are spawned, and so have the full sizes.
    monkeypatch.undo()
    stage = stage_of(PointwiseFit, exact_store, 1)
    gradients = []
    for rank in range(2):
        load, draw = (np.random.default_rng([0, 1, 0, rank, purpose]) for purpose in range(2))
        with torch.no_grad():
            data = stage.prepare(stage.load(load), draw)
        gradients += torch.autograd.grad(stage.loss(data, 0), stage.model.output.weight)
    start = weights(stage)
    train(stage, tmp_path / "fit.ckpt", processes=2)
    assert not torch.equal(weights(stage), start)
    state = read_checkpoint(tmp_path / "fit.ckpt")["optimizer_states"][0]["state"]
    used, expected = state[4]["mean"], gradients[0] + gradients[1]
    torch.testing.assert_close(used / used.norm(), expected / expected.norm())


@pytest.mark.slow
def test_two_processes_listen_on_loopback_alone(exact_store, tmp_path, monkeypatch):
    psutil = pytest.importorskip("psutil")
    # A cluster's profile names its own network.
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "no-such-interface")
    addresses, ended = set(), threading.Event()

    def watch():
        while not ended.wait(0.05):
            for child in psutil.Process().children():
                with suppress(psutil.Error):
                    sockets = child.net_connections()
                    addresses.update(s.laddr.ip for s in sockets if s.status == "LISTEN")

    threading.Thread(target=watch, daemon=True).start()
    try:
        train(stage_of(PointwiseFit, exact_store, 50), tmp_path / "fit.ckpt", processes=2)
    finally:
        ended.set()
    assert addresses
    assert all(ip_address(address).is_loopback for address in addresses)


@pytest.mark.slow
def test_two_processes_fine_tune(long_enough, exact_store, tmp_path):
    stage = stage_of(FineTuning, exact_store, 25)
    train(stage, tmp_path / "tune.ckpt", processes=2)
    assert stage.best_error < stage.fitted_error
    assert stage.validation_error() == pytest.approx(stage.best_error.item(), rel=1e-3)


def test_a_step_neither_mixes_devices_nor_reads_values(exact_store):
    """Meta tensors refuse both."""
    stage = stage_of(PointwiseFit, exact_store, 1).to("meta")
    optimizer = stage.configure_optimizers()
    data = torch.ones(1, 32, 9, device="meta"), torch.ones(1, 32, device="meta")
    stage.loss(data, 0).backward()
    stage.on_before_optimizer_step(optimizer)
    optimizer.step()
    assert {
        value.device.type for state in optimizer.state.values() for value in state.values()
    } == {"meta"}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_both_stages_run_on_a_gpu(exact_store, tmp_path):
    for kind in (PointwiseFit, FineTuning):
        stage = stage_of(kind, exact_store, 10, rate=0.02)
        train(stage, tmp_path / f"{kind.__name__}.ckpt", "cuda")
        assert stage.best_error < 1
