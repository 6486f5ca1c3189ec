"""Fills a store with the runs of a problem, batch by batch, and resumes where it stopped."""

import errno
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from closure.errors import InputError, require, require_at_least
from closure.generation.batches import BatchJob, Outcomes, pending_batches
from closure.generation.cluster import LOCAL, batch_map, require_cluster
from closure.generation.reporting import report, report_folder
from closure.generation.resuming import Existing, inspect_existing
from closure.numerics.compilation import should_compile
from closure.numerics.devices import resolve_device
from closure.observations.readers import read_observations
from closure.observations.records import Observations
from closure.outputs.console import say
from closure.outputs.files import METRICS
from closure.outputs.provenance import describe, input_digests, leaves, package_versions
from closure.problems.base import Method, Problem, Settings
from closure.store.layout import Layout
from closure.store.limits import folder_bytes, memory_bytes, require_disk, require_memory
from closure.store.reader import open_store, read_header
from closure.store.writer import StoreWriter, exclusive_writer

# Any larger count of cells, frames, sensors or runs is refused before an array is made for it.
MAX_COUNT = 10**7
# A batch is computed in about this many times the memory that its stored variables take.
WORKING_COPIES = 4


def generate(
    problem: Problem,
    out: str | Path,
    *,
    method: Method | None = None,
    samples: int | None = None,
    seed: int = 0,
    observations: str | Path | xr.Dataset | None = None,
    columns: Mapping[str, str] | None = None,
    batch_size: int | None = None,
    device: str = "auto",
    compile: bool | Literal["auto"] = "auto",
    cluster: str | None = None,
    overwrite: bool = False,
    console: Console | None = None,
) -> xr.Dataset:
    """Compute the runs of `problem` that the store `out` lacks, report on it, and return it.

    Args:
        samples: the number of runs; by default the problem's own. A larger number extends a store.
        observations: measured readings, in place of the problem's synthetic ones.
        columns: other names for the columns of `observations`.
        batch_size: runs computed together; by default the problem's own.
        cluster: `local`, or the address of a Dask scheduler.
        overwrite: replace the store at `out` instead of continuing it.
        console: where progress and tables go; `Console(quiet=True)` silences them.

    Raises:
        InputError: for bad input, before any work; when the disk fails; when every run fails.
    """
    console = console or Console()
    out = Path(out).expanduser()
    require(out.name not in ("", ".."), f"out is {out}; name a store, such as data/runs.zarr.")
    require_at_least(0, seed=seed)
    require_cluster(cluster)
    if cluster in (None, LOCAL):
        device = resolve_device(device)
    elif not device.startswith("cuda"):
        # Remote workers resolve it themselves: they may have GPUs that this machine lacks.
        resolve_device(device)
    method = method or Method()
    config = describe({"problem": problem, "method": method, "seed": seed})
    count = _count_runs(problem, samples, measured=observations is not None)
    batch_size = problem.default_batch_size if batch_size is None else batch_size
    require_at_least(1, samples=count, batch_size=batch_size)
    _require_sane_counts({**config, "samples": count})

    readings = _read(problem, observations, columns)
    settings = Settings(
        method, seed, device, observations=readings, batch_size=min(batch_size, count)
    )
    layout = problem.layout(settings)
    batch_bytes = WORKING_COPIES * settings.batch_size * layout.run_bytes
    require_memory(batch_bytes, "One batch", "Lower `batch_size` or the resolution.")
    source = describe({"observations": readings and readings.source, "columns": columns})
    header = {
        **describe(layout.attributes),
        "config": {**config, **source},
        "inputs": input_digests(config, readings),
        "seed": config["seed"],
        "versions": package_versions(),
    }

    tell = partial(say, console)
    try:
        with exclusive_writer(out) as writer:
            existing = None
            if writer.occupied() and not overwrite:
                existing = inspect_existing(writer.path, layout, header, samples, tell)
            pending = _pending_runs(existing, count)
            if pending.any():
                _require_room(writer, int(pending.sum()) * layout.run_bytes, overwrite)
                if existing:
                    header = existing.header
                    tell(f"Resuming {out}: {pending.sum()} of {pending.size} runs are left.")
                seconds = problem.eager_seconds(settings, int(pending.sum()))
                compiled = _decide_compilation(compile, seconds, existing, console)
                header = {"compiled": compiled, **header}
                header["config"] = {**header["config"], "samples": pending.size}
                batches = pending_batches(pending, batch_size)
                workers = min(len(batches), memory_bytes() // max(batch_bytes, 1))
                with batch_map(cluster, workers, tell) as apply:
                    (report_folder(out) / METRICS).unlink(missing_ok=True)
                    _prepare(writer, layout, header, existing)
                    settings = replace(settings, compiled=compiled)
                    job = BatchJob(problem, settings, layout, writer.path, read_header(writer.path))
                    _commit_all(writer, apply(job, batches), pending, console)
            else:
                tell(f"{out} is already complete (samples={pending.size}); nothing to do.")
            writer.remove_partial_files()
            store = open_store(writer.path, verify=False)
            report(problem, store, out, console)
            return store
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "The disk is full. Free some space" if full else "Put that right"
        raise InputError(
            f"Cannot write {out}: {error}. {remedy} and run the command again; "
            "the finished runs are kept."
        ) from error


def _count_runs(problem: Problem, samples: int | None, measured: bool) -> int:
    if not measured:
        return problem.default_samples if samples is None else samples
    require(
        samples in (None, 1),
        f"samples is {samples}, but a sensor file holds one run. Leave `samples` out.",
    )
    return 1


def _require_sane_counts(config: Mapping[str, Any]) -> None:
    for key, value in leaves(config):
        for number in value if isinstance(value, list) else [value]:
            require(
                not isinstance(number, int) or number <= MAX_COUNT or key.endswith("seed"),
                f"{key} is {value}, over the size limit of {MAX_COUNT:,} for a count. Lower it.",
            )


def _read(
    problem: Problem, source: str | Path | xr.Dataset | None, columns: Mapping[str, str] | None
) -> Observations | None:
    if source is None:
        require(not columns, "`columns` renames the columns of a file; give observations=FILE.")
        return None

    # Given the domain, the reader can name the row of a sensor that lies outside it.
    bounds = np.reshape(getattr(problem, "domain", ()), (-1, 2)).tolist()
    domain = bounds if len(bounds) == problem.dimensions() else None
    return read_observations(source, problem.quantities(), problem.dimensions(), columns, domain)


def _pending_runs(existing: Existing | None, count: int) -> np.ndarray:
    known = existing.pending if existing else np.empty(0, dtype=bool)
    return np.concatenate([known, np.ones(max(count - known.size, 0), dtype=bool)])


def _require_room(writer: StoreWriter, needed: int, overwrite: bool) -> None:
    reclaimed = 0
    if overwrite and writer.occupied():
        writer.require_replaceable()
        reclaimed = folder_bytes(writer.path)
    require_disk(writer.path, needed, reclaimed)


def _decide_compilation(
    choice: bool | Literal["auto"], seconds: float, existing: Existing | None, console: Console
) -> bool:
    """Compiled and eager steps round differently, so `auto` keeps to what began the store."""
    if existing and choice == "auto":
        compiled, _ = should_compile(bool(existing.header.get("compiled")), seconds)
        line = f"Running {'compiled' if compiled else 'eagerly'}, as when this store was begun."
    else:
        compiled, line = should_compile(choice, seconds)
    say(console, line)
    return compiled


def _prepare(
    writer: StoreWriter, layout: Layout, header: dict[str, Any], existing: Existing | None
) -> None:
    samples = header["config"]["samples"]
    if existing is None:
        writer.create(layout, samples, header)
        return
    writer.extend(layout, samples, header)
    if existing.damaged:
        writer.reset(existing.damaged)


def _commit_all(
    writer: StoreWriter, finishing: Iterable[Outcomes], pending: np.ndarray, console: Console
) -> None:
    done = int((~pending).sum())
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, refresh_per_second=2) as progress:
        bar = progress.add_task("Runs", total=pending.size, completed=done)
        try:
            for outcomes in finishing:
                writer.commit(outcomes)
                done += len(outcomes)
                progress.update(bar, completed=done)
        except InputError:
            # An empty store would only stand in the way of the corrected command.
            if not done:
                writer.discard()
            raise
