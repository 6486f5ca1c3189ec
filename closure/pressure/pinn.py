"""The physics-informed network of the paper's section 5, trained by Lightning."""

import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor, nn

from closure.errors import require
from closure.models.loading import read_checkpoint, write_checkpoint
from closure.pressure.data import DivergenceData, Readings
from closure.pressure.levenberg_marquardt import LevenbergMarquardt
from closure.pressure.loss import Regulariser, data_terms, penalty_term
from closure.pressure.network import PressureNetwork
from closure.pressure.parts import typical_variation
from closure.training.trainer import TERMINATED, contained

# The paper trains until the loss changes by less than this fraction in a step.
TOLERANCE = 1e-4
STEPS_PER_SAVE = 5


class PinnModule(lightning.LightningModule):
    """Fits a `PressureNetwork` to the last frame of `data`, with all points in every step.

    Args:
        paper: use tanh, the data's own units and L-BFGS, in place of sines, scaled inputs and
            outputs, and Levenberg-Marquardt.
        weight, shrink: the regulariser's λ is weight · shrink^step.
    """

    def __init__(
        self,
        data: DivergenceData,
        *,
        paper: bool = False,
        width: int = 20,
        depth: int = 3,
        regulariser: Regulariser | None = None,
        weight: float = 1e-3,
        shrink: float = 0.8,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore="data", logger=False)
        self.automatic_optimization = False
        self.paper, self.weight, self.shrink = paper, weight, shrink
        self.network = PressureNetwork(width, depth, "tanh" if paper else "sin")
        units = (1.0, 1.0)
        if not paper:
            self.network.adapt(data)
            units = (typical_variation(data), data.sides.min() / (2 * math.pi))
        self.terms = data_terms(data, *units)
        if regulariser:
            self.terms.append(penalty_term(regulariser, data, *units))
        # Registered so that the terms' points follow the module to its device.
        self._terms = nn.ModuleList(self.terms)
        self.losses: list[float] = []

    def _factors(self) -> list[float]:
        penalty = self.weight * self.shrink ** len(self.losses)
        return [1.0, 1.0, math.sqrt(penalty)][: len(self.terms)]

    def residuals(self) -> Tensor:
        """The vector whose sum of squares is the loss."""
        pairs = zip(self._factors(), self.terms, strict=True)
        return torch.cat([factor * term.residuals(self.network) for factor, term in pairs])

    def jacobian(self) -> Tensor:
        pairs = zip(self._factors(), self.terms, strict=True)
        return torch.cat([term.jacobian(self.network).mul_(factor) for factor, term in pairs])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.paper:
            return torch.optim.LBFGS(self.parameters(), line_search_fn="strong_wolfe")
        return LevenbergMarquardt(self.parameters(), self.residuals, self.jacobian)

    def _backward(self) -> Tensor:
        self.zero_grad()
        loss = self.residuals().square().sum()
        self.manual_backward(loss)
        return loss

    def training_step(self, _: object) -> None:
        optimizer = self.optimizers()
        assert not isinstance(optimizer, list)
        optimizer.step(self._backward if self.paper else None)
        with torch.no_grad():
            loss = self.residuals().square().sum().item()
        require(
            math.isfinite(loss),
            "The PINN's loss is no longer finite. Rescale the data, or use method=default.",
        )
        # Levenberg-Marquardt follows a tiny step with large ones, so it stops only when stuck.
        tolerance = TOLERANCE if self.paper else 0.0
        if self.losses and abs(loss - self.losses[-1]) <= tolerance * self.losses[-1]:
            self.trainer.should_stop = True
        self.losses.append(loss)
        self.log("loss", loss, prog_bar=True, logger=False, batch_size=1)


class _Progress(lightning.Callback):
    """Keeps in `file` all that the next step depends on."""

    def __init__(self, file: Path) -> None:
        self.file = file
        self.saved = read_checkpoint(file) if file.exists() else None

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if self.saved:
            module.load_state_dict(self.saved["weights"])
            trainer.optimizers[0].load_state_dict(self.saved["optimizer"])
            module.losses = self.saved["losses"]
            print(f"Resuming after step {len(module.losses)}.", flush=True)

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        # Never after the last step, so that a resumed run has one to take.
        if len(module.losses) % STEPS_PER_SAVE == 0 and not (
            trainer.should_stop or trainer.is_last_batch
        ):
            optimizer = trainer.optimizers[0].state_dict()
            state = {
                "weights": module.state_dict(),
                "optimizer": optimizer,
                "losses": module.losses,
            }
            write_checkpoint(self.file, state)


def train(
    module: PinnModule, steps: int, device: str = "cpu", progress: Path | None = None
) -> lightning.Trainer:
    """Take up to `steps` optimiser steps. One step of L-BFGS is 20 of its iterations.

    Args:
        progress: a file to save to every few steps, and to resume from if it exists.
    """
    place = torch.device(device)
    keeper = _Progress(progress) if progress else None
    taken = len(keeper.saved["losses"]) if keeper and keeper.saved else 0
    with contained():
        trainer = lightning.Trainer(
            accelerator=place.type,
            devices=[place.index or 0] if place.type == "cuda" else 1,
            plugins=[LightningEnvironment()],
            callbacks=keeper,
            precision="64-true",
            max_epochs=1,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=sys.stdout.isatty(),
        )
        try:
            trainer.fit(module, train_dataloaders=range(taken, steps))
        except SystemExit:
            raise (
                SystemExit(TERMINATED) if trainer.received_sigterm else KeyboardInterrupt
            ) from None
    return trainer


def thin(data: DivergenceData, count: int, rng: np.random.Generator) -> DivergenceData:
    """`data` with at most count² points of divergence and `count` points on each wall."""
    points = data.pressure.points
    walls = [wall[np.lexsort(points[wall].T)] for wall in data.walls().values()]
    inside = np.setdiff1d(np.arange(len(points)), np.concatenate(walls))
    if len(points) - len(inside) > 4 * count:
        walls = [_spread(wall, count) for wall in walls]
    inside = inside[_thin_area(data.pressure.at(inside), count, rng)]
    return replace(
        data,
        divergence=data.divergence.at(_thin_area(data.divergence, count, rng)),
        pressure=data.pressure.at(np.unique(np.concatenate([*walls, inside]))),
    )


def _spread(items: np.ndarray, count: int) -> np.ndarray:
    return items[np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)]


def _thin_area(readings: Readings, count: int, rng: np.random.Generator) -> np.ndarray:
    total = len(readings.points)
    if total <= count**2:
        return np.arange(total)
    if readings.axes is None:
        return rng.choice(total, count**2, replace=False)
    pairs = zip(readings.points.T, readings.axes, strict=True)
    return np.flatnonzero(np.all([np.isin(at, _spread(axis, count)) for at, axis in pairs], axis=0))
