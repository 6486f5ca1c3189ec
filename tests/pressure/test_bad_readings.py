"""Walls that contradict the divergence, and readings that are no readings."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

from closure.numerics.norms import relative_l1
from closure.numerics.points import mesh, tensor_divergence
from closure.pressure import results
from closure.pressure.data import DivergenceData, Readings
from closure.pressure.direct import solve_pressure
from closure.pressure.examples import FIELDS, PressureField
from closure.pressure.runs import DirectRun

X, Y = np.linspace(0, 1, 21), np.linspace(0.5, 1.7, 17)
FIELD = PressureField(
    lambda x, y: (2 + np.sin(x + y) / 3, np.cos(x) * np.sin(2 * y) / 5, 2 + np.cos(x - y) / 2),
    ((0, 1), (0.5, 1.7)),
)
TRUTH = FIELD(mesh(X, Y)).reshape(3, 21, 17)
DIVERGENCE = tensor_divergence(FIELD, mesh(X, Y)).reshape(2, 21, 17)
INSIDE = np.broadcast_to(np.pad(np.ones((19, 15), bool), 1), TRUTH.shape)
WALLS = np.where(INSIDE, np.nan, TRUTH)
SOME = np.random.default_rng(0).random((21, 17)) < 0.03
BLOCK = np.outer(abs(X - 0.5) < 0.13, abs(Y - 1) < 0.2)
FLIP = np.array([1, -1])[:, None, None]
slow = pytest.mark.slow


def solved(divergence, walls=WALLS):
    fit = solve_pressure(DivergenceData.on_grid(X, Y, divergence, walls))
    return relative_l1(fit.on_grid(X, Y).p12.values, TRUTH[1]), " ".join(fit.notes)


def noisy(values, share, seed=0):
    return values + share * np.nanstd(values) * np.random.default_rng(seed).normal(
        size=values.shape
    )


@pytest.mark.parametrize("noise", [0, pytest.param(0.02, marks=slow)])
@pytest.mark.parametrize(
    ("divergence", "cause"),
    [
        (-DIVERGENCE, "the sign of"),
        (FLIP * DIVERGENCE[..., ::-1], "the y axis"),
        (1000 * DIVERGENCE, "by 0.001: its unit of length"),
        pytest.param(FLIP * DIVERGENCE, "the y axis", marks=slow),
        pytest.param(-FLIP * DIVERGENCE[:, ::-1], "the x axis", marks=slow),
        pytest.param(DIVERGENCE[::-1], "swapped", marks=slow),
        pytest.param(DIVERGENCE / 2.5, "unit of length", marks=slow),
        pytest.param(DIVERGENCE / -100, "walls; and the sign", marks=slow),
        pytest.param(DIVERGENCE + 1, "walls contradict", marks=slow),
    ],
)
def test_the_cause_of_a_contradiction_is_named(divergence, cause, noise):
    notes = solved(noisy(divergence, noise), noisy(WALLS - 2, noise / 10, 1))[1]
    assert "Warning: the walls contradict the divergence" in notes
    assert cause in notes


def narrow_peak(x, y):
    p = 1 + np.exp(-30 * (x**2 + y**2))
    return p, 0 * p, p


@slow
@pytest.mark.parametrize("field", [*FIELDS.values(), PressureField(narrow_peak, ((-1, 1),) * 2)])
@pytest.mark.parametrize("noise", [1e-3, 0.1])
def test_sound_data_earn_no_warning(field, noise):
    data = field.observe(20)
    inside = Readings(data.divergence.points, noisy(data.divergence.values, noise))
    size = noise * 0.1 * np.random.default_rng(1).normal(size=data.pressure.values.shape)
    walls = Readings(data.pressure.points, data.pressure.values + size)
    data = replace(data, divergence=inside, pressure=walls).screened()
    assert solve_pressure(data).notes == data.notes
    # That peak is 1.4 cells wide, and a vector on its flank may pass for wild.
    assert len(data.divergence.points) >= 400 - (field.formula is narrow_peak)


@pytest.mark.parametrize("where", [SOME, BLOCK])
@pytest.mark.parametrize("code", [0, -999, 9.97e36, -1, 12345.0])
def test_fillers_are_named_and_set_aside(code, where):
    error, notes = solved(np.where(where, code, DIVERGENCE))
    assert error < 1e-5
    assert f"at {where.sum()} of 357 points (it reads {code:g}" in notes


def test_wild_values_and_codes_on_the_walls_are_set_aside():
    divergence, walls = DIVERGENCE.copy(), WALLS.copy()
    divergence[0, SOME] += np.random.default_rng(0).uniform(0.3, 3, SOME.sum())
    walls[1, 0, 5], walls[:, 7, -1] = -9999, 0
    error, notes = solved(divergence, walls)
    assert error < 1e-5
    assert f"divergence is wild at {SOME.sum()} of" in notes
    assert "pressure holds a sentinel or a filler at 2 of" in notes


def test_masked_means_not_measured():
    hidden = np.ma.array(DIVERGENCE + 0.01 * BLOCK, mask=[BLOCK, BLOCK])
    walls = np.ma.array(TRUTH + INSIDE, mask=INSIDE)
    expected = solved(np.where(BLOCK, np.nan, DIVERGENCE))
    assert solved(hidden, walls) == solved(list(hidden), list(walls)) == expected
    assert expected[0] < 1e-5


def test_a_run_prints_and_keeps_the_notes(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(results, "tensor_figure", Mock())
    columns = [*mesh(X, Y).T, *np.where(SOME, -999, -DIVERGENCE), *WALLS]
    names = ["x", "y", "div_x", "div_y", "p11", "p12", "p22"]
    pd.DataFrame(dict(zip(names, map(np.ravel, columns), strict=True))).to_csv(tmp_path / "a.csv")
    first, second = DirectRun().run(data=str(tmp_path / "a.csv"), out=tmp_path / "out")["notes"]
    assert "-999" in first
    assert "the sign" in second
    assert f"{first}\n{second}" in capsys.readouterr().out
