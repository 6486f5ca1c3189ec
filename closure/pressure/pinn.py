"""The physics-informed network of the paper's section 5, trained by Lightning."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import lightning
import torch
from torch import Tensor, nn

from closure.errors import require
from closure.models.loading import read_checkpoint, write_checkpoint
from closure.pressure.data import DivergenceData
from closure.pressure.levenberg_marquardt import LevenbergMarquardt
from closure.pressure.loss import loss_terms
from closure.pressure.network import PressureNetwork
from closure.training.trainer import Trainable

if TYPE_CHECKING:
    from closure.pressure.runs import PinnRun

# The most steps of each method. One step of L-BFGS is 20 of its iterations.
STEPS = {"default": 100, "paper": 2000}
# The paper trains until the loss changes by less than this fraction in a step.
TOLERANCE = 1e-4


class PinnModule(Trainable):
    """Fits a `PressureNetwork` to the last frame of `data`, with all points in every step.

    Args:
        method: `paper` uses tanh, the data's own units and L-BFGS, in place of sines, scaled inputs
            and outputs, and Levenberg-Marquardt.
    """

    title = "PINN"
    longest_round = 1

    def __init__(self, data: DivergenceData, options: "PinnRun", method: str = "default") -> None:
        super().__init__(steps := options.steps or STEPS[method])
        self.options, self.paper = options, (paper := method == "paper")
        self.save_hyperparameters(asdict(options) | {"steps": steps, "paper": paper}, logger=False)
        self.automatic_optimization = False
        self.network = PressureNetwork(options.width, options.depth, "tanh" if paper else "sin")
        if not paper:
            self.network.adapt(data)
        self.terms = nn.ModuleList(loss_terms(data, options.regulariser, scaled=not paper))

    @property
    def losses(self) -> list[float]:
        """The loss after each step so far."""
        return [loss for _, loss, _ in self.curve]

    def _weighted(self) -> Iterator[tuple[float, Any]]:
        """The square root of each term's weight, with the term."""
        penalty = self.options.weight * self.options.shrink ** len(self.curve)
        return zip([1.0, 1.0, math.sqrt(penalty)], self.terms, strict=False)

    def residuals(self) -> Tensor:
        """The vector whose sum of squares is the loss."""
        return torch.cat([root * term.residuals(self.network) for root, term in self._weighted()])

    def jacobian(self) -> Tensor:
        pairs = self._weighted()
        return torch.cat([term.jacobian(self.network).mul_(root) for root, term in pairs])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.paper:
            return torch.optim.LBFGS(self.parameters(), line_search_fn="strong_wolfe")
        return LevenbergMarquardt(self)

    def _backward(self) -> Tensor:
        self.zero_grad()
        loss = self.residuals().square().sum()
        self.manual_backward(loss)
        return loss

    def training_step(self, _: object) -> Tensor:
        optimizer = self.optimizers()
        assert not isinstance(optimizer, list)
        optimizer.step(self._backward if self.paper else None)
        with torch.no_grad():
            loss = self.residuals().square().sum()
        require(
            math.isfinite(loss),
            "The PINN's loss is no longer finite. Rescale the data, or use method=default.",
        )
        # Levenberg-Marquardt follows a tiny step with large ones, so it stops only when stuck.
        tolerance = TOLERANCE if self.paper else 0.0
        if self.losses and abs(loss - self.losses[-1]) <= tolerance * self.losses[-1]:
            self.converged = True
        return loss

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # A checkpoint of weights alone loads straight into a `PressureNetwork`.
        if "optimizer_states" not in checkpoint:
            del checkpoint["state_dict"]["_extra_state"]


def adopt_released(checkpoint: Path, data: DivergenceData, *settings: object) -> None:
    """Turn release 0.1's progress file for these data and settings, if any, into `checkpoint`."""
    digest = hashlib.sha256(repr((*settings, data.periodic)).encode())
    for readings in (data.divergence, data.pressure):
        digest.update(data.domain.tobytes() + readings.points.tobytes() + readings.values.tobytes())
    released = checkpoint.with_name(f"unfinished-{digest.hexdigest()[:16]}.ckpt")
    if not released.exists():
        return
    saved = read_checkpoint(released)
    curve = [[step, loss, math.nan] for step, loss in enumerate(saved["losses"], start=1)]
    extra = {"curve": torch.tensor(curve, dtype=torch.float64), "converged": False}
    rounds = dict.fromkeys(("ready", "started", "processed", "completed"), len(curve))
    content = {
        "state_dict": {**saved["weights"], "_extra_state": extra},
        "optimizer_states": [saved["optimizer"]],
        "lr_schedulers": [],
        "loops": {"fit_loop": {"epoch_progress": {"total": rounds, "current": rounds}}},
        "pytorch-lightning_version": lightning.__version__,
    }
    write_checkpoint(checkpoint, content)
    released.unlink()
