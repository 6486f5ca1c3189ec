"""The waves of uniform, periodic runs: each is a solution of the hierarchy by itself."""

from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from closure.errors import require
from closure.radiation.closures.landau import MAX_LANDAU_ORDER
from closure.radiation.training.data import TransferData, has_source
from closure.training.data import MEASURE_BETTER, NO_ORDER, Run

# The histories of m0 and m1 are fitted.
FITTED = 2
# A wave is used if it starts this many times above its noise.
SIGNAL_TO_NOISE = 4.0
# No wave is trusted beyond this share of its run's strongest, since interpolation leaks into it.
LEAKAGE = 1e-4
# A frame's estimated error is taken to be spread over this many waves.
ERRING_WAVES = 10
# A first frame's moment with a larger estimated relative error counts as 0.
LARGEST_START_ERROR = 0.3
# A start is isotropic if m1 varies by at most so many times the noise, plus this share of m0.
ISOTROPY_NOISES, ISOTROPY_SHARE = 3.0, 0.05
# Absorption is undone up to this many e-foldings. Later frames are left out.
DIMMEST = 30.0
# A value is weighted by 1 / (its noise² + a tolerance²). This is the tolerance of m0 at the start
# of a wave in a void, relative to its amplitude.
TOLERANCE = 3e-3
# It doubles by this kt, as few runs need a wave for longer, and halves by this σs/k, as P_N itself
# is accurate in thick media.
TOLERANT_PHASE, STRICT_RATIO = 10.0, 0.1
# The tolerance of m1 over that of m0. Values from 0.9 to 1.5 give the same closure.
FLUX_TOLERANCE = 1.5


class Waves(NamedTuple):
    """The histories of a_l = i^l m̂_l, without absorption and in units of each wave's start.

    Attributes:
        ratio: σs / k, (wave,).
        start: a_0…a_N in the first frame, complex (wave, N + 1).
        phase: k times the time since then, (wave, frame).
        values: a_0 and a_1, complex (wave, frame, 2).
        weights: of `values`; 0 where there is none to fit.
    """

    ratio: Tensor
    start: Tensor
    phase: Tensor
    values: Tensor
    weights: Tensor

    def at(self, index: Tensor) -> "Waves":
        """Some of the waves."""
        return Waves(*(field.index_select(0, index) for field in self))


