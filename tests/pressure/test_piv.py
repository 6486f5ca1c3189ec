from functools import partial
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import median_filter

from closure.errors import InputError
from closure.pressure import results
from closure.pressure.piv.solve import pressure_from_vectors
from closure.pressure.piv.vectors import read_vectors
from closure.pressure.runs import DirectRun, PinnRun
from tests.pressure.flows import corner, cylinder, drifting_cells, errors, lamb_oseen, record

MEASURED = Path(__file__).parents[3] / "shared/reference/piv/PIVchallengeCaseAvelField.txt"
DRIFTING = partial(lamb_oseen, drift=(1.0, 0.4))
WIDE = partial(lamb_oseen, core=0.5)


def solved(table, density=1.0, viscosity=0.0):
    return pressure_from_vectors(read_vectors(table), density, viscosity)


def warnings_of(found):
    return " ".join(note for note in found.notes if "Warning" in note)


def assert_good(found, flow, bound=0.05):
    error, estimate = errors(found, flow)
    assert error.max() < bound
    assert np.mean(abs(np.log(estimate / error)) < np.log(3)) >= 0.9
    assert not warnings_of(found)


def test_a_noisy_vortex_gives_an_isotropic_pressure_up_to_a_constant(tmp_path, capsys):
    record(lamb_oseen, masked=corner).to_csv(file := tmp_path / "vortex.csv", index=False)
    metrics = DirectRun(density=1000).run(data=str(file), out=tmp_path / "out")
    found = xr.open_zarr(tmp_path / "out" / "pressure.zarr").load()
    assert found.p11.dims == ("x", "y")
    np.testing.assert_array_equal(found.p11, found.p22)
    np.testing.assert_array_equal(found.p12, 0 * found.p11)
    np.testing.assert_array_equal(found.p11.isnull(), corner(found.x, found.y))
    exact = 1000 * lamb_oseen(found.x, found.y)[2].where(found.p11.notnull())
    error = abs(found.p11 - exact + exact.mean()).sum() / abs(exact - exact.mean()).sum()
    assert error < 0.02
    assert 1 / 3 < metrics["estimated_error"] / error < 3
    said = capsys.readouterr().out
    assert all(word in said for word in ("isotropic", "up to a constant", "plain interpolation"))
    assert "Warning" not in said


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("scattered", [False, True])
def test_the_vortex_over_seeds(seed, scattered):
    assert_good(solved(record(lamb_oseen, seed, masked=corner, scattered=scattered)), lamb_oseen)


@pytest.mark.slow
@pytest.mark.parametrize("scattered", [False, True])
def test_a_drifting_vortex_in_every_frame(scattered):
    times = np.linspace(0, 0.6, 21) ** 2
    assert_good(solved(record(DRIFTING, 1, times, corner, scattered=scattered)), DRIFTING)


@pytest.mark.slow
def test_the_pressure_is_integrated_around_a_body():
    table = record(cylinder, masked=lambda x, y: np.hypot(x, y) < 0.3, noise=0.005)
    assert_good(solved(table), cylinder)


def test_clean_frames_give_the_chosen_one_and_the_history(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "vector_figure", Mock())
    times = np.linspace(0, 0.15, 7)
    record(drifting_cells, times=times, count=20, noise=0, wild=0).to_csv(tmp_path / "a.csv")
    DirectRun(density=1, frame=2).run(data=str(tmp_path / "a.csv"), out=tmp_path)
    history = xr.open_zarr(tmp_path / "pressure_history.zarr")
    assert errors(history, drifting_cells)[0].max() < 2e-3
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "pressure.zarr"), history.isel(time=2))


def test_frames_too_far_apart_are_not_trusted():
    found = solved(record(drifting_cells, times=np.arange(7) * 0.6, count=20))
    error, estimate = errors(found, drifting_cells)
    assert (estimate > error / 3).all()
    assert "unsteady between frames" in warnings_of(found)


def test_parts_have_their_own_flows_and_constants_and_readings_fix_them():
    def split(x, y, t=0.0):
        u, v, p = WIDE(x, y)
        factor = np.where(x > 0, -2, 1)
        return factor * u, factor * v, factor**2 * p + 50

    table = record(split, masked=lambda x, y: abs(x) < 0.02, count=31, noise=0.002).dropna()
    taps = pd.DataFrame({"x": [0.51, 0.33], "y": [-0.2, 0.77]})
    found = solved(pd.concat([table, taps.assign(pressure=split(taps.x, taps.y)[2])]))
    miss = found.p[0] - split(*np.meshgrid(found.x, found.y, indexing="ij"))[2]
    assert abs(miss.where(found.x > 0)).max() < 0.15
    assert miss.where(found.x < 0).std() < 0.03
    assert abs(found.p.where(found.x < 0).mean()) < 1e-9
    said = " ".join(found.notes)
    assert "2 parts" in said
    assert "Part 1: The pressure is known only up to a constant" in said
    assert "Part 2: The pressure readings fix the constant" in said


def test_viscosity_drives_a_channel_flow():
    def channel(x, y, t=0.0):
        return 2 - y**2, 0 * x, -0.6 * x

    assert errors(solved(record(channel, count=16, noise=0, wild=0), 5, 0.3), channel)[0] < 1e-2


