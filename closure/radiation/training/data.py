"""The part of some radiative transfer stores that is fit to train on."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from closure.errors import require
from closure.training.data import MomentData, Run

# A fitted asymmetry g of the scattering is never quite 0. Up to this it counts as isotropic.
MAX_ASYMMETRY = 0.05
CACHE_BYTES = 200 * 2**20


class StoredRun(NamedTuple):
    """One run in float32, in units of its largest m0. Unusable frames hold zeros.

    Attributes:
        moments: m_0…m_N, (frame, moment, point).
        gradients: ∂x m_0…∂x m_{N+1}, likewise.
        sigma_s, sigma_a: (point,).
    """

    moments: np.ndarray
    gradients: np.ndarray
    sigma_s: np.ndarray
    sigma_a: np.ndarray


class TransferData(MomentData):
    """Stores whose `read(run)` gives a `StoredRun`."""

    equation, suitable = "rte", "radiative transfer, from an rte_ problem"

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._prefix = "reference_" * (self.source == "reference")
        self._cache: dict[Run, Any] = {}
        values = max(len(run.times) * run.axis.cells for run in self.runs)
        self.run_bytes = 4 * (2 * self.order + 3) * values

    def read(self, run: Run) -> Any:
        """The arrays of `run`. The first ones read stay in memory, up to `CACHE_BYTES`."""
        if run not in self._cache and (len(self._cache) + 1) * self.run_bytes <= CACHE_BYTES:
            self._cache[run] = self._read(run)
        return self._cache.get(run) or self._read(run)

    def _read(self, run: Run) -> Any:
        moments = run.values(f"{self._prefix}moments", self.order + 1)
        gradients = run.values(f"{self._prefix}moment_gradients", self.order + 2)
        unit = np.abs(moments[:, 0]).max() or 1.0
        arrays = (moments / unit, gradients / unit, run.values("sigma_s"), run.values("sigma_a"))
        return StoredRun(*(array.astype(np.float32) for array in arrays))

    def _reach(self, path: Path, store: xr.Dataset, estimated: np.ndarray) -> np.ndarray:
        require(
            self.source != "reference" or "reference_moments" in store,
            f"{path} holds no true moments. Leave model.source at `recovered`.",
        )
        require(
            "asymmetry" not in store or np.abs(store["asymmetry"].values).max() <= MAX_ASYMMETRY,
            f"{path} holds runs with forward scattering, and training takes the scattering to be "
            "isotropic. Train on other runs: `solve_closed` can still add it to the closure.",
        )
        return super()._reach(path, store, estimated)


def has_source(store: xr.Dataset) -> bool:
    """Whether a source S(x, t) drove the runs, so that no frame follows from the last."""
    return store.attrs.get("config", {}).get("problem", {}).get("source") is not None
