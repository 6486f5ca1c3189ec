"""Benchmarks a closed model on the chosen cases, and writes the metrics and the report."""

import inspect
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from rich.console import Console

from closure.errors import require
from closure.evaluation.benchmark.definition import Benchmark, Findings
from closure.evaluation.benchmark.options import Options
from closure.evaluation.benchmark.report import field_rows, render_report, summary
from closure.evaluation.scoring import Score
from closure.models.closed_model import ClosedModel
from closure.models.loading import as_closed_model, saved_name
from closure.outputs.console import progress, say, table
from closure.outputs.files import METRICS, local_path, read_json, write_atomically, write_json
from closure.outputs.folder import CONFIG, Results, output_folder

REPORT = "report.html"
# Each finished case keeps its numbers and its picture here, so that a killed benchmark resumes.
FINISHED = "cases"
_FORMAT = "moment-closure benchmark 1"
RESULTS = Results("benchmark", (REPORT, FINISHED))


def run_benchmark(
    closure: torch.nn.Module,
    order: int | None = None,
    out: str | Path = "runs/benchmark",
    *,
    cases: Sequence[str] | None = None,
    options: Options | None = None,
    name: str | None = None,
    console: Console | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Write metrics.json and report.html into the folder `out`, and return the metrics.

    Cases that the same closure and options have already finished in `out` are not solved again.

    Args:
        closure: a `ClosedModel`, or a bare module from the moments (..., order + 1) to
            coefficients. A copy of it is run.
        order: N, which only a bare module needs.
        cases: names of cases and studies, which docs/benchmark.md describes; by default all.
        name: what the report calls the closure.
        console: where progress and each case's summary are shown.
        overwrite: replace the benchmark in `out`, once the new one is finished.
    """
    options, console = options or Options(), console or Console()
    model = as_closed_model(closure, order)
    benchmark, order = model.benchmark(), getattr(model, "order", order)
    cases = _chosen(benchmark, cases, options, console)
    built = {case: benchmark.cases[case](options) for case in cases if case in benchmark.cases}
    known = dict.fromkeys(key for case in built.values() for key in case.baselines(model))
    require(
        all(key in known for key in options.baselines or ()),
        f"The baselines of these cases are {', '.join(known) or 'none'}. Choose among them.",
    )

    def examine(name: str) -> Findings:
        """All that the report says about a case or a study, as JSON data, and its picture."""
        if study := benchmark.studies.get(name):
            numbers, figure = study(model, options)
            return {"metrics": numbers, "description": inspect.getdoc(study) or ""}, figure
        # Taken out, since it keeps its solutions.
        score = Score(model, case := built.pop(name), options.baselines)
        about = {"description": case.description, "fields": list(case.fields)}
        return about | {"labels": score.labels, "metrics": score.metrics()}, case.figure(score)

    config = {"closure (a digest)": _identity(model, benchmark), "order": order, "options": options}
    with output_folder(out, RESULTS, config, _released(local_path(out)) or overwrite) as output:
        records, pictures = {}, {case: output.path / FINISHED / f"{case}.png" for case in cases}
        with progress("Benchmarking", len(cases), console) as advance:
            for case, picture in pictures.items():
                advance(0, case)
                file = picture.with_suffix(".json")
                if not (file.is_file() and picture.is_file()):
                    record, figure = examine(case)
                    write_json(file, record)
                    figure.savefig(image := io.BytesIO(), metadata={"Software": None})
                    write_atomically(picture, image.getvalue())
                records[case] = read_json(file)
                if case in benchmark.cases:
                    say(console, f"{case:<18} {summary(records[case])}")
                    if rows := field_rows(records[case]):
                        console.print(table(rows))
                advance()
        metrics = {
            "format": _FORMAT,
            "closure": name or type(closure).__name__,
            "order": order,
            "seed": options.seed,
            "reference_tables": options.reference is not None,
            "cases": {case: records[case]["metrics"] for case in cases if case in benchmark.cases},
            "studies": {c: records[c]["metrics"] for c in cases if c not in benchmark.cases},
        }
        page = render_report(benchmark, metrics, records, pictures)
        write_atomically(output.path / REPORT, page.encode(errors="replace"))
        write_json(output.path / METRICS, metrics)
    pictured = output.out / FINISHED / f"{'*' if cases[1:] else cases[0]}.png"
    say(console, f"Metrics: {output.out / METRICS}\nReport: {output.out / REPORT}")
    say(console, f"Figure: {pictured}")
    return metrics


def _chosen(
    benchmark: Benchmark, cases: Sequence[str] | None, options: Options, console: Console
) -> list[str]:
    """Those of `cases` that can be run. It says why the others cannot."""
    known = [*benchmark.cases, *benchmark.studies]
    cases = list(dict.fromkeys(known if cases is None else cases))
    unknown = [case for case in cases if case not in known]
    require(
        bool(cases) and not unknown,
        f"There is no case {', '.join(unknown) or 'to run'}. Choose from {', '.join(known)}.",
    )
    reasons = benchmark.unavailable(options)
    notes = [
        f"Left out: {', '.join(case for case in cases if reasons.get(case) == reason)}. {reason}"
        for reason in dict.fromkeys(reasons[case] for case in cases if case in reasons)
    ]
    cases = [case for case in cases if case not in reasons]
    require(bool(cases), " ".join(notes))
    for note in notes:
        say(console, note)
    return cases


def _identity(model: ClosedModel, benchmark: Benchmark) -> dict[str, Any]:
    weights = [value.flatten().cpu().double() for value in model.state_dict().values()]
    others = benchmark.identity or {"model": saved_name(type(model)), **model.arguments()}
    return {**others, "weights": torch.cat([*weights, torch.zeros(0)]).numpy()}


def _released(out: Path) -> bool:
    """Whether `out` holds a benchmark of release 0.1, which kept no config. Refuses any other."""
    unrecorded = bool(RESULTS.entries(out)) and not (out / CONFIG).exists()
    require(
        not unrecorded or any(_FORMAT.encode() in file.read_bytes() for file in out.glob(METRICS)),
        f"{out} holds a {METRICS}, {REPORT} or {FINISHED} that is not a benchmark's, and it would "
        "be replaced. Name another folder for the results.",
    )
    return unrecorded
