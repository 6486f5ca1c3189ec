"""The runs of some stores that are fit to train on, split by run and read one at a time."""

import glob
import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
import xarray as xr

from closure.errors import InputError, require
from closure.numerics.grid import Axis
from closure.outputs.console import track
from closure.store import complete_runs, open_store

Source = Literal["recovered", "observed", "reference"]
Stores = str | Path | Sequence[str | Path]

# An order is chosen unasked only if this share of the frames supports it.
SUPPORTING_SHARE = 0.1
VALIDATION_SHARE = 0.1
MAX_VALIDATION_RUNS = 32
# The highest order of a frame that supports none.
NO_ORDER = -2
MEASURE_BETTER = (
    "If the generation warned that the readings disagree with the equations, mend that. Otherwise "
    "measure with less noise, or with more sensors and frames."
)
_RUNS_PER_SCAN = 256


@dataclass(eq=False)
class Run:
    """The run at `index` among the complete ones of the store at `path`.

    Attributes:
        times: of its frames; for radiation, at light speed 1.
        usable: whether each frame can be trusted.
    """

    path: Path
    store: xr.Dataset
    index: int
    axis: Axis
    times: np.ndarray
    usable: np.ndarray

    def stored(self, name: str) -> np.ndarray:
        """A variable, as the store has it."""
        variable = self.store.variables[name][self.index]
        return variable.isel(time=slice(len(self.times)), missing_dims="ignore").values

    def values(self, name: str, moments: int | None = None) -> np.ndarray:
        """A variable, which must be finite.

        One with frames is cut to its first so many `moments`, and is 0 in the unusable frames.
        """
        values = self.stored(name)
        if "time" in self.store[name].dims:
            values = np.where(self.usable[:, None, None], values[:, :moments], 0)
        require(
            bool(np.isfinite(values).all()),
            f"The store {self.path} is damaged: run {self.store['sample'].values[self.index]} is "
            "marked complete but is not finite. Generate it again with overwrite=true.",
        )
        return values


class TrainingData:
    """The complete runs of a store, a glob or a list of them, split by run.

    Attributes:
        suitable: the kind of store that holds the `equation`, in words.
        generated_by: the arguments of generate.py that make one.
        training, validation: arrays of `Run`s. A single run leaves no validation runs.
        selecting: the runs that select the weights. A single run has to validate itself.
        fingerprint: changes with the stores' runs, and not with their paths.
    """

    equation: ClassVar[str]
    suitable: ClassVar[str]
    generated_by = ""

    order: int
    fingerprint: str

    def __init__(self, data: Stores) -> None:
        paths = track(list(_store_paths(data)), "Opening the stores")
        self.stores = [(path, self._open(path)) for path in paths]
        self.names = ", ".join(str(path) for path, _ in self.stores)
        self.runs = [run for path, store in self.stores for run in _runs_of(path, store)]

    def describe(self) -> str:
        """What is trained on, in words."""
        validation = f"{len(self.validation)} for validation"
        if not len(self.validation):
            validation = "validated on itself for want of another"
        return f"Runs: {len(self.training)} for training, {validation}"

    def summary(self) -> dict[str, Any]:
        """What is trained on, as JSON data."""
        return {"training_runs": len(self.training), "validation_runs": len(self.validation)}

    def _open(self, path: Path) -> xr.Dataset:
        require(
            path.exists(),
            f"There is no store at {path}. Make it with `python generate.py "
            f"{self.generated_by}out={path}` (`closure-generate` when installed).",
        )
        store = complete_runs(open_store(path))
        require(
            store.attrs.get("equation") == self.equation,
            f"{path} holds the equation {store.attrs.get('equation')}, and this closure needs "
            f"{self.suitable}. Name such a store, or another model.",
        )
        require(
            store.sizes["sample"] > 0,
            f"Every run of {path} failed, so nothing is usable. Generate it with another config.",
        )
        return store

    def _split(self, seed: int) -> None:
        runs = np.array([run for run in self.runs if run.usable.any()])
        count = min(max(1, int(VALIDATION_SHARE * len(runs))), MAX_VALIDATION_RUNS, len(runs) - 1)
        held_out = np.sort(np.random.default_rng(seed).permutation(len(runs))[:count])
        self.training, self.validation = np.delete(runs, held_out), runs[held_out]
        self.selecting = self.validation if count else self.training


