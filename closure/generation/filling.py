"""Creates or extends a locked store, and computes the runs that it lacks."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from rich.console import Console

from closure.errors import InputError, require
from closure.generation.batches import Batch, BatchJob, Outcomes
from closure.generation.cluster import batch_map
from closure.generation.problem import Problem, Settings
from closure.generation.reporting import report_folder, require_a_result
from closure.generation.shots import GONE, Survey
from closure.numerics.compilation import should_compile
from closure.outputs.console import progress, say
from closure.outputs.files import METRICS
from closure.outputs.folder import Output
from closure.outputs.provenance import as_begun, describe, differences
from closure.store.layout import Failure, Layout
from closure.store.limits import memory_bytes, require_disk, require_memory
from closure.store.reader import complete_runs, open_store, read_header
from closure.store.schema import RUN_TIME, SHOT, SHOT_DIGEST, STATUS, Status
from closure.store.writer import StoreWriter

# A batch is computed in about this many times the memory that its stored variables take.
WORKING_COPIES = 4
# The text in which each run names its recovery, and the attribute that sums them up.
RECOVERY = "recovery"


@dataclass
class Generation:
    """The runs of one problem. Making it refuses what cannot work, before anything is written.

    Attributes:
        survey: the shots, if there are many; `settings` then holds one of them.
        header: the attributes of a new store, beside the layout's.
        out: what messages call the store.
    """

    problem: Problem
    settings: Settings
    survey: Survey | None
    header: dict[str, Any]
    out: Path
    console: Console

    def __post_init__(self) -> None:
        self.layout = self.stored = self._layout()
        self.header = describe(self.layout.attributes) | self.header
        self.batch_bytes = WORKING_COPIES * self.settings.batch_size * self.layout.run_bytes
        require_memory(self.batch_bytes, "One batch", "Lower `batch_size` or the resolution.")
        self.say = partial(say, self.console)

    def fill(
        self,
        output: Output,
        count: int,
        batch_size: int,
        compile: bool | Literal["auto"],
        cluster: str | None,
    ) -> None:
        """Bring the store at `output.path` to at least `count` runs, each complete or failed."""
        writer, replacing = StoreWriter(output.path), output.path != output.out
        store = self._reopen(output, writer) if writer.begun else None
        status = np.zeros(0) if store is None else store[STATUS].values
        names, mended = self.survey.place(store) if self.survey else ([], [])
        pending = np.ones(max(count, status.size, len(names)), dtype=bool)
        pending[: status.size] = status == Status.PENDING
        pending[mended] = True
        metrics = report_folder(self.out) / METRICS
        if left := int(pending.sum()):
            require_disk(output.out, left * self.stored.run_bytes)
            if writer.begun:
                self.say(f"Resuming {self.out}: {left} of {pending.size} runs are left.")
            self._decide_compilation(compile, left)
            batches, refused = self._batches(pending, names, batch_size)
            job = BatchJob(self.problem, self.settings, self.layout, self.stored)
            workers = min(len(batches), memory_bytes() // max(self.batch_bytes, 1))
            with batch_map(cluster, workers, self.say, self.settings.device) as apply:
                metrics.unlink(missing_ok=True)
                self._make_room(writer, pending, names)
                writer.add(refused)
                pending[list(refused)] = False
                self._commit(writer, apply(job, batches), pending, new=store is None)
        elif replacing:
            metrics.unlink(missing_ok=True)
        else:
            self.say(f"{self.out} is already complete (samples={pending.size}); nothing to do.")
        writer.remove_partial_files()
        try:
            require_a_result(store := open_store(writer.path, verify=False), self.out)
        except InputError:
            if replacing:
                writer.discard()
            raise
        if RECOVERY in store.coords:
            used = ", ".join(sorted(set(complete_runs(store)[RECOVERY].values)))
            writer.reserve(self.stored, pending.size, self.header | {RECOVERY: used})

    def _layout(self) -> Layout:
        layout = self.problem.layout(self.settings)
        times = {RUN_TIME: ("time",)} if "time" in layout.coordinates else {}
        shots = Layout(variables=times, texts=(SHOT, SHOT_DIGEST))
        return layout | shots if self.survey else layout

    def _reopen(self, output: Output, writer: StoreWriter) -> xr.Dataset:
        """Go on as the store began: with its variables, and with the methods of its release."""
        versions, self.header = self.header["versions"], read_header(output.path)
        problem = as_begun(self.problem, self.header["config"]["problem"])
        method = as_begun(self.settings.method, self.header["config"]["method"])
        if problem is not self.problem or method is not self.settings.method:
            self.problem, self.settings = problem, replace(self.settings, method=method)
            self.layout = self._layout()
        if damage := writer.verify():
            self.say(f"The store is damaged: {damage}. Recomputing what is lost.")
        store = open_store(output.path, verify=False, partial=True)
        self.stored = Layout(
            {str(name): store[name].values for name in store.dims if name != "sample"},
            {str(name): (*map(str, store[name].dims[1:]),) for name in store if name != STATUS},
            texts=tuple(name for name in self.layout.texts if name in store),
        )
        # A shot that does not fit the store fails alone, when it is run.
        output.require_same([] if self.survey else self.stored.misfits(self.layout))
        if changed := "; ".join(differences(self.header.get("versions", {}), versions)):
            self.say(f"Other versions began this store ({changed}); new runs may differ.")
        if lacking := ", ".join(name for name in self.layout.variables if name not in store):
            self.say(f"This store was begun without {lacking}; overwrite=true adds them.")
        return store

    def _decide_compilation(self, choice: bool | Literal["auto"], runs: int) -> None:
        """Compiled and eager steps round differently, so `auto` keeps to what began the store."""
        calls, together = (runs, 1) if self.survey else (1, runs)
        seconds = calls * self.problem.eager_seconds(self.settings, together)
        if "compiled" in self.header and choice == "auto":
            compiled, _ = should_compile(bool(self.header["compiled"]), seconds)
            line = f"Running {'compiled' if compiled else 'eagerly'}, as when this store was begun."
        else:
            compiled, line = should_compile(choice, seconds)
        self.say(line)
        self.header.setdefault("compiled", compiled)
        self.settings = replace(self.settings, compiled=compiled)

    def _batches(
        self, pending: np.ndarray, names: list[str], size: int
    ) -> tuple[list[Batch], Outcomes]:
        """The work that is left, and the failure of each pending shot that cannot be run.

        A batch is always computed whole, as an uninterrupted generation would compute it, because
        a run's round-off can depend on its batch.
        """
        numbers, runs = range(pending.size), np.flatnonzero(pending).tolist()
        if not (survey := self.survey):
            return [Batch(numbers[n : n + size]) for n in sorted({n - n % size for n in runs})], {}
        shots = {n: survey.shots[names[n]] for n in runs if names[n] in survey.digests}
        room = len(self.stored.coordinates.get("time", ()))
        if longer := [names[n] for n in shots if survey.frames[names[n]] > room]:
            self.say(
                f"This store has room for {room} frames, so longer shots, such as "
                f"{longer[0]}, are recovered whole and stored thinned. overwrite=true keeps all."
            )
        with progress("Preparing the shots", console=self.console):
            readings = (survey.shots[name].read() for name in survey.digests)
            self.problem = self.problem.prepare(readings, self.settings)
        reasons = {n: survey.faults.get(names[n], f"The shot {GONE}.") for n in runs}
        refused: Outcomes = {n: Failure(reasons[n]) for n in runs if n not in shots}
        return [Batch(numbers[n : n + 1], shot) for n, shot in shots.items()], refused

    def _make_room(self, writer: StoreWriter, pending: np.ndarray, names: list[str]) -> None:
        self.header["config"]["samples"] = pending.size
        writer.reserve(self.stored, pending.size, self.header)
        runs = np.flatnonzero(pending).tolist()
        writer.assign(STATUS, dict.fromkeys(runs, Status.PENDING))
        if self.survey:
            writer.assign(SHOT, {n: names[n] for n in runs})
            writer.assign(SHOT_DIGEST, {n: self.survey.digests.get(names[n], "") for n in runs})

    def _commit(
        self, writer: StoreWriter, finishing: Iterable[Outcomes], pending: np.ndarray, new: bool
    ) -> None:
        """Write the `pending` runs as they finish, and then read back all that are complete."""
        size = self.settings.batch_size
        work = "recovering" if self.settings.observations else "simulating and recovering"
        work += f" {size} runs at a time" if size > 1 else " one run at a time"
        with progress("Runs", pending.size, self.console, int((~pending).sum())) as advance:
            advance(0, f"compiling the step, then {work}" if self.settings.compiled else work)
            try:
                for outcomes in finishing:
                    writer.add(wanted := {n: run for n, run in outcomes.items() if pending[n]})
                    advance(len(wanted), work)
                    new = False
            except InputError:
                # An empty store would only stand in the way of the corrected command.
                if new:
                    writer.discard()
                raise
        require(
            not (damage := writer.verify()),
            f"{self.out} does not hold what was written to it: {damage}. Check the disk, and that "
            "nothing else writes there. Then run the command again, to recompute what is lost.",
        )
