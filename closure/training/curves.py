"""Shows how training went: its curves as a table and a figure, and a logger for them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from closure.errors import InputError, require
from closure.outputs.figures import panels
from closure.outputs.files import write_atomically

if TYPE_CHECKING:
    from lightning.pytorch.loggers import Logger

CURVES, CURVES_FIGURE, LOGS = CURVE_FILES = ("curves.csv", "curves.png", "logs")
# The loss of a batch is noisy, so the figure adds its median over this share of the steps.
SMOOTHED_SHARE = 0.02


def write_curves(folder: Path, curves: Mapping[str, Sequence[Sequence[float]]]) -> None:
    """Write `curves.csv` and `curves.png` to `folder`, from each stage's title and `curve`."""
    rows = [(title, int(step), *rest) for title in curves for step, *rest in curves[title]]
    table = pd.DataFrame(rows, columns=["stage", "step", "loss", "validation_error"])
    write_atomically(folder / CURVES, table.to_csv(index=False, float_format="%.6g").encode())
    figure, axes = panels(2 * len(curves), 2)
    for title, losses, errors in zip(curves, axes[::2], axes[1::2], strict=True):
        stage = table[table["stage"] == title].set_index("step")
        window = 1 + int(SMOOTHED_SHARE * len(stage))
        losses.plot(stage["loss"], "C0", lw=0.5, alpha=0.3)
        losses.plot(stage["loss"].rolling(window, 1, center=True).median(), "C0")
        errors.plot(stage["validation_error"].dropna(), "C1o-")
        for panel, name in zip((losses, errors), stage.columns[1:], strict=True):
            scale = "log" if (stage[name] > 0).any() else "linear"
            panel.set(title=title, xlabel="step", ylabel=name.replace("_", " "), yscale=scale)
            panel.set_visible(bool(stage[name].notna().any()))
    figure.savefig(folder / CURVES_FIGURE)


def make_logger(logger: "str | Logger | None", folder: Path) -> "Logger | None":
    """`logger` itself, or the one that "tensorboard" or "csv" names, writing to `folder`/logs.

    Nothing is written before the first step, so this also serves to check a name.
    """
    if logger is None:
        return None
    from lightning.pytorch import loggers

    if isinstance(logger, loggers.Logger):
        return logger
    require(
        logger in ("tensorboard", "csv"),
        f"logger is {logger!r}; use tensorboard, csv, or any Lightning logger, as in "
        "'logger={_target_: lightning.pytorch.loggers.MLFlowLogger, run_name: first}'.",
    )
    if logger == "csv":
        return loggers.CSVLogger(folder, LOGS)
    try:
        return loggers.TensorBoardLogger(folder, LOGS, version="", default_hp_metric=False)
    except ModuleNotFoundError:
        raise InputError(
            "logger=tensorboard needs TensorBoard: pip install 'moment-closure[tensorboard]'."
        ) from None
