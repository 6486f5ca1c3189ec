"""What a pressure run works on, wherever it came from."""

from dataclasses import dataclass

import numpy as np

from closure.errors import require
from closure.pressure.data import DivergenceData, Readings

OUTPUT_POINTS = 101


@dataclass(frozen=True)
class Flow:
    """ρ, ρu and ρv (time, 3, x, y) on the output grid, with the true ∇·q (time, x, y) if known."""

    times: np.ndarray
    state: np.ndarray
    reference: np.ndarray | None = None


@dataclass(frozen=True)
class Case:
    """The data that a model sees, and what is needed to report on its result.

    Attributes:
        axes: the x and y of the output grid.
        frame: the frame of `data` to report. There are several only when `flow` is given.
        time: that frame's time, if the source has one.
        reference: that frame's true tensor, if known. No model is shown it.
        published: the paper's errors on this case, if it is the paper's.
    """

    data: DivergenceData
    axes: tuple[np.ndarray, np.ndarray]
    frame: int = 0
    time: float | None = None
    reference: Readings | None = None
    flow: Flow | None = None
    published: dict[str, float] | None = None


def even_axes(domain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The output grid for data that bring none of their own."""
    x, y = (np.linspace(lower, upper, OUTPUT_POINTS) for lower, upper in domain)
    return x, y


def frame_index(frame: int, count: int, source: str) -> int:
    """`frame`, which may count from the end, as an index among `count` frames."""
    require(
        -count <= frame < count,
        f"model.frame is {frame}, but {source} has {count} frame(s). "
        f"Give a number from 0 to {count - 1}, or -1 for the last.",
    )
    return frame % count
