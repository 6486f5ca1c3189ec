"""Many shots in one store: what they share, and which run each one is."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from rich.console import Console

from closure.errors import InputError, require
from closure.generation.problem import Problem, Settings
from closure.observations.readers import Shot
from closure.observations.records import Observations
from closure.outputs.console import track
from closure.outputs.digests import digest_arrays
from closure.store.layout import Layout
from closure.store.schema import REASON, RUN_TIME, SHOT, SHOT_DIGEST, STATUS, Status

MAX_LISTED = 10
GONE = "is no longer given"


def digest_readings(readings: Observations) -> str:
    """A checksum of the readings, whatever file or format they came in."""
    names = np.array(readings.names)
    return digest_arrays(readings.times, readings.positions, names, readings.values)


class Survey:
    """What one reading of every shot finds. The readings themselves are not kept.

    Attributes:
        shots: by name, in order.
        digests: of the readings of each shot that the problem accepts.
        faults: why it does not accept each of the others.
        frames: how many each accepted shot would store.
        model: the longest shot of the commonest shape, which gives a new store its layout.

    Raises:
        InputError: no shot is of use.
    """

    def __init__(
        self, shots: Sequence[Shot], problem: Problem, settings: Settings, console: Console
    ) -> None:
        self.shots = {shot.name: shot for shot in shots}
        self.digests, self.faults, self.frames, shapes = {}, {}, {}, {}
        for name in track(self.shots, "Reading shots", console):
            try:
                readings = self.shots[name].read()
                layout = problem.layout(replace(settings, observations=readings, shot=name))
            except InputError as error:
                self.faults[name] = str(error)
                continue
            sizes = {key: len(values) for key, values in layout.coordinates.items()}
            self.digests[name], self.frames[name] = digest_readings(readings), sizes.pop("time", 0)
            shapes[name] = tuple(sizes.values())
        listing = [f"\n  {name}: {fault}" for name, fault in self.faults.items()][:MAX_LISTED]
        require(bool(shapes), f"No shot can be used:{''.join(listing)}")
        counts = Counter(shapes.values())
        self.model = self.shots[max(shapes, key=lambda n: (counts[shapes[n]], self.frames[n]))]

    def changes(self, store: xr.Dataset) -> list[str]:
        """A line for each complete run whose shot has changed or gone."""
        return [
            f"the shot {name} {'has other readings now' if name in self.shots else GONE}"
            for name, digest, status, _ in _recorded(store)
            if status == Status.COMPLETE and digest != self.digests.get(name)
        ]

    def place(self, store: xr.Dataset | None) -> tuple[list[str], list[int]]:
        """The shot of each run, and the failed runs whose shots have changed since.

        Runs keep their numbers, so new shots follow the store's, whatever their names.
        """
        recorded = [] if store is None else _recorded(store)
        known = {name for name, *_ in recorded}
        new = (name for name in self.shots if name not in known)
        names = [name or next(new, "") for name, *_ in recorded] + list(new)
        mended = [
            run
            for run, (name, digest, status, reason) in enumerate(recorded)
            if status == Status.FAILED
            and (self.digests.get(name, digest), self.faults.get(name, reason)) != (digest, reason)
        ]
        return names, mended


def on_frames(run: Mapping[str, np.ndarray], own: Layout, frames: int) -> dict[str, np.ndarray]:
    """A shot's `run` on a time axis of `frames`: its last frame repeated, or evenly thinned."""
    times = np.asarray(own.coordinates["time"], dtype=float)
    chosen = np.minimum(np.arange(frames), times.size - 1)
    if times.size > frames:
        chosen = np.linspace(times.size - 1, 0, frames)[::-1].round().astype(int)
    fitted = {
        name: np.take(run[name], chosen, dimensions.index("time"))
        for name, dimensions in own.variables.items()
        if "time" in dimensions
    }
    return {**run, **fitted, RUN_TIME: times[chosen]}


def _recorded(store: xr.Dataset) -> list[tuple[str, str, int, str]]:
    columns = (store[key].values.tolist() for key in (SHOT, SHOT_DIGEST, STATUS, REASON))
    return list(zip(*columns, strict=True))
