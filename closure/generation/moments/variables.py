"""What every store of moments holds, whichever equations and recovery fill it."""

from collections.abc import Sequence

import numpy as np

from closure.assimilation.recovered import evenly_chosen
from closure.numerics.grid import Axis
from closure.store.layout import Layout

FIELD = ("time", "moment", "x")
READINGS = ("time", "observed", "sensor")
REFERENCES = dict.fromkeys(("reference_moments", "reference_moment_gradients"), FIELD)
_VARIABLES = {
    **dict.fromkeys(("moments", "moment_gradients"), FIELD),
    **dict.fromkeys(("moment_error", "moment_gradient_error"), ("time", "moment")),
    **dict.fromkeys(("held_out_error", "interpolation_error"), ("observed",)),
    "noise_level": ("moment",),
    "sensor_x": ("sensor",),
}


def moment_layout(
    axis: Axis, frames: np.ndarray, most: int, names: Sequence[str], observed: int, slots: int
) -> Layout:
    """For at `most` so many `frames` of the moments `names`, the first few of them `observed`."""
    coordinates = {
        "time": frames[evenly_chosen(len(frames), most)],
        "moment": np.arange(len(names)),
        "x": axis.points,
        "observed": np.arange(observed),
        "sensor": np.arange(slots),
    }
    domain = {"domain": [[axis.lower, axis.upper]], "periodic": axis.periodic}
    attributes = {**domain, "moment_names": list(names), "observed_moments": observed}
    return Layout(coordinates, _VARIABLES, attributes, ("recovery", "notes"))


def padded(values: np.ndarray, slots: int, unused: float) -> np.ndarray:
    """`values` of (..., sensor), in the first of so many `slots`."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, slots - values.shape[-1])]
    return np.pad(values, widths, constant_values=unused)
