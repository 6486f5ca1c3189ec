"""Shows a benchmark's scores: in the terminal, and as one HTML page that needs no other file."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2

from closure.evaluation.benchmark.definition import Benchmark, Section
from closure.evaluation.scoring import CLOSURE
from closure.outputs.console import shown

Record = Mapping[str, Any]


def summary(record: Record) -> str:
    """A case in one line."""
    numbers, labels = record["metrics"], record["labels"]
    mean = "mean_" if "mean_error_closure" in numbers else ""
    ratios = ", ".join(
        f"{shown(numbers[f'{mean}ratio_over_{key}'], '.2f')} over {label}"
        for key, label in labels.items()
        if key != CLOSURE
    )
    error = f"error {shown(numbers[f'{mean}error_closure'], '.2e')}"
    blown = f"{numbers['blow_ups']} of {numbers['runs']} blown up"
    return "; ".join(filter(None, [error, ratios and f"error ratio {ratios}", blown]))


def field_rows(record: Record) -> list[list[str]]:
    """Each method's error in each field, under a heading; nothing for a lone field."""
    numbers, fields = record["metrics"], record["fields"]
    if len(fields) == 1:
        return []
    return [["error, %", *fields]] + [
        [label, *(percent(numbers[f"error_{key}_{field}"]) for field in fields)]
        for key, label in record["labels"].items()
    ]


def percent(error: float | None) -> str:
    """A relative error as text."""
    return "–" if error is None else f"{100 * error:.{1 + (error < 0.01)}f}"


def render_report(
    benchmark: Benchmark,
    metrics: Mapping[str, Any],
    records: Mapping[str, Record],
    pictures: Mapping[str, Path],
) -> str:
    """The page for `metrics`, as `run_benchmark` returns them, and the records behind them."""
    labels = {k: label for case in metrics["cases"] for k, label in records[case]["labels"].items()}
    rivals = {key: label for key, label in labels.items() if key != CLOSURE}
    accuracy = Section(
        "Accuracy",
        "Relative errors, as the median over each case's runs; a dash is an overflow, or a method "
        "that the case lacks. An error ratio is a baseline's error divided by the closure's, and "
        "is marked if below 1.",
        {"runs": "runs", "blown up": "blow_ups"}
        | {label: f"error_{key}" for key, label in labels.items()}
        | {f"ratio over {label}": f"ratio_over_{key}" for key, label in rivals.items()},
    )
    template = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    return jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        **metrics,
        description=benchmark.description,
        sections=[accuracy, *benchmark.sections],
        records=records,
        pictures={case: base64.b64encode(f.read_bytes()).decode() for case, f in pictures.items()},
        shown=shown,
        field_rows=field_rows,
    )