class MomentData(TrainingData):
    """Stores of a hierarchy of moments, with the frames that can be trusted.

    A frame is usable for the order N if the estimated errors of ∂x m_0…∂x m_{N+1} are all at most
    `max_error`. Every frame of the `reference` source is.

    Args:
        order: N; None is the highest, from `min_order` on, that enough frames support.
    """

    # What messages call the moments.
    symbol = "m"

    def __init__(
        self,
        data: Stores,
        order: int | None = None,
        max_error: float = 0.1,
        source: Source = "recovered",
        seed: int = 0,
        min_order: int = 1,
    ) -> None:
        super().__init__(data)
        self.max_error, self.source = max_error, source
        self.highest_order = min(store_order(store) for _, store in self.stores)
        reaches, digests = [], []
        for path, store in track(self.stores, "Checking the data"):
            estimated, digest = _highest_orders(store, max_error)
            reaches += list(self._reach(path, store, estimated))
            require(
                digest not in digests,
                f"{path} repeats another store, so its runs would validate themselves. "
                "Leave it out, or generate it with another seed.",
            )
            digests.append(digest)
        self.fingerprint = "+".join(digests)
        reaches = [reach[: len(run.times)] for run, reach in zip(self.runs, reaches, strict=True)]
        self.order = self._supported_order(np.concatenate(reaches), order, min_order)
        for run, reach in zip(self.runs, reaches, strict=True):
            run.usable = reach >= self.order
        self.usable_frames = sum(int(run.usable.sum()) for run in self.runs)
        self.dropped_frames = sum(map(len, reaches)) - self.usable_frames
        self._split(seed)

    def describe(self) -> str:
        return (
            f"N = {self.order} (the data go up to {self.highest_order}). {super().describe()}. "
            f"Frames: {self.usable_frames} usable, {self.dropped_frames} dropped."
        )

    def summary(self) -> dict[str, Any]:
        frames = {"usable_frames": self.usable_frames, "dropped_frames": self.dropped_frames}
        return {"order": self.order, **super().summary(), **frames}

    def _reach(self, path: Path, store: xr.Dataset, estimated: np.ndarray) -> np.ndarray:
        """The highest N that each (run, frame) supports, given that by the error estimates."""
        exact = self.source == "reference"
        return np.full_like(estimated, store_order(store)) if exact else estimated

    def _supported_order(self, reach: np.ndarray, asked: int | None, min_order: int) -> int:
        n, m = asked or min_order, self.symbol
        for path, store in self.stores:
            require(
                n <= store_order(store),
                f"A closure of order {n} needs ∂x {m}{n + 1}, and {path} ends at "
                f"{m}{store_order(store) + 1}. Lower model.order, or generate with "
                f"problem.order={n}.",
            )
        orders = range(min_order, self.highest_order + 1)
        best = max((k for k in orders if np.mean(reach >= k) >= SUPPORTING_SHARE), default=None)
        if (order := asked or best) and reach.max() >= order:
            return order
        remedy = f"Pass model.order={best}, which the data support." if best else MEASURE_BETTER
        raise InputError(
            f"Nothing usable in {self.names} for a closure of order {n}: the estimated error of "
            f"the gradients up to ∂x {m}{n + 1} is above {self.max_error:g} (model.max_error) in "
            f"{np.mean(reach < n):.0%} of the frames. {remedy}"
        )


def alike(runs: np.ndarray) -> list[np.ndarray]:
    """`runs` in groups that share their grid and times, and so can be solved as one batch."""
    groups = defaultdict(list)
    for run in runs:
        groups[run.axis, run.times.tobytes()].append(run)
    return [np.array(group) for group in groups.values()]


def store_order(store: xr.Dataset) -> int:
    """N, of a store that holds m_0…m_{N+1}."""
    return store.sizes["moment"] - 2


def _store_paths(data: Stores) -> Iterator[Path]:
    for entry in [data] if isinstance(data, str | Path) else data:
        path = Path(entry).expanduser()
        matches = [] if path.exists() else sorted(glob.glob(str(path)))
        yield from map(Path, matches) if matches else [path]


def _runs_of(path: Path, store: xr.Dataset) -> Iterator[Run]:
    lower, upper = store.attrs["domain"][0]
    axis = Axis(lower, upper, store.sizes["x"], bool(store.attrs["periodic"]))
    clocks = store.get("run_time", store["time"]).values.astype(float)
    for index, clock in enumerate(
        np.broadcast_to(clocks, (store.sizes["sample"], clocks.shape[-1]))
    ):
        # A short shot repeats its last frame to fill the store.
        times = np.unique(clock) * store.attrs.get("light_speed", 1.0)
        yield Run(path, store, index, axis, times, np.ones(len(times), bool))


def _highest_orders(store: xr.Dataset, max_error: float) -> tuple[np.ndarray, str]:
    """The highest N that each (run, frame) supports, and a digest of the runs."""
    digest = hashlib.sha256(json.dumps(store.attrs.get("config"), sort_keys=True).encode())
    blocks = []
    for start in range(0, store.sizes["sample"], _RUNS_PER_SCAN):
        errors = store["moment_gradient_error"][start : start + _RUNS_PER_SCAN].values
        digest.update(errors.tobytes())
        supported = np.logical_and.accumulate(errors <= max_error, -1)
        blocks.append(supported.sum(-1, np.int8) + NO_ORDER)
    return np.concatenate(blocks), digest.hexdigest()[:16]
