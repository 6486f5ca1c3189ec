"""Computes one batch of runs, in this process or on a worker."""

import traceback
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from closure.errors import InputError, is_out_of_memory, require
from closure.generation.problem import Problem, Settings
from closure.generation.shots import on_frames
from closure.numerics.devices import resolve_device
from closure.observations.readers import Shot
from closure.store.layout import Failure, Layout, Run
from closure.store.schema import RUN_TIME

# NumPy's LinAlgError is a ValueError, and so is SciPy's complaint about a non-finite array.
NUMERICAL_ERRORS = (ArithmeticError, ValueError, torch.linalg.LinAlgError)
MAX_REASON_LENGTH = 1000

Outcomes = dict[int, Run]


@dataclass(frozen=True)
class Batch:
    """Runs that are computed together, or the one run of a shot."""

    samples: range
    shot: Shot | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets the readings themselves: it may not see the file, which may hold more."""
        shot = self.shot and Shot(self.shot.name, partial(copy, self.shot.read()))
        return {"samples": self.samples, "shot": shot}


@dataclass(frozen=True)
class BatchJob:
    """All that a process needs to compute batches of one store.

    Attributes:
        layout: the problem's.
        stored: the store's, which may have fewer variables if an earlier release began it.
    """

    problem: Problem
    settings: Settings
    layout: Layout
    stored: Layout

    def __call__(self, batch: Batch) -> Outcomes:
        settings = replace(self.settings, device=resolve_device(self.settings.device))
        try:
            # NumPy's round-off depends on its thread count, which differs on a worker.
            with threadpool_limits(1, user_api="blas"):
                if batch.shot:
                    runs = [self._run_shot(batch.samples, batch.shot, settings)]
                else:
                    runs = self._run(batch.samples, settings, self.layout)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            remedy = "`batch_size` cannot go below 1: lower the resolution, or change `device`."
            if (size := len(batch.samples)) > 1:
                remedy = f"Run it again with batch_size={size // 2}; the finished runs are kept."
            cause = f"Out of memory on {settings.device}, in a batch of {size}."
            raise InputError(f"{cause} {remedy}") from error
        return dict(zip(batch.samples, map(self._storable, runs), strict=True))

    def _run(self, samples: Sequence[int], settings: Settings, layout: Layout) -> list[Run]:
        try:
            runs = self.problem.run(samples, settings)
        except InputError:
            raise
        except NUMERICAL_ERRORS as error:
            if len(samples) == 1:
                place = traceback.extract_tb(error.__traceback__)[-1].name
                return [Failure(f"{type(error).__name__} in {place}: {error}")]
            # The exception does not say whose fault it was, so each run is tried alone.
            return [run for sample in samples for run in self._run([sample], settings, layout)]
        expected = {name: layout.shape(name) for name in layout.variables}
        expected |= dict.fromkeys(layout.texts, ())
        for run in (run for run in runs if not isinstance(run, Failure)):
            shapes = {name: tuple(np.shape(values)) for name, values in run.items()}
            require(
                shapes == expected,
                f"{type(self.problem).__name__}.run returned the shapes {shapes}, but its layout "
                f"declares {expected}. Make the two agree.",
            )
        return runs

    def _run_shot(self, samples: Sequence[int], shot: Shot, settings: Settings) -> Run:
        """Whatever is wrong with a shot fails that shot alone."""
        try:
            settings = replace(settings, observations=shot.read(), shot=shot.name)
            own = self.problem.layout(settings)
            misfits = self.stored.misfits(own, but=("time", RUN_TIME))
            require(not misfits, f"Give this shot its own store: {'; '.join(misfits)}.")
            [run] = self._run(samples, settings, own)
        except InputError as error:
            return Failure(str(error))
        if isinstance(run, Failure) or "time" not in own.coordinates:
            return run
        return on_frames(run, own, len(self.stored.coordinates["time"]))

    def _storable(self, run: Run) -> Run:
        """What the store keeps of `run`, which fails if any of that is not finite."""
        if isinstance(run, Failure):
            return Failure((run.reason.strip() or "no reason was given")[:MAX_REASON_LENGTH])
        kept: dict[str, Any] = {name: np.asarray(run[name]) for name in self.stored.variables}
        whole = (name for name in kept if name not in self.layout.gaps)
        if spoilt := [name for name in whole if not np.isfinite(kept[name]).all()]:
            return Failure(f"non-finite values in {', '.join(spoilt)}")
        return kept | {name: str(run[name]) for name in self.stored.texts if name in run}
