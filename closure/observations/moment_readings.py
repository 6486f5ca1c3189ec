"""Sorts observations into the moments measured inside the domain and those measured at its ends."""

from dataclasses import dataclass

import numpy as np

from closure.errors import require
from closure.numerics.grid import Axis
from closure.numerics.hierarchy import Hierarchy
from closure.observations.checked import (
    Checked,
    checked,
    readings_of,
    require_coverage,
)
from closure.observations.records import Observations
from closure.observations.sensors import MIN_FRAMES


@dataclass(frozen=True)
class MomentReadings:
    """One run's readings; NaN is "not measured".

    Attributes:
        sensors: every position at which some observed moment is measured.
        interior: for each observed moment, its own sensors and their (frame, sensor) readings.
        boundary: for each other moment, by index, (frame, end). A periodic axis has one end.
        noise: by index, the standard deviation of each moment's readings, (frame,).
        anchors: by index, the point of a periodic axis that stands for that end, if another does.
    """

    times: np.ndarray
    sensors: np.ndarray
    interior: list[tuple[np.ndarray, np.ndarray]]
    boundary: dict[int, np.ndarray]
    noise: list[np.ndarray]
    anchors: dict[int, float]


def moment_readings(observations: Observations, hierarchy: Hierarchy, axis: Axis) -> MomentReadings:
    """What the cascade needs of `observations`, or an `InputError` that says what is lacking."""
    observations, interior = checked(observations, (axis,), trusted=True), []
    for name in hierarchy.names[: hierarchy.observed]:
        positions, readings = observations.working(name)
        require_coverage(observations.source, name, axis, "x", positions[:, 0])
        interior.append((positions[:, 0], readings))
    ends = (axis.lower,) if axis.periodic else (axis.lower, axis.upper)
    boundary, anchors = {}, {}
    for k, name in list(enumerate(hierarchy.names))[hierarchy.observed :]:
        if axis.periodic and hierarchy.any_anchor and name in observations.names:
            measured = observations.working(name)[0][:, 0]
            if measured.size and measured[0] != axis.lower:
                anchors[k] = float(measured[0])
        places = (anchors[k],) if k in anchors else ends
        boundary[k] = np.stack([_at_end(observations, hierarchy, k, x) for x in places], axis=1)
    sensors = np.unique(np.concatenate([sensors for sensors, _ in interior]))
    noise = [observations.noise(name) for name in hierarchy.names]
    return MomentReadings(observations.times, sensors, interior, boundary, noise, anchors)


def _at_end(observations: Checked, hierarchy: Hierarchy, k: int, end: float) -> np.ndarray:
    name, here = hierarchy.names[k], observations.positions[:, 0] == end
    series = np.empty(0)
    if name in observations.names:
        series = readings_of(observations, name)[:, here].ravel()
    lower = f", or lower problem.order to stop before {name}" if k > hierarchy.observed + 1 else ""
    require(
        np.isfinite(series).sum() >= MIN_FRAMES,
        f"{observations.source} lacks the boundary moment {name} at x = {end:g}. Add it to "
        f"{MIN_FRAMES} or more rows at that end, check problem.domain and problem.periodic{lower}.",
    )
    return series
