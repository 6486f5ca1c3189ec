import json
import shutil
import warnings
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from omegaconf import OmegaConf

from closure.cli.building import build
from closure.errors import InputError
from closure.flows.equations.euler import TENSOR
from closure.flows.problems.anisotropic_flow import AnisotropicFlow
from closure.numerics.norms import relative_l1
from closure.numerics.points import mesh, tensor_divergence
from closure.pressure import results, runs
from closure.pressure.examples import FIELDS
from closure.pressure.from_file import file_case
from closure.pressure.loading import read_divergence
from closure.pressure.network import PressureNetwork
from closure.pressure.pinn import PinnModule
from closure.pressure.runs import DirectRun, PinnRun
from closure.resources import shipped

FIELD = FIELDS["channel"]


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(results, "tensor_figure", Mock())


def metrics_in(out):
    return json.loads((out / "metrics.json").read_text())


def table_of(data):
    return pd.concat(
        pd.DataFrame(np.hstack([part.points, part.values[0].T]), columns=["x", "y", *names])
        for part, names in ((data.divergence, ("div_x", "div_y")), (data.pressure, TENSOR))
    ).drop_duplicates(["x", "y"], ignore_index=True)


def error_of(out, field):
    saved = xr.open_zarr(out / "pressure.zarr")
    found = np.stack([saved[name].values.ravel() for name in TENSOR])
    return relative_l1(found, field(mesh(saved.x.values, saved.y.values)))


@pytest.mark.parametrize(("name", "kind"), [("pinn", PinnRun), ("pressure_direct", DirectRun)])
def test_the_configs_hold_the_defaults(name, kind):
    assert build(OmegaConf.load(shipped("conf") / "model" / f"{name}.yaml")) == kind()


def test_the_papers_example_gives_fields_figures_and_metrics(tmp_path, capsys):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        DirectRun().run(out=tmp_path)
        saved = xr.open_zarr(tmp_path / "pressure.zarr")
    assert {name: saved[name].dims for name in saved} == dict.fromkeys(TENSOR, ("x", "y"))
    names = {file.name for file in tmp_path.glob("[!.]*")}
    assert names == {"pressure.zarr", "pressure.png", "error.png", "metrics.json", "config.json"}
    exact = 1 + 0.5 * np.sin(saved.x) * np.cos(saved.y)
    error = relative_l1(saved.p11.values, exact.values)
    assert metrics_in(tmp_path)["errors"]["p11"] == pytest.approx(error)
    assert error < 1.54e-3 / 2
    assert "1.54e-03" in capsys.readouterr().out


