"""The closing test of training."""

import io
from dataclasses import replace

import numpy as np
import pytest
from rich.console import Console

from closure.evaluation.benchmark.options import Options
from closure.evaluation.scoring import Score
from closure.models.loading import load_closure
from closure.radiation.cases.baselines import filtered_pn
from closure.radiation.cases.table import CASES
from closure.radiation.cases.unseen import (
    CONTINUED_SHARE,
    TIMES,
    comparison_table,
    ensemble_case,
    evaluate,
    unseen_runs,
)
from closure.radiation.training.runs import ClosureRun


def test_the_closing_test_and_the_benchmark_give_one_error_ratio():
    assert round(CONTINUED_SHARE * ClosureRun().test_runs) == len(Options().thin_runs())
    closure = load_closure("pretrained-landau")
    closing = evaluate(closure, 5, 6, cells=48)
    benchmark = Score(closure, CASES["ensemble"](Options(6, cells=48))).accuracy_by_time()
    assert (
        closing["mean_gain_over_pn"]
        == closing["mean_ratio_over_pn"]
        == benchmark["mean_ratio_over_pn"]
    )
    gains = [closing[f"error_pn_t{t:g}"] / closing[f"error_closure_t{t:g}"] for t in TIMES]
    assert closing["mean_gain_over_pn"] == pytest.approx(np.prod(gains) ** 0.25)
    assert closing["gain"] == closing["median_error_pn"] / closing["median_error"]
    assert (closing["test_runs"], closing["mean_gain_runs"], closing["blow_ups"]) == (6, 4, 0)


@pytest.mark.parametrize("strength", [0.0, 8.0])
def test_baselines_by_modes_are_those_of_the_solver(strength):
    case = ensemble_case(unseen_runs(2), [0.2], 256)
    model = filtered_pn(3, strength)
    exact, solved = (replace(case, modes=modes).solved(model).values for modes in (10, 0))
    np.testing.assert_allclose(exact, solved, rtol=3e-4)
    assert case.error(model) > 3e-3


def test_one_table_shows_new_and_released_runs():
    released = {"order": 5, "gain": 66.3, "blow_ups": 1, "continued_runs": 32}
    new = released | {"mean_gain_over_pn": 120.0, "mean_gain_over_filtered_pn": 16.0}
    new["blow_ups_filtered_pn"] = 3
    console = Console(file=io.StringIO(), width=120)
    console.print(comparison_table({"[red]new": new, "old": released}))
    rows = [line.split("│")[1:-1] for line in console.file.getvalue().splitlines() if "│" in line]
    assert [[cell.strip() for cell in (*row[:5], row[-1])] for row in rows] == [
        ["[red]new, N = 5", "120", "16", "–", "66", "1 of 32"],
        ["old, N = 5", "–", "–", "–", "66", "1 of 32"],
        ["best filtered P5", "7.5", "1.0", "–", "–", "3 of 32"],
    ]
