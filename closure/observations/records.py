"""Measurements as they arrive, and as the nudged system takes them."""

from dataclasses import dataclass

import numpy as np

from closure.numerics.norms import unmasked


@dataclass(frozen=True, eq=False)
class Observations:
    """One run's readings, at any positions and with any gaps.

    Attributes:
        times: (frame,), increasing.
        positions: (sensor, dimension), distinct and sorted.
        names: the measured quantities.
        values: (frame, quantity, sensor); NaN is "not measured". Quantities known only at the
            boundary are NaN at every other sensor.
        source: where they came from, for messages.
    """

    times: np.ndarray
    positions: np.ndarray
    names: tuple[str, ...]
    values: np.ndarray
    source: str = "the sensors"

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", unmasked(self.values))


@dataclass(frozen=True)
class SensorRecord:
    """Complete readings of a batch of runs, on one tensor-product layout of sensors.

    Attributes:
        times: (frame,), increasing.
        positions: one increasing array per axis; the spacing may be uneven.
        values: (run, frame, component, *sensors).
        noise: the level of each component's white noise, if it was measured; 0 where it has none.
        frames: if not all, then for each component the frames that follow its own pace. Its values
            in the others are interpolated.
    """

    times: np.ndarray
    positions: tuple[np.ndarray, ...]
    values: np.ndarray
    noise: tuple[float, ...] = ()
    frames: tuple[np.ndarray, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", unmasked(self.values))
