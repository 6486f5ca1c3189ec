"""The one way in which any model is trained under Lightning, resumed and shown.

Training runs in rounds, and each ends with a checkpoint. So a resumed run takes the very steps
that an uninterrupted one would.
"""

import logging
import math
import os
import socket
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, ClassVar

import lightning
import torch
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from rich.console import Console
from torch import Tensor

from closure.errors import require
from closure.models.loading import read_checkpoint, write_checkpoint
from closure.outputs.console import progress

# The exit status of a process that SIGTERM ended.
TERMINATED = 143


class Trainable(lightning.LightningModule):
    """What `train` runs: `steps` steps, in rounds of at most `longest_round`.

    A subclass gives `configure_optimizers` and `training_step(step)`, which takes the step's number
    within its round and returns the loss. It may give `validate` and `finish`, and may set
    `converged` to stop early. All that its next step depends on belongs in its `state_dict`.

    Attributes:
        curve: the step, the loss and the validation error (NaN where none was taken), of each step.
        oldest_format: of the checkpoints that it can resume. Older ones used another optimiser.
        running: holds what is to be closed when training ends, however it does.
    """

    title: ClassVar[str]
    longest_round: ClassVar[int]
    oldest_format: ClassVar[int] = 1
    checkpoint: Path | None

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps, self.rounds = steps, math.ceil(steps / self.longest_round)
        self.round_steps = math.ceil(steps / self.rounds)
        self.curve: list[list[float]] = []
        self.converged, self.running = False, ExitStack()
        self._unread: list[Tensor] = []
        self._note = self._verdict = ""

    def validate(self) -> float | None:
        """The validation error at the end of a round, if one is due."""
        return None

    def finish(self) -> None:
        """Called once training is over, in the process that started it."""

    def get_extra_state(self) -> dict[str, Any]:
        return {"curve": torch.tensor(self.curve, dtype=torch.float64), "converged": self.converged}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.curve, self.converged = state["curve"].tolist(), state["converged"]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # The checkpoints of release 0.1 hold no curve.
        checkpoint["state_dict"].setdefault("_extra_state", self.get_extra_state())

    def configure_callbacks(self) -> lightning.Callback:
        return LambdaCallback(on_exception=lambda *_: self.running.close())

    def on_train_start(self) -> None:
        total, done = self.rounds * self.round_steps, self.current_epoch * self.round_steps
        console = Console(quiet=not self.trainer.is_global_zero)
        self._advance = self.running.enter_context(progress(self.title, total, console, done))

    def on_train_batch_start(self, *_: Any) -> int | None:
        # −1 has Lightning skip the rest of the round.
        return -1 if self.converged else None

    def on_train_batch_end(self, outputs: Any, *_: Any) -> None:
        # Reading a loss would make each step wait for a GPU, so they are read once a round.
        self._unread.append(outputs["loss"])
        self._advance(1, self._note)

    def on_train_epoch_end(self) -> None:
        """End the round: validate, add to the curve, log and save."""
        self.trainer.should_stop = self.converged
        if not self._unread:
            return
        first = self.current_epoch * self.round_steps + 1
        rows = [[step, float(loss), math.nan] for step, loss in enumerate(self._unread, first)]
        if (error := self.validate()) is not None:
            rows[-1][2], self._verdict = error, f", validation error {error:.3g}"
        self.curve += rows
        self._unread, self._note = [], f"loss {rows[-1][1]:.3g}{self._verdict}"
        for logger in self.loggers:
            for step, *values in rows:
                named = zip(("loss", "validation_error"), values, strict=True)
                known = {f"{self.title}/{name}": v for name, v in named if math.isfinite(v)}
                logger.log_metrics(known, int(step))
            logger.save()
        if self.checkpoint:
            self.trainer.save_checkpoint(self.checkpoint, weights_only=False)

    def on_train_end(self) -> None:
        self.running.close()
        if self._note:
            steps = f"step {self.curve[-1][0]} of {self.rounds * self.round_steps}"
            self.print(f"{self.title}: {steps}, {self._note}", flush=True)


def train(
    stage: Trainable,
    checkpoint: Path | None = None,
    device: str = "cpu",
    processes: int = 1,
    logger: Logger | None = None,
) -> lightning.Trainer:
    """Run `stage` to its end, showing its progress.

    Args:
        checkpoint: the file to save to after each round, and to resume from if it exists.
        processes: more than one trains with DDP on this machine: on as many GPUs from `device` on,
            or on the CPU.
        logger: is given each step's loss and each validation error.
    """
    place = torch.device(device)
    first = place.index or 0
    resumed = None
    if checkpoint and checkpoint.exists():
        saved = read_checkpoint(checkpoint)
        require(
            "state_dict" in saved,
            f"{checkpoint} is not a training checkpoint. Train again with overwrite=true.",
        )
        if saved["format_version"] < stage.oldest_format:
            print(f"{stage.title} starts again: {checkpoint} used another optimiser.")
        else:
            resumed = checkpoint
            print(f"{stage.title}: resuming from {resumed}", flush=True)
    stage.checkpoint = checkpoint
    with contained(), tempfile.TemporaryDirectory() as scratch:
        trainer = lightning.Trainer(
            accelerator=place.type,
            devices=list(range(first, first + processes)) if place.type == "cuda" else processes,
            strategy=_LoopbackDDP(Path(scratch, "rendezvous")) if processes > 1 else "auto",
            plugins=[_VersionedFiles(), _OneMachine()],
            max_epochs=stage.rounds,
            logger=logger or False,
            default_root_dir=scratch,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
            use_distributed_sampler=False,
        )
        try:
            trainer.fit(stage, train_dataloaders=list(range(stage.round_steps)), ckpt_path=resumed)
        except SystemExit:
            # Lightning exits by itself, and after SIGTERM with the status of success.
            if trainer.received_sigterm:
                raise SystemExit(TERMINATED) from None
            raise KeyboardInterrupt from None
    stage.finish()
    return trainer


class _VersionedFiles(TorchCheckpointIO):
    """Lightning's checkpoints, written atomically and read without running code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        write_checkpoint(Path(path), checkpoint)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class _OneMachine(LightningEnvironment):
    """Keeps Lightning from taking a Slurm allocation for this run's ranks, or seeking a port."""

    @property
    def main_port(self) -> int:
        return 0


class _LoopbackDDP(DDPStrategy):
    """DDP that no other machine can reach.

    Torch's own rendezvous listens on every interface, and gloo on that of the host's name. Here
    the processes meet in a file, and then talk over loopback.
    """

    def __init__(self, rendezvous: Path) -> None:
        super().__init__(start_method="spawn", broadcast_buffers=False)
        self.rendezvous = rendezvous

    def setup_distributed(self) -> None:
        loopback = "lo0" if "lo0" in dict(socket.if_nameindex()).values() else "lo"
        os.environ["GLOO_SOCKET_IFNAME"] = os.environ["NCCL_SOCKET_IFNAME"] = loopback
        torch.distributed.init_process_group(
            self._get_process_group_backend(),
            store=torch.distributed.FileStore(str(self.rendezvous), self.num_processes),
            rank=self.local_rank,
            world_size=self.num_processes,
        )
        super().setup_distributed()


@contextmanager
def contained() -> Iterator[None]:
    """Silence Lightning's banners, and undo what a stage changes in this process."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels, threads = [logger.level for logger in loggers], torch.get_num_threads()
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