@pytest.mark.parametrize(
    ("spoil", "density", "cause"),
    [
        (lambda table: table.assign(v=-table.v), 1, "y axis is flipped"),
        (lambda table: table.assign(p11=WIDE(table.x, table.y)[2]), 2, "Check model.density"),
    ],
)
def test_slips_are_named(spoil, density, cause):
    assert cause in warnings_of(solved(spoil(record(WIDE, count=20)), density))


def test_a_prior_that_is_too_smooth_loses_to_interpolation_and_says_so():
    field = read_vectors(record(partial(lamb_oseen, core=0.15), count=24, noise=0.002))
    found = pressure_from_vectors(field, 1.0, scale=2.0)
    assert "worse than plain interpolation" in warnings_of(found)


def test_a_uniform_stream_has_a_uniform_pressure():
    found = solved(record(lambda x, y, t: (1 + 0 * x, 1 + 0 * x), count=8, noise=0, wild=0))
    assert abs(found.p).max() < 1e-12


@pytest.mark.parametrize(
    "hide",
    [
        lambda table, at: table[~at],
        lambda table, at: table.assign(u=table.u.mask(at, 0), v=table.v.mask(at, 0)),
        lambda table, at: table.assign(u=table.u.mask(at, -9999), v=table.v.mask(at, 1e30)),
        lambda table, at: table.assign(u=table.u.mask(at, -7), v=table.v.mask(at, -7)),
        lambda table, at: table.assign(mask=1 * at, flags=0),
        lambda table, at: table.assign(mask=at),
        lambda table, at: table.assign(isValid=1 - at).rename(columns={"u": "Vx", "x": "# x"}),
    ],
)
@pytest.mark.parametrize("saved", [False, True])
def test_every_way_to_write_a_mask_gives_the_same_field(hide, saved, tmp_path):
    table = record(WIDE, count=20)
    hidden = hide(table, corner(table.x, table.y))
    hidden.to_csv(tmp_path / "a.csv", index=False)
    field = read_vectors(tmp_path / "a.csv" if saved else hidden)
    np.testing.assert_array_equal(field.fluid[0], ~corner(*np.meshgrid(*field.axes)))
    expected = read_vectors(table[~corner(table.x, table.y)])
    np.testing.assert_array_equal(field.vectors[0].values, expected.vectors[0].values)


def test_a_davis_export_has_no_names_for_its_columns(tmp_path):
    table, file = record(WIDE, count=8, wild=0), tmp_path / "B00001.txt"
    title = '#DaVis 8.1.6 2D-vector 32 8 8 "position" "mm" "position" "mm" "velocity" "m/s"\n'
    file.write_text(title + table.to_csv(sep="\t", decimal=",", header=False, index=False))
    np.testing.assert_array_equal(
        read_vectors(file).vectors[0].values, read_vectors(table).vectors[0].values
    )


@pytest.mark.parametrize(
    ("model", "spoil", "message"),
    [
        (DirectRun(), lambda table: table, "give the fluid's model.density"),
        (PinnRun(), lambda table: table, "use model=pressure_direct"),
        (DirectRun(density=1), lambda table: table.drop(columns="v"), "both u and v"),
        (DirectRun(density=1), lambda table: table.assign(mask=1), "no frame with 25 valid"),
        (DirectRun(density=1), lambda table: table[table.y == 1], "spread over a plane"),
        (DirectRun(density=1, frame=1), lambda table: table, "has 1 frame"),
    ],
)
def test_bad_input_is_named_before_any_work(tmp_path, model, spoil, message):
    spoil(record(WIDE, count=30)).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match=message):
        model.run(data=str(tmp_path / "a.csv"), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.skipif(not MEASURED.exists(), reason="the measured field is not here")
def test_a_measured_vortex_is_in_radial_balance(tmp_path):
    metrics = DirectRun(density=1).run(data=str(MEASURED), out=tmp_path)
    p = xr.open_zarr(tmp_path / "pressure.zarr").p11.load()
    centre = p.isel(p.argmin(...))
    assert np.hypot(centre.x - 580, centre.y - 525) < 25
    # Outside the core, means over rings obey dp/dr = u_θ²/r.
    x, y, u, v = np.loadtxt(MEASURED)[:, :4].T.reshape(4, 63, 79)
    x, y, radii = x - float(centre.x), y - float(centre.y), np.arange(160, 481, 16)
    r = np.hypot(x, y)
    turning = (x * median_filter(v, 3) - y * median_filter(u, 3)) / r.clip(1)
    swirl = np.array([turning[abs(r - at) < 8].mean() for at in radii])
    rings = [p.where(abs(np.hypot(p.x - centre.x, p.y - centre.y) - at) < 8) for at in (160, 480)]
    rise = float(rings[1].mean() - rings[0].mean())
    assert rise == pytest.approx(np.trapezoid(swirl**2 / radii, radii), rel=0.05)
    # Its windows overlap, so interpolation predicts part of a vector's noise too, and may win.
    own, plain = (metrics["parts"][0][f"{name}_error"] for name in ("held_out", "interpolation"))
    assert own < 0.05 * np.median(np.hypot(u, v))
    assert any("worse than plain" in note for note in metrics["notes"]) == (own > 1.02 * plain)
    assert any("crowd together" in note for note in metrics["notes"])
