"""The C and Fortran files, compiled with the example solvers as a user would."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

from closure.cli.export import main
from closure.errors import InputError
from closure.gas.closures.bgk import GasClosure
from closure.models.export import export_closure
from closure.models.loading import load_closure
from closure.numerics.grid import Axis
from closure.radiation.closures.gradient import GradientClosure
from closure.radiation.closures.landau import LandauClosure
from closure.radiation.kinetic.walls import Inflow
from closure.radiation.solvers.closed_system import solve_closed
from closure.radiation.training.runs import CLOSURES
from tests import compilers
from tests.compilers import output, require_compiler

EXAMPLES = Path(__file__).parents[3] / "examples"
RELEASED = Path(__file__).parents[2] / "released/ec1a2d2"
CELLS = 24


@pytest.fixture(params=["c", "fortran"])
def language(request):
    require_compiler(request.param)
    return request.param


def build(folder, language, *flags, examples=EXAMPLES):
    c = language == "c"
    files = ["-I.", examples / "slab.c"] if c else ["closure.f90", examples / "slab.F90"]
    compilers.build(folder, language, *files, *flags, "-o", "slab")


def run(folder, problem, *arguments):
    return np.loadtxt(output(folder / "slab", *arguments, given=problem).splitlines()).T


def assert_solves_as_python_does(folder, closure, order, periodic, inflows=()):
    axis = Axis(0, 3, CELLS, periodic)
    x = axis.points
    sigma_s, sigma_a, source = np.where(x < 1, 20.0, 0.3 * (x > 2)), 0.5 * (x > 1.5), 1.0 * (x < 1)
    initial = torch.zeros(1, order + 1, CELLS, dtype=torch.float64)
    initial[0, 0] = torch.tensor(1 + np.exp(-4 * (x - 2) ** 2))
    rows = np.c_[np.full(CELLS, axis.spacing), sigma_s, sigma_a, source, initial[0, 0].numpy()]
    problem = f"{CELLS} {int(periodic)} 1.0\n" + "\n".join(" ".join(map(str, row)) for row in rows)
    options = {"source": source, "walls": [*map(Inflow, inflows)] or None}
    ours = solve_closed(closure, axis, initial, [0, 1], sigma_s, sigma_a, **options)[0, -1]
    np.testing.assert_allclose(run(folder, problem, *inflows), ours, rtol=0, atol=1e-10)


@pytest.mark.parametrize(("order", "periodic"), [(5, False), (5, True), (1, True), (2, False)])
def test_the_landau_solver_agrees_with_python(tmp_path, language, order, periodic):
    closure = load_closure(f"pretrained-landau-{order}") if order % 2 else LandauClosure(order)
    closure.requires_grad_(False)
    differences = export_closure(closure, tmp_path, [language], cells=CELLS // (1 + periodic))
    assert max(differences.values()) < 1e-12
    build(tmp_path, language)
    assert_solves_as_python_does(tmp_path, closure, order, periodic)


@pytest.mark.parametrize("language", ["c"], indirect=True)
def test_the_example_has_open_walls(tmp_path, language):
    closure = load_closure("pretrained-landau")
    export_closure(closure, tmp_path, [language], cells=CELLS)
    build(tmp_path, language)
    assert_solves_as_python_does(tmp_path, closure, 5, periodic=False, inflows=(2.0, 0.0))


@pytest.mark.parametrize("name", ["pretrained-landau", "pretrained"])
def test_programs_written_for_an_earlier_release_still_work(tmp_path, language, name):
    main([name, "--out", str(tmp_path), "--formats", language, "--cells", str(CELLS)])
    (tmp_path / "closure.h").unlink(missing_ok=True)
    build(tmp_path, language, *["-DPOINTWISE"] * (name == "pretrained"), examples=RELEASED)
    assert_solves_as_python_does(tmp_path, load_closure(name), 5, periodic=False)


@pytest.mark.parametrize("name", CLOSURES)
def test_the_pointwise_solver_agrees_with_python(tmp_path, language, name):
    torch.manual_seed(0)
    closure = CLOSURES[name](4, width=8, depth=2).double().requires_grad_(False)
    for weight in closure.parameters():
        weight += 0.05 * torch.randn_like(weight)
    assert max(export_closure(closure, tmp_path, [language]).values()) < 1e-12
    build(tmp_path, language, "-DPOINTWISE")
    assert_solves_as_python_does(tmp_path, closure, closure.order, periodic=False)


@pytest.mark.parametrize("language", ["c"], indirect=True)
def test_the_c_solver_without_a_closure_is_pn(tmp_path, language):
    build(tmp_path, language, "-DCLOSURE_ORDER=7")
    assert_solves_as_python_does(tmp_path, None, 7, periodic=True)


def test_the_example_on_uneven_cells_keeps_what_its_source_gave(tmp_path, language):
    main(["pretrained-landau", "--out", str(tmp_path), "--formats", language])
    build(tmp_path, language)
    width, _, _, source, _ = np.loadtxt(EXAMPLES / "slab.txt", skiprows=1).T
    m0 = run(tmp_path, (EXAMPLES / "slab.txt").read_text())[0]
    assert width @ m0 == pytest.approx(1.5 * width @ source, rel=1e-12)


@pytest.mark.parametrize("closure", [LandauClosure(9), GradientClosure(15, 8, 1)])
def test_the_longest_prefix_fits_the_lines_of_standard_fortran(tmp_path, closure):
    (file,) = export_closure(closure, tmp_path, ["fortran"], prefix="p" * 24)
    compilers.build(tmp_path, "fortran", "-fsyntax-only", file)


def test_landau_is_exported_as_source_even_without_a_compiler(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    for _ in range(2):
        main(["pretrained-landau", "--out", str(tmp_path)])
    assert capsys.readouterr().out.count("not checked") == 4
    assert {file.suffix for file in tmp_path.glob("closure.*")} == {".c", ".h", ".f90"}
    assert all(map(math.isnan, export_closure(LandauClosure(), tmp_path / "other").values()))


class Sorting(GradientClosure):
    def coefficients(self, features, ratios):
        return self.network(features).sort(0).values


class Branching(GradientClosure):
    def coefficients(self, features, ratios):
        return self.network(features) * (2 if ratios[0, 0] > 0 else 1)


@pytest.mark.parametrize(
    ("kind", "options", "remedy"),
    [
        (LandauClosure, {"formats": ["onnx"]}, "--formats c fortran"),
        (LandauClosure, {"dtype": torch.float32}, "double precision"),
        (LandauClosure, {"cells": 0}, "at least 6"),
        (GasClosure, {"formats": ["c"]}, "--formats torch torchscript"),
        (LandauClosure, {"cells": 10**9}, "the limit is 100,000,000"),
        (Sorting, {"formats": ["fortran"]}, "the operation sort"),
        (Branching, {"formats": ["c"]}, "a branch on a value"),
        *[
            (LandauClosure, {"prefix": prefix}, "Give a letter")
            for prefix in ("", "3p", "_p", "p-3", "../p", "p.c", "σ", "p\n", "p" * 25)
        ],
    ],
)
def test_a_format_that_cannot_hold_the_closure_is_refused(tmp_path, kind, options, remedy):
    with pytest.raises(InputError, match=remedy):
        export_closure(kind(4), tmp_path, **options)
    assert not list(tmp_path.iterdir())
