"""The `closure-gather` command: a sweep as a table, a CSV file and a plot, or runs compared."""

import argparse
import fnmatch
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from rich.console import Console

from closure.cli.running import bare_errors
from closure.cli.sweeps import JOB_RECORD
from closure.errors import require
from closure.generation.reporting import report_folder
from closure.outputs.console import say, shown, table
from closure.outputs.figures import literal, panels, with_legend
from closure.outputs.files import METRICS, read_json, read_metrics
from closure.outputs.provenance import leaves

METRICS_PER_TABLE = 4
MAX_PANELS = 12
# Positive values that span more than this ratio are drawn on a logarithmic axis.
LOG_SPAN = 20


def main(argv: Sequence[str] | None = None) -> None:
    """Gather the sweep that the command line names."""
    parser = argparse.ArgumentParser(prog="closure-gather", description=__doc__)
    meaning = "the folder of a --multirun sweep, or those of closures' training runs"
    parser.add_argument("folders", type=Path, nargs="+", help=meaning)
    parser.add_argument("--metrics", nargs="+", default=["*"], help="names or patterns like 'm6*'")
    parser.add_argument("--x", help="the swept key along the plot's horizontal axis")
    options = parser.parse_args(argv)
    console, sweep = Console(), options.folders[0]
    with bare_errors():
        if len(options.folders) > 1 or (sweep / METRICS).is_file():
            _compare_runs(options.folders, console)
            return
        parameters, metrics = read_sweep(sweep)
        metrics = metrics[_matching(options.metrics, list(metrics))]
        figure = plot_sweep(parameters, metrics, options.x)
        _print_tables(parameters, metrics, console)
        if unfinished := metrics.index[metrics.isna().all(axis=1)].tolist():
            say(console, f"These jobs have no such metrics: {', '.join(unfinished)}.")
        csv, plot = sweep / "sweep.csv", sweep / "sweep.png"
        cells = pd.concat([parameters, metrics], axis=1).map(_inert)
        cells.rename(index=_inert, columns=_inert).to_csv(csv, index_label="job")
        figure.savefig(plot)
        say(console, f"Table: {csv}\nPlot: {plot}")


def read_sweep(sweep: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The swept keys and the numeric metrics, a row per job; NaN where a job did not finish."""
    records = sorted(sweep.rglob(JOB_RECORD), key=lambda file: (len(str(file)), str(file)))
    require(
        bool(records),
        f"{sweep} holds no sweep. Name the folder that a --multirun command printed.",
    )
    parameters, metrics = [], []
    for file in records:
        record = read_json(file)
        parameters.append(record.get("parameters", {}))
        metrics.append(_read_metrics(file.parent / record["out"]) if record.get("finished") else {})
    require(any(metrics), f"No job of {sweep} has finished. Run the sweep's command again.")
    jobs = [str(file.parent.relative_to(sweep)) for file in records]
    return pd.DataFrame(parameters, index=jobs), pd.DataFrame(metrics, index=jobs)


def plot_sweep(parameters: pd.DataFrame, metrics: pd.DataFrame, x: str | None = None) -> Figure:
    """A panel per metric against the key `x`, with a line per combination of the other keys."""
    if parameters.columns.empty:
        parameters = parameters.assign(job=parameters.index)
    numeric = parameters.select_dtypes("number")
    x = x or (parameters if numeric.empty else numeric).nunique().idxmax()
    require(x in parameters, f"--x is {x}; the swept keys are {', '.join(parameters)}.")
    positions = parameters[x].sort_values() if x in numeric else parameters[x].map(literal)
    others = parameters.drop(columns=x)

    def label(job: str) -> str:
        return literal(", ".join(f"{key}={others.at[job, key]}" for key in others))

    lines = positions.groupby(label, sort=False)
    names = [name for name in metrics if metrics[name].nunique() > 1] or list(metrics)
    figure, grid = panels(min(len(names), MAX_PANELS))
    for axes, name in zip(grid, names, strict=False):
        for text, line in lines:
            axes.plot(line, metrics[name][line.index], "o-" if x in numeric else "o", label=text)
        axes.set(xlabel=literal(x), title=literal(name), yscale=_scale(metrics[name]))
        if x in numeric:
            axes.set_xscale(_scale(positions))
        axes.grid(alpha=0.3)
    return with_legend(figure, min(len(names), 3)) if len(lines) > 1 else figure


def _scale(values: pd.Series) -> str:
    return "log" if 0 < LOG_SPAN * values.min() < values.max() else "linear"


def _inert(value: Any) -> Any:
    """Text that a spreadsheet will not run as a formula."""
    is_live = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_live else value


def _matching(patterns: Sequence[str], names: Sequence[str]) -> list[str]:
    chosen = []
    for pattern in patterns:
        found = [pattern] if pattern in names else fnmatch.filter(names, pattern)
        require(bool(found), f"No metric matches {pattern}. The sweep has {', '.join(names)}.")
        chosen += found
    return list(dict.fromkeys(chosen))


def _compare_runs(folders: Sequence[Path], console: Console) -> None:
    # Torch takes seconds to import, which a sweep is spared.
    from closure.radiation.cases.unseen import comparison_table

    for folder in folders:
        keys = read_metrics(folder).keys() if (folder / METRICS).is_file() else ()
        require(
            {"order", "gain", "blow_ups", "continued_runs"} <= set(keys),
            f"{folder} holds no finished run of a radiative transfer closure. Train into it "
            "first, or name one sweep alone.",
        )
    console.print(comparison_table({str(folder): read_metrics(folder) for folder in folders}))


def _print_tables(parameters: pd.DataFrame, metrics: pd.DataFrame, console: Console) -> None:
    for start in range(0, metrics.shape[1], METRICS_PER_TABLE):
        numbers = metrics.iloc[:, start : start + METRICS_PER_TABLE].map(shown, form=".4g")
        cells = pd.concat([parameters, numbers], axis=1)
        console.print(table([["job", *cells], *cells.itertuples()]))


def _read_metrics(out: Path) -> dict[str, float]:
    """A training run keeps its metrics in `out`, a generation beside it."""
    out = out.resolve()
    for file in (out / METRICS, report_folder(out) / METRICS):
        if file.is_file():
            return {key: n for key, n in leaves(read_json(file)) if type(n) in (int, float)}
    return {}