class WaveData(TransferData):
    """Stores whose `read(run)` gives `Waves`. Runs with walls, a source or σ(x) are left out.

    A recovered frame is usable if the estimated error of ∂x m0 is at most `max_error`. The
    `observed` source reads the sensors' own m0 and m1, and nothing that a recovery made. It cannot
    know the higher moments, so it takes only the runs that start isotropic.
    """

    generated_by = "problem=rte_noisy "

    def waves(self, runs: np.ndarray) -> Waves:
        """All waves of `runs`, with the shorter histories padded."""
        parts = [self.read(run) for run in runs]
        require(
            any(len(part.ratio) for part in parts),
            f"Nothing usable in {self.names}: in {len(parts)} runs drawn from it, no wave stands "
            f"above the noise. {MEASURE_BETTER}",
        )
        ratio, *rest = ([*chain(*fields)] for fields in zip(*parts, strict=True))
        return Waves(torch.stack(ratio), *(pad_sequence(rows, batch_first=True) for rows in rest))

    def _read(self, run: Run) -> Waves:
        axis, times = run.axis, run.times[run.usable]
        sigma_s, sigma_a = (run.values(name).mean() for name in ("sigma_s", "sigma_a"))
        name = "observed_moments" if self.source == "observed" else f"{self._prefix}moments"
        fields = run.values(name, self.order + 1)[run.usable]
        # The mean, and the mode that alternates from point to point, do not travel.
        modes = np.arange(1, (axis.cells + 1) // 2)
        k, elapsed = 2 * np.pi * modes / axis.length, times - times[0]
        values = np.zeros((len(fields), self.order + 1, len(k)), complex)
        values[:, : fields.shape[1]] = np.fft.rfft(fields, norm="forward")[..., modes]
        values *= 1j ** np.arange(self.order + 1)[:, None]

        noise, starting = self._noise(run, values[:, : fields.shape[1]], k)
        start = np.where(np.arange(self.order + 1)[:, None] < 1, values[0], 0)
        start[starting] = values[0, starting]
        size = np.linalg.norm(start, axis=0)
        errors = np.full((len(fields), FITTED, len(k)), np.inf)
        errors[:, : noise.shape[1]] = noise[:, :FITTED]
        dimming = sigma_a * elapsed[:, None, None]
        brightening = np.exp(dimming.clip(max=DIMMEST))
        errors = np.where(dimming < DIMMEST, errors * brightening, np.inf) + LEAKAGE * size.max()
        kept = size > SIGNAL_TO_NOISE * errors[0, 0]
        ratio, phase, size = sigma_s / k[kept], elapsed[:, None] * k[kept], size[kept]
        tolerance = (1 + phase / TOLERANT_PHASE) / (1 + ratio / STRICT_RATIO)
        tolerance = tolerance[:, None] * TOLERANCE * np.array([[1], [FLUX_TOLERANCE]])
        weights = 1 / np.hypot(errors[..., kept] / size, tolerance)
        values = (values[:, :FITTED] * brightening)[..., kept] / size
        arrays = ratio, start[:, kept] / size, phase, values, weights
        return Waves(*(torch.tensor(np.moveaxis(array, -1, 0)) for array in arrays))

    def _noise(self, run: Run, values: np.ndarray, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The error of `values` (frame, moment, wave), and the moments that start them."""
        count = values.shape[1]
        if self.source == "reference":
            return np.zeros(values.shape), np.arange(count)
        if self.source == "observed":
            # A stored frame holds no more independent values than it has points, or had readings.
            readings = run.stored("sensor_readings")[0].sum() / len(run.times)
            independent = np.clip(readings, 1, run.axis.cells)
            levels = run.stored("noise_level")[:count, None] / np.sqrt(independent)
            return np.broadcast_to(levels, values.shape), np.arange(1)
        relative = run.stored("moment_gradient_error")[run.usable, :count]
        known = relative < np.inf
        gradients = np.linalg.norm(k * values, axis=-1) / np.sqrt(ERRING_WAVES)
        absolute = np.where(known, np.where(known, relative, 0) * gradients, np.inf)
        return absolute[..., None] / k, np.flatnonzero(relative[0] <= LARGEST_START_ERROR)

    def _reach(self, path: Path, store: xr.Dataset, estimated: np.ndarray) -> np.ndarray:
        reach, kept = super()._reach(path, store, estimated), np.ones(len(estimated), bool)

        def keep(fit: np.ndarray, reason: str, remedy: str) -> None:
            kept[~fit] = False
            require(bool(kept.any()), f"The runs of {path} {reason}. {remedy}")
            if not kept.all():
                print(f"Left out: {np.sum(~kept)} runs of {path} that {reason}.")

        uniform = ~np.ptp([store["sigma_s"].values, store["sigma_a"].values], axis=-1).any(0)
        keep(
            uniform & (store.attrs["periodic"] and not has_source(store)),
            "have walls, a source or a σ that varies with x, which model=landau cannot learn from",
            "Use model=interlaced, or train on a uniform, periodic slab: that closure then "
            "serves any medium.",
        )
        if self.source == "observed":
            remedy = "leave model.source at `recovered`."
            require(
                "observed_moments" in store,
                f"{path} does not hold the sensors' own moments. Generate it again with "
                f"overwrite=true, or {remedy}",
            )
            reason = "start anisotropic, and the sensors do not tell m2 and above"
            keep(_starts_isotropic(store), reason, remedy.capitalize())
        usable = kept[:, None] & ((reach > NO_ORDER) | (self.source == "observed"))
        # One frame alone is no history.
        return np.where(usable & (usable.sum(1, keepdims=True) > 1), MAX_LANDAU_ORDER, NO_ORDER)

    def _supported_order(self, reach: np.ndarray, asked: int | None, min_order: int) -> int:
        require(
            reach.max() > NO_ORDER,
            f"Nothing usable in {self.names}: no run has two frames in which the estimated error "
            f"of ∂x m0 is at most {self.max_error:g} (model.max_error). {MEASURE_BETTER}",
        )
        # Any order can be fitted to m0 and m1.
        return asked or min(self.highest_order, MAX_LANDAU_ORDER)


def _starts_isotropic(store: xr.Dataset) -> np.ndarray:
    """Whether each run's first m1 is as flat as its noise allows. Without m1, it is taken to be."""
    spread = store["observed_moments"][:, 0].values.std(-1)
    if spread.shape[1] < 2:
        return np.ones(len(spread), bool)
    allowed = ISOTROPY_NOISES * store["noise_level"].values[:, 1] + ISOTROPY_SHARE * spread[:, 0]
    return spread[:, 1] <= allowed
