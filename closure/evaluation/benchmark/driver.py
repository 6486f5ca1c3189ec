"""Benchmarks a closure on the chosen cases, and writes the metrics and the report."""

import copy
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from rich.console import Console

from closure.errors import require
from closure.evaluation.benchmark.cases import CASES, Options
from closure.evaluation.benchmark.report import render_report, shown
from closure.evaluation.benchmark.scoring import score
from closure.models.base import Closure
from closure.models.gas import GasClosure
from closure.outputs.console import say
from closure.outputs.files import METRICS, write_atomically

REPORT = "report.html"
_FORMAT = "moment-closure benchmark 1"


def run_benchmark(
    closure: torch.nn.Module,
    order: int,
    out: str | Path,
    *,
    cases: Sequence[str] = tuple(CASES),
    options: Options | None = None,
    name: str | None = None,
    console: Console | None = None,
) -> dict[str, Any]:
    """Write metrics.json and report.html into the folder `out`, and return the metrics.

    Args:
        closure: maps moments (..., order + 1) to coefficients. A copy of it is run.
        name: what the report calls the closure.
    """
    out, options, console = Path(out), options or Options(), console or Console()
    require(
        not isinstance(closure, GasClosure),
        "This is a BGK closure, and the benchmark is of radiative transfer. The metrics.json of "
        "its training run compares it with Grad's.",
    )
    unknown = [case for case in cases if case not in CASES]
    require(
        bool(cases) and not unknown,
        f"There is no case {', '.join(unknown) or 'to run'}. Choose from {', '.join(CASES)}.",
    )
    chosen = {case: CASES[case](options) for case in cases}
    _claim(out)
    # Our closures take float64 moments whatever their weights, and are twice as fast in float32.
    weights = torch.float32 if isinstance(closure, Closure) else torch.float64
    model = copy.deepcopy(closure).to("cpu", weights).eval()
    scores, table = {}, {}
    for case in chosen:
        scores[case] = score(model, order, chosen[case])
        table[case] = numbers = scores[case].metrics()
        say(
            console,
            f"{case:<18} error {shown(numbers['error_closure'], '.2e')}, "
            f"gain {shown(numbers['gain_over_pn'], '.2f')} over P{order} and "
            f"{shown(numbers['gain_over_filtered_pn'], '.2f')} over filtered P{order}, "
            f"matching order {shown(numbers['matching_order'], 'd')}, "
            f"{numbers['blow_ups']} of {numbers['runs']} blown up by t = {numbers['horizon']:g}",
        )
    metrics = {
        "format": _FORMAT,
        "closure": name or type(closure).__name__,
        "order": order,
        "seed": options.seed,
        "reference_tables": options.reference is not None,
        "cases": table,
    }
    page = render_report(metrics, scores)
    write_atomically(out / METRICS, f"{json.dumps(metrics, indent=2)}\n".encode())
    write_atomically(out / REPORT, page.encode(errors="replace"))
    say(console, f"Metrics: {out / METRICS}\nReport: {out / REPORT}")
    return metrics


def _claim(out: Path) -> None:
    """Make sure that `out` can be written, and that only an earlier benchmark is replaced."""
    require(out.is_dir() or not out.exists(), f"{out} is a file. Name a folder for the results.")
    if (out / METRICS).exists() or (out / REPORT).exists():
        require(
            (out / METRICS).is_file() and _FORMAT.encode() in (out / METRICS).read_bytes(),
            f"{out} holds a {METRICS} or {REPORT} that is not a benchmark's, and it would be "
            "replaced. Name another folder for the results.",
        )
    out.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=out).close()
