"""The stages that train a closure of any equation, and keep its best weights."""

import math
import time
from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from closure.errors import require
from closure.training.data import TrainingData
from closure.training.soap import Soap
from closure.training.trainer import Trainable

VALIDATIONS = 8
WARM_UP_STEPS = 30
# The learning rate falls linearly to 0 over this last share of the steps.
DECAY_SHARE = 0.75


class Selecting(Trainable, ABC):
    """Trains `model` for `steps` steps, and keeps the weights with the best validation error."""

    # Of its checkpoint, among `CHECKPOINTS`.
    key: ClassVar[str] = "fit"
    # Later weights replace the best so far unless their error is larger by this share.
    indifference: ClassVar[float] = 0.0

    def __init__(self, model: nn.Module, data: TrainingData, steps: int) -> None:
        super().__init__(steps)
        self.model, self.data = model, data
        self.best_weights = nn.Buffer(parameters_to_vector(model.parameters()).detach())
        self.best_error = nn.Buffer(torch.tensor(math.inf))
        # Spent in the rounds, and of that, waiting for data.
        self.seconds = nn.Buffer(torch.zeros(2))

    @abstractmethod
    def validation_error(self) -> float | None:
        """A finite error to select by. With None, the last weights are kept."""

    def select(self) -> float | None:
        """Keep the present weights if they are the best so far, and return their error."""
        weights = parameters_to_vector(self.model.parameters()).detach()
        require(bool(weights.isfinite().all()), "Training diverged. Lower model.learning_rate.")
        with torch.no_grad():
            error = self.validation_error()
        if error is None or error <= (1 + self.indifference) * self.best_error:
            self.best_weights.copy_(weights)
            self.best_error.fill_(math.inf if error is None else error)
        return error

    def setup(self, stage: str) -> None:
        # Subnormal numbers are slow.
        torch.set_flush_denormal(True)

    def on_train_epoch_start(self) -> None:
        self._began = time.perf_counter()

    def validate(self) -> float | None:
        self.seconds[0] += time.perf_counter() - self._began
        done = self.current_epoch + 1
        due = done * VALIDATIONS // self.rounds > (done - 1) * VALIDATIONS // self.rounds
        return self.select() if due else None

    def finish(self) -> None:
        vector_to_parameters(self.best_weights.clone(), self.model.parameters())


class Stage(Selecting):
    """Gradient descent. A subclass gives `load`, `loss` and `validation_error`.

    Each round's data follow from its number alone, so a resumed stage sees the same batches.
    """

    def __init__(
        self, model: nn.Module, data: TrainingData, steps: int, learning_rate: float, seed: int
    ) -> None:
        super().__init__(model, data, steps)
        self.learning_rate, self.seed = learning_rate, seed
        self.get_ready()

    @abstractmethod
    def get_ready(self) -> None:
        """Read what validation needs, before the first step."""

    @abstractmethod
    def load(self, rng: np.random.Generator) -> Any:
        """A round's tensors. Runs in a thread during the round before, so leave the model alone."""

    def prepare(self, data: Any, rng: np.random.Generator) -> Any:
        """What `loss` takes, from a round's data on the device, with the model as it is now."""
        return data

    @abstractmethod
    def loss(self, data: Any, step: int) -> Tensor:
        """The loss at a step of the round."""

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return Soap(self.model.parameters(), self.learning_rate)

    def on_train_start(self) -> None:
        super().on_train_start()
        # Matrices this small gain nothing from threads.
        torch.set_num_threads(1)
        self._reader = self.running.enter_context(ThreadPoolExecutor(1))
        self._coming = self._reader.submit(self.load, self._rng(self.current_epoch, 0))

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        data, number = self._coming.result(), self.current_epoch
        self.seconds[1] += time.perf_counter() - self._began
        if number + 1 < self.rounds:
            self._coming = self._reader.submit(self.load, self._rng(number + 1, 0))
        with torch.no_grad():
            data = self.transfer_batch_to_device(data, self.device, 0)
            self._data = self.prepare(data, self._rng(number, 1))

    def training_step(self, step: int) -> Tensor:
        total, taken = self.rounds * self.round_steps, self.current_epoch * self.round_steps + step
        warm_up = (taken + 1) / min(WARM_UP_STEPS, 1 + total / 10)
        factor = min(warm_up, 1.0, (1 - taken / total) / DECAY_SHARE)
        self.trainer.optimizers[0].param_groups[0]["lr"] = factor * self.learning_rate
        return self.loss(self._data, step)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # One rollout that blows up must not destroy the weights: its step has no gradient.
        gradients = [w.grad for w in self.model.parameters() if w.grad is not None]
        norm = nn.utils.get_total_norm(gradients)
        factor = (1 / norm).clamp(max=1).nan_to_num(0)
        for gradient in gradients:
            gradient.mul_(factor).nan_to_num_(0)

    def _rng(self, number: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.rounds, number, self.global_rank, purpose])
