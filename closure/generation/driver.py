"""Fills a store with the runs of a problem, batch by batch, and resumes where it stopped."""

import errno
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import xarray as xr
from rich.console import Console

from closure.errors import InputError, require, require_at_least
from closure.generation.cluster import LOCAL, require_cluster
from closure.generation.filling import Generation
from closure.generation.problem import Method, Problem, Settings
from closure.generation.reporting import report
from closure.generation.resuming import StoreResults
from closure.generation.shots import Survey, digest_readings
from closure.numerics.devices import resolve_device
from closure.observations.readers import Shot, list_shots
from closure.observations.readers.formats import describe as describe_source
from closure.observations.readers.shots import Sources
from closure.observations.records import Observations
from closure.outputs.digests import input_digests
from closure.outputs.files import local_path
from closure.outputs.folder import output_folder
from closure.outputs.provenance import describe, leaves, package_versions
from closure.store.reader import open_store, read_header

# Any larger count of cells, frames, sensors or runs is refused before an array is made for it.
MAX_COUNT = 10**7


def generate(
    problem: Problem,
    out: str | Path,
    *,
    method: Method | None = None,
    samples: int | None = None,
    seed: int = 0,
    observations: Observations | Sources | None = None,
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
        method: how sensors become fields; by default our best.
        samples: the number of runs; by default the problem's own. A larger number extends a store.
        seed: run n draws its random numbers from `default_rng([seed, n])`.
        observations: measured readings, in place of the problem's synthetic ones. A folder, a
            glob, a list or a file with a `run` column gives one run for each shot.
        columns: other names for the columns of `observations`.
        batch_size: runs computed together; by default the problem's own.
        device: `auto`, `cpu`, `cuda` or `cuda:N`.
        compile: whether to compile the solver's step; `auto` does when that saves time.
        cluster: `local`, or the address of a Dask scheduler.
        overwrite: replace the store at `out`, once the new one is whole.
        console: where progress and tables go; `Console(quiet=True)` silences them.

    Returns:
        The store, as `open_store` gives it.

    Raises:
        InputError: for bad input, before any work; when the disk fails; when every run fails.

    >>> from tempfile import TemporaryDirectory
    >>> from closure import TransferSensors
    >>> problem = TransferSensors(order=2, cells=32, stored_frames=5)  # the example file's readings
    >>> with TemporaryDirectory() as folder:
    ...     store = generate(problem, f"{folder}/runs.zarr", console=Console(quiet=True))
    ...     dict(store["moments"].sizes)
    {'sample': 1, 'time': 5, 'moment': 4, 'x': 32}
    """
    console, out = console or Console(), local_path(out)
    require(out.name not in ("", ".."), f"out is {out}; name a store, such as data/runs.zarr.")
    require_at_least(0, seed=seed)
    require_cluster(cluster)
    if cluster in (None, LOCAL):
        device = resolve_device(device)
    elif not device.startswith("cuda"):
        # Remote workers resolve it themselves: they may have GPUs that this machine lacks.
        resolve_device(device)
    method = method or Method()
    config = {"problem": problem, "method": method, "seed": seed}
    count = problem.default_samples if samples is None else samples
    batch_size = problem.default_batch_size if batch_size is None else batch_size
    require_at_least(1, samples=count, batch_size=batch_size)
    for key, value in leaves({**describe(config), "samples": count}):
        for number in value if isinstance(value, list) else [value]:
            require(
                not isinstance(number, int) or number <= MAX_COUNT or key.endswith("seed"),
                f"{key} is {value}, over the size limit of {MAX_COUNT:,} for a count. Lower it.",
            )

    settings, inputs = Settings(method, seed, device), input_digests(config)
    source = survey = None
    if observations is None:
        require(not columns, "`columns` renames the columns of a file; give observations=FILE.")
    else:
        one_run = f"samples is {samples}, but each sensor file or shot holds one run. Leave it out."
        require(samples in (None, 1), one_run)
        source, shots, is_unlabelled = _shots(problem, observations, columns)
        if len(shots) == 1 and (is_unlabelled or _is_format_1(out)):
            readings = replace(shots[0].read(), source=source)
            settings = replace(settings, observations=readings)
            inputs["observations"] = digest_readings(readings)
        else:
            require(samples is None, one_run)
            survey, batch_size = Survey(shots, problem, settings, console), 1
            settings = replace(settings, observations=survey.model.read(), shot=survey.model.name)
        count = len(shots)
    settings = replace(settings, batch_size=min(batch_size, count))
    header = {
        "config": describe({**config, "observations": source, "columns": columns}),
        "inputs": inputs,
        "seed": describe(seed),
        "versions": package_versions(),
    }
    generation = Generation(problem, settings, survey, header, out, console)
    results = StoreResults(inputs=inputs, samples=samples, survey=survey)
    try:
        with output_folder(os.path.realpath(out), results, config, overwrite) as output:
            generation.fill(output, count, batch_size, compile, cluster)
            output.publish()
            store = open_store(output.path, verify=False)
            report(generation.problem, store, out, console)
            return store
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "The disk is full. Free some space" if full else "Put that right"
        raise InputError(
            f"Cannot write {out}: {error}. {remedy} and run the command again; "
            "the finished runs are kept."
        ) from error


def _shots(
    problem: Problem, source: Observations | Sources, columns: Mapping[str, str] | None
) -> tuple[str, list[Shot], bool]:
    """What to call `source`, its shots, not yet read, and whether the first has no own name."""
    # Given the domain, the reader can name the row of a sensor that lies outside it.
    bounds = np.reshape(getattr(problem, "domain", ()), (-1, 2)).tolist()
    domain = bounds if len(bounds) == problem.dimensions() else None
    given = _as_dataset(source) if isinstance(source, Observations) else source
    shots = list_shots(given, problem.quantities(), problem.dimensions(), columns, domain)
    name = describe_source(given)
    own = source.source if isinstance(source, Observations) else name
    return own, shots, shots[0].name == Path(name).name


def _is_format_1(out: Path) -> bool:
    """Such a store knows no shots: a file whose `run` column has one label was its one run."""
    try:
        return read_header(out).get("format_version") == 1
    except InputError:
        return False


def _as_dataset(readings: Observations) -> xr.Dataset:
    """Readings made by hand get the checks of a file's."""
    expected = (len(readings.times), len(readings.names), len(readings.positions))
    require(
        np.shape(readings.values) == expected,
        f"The observations' values have the shape {np.shape(readings.values)}; (frame, quantity, "
        f"sensor) is {expected}. Transpose them.",
    )
    values = np.moveaxis(readings.values, 1, 0)
    axes = np.reshape(readings.positions, (expected[2], -1)).T
    return xr.Dataset(
        {name: (("t", "sensor"), v) for name, v in zip(readings.names, values, strict=True)},
        {"t": readings.times, **{x: ("sensor", v) for x, v in zip("xy", axes, strict=False)}},
    )
