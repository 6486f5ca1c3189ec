"""The part of a BGK store that is fit to train on."""

import numpy as np

from closure.errors import require
from closure.gas.equations.bgk import CONSERVED
from closure.training.data import MomentData, Run, Stores


class GasData(MomentData):
    """Recovered Hermite moments, split by run, with the frames that can be trusted."""

    equation, suitable, symbol = "bgk", "the BGK equation, from problem=bgk", "f"
    generated_by = "problem=bgk samples=96 "

    def __init__(self, stores: Stores, order: int | None, max_error: float, seed: int) -> None:
        super().__init__(stores, order, max_error, seed=seed, min_order=CONSERVED)
        self.tau, *others = {float(store.attrs["tau"]) for _, store in self.stores}
        require(not others, f"{self.names} differ in tau. Train a closure for each.")

    def frames(self, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """ρ…f_N and ∂x ρ…∂x f_{N+1} in the usable frames of `run`, each (frame, moment, point)."""
        moments = run.values("moments", self.order + 1)[run.usable]
        require(
            bool((moments[:, [0, 2]] > 0).all()),
            f"Complete run {run.index} of {run.path} has a density or temperature that is not "
            "positive. Check its readings, and generate it again.",
        )
        return moments, run.values("moment_gradients", self.order + 2)[run.usable]
