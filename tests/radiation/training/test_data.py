import numpy as np
import pytest

from closure.errors import InputError
from closure.radiation.kinetic.exact import ExactSolution, FourierSeries
from closure.radiation.training.data import TransferData
from closure.radiation.training.pointwise import draw_pool
from closure.radiation.training.rollouts import validation_windows
from closure.training.data import alike


def spoil(moment, frames=slice(None), value=1e9):
    def edit(number, run):
        run["moment_gradient_error"][frames, moment] = 5.0
        run["moment_gradients"][frames, moment] = value
        run["moments"][frames, moment] = value

    return edit


def test_the_split_is_by_run_and_leaves_out_failed_runs(write_store):
    data = TransferData(write_store(failed=[1, 4]))
    assert (len(data.training), len(data.validation)) == (3, 1)
    assert sorted(run.index for run in [*data.training, *data.validation]) == [0, 1, 2, 3]
    assert np.isfinite(draw_pool(data, np.random.default_rng(0))).all()


@pytest.mark.parametrize("value", [1e9, np.nan])
def test_frames_with_a_large_error_reach_neither_the_fit_nor_the_rollouts(write_store, value):
    data = TransferData(write_store(edit=spoil(3, [0, 1, 5], value)))
    assert data.order == 3
    assert data.summary()["dropped_frames"] == 3 * 6
    assert np.abs(draw_pool(data, np.random.default_rng(0))).max() < 100
    (window,) = validation_windows(data)
    assert window.times[0] == pytest.approx(0.1)
    assert window.moments.abs().max() <= 1
    np.testing.assert_allclose(window.times, np.delete(data.runs[0].times, [0, 1, 5]))


def test_the_order_falls_to_what_the_data_support(write_store):
    store = write_store(edit=spoil(4))
    assert TransferData(store).order == 2
    lower = TransferData(store, order=1)
    assert lower.read(lower.runs[0]).gradients.shape == (11, 3, 24)
    with pytest.raises(InputError, match=r"∂x m4 is above 0.1 .* 100% .* model.order=2"):
        TransferData(store, order=3)
    with pytest.raises(InputError, match="Nothing usable"):
        TransferData(store, min_order=3)


def test_the_reference_source_reads_the_truth_alone(write_store, exact_store):
    data = TransferData(write_store(edit=spoil(2), truth=True), source="reference")
    ours, exact = (each.read(each.runs[2]) for each in (data, TransferData(exact_store)))
    np.testing.assert_array_equal(ours.moments, exact.moments)


@pytest.mark.parametrize(
    ("store", "options", "message"),
    [
        ({"edit": spoil(2)}, {}, "Nothing usable .* ∂x m2 .* less noise"),
        ({"failed": [0, 1]}, {}, "Every run .* failed"),
        ({"edit": lambda _, run: run.update(asymmetry=np.array(0.5))}, {}, "forward scattering"),
        ({}, {"order": 5}, "needs ∂x m6, and .* ends at m4"),
        ({}, {"source": "reference"}, "no true moments"),
    ],
)
def test_a_store_that_cannot_serve_is_refused_with_the_reason(write_store, store, options, message):
    with pytest.raises(InputError, match=message):
        TransferData(write_store(2, **store), **options)


def test_nan_in_a_trusted_frame_is_refused(write_store):
    data = TransferData(write_store(1, edit=lambda _, run: run["moments"][3].fill(np.nan)))
    with pytest.raises(InputError, match="run 0 is marked complete but is not finite"):
        data.read(data.runs[0])


def test_memory_holds_a_bounded_number_of_runs(exact_store, monkeypatch):
    data = TransferData(exact_store)
    monkeypatch.setattr("closure.radiation.training.data.CACHE_BYTES", 2 * data.run_bytes)
    assert [data.read(run) is data.read(run) for run in data.runs[:4]] == [True, True, False, False]


def test_the_pool_holds_solutions_of_the_moment_equations(write_store):
    """Free streaming obeys t (∂x m_{k+1} − ∂x m_{k−1}) = (2k + 1) m_k at every point."""
    waves = FourierSeries(np.array([3, 1, 0.5j, 0.3]))
    exact, x = ExactSolution(waves, 0, 2, np.linspace(0, 0.5, 11), 4), np.arange(24) / 24

    def stream(number, run):
        run.update(moments=exact.moments(x), moment_gradients=exact.gradients(x))

    pool = draw_pool(TransferData(write_store(1, edit=stream)), np.random.default_rng(0))
    m, g = pool.T[:4], pool.T[4:]
    np.testing.assert_allclose(5 * m[2] * (g[2] - g[0]), 3 * m[1] * (g[3] - g[1]), atol=1e-4)
    assert np.mean(g[4] ** 2) == pytest.approx(1, rel=1e-3)
    assert len(np.unique(m[1].round(5))) > 10 * 11 * 24


def test_stores_of_different_grids_and_times_train_together(write_store, tmp_path):
    def cut_short(number, run):
        frames = np.minimum(np.arange(11), 10 - number)
        run |= {name: run[name][frames] for name in ("moments", "moment_gradients")}
        run["run_time"] = 0.05 * frames

    write_store(3, name="a", edit=cut_short)
    write_store(2, name="b", frames=6, cells=16)
    data = TransferData(tmp_path / "*.zarr")
    shapes = [data.read(run).moments.shape[::2] for run in data.runs]
    assert shapes == [(11, 24), (10, 24), (9, 24), (6, 16), (6, 16)]
    assert (data.summary()["usable_frames"], data.summary()["dropped_frames"]) == (42, 0)
    assert list(np.concatenate(alike(data.training))) == list(data.training)
    np.testing.assert_allclose(data.runs[2].times, 0.05 * np.arange(9))
    assert np.mean(draw_pool(data, np.random.default_rng(0))[:, -1] ** 2) == pytest.approx(1, 0.2)


def test_a_store_given_twice_is_refused(exact_store):
    with pytest.raises(InputError, match="validate themselves"):
        TransferData([exact_store, exact_store])


def test_runs_with_a_source_are_not_rolled_out_without_it(write_store):
    store = write_store(2, config={"problem": {"source": "s.csv"}})
    assert not validation_windows(TransferData(store))


def test_times_are_scaled_to_light_speed_1(write_store):
    assert TransferData(write_store(1, light_speed=30.0)).runs[0].times[-1] == pytest.approx(0.5)
