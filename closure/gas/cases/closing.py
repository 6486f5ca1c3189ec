"""The test that ends the training of a gas closure: the benchmark's cases with our own truths."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from rich.table import Table

from closure.evaluation.benchmark.options import Options
from closure.evaluation.benchmark.report import percent
from closure.evaluation.scoring import Score
from closure.gas.cases.case import JUDGED
from closure.gas.cases.table import OWN_CASES
from closure.models.closed_model import ClosedModel
from closure.outputs.console import table, track

METHODS = {"closure": "learned", "r13": "R13", "navier_stokes": "Navier-Stokes"}
PICTURED = "shock_mach4"


def closing_test(closure: ClosedModel, figure: Path, device: str = "cpu") -> dict[str, Any]:
    """The metrics of each case, under `cases`. One shock is drawn in `figure`."""
    metrics = {}
    for name in track(OWN_CASES, "Solving unseen flows"):
        score = Score(closure, replace(OWN_CASES[name](Options()), device=device), METHODS)
        metrics[name] = score.metrics()
        if name == PICTURED:
            score.case.figure(score).savefig(figure)
    return {"cases": metrics}


def closing_table(metrics: Mapping[str, Any]) -> Table:
    """What `closing_test` found."""
    rows = [
        [name]
        + [", ".join(percent(found[f"error_{key}_{f}"]) for f in JUDGED) for key in METHODS]
        + [", ".join(percent(found[f"truth_noise_{f}"]) for f in JUDGED)]
        for name, found in metrics["cases"].items()
    ]
    return table(
        [["unseen flow of argon", *METHODS.values(), "DSMC's noise"], *rows],
        title="Relative L1 error of the stress and of the heat flux, in %",
        caption="A dash is a run that blew up.",
    )
