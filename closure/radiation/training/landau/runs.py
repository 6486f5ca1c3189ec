"""Trains the linear closure: from stores to a folder of results."""

from dataclasses import dataclass
from typing import Any

from closure.errors import require, require_one_of
from closure.outputs.console import progress
from closure.radiation.closures.landau import LandauClosure
from closure.radiation.training.landau.data import WaveData
from closure.radiation.training.landau.growth import fault
from closure.radiation.training.runs import TransferRun
from closure.training.base import Trains
from closure.training.data import Source, Stores

# The layered media in which a closure must let nothing grow before it is saved.
GUARD_MEDIA = 64
# At the default rate the first steps overshoot, and a fit needs this many to settle again.
SETTLING_STEPS = 100


@dataclass(frozen=True, kw_only=True)
class LandauRun(TransferRun):
    """Trains m̂_{N+1} = Σ symbol_l(k, σs) m̂_l: `LandauRun(order=3).run(data=…, out=…)`.

    A closure with a growing mode, at any σs/k or in random layered media, is never saved: the run
    raises an `InputError` instead. The untrained closure is no candidate.

    Attributes:
        order: N, from 1 to 9; None is the store's.
        learning_rate: the default is lowered in proportion for fewer than 100 steps.
        max_error: frames whose ∂x m0 has a larger estimated relative error are left out. The
            others are weighted by their errors.
        source: `observed` trains on the sensors' m0 and m1 alone, and `reference` on the truth.

    The others are those of `NetworkRun`.
    """

    default_store = "data/rte_noisy.zarr"

    width: int = 16
    depth: int = 1
    steps: int = 1200
    learning_rate: float = 0.04
    max_error: float = 1.0
    source: Source = "recovered"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_one_of(Source, **{"model.source": self.source})

    def _class(self) -> type[LandauClosure]:
        return LandauClosure

    def _read(self, stores: Stores, seed: int) -> WaveData:
        return WaveData(stores, self.order, self.max_error, self.source, seed)

    def _fit(
        self, model: LandauClosure, data: WaveData, seed: int, train: Trains
    ) -> dict[str, Any]:
        from closure.radiation.training.landau.fit import WaveFit

        rate = self.learning_rate
        if rate == LandauRun.learning_rate:
            rate *= min(1, self.steps / SETTLING_STEPS)
        stage = WaveFit(model, data, self.steps, rate, seed)
        train(stage)
        with progress("Looking for growing modes"):
            growth = fault(model, GUARD_MEDIA)
        verdict = "no candidate is" if stage.best_error.isinf() else "the best candidate is not"
        cause = growth and f"{verdict} stable: {growth}"
        if not cause and stage.best_error >= stage.untrained_error:
            worse = "fits the validation runs no better than the untrained closure"
            if rate > LandauRun.learning_rate:
                cause = f"the fit diverged: its best stable candidate {worse}"
            else:
                print(f"Warning: the trained closure {worse}. Raise model.steps, or add runs.")
        require(
            cause is None,
            f"The closure is not saved, since {cause}. Train again with overwrite=true and a lower "
            "model.learning_rate or model.order, more model.steps, or more runs.",
        )
        return {"source": self.source, "stable_layered_media": GUARD_MEDIA}