def test_a_result_is_replaced_only_on_request_and_only_by_a_whole_one(
    tmp_path, monkeypatch, no_figures
):
    (tmp_path / "notes.txt").write_text("mine")
    DirectRun().run(out=tmp_path)
    with pytest.raises(InputError, match="overwrite=true"):
        DirectRun(example="channel").run(out=tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(runs, "write_json", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            DirectRun(example="channel").run(out=tmp_path, overwrite=True)
    assert error_of(tmp_path, FIELDS["paper"]) < 1e-3
    DirectRun(example="channel").run(out=tmp_path, overwrite=True)
    assert error_of(tmp_path, FIELD) < 1e-3
    names = {file.name for file in tmp_path.glob("[!.]*")}
    assert names == {"pressure.zarr", "metrics.json", "config.json", "notes.txt"}


def test_a_repeat_only_prints_and_changed_readings_are_another_run(tmp_path, no_figures):
    file, out = tmp_path / "a.csv", tmp_path / "out"
    (table := table_of(FIELD.observe(8))).to_csv(file, index=False)
    assert DirectRun().run(data=file, out=out) == DirectRun().run(data=file, out=out)
    assert len(read_divergence(file).divergence.points) == 64
    table.assign(p11=table.p11 + 1).to_csv(file, index=False)
    with pytest.raises(InputError, match=r"data\.pressure\.values"):
        DirectRun().run(data=file, out=out)


def test_reads_a_shuffled_csv_with_other_names_and_scattered_points(tmp_path):
    file = tmp_path / "a $_$ [b].csv"
    table = table_of(FIELD.observe(20)).drop(index=[50, 77]).sample(frac=1, random_state=0)
    table.rename(columns={"p12": "tau"}).to_csv(file, index=False)
    DirectRun(columns={"p12": "tau"}).run(data=str(file), out=tmp_path / "out")
    assert error_of(tmp_path / "out", FIELD) < 1e-3
    assert "errors" not in metrics_in(tmp_path / "out")
    assert (tmp_path / "out" / "error.png").is_file()


@pytest.mark.parametrize("suffix", [".nc", ".npz", ".zarr"])
def test_reads_gridded_arrays_and_keeps_the_reference_from_the_model(tmp_path, suffix):
    x, y = np.linspace(0, 6, 14), np.linspace(-1, 1, 9)
    truth = FIELD(mesh(x, y)).reshape(3, 14, 9)
    walls = truth.copy()
    walls[:, 1:-1, 1:-1] = np.nan
    divergence = tensor_divergence(FIELD, mesh(x, y)).reshape(2, 14, 9)
    names = ["div_x", "div_y", *TENSOR, *(f"reference_{name}" for name in TENSOR)]
    arrays = dict(zip(names, [*divergence, *walls, *truth], strict=True))
    dataset = xr.Dataset({k: (("x", "y"), v) for k, v in arrays.items()}, {"x": x, "y": y})
    file = tmp_path / f"data{suffix}"
    if suffix == ".npz":
        np.savez(file, x=x, y=y, **arrays)
    elif suffix == ".nc":
        dataset.to_netcdf(file)
    else:
        dataset.to_zarr(file, consolidated=False)
    case = file_case(file, -1, False, None)
    np.testing.assert_array_equal(case.data.divergence.values[0], divergence.reshape(2, -1))
    np.testing.assert_array_equal(case.reference.values[0], truth.reshape(3, -1))
    assert len(case.data.pressure.points) == 14 * 9 - 12 * 7


@pytest.mark.parametrize("model", [DirectRun(), PinnRun()])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(columns=list(TENSOR)), "boundary pressure is missing"),
        (lambda t: t.assign(p11=np.nan, p12=np.nan, p22=np.nan), "boundary pressure is missing"),
        (lambda t: t[t.y != 1], r"boundary pressure is missing .* at y = 0\.7"),
        (lambda t: t[(t.x != 6) | (abs(t.y) == 1)], "boundary pressure is missing .* at x = 6"),
        (lambda t: t.drop(columns="p12"), "boundary pressure p12 is missing at x = 0, y = -1"),
        (lambda t: t.drop(columns="div_y"), "div_y is missing at"),
        (lambda t: t.drop(columns=["div_x", "div_y"]), "holds no divergence"),
        (lambda t: t.iloc[60:], "give it at 16 or more"),
        (lambda t: t.assign(div_x=t.div_x * np.inf), "not finite"),
    ],
)
def test_a_bad_file_is_named_before_any_work(tmp_path, model, spoil, message):
    spoil(table_of(FIELD.observe(8))).to_csv(tmp_path / "bad.csv", index=False)
    with pytest.raises(InputError, match=message):
        model.run(data=str(tmp_path / "bad.csv"), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("kind", "keys", "options", "message"),
    [
        (DirectRun, {}, {"method": "paper"}, "no direct solve"),
        (DirectRun, {}, {"data": "absent.csv"}, "does not exist"),
        (DirectRun, {"heat_flux": True}, {}, "needs a flow over time"),
        (DirectRun, {"example": "typo"}, {}, "choose from paper"),
        (DirectRun, {"scale": 0.0}, {}, "fraction of the domain"),
        (PinnRun, {"steps": 0}, {}, "model.steps"),
        (PinnRun, {"shrink": 2.0}, {}, "model.shrink"),
        (PinnRun, {"regulariser": "l2"}, {}, "gradient, helmholtz"),
        (PinnRun, {"width": 10**5}, {}, "memory"),
    ],
)
def test_bad_settings_are_refused(tmp_path, kind, keys, options, message):
    with pytest.raises(InputError, match=message):
        kind(**keys).run(out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_the_heat_flux_comes_from_a_file_over_time(tmp_path, no_figures):
    flow, times, x = AnisotropicFlow(), np.linspace(0, 0.2, 8), np.linspace(0, 0.6, 13)
    points = mesh(x, x)
    on_wall = np.isin(points, x[[0, -1]]).any(axis=1)
    rows = [
        np.vstack(
            [
                np.full(len(points), t),
                points.T,
                flow.state(points, t),
                tensor_divergence(lambda at, t=t: flow.pressure(at, t), points),
                np.where(on_wall, flow.pressure(points, t), np.nan),
            ]
        ).T
        for t in times
    ]
    names = ["t", "x", "y", "rho", "rho_u", "rho_v", "div_x", "div_y", *TENSOR]
    table, file = pd.DataFrame(np.vstack(rows), columns=names), tmp_path / "flow.csv"
    table.to_csv(file, index=False)
    DirectRun(heat_flux=True, frame=2).run(data=str(file), out=tmp_path)
    found = xr.open_zarr(tmp_path / "heat_flux.zarr").heat_flux_divergence.values
    exact = np.stack([flow.heat_flux_divergence(points, t) for t in times])
    assert relative_l1(found.reshape(8, -1), exact) < 5e-2
    assert error_of(tmp_path, lambda at: flow.pressure(at, times[2])) < 1e-2

    with pytest.raises(InputError, match="has 8 frame"):
        DirectRun(frame=8).run(data=str(file), out=tmp_path / "out")
    table.drop(columns=["rho", "rho_u", "rho_v"]).to_csv(file, index=False)
    with pytest.raises(InputError, match="heat flux needs"):
        DirectRun(heat_flux=True).run(data=str(file), out=tmp_path / "out")


def test_a_pinn_run_is_repeatable_and_its_checkpoint_holds_the_result(tmp_path, no_figures):
    model = PinnRun(width=6, depth=1, points=6, steps=3)
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        model.run(out=tmp_path / name, seed=seed)
    a, b, c = (metrics_in(tmp_path / name)["loss"] for name in "abc")
    assert a == b != c
    weights = torch.load(tmp_path / "a" / "pinn.ckpt", weights_only=True)["state_dict"]
    network = PressureNetwork(6, 1)
    network.load_state_dict({k.removeprefix("network."): v for k, v in weights.items()})
    assert error_of(tmp_path / "a", lambda at: network.pressure(at)[0]) < 1e-14


@pytest.mark.parametrize(("method", "overwrite"), [("default", True), ("paper", False)])
def test_an_interrupted_pinn_resumes_to_the_same_bits(
    tmp_path, no_figures, monkeypatch, method, overwrite
):
    model, cut = (
        PinnRun(width=6, depth=1, points=6, steps=9, regulariser="gradient"),
        tmp_path / "b",
    )
    model.run(out=tmp_path / "a", method=method)
    if overwrite:
        DirectRun().run(out=cut)
    taken, step = [], PinnModule.training_step

    def counted(self, batch):
        taken.append(self.current_epoch)
        if len(taken) == 7:
            raise OSError("the power failed")
        return step(self, batch)

    monkeypatch.setattr(PinnModule, "training_step", counted)
    with pytest.raises(OSError, match="power"):
        model.run(out=cut, method=method, overwrite=overwrite)
    assert not overwrite or metrics_in(cut)["model"] == "pressure_direct"
    with monkeypatch.context() as patch:
        patch.setattr(runs, "write_json", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            model.run(out=cut, method=method, overwrite=overwrite, logger="csv")
    model.run(out=cut, method=method, overwrite=overwrite)
    assert taken == [*range(7), *range(6, 9)]
    assert pd.read_csv(cut / "curves.csv").step.tolist() == [*range(1, 10)]
    assert pd.read_csv(next(cut.glob("logs/*/metrics.csv"))).step.tolist() == [7, 8, 9]
    assert metrics_in(cut)["loss"] == metrics_in(tmp_path / "a")["loss"]
    assert [file.name for file in cut.glob("*.ckpt")] == ["pinn.ckpt"]


def test_a_run_that_release_0_1_began_resumes_to_its_result(tmp_path, no_figures):
    shutil.copytree(Path(__file__).with_name("released"), out := tmp_path / "run")
    metrics = PinnRun(width=4, depth=1, points=6, steps=9).run(out=out, logger="csv")
    assert pd.read_csv(next(out.glob("logs/*/metrics.csv"))).step.tolist() == [6, 7, 8, 9]
    assert metrics["loss"] == pytest.approx(0.8173477417274109, rel=1e-9)
    assert not list(out.glob("unfinished*"))


@pytest.mark.slow
def test_the_default_pinn_is_below_every_published_error(tmp_path):
    PinnRun().run(out=tmp_path)
    errors = metrics_in(tmp_path)["errors"]
    assert errors["p11"] <= 1.54e-3
    assert errors["p12"] <= 7.05e-3
    assert errors["p22"] <= 1.51e-3
