"""The moment cascade of section 4.2 of the paper, for any `Hierarchy`.

Each equation gives the next moment's gradient. Its integral, corrected by a constant to meet the
values measured at both ends, is that moment.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from closure.numerics.hierarchy import Hierarchy, KnownMoments
from closure.numerics.spectral import SpectralNodes


@dataclass(frozen=True)
class Calculus:
    """The points in time and space on which the cascade works, and the derivative in time."""

    times: np.ndarray
    dt: Callable[[np.ndarray], np.ndarray]
    nodes: SpectralNodes

    def dx(self, field: np.ndarray) -> np.ndarray:
        return (field - field[:, :1]) @ self.nodes.derivative.T


@dataclass(frozen=True)
class Moments:
    """Every moment and its gradient, each (frame, point).

    Attributes:
        misfits: by index, what the equations get wrong in a gradient, as far as the readings can
            tell: the constant that was added to it, or the difference from an observed one.
    """

    values: list[np.ndarray]
    gradients: list[np.ndarray]
    misfits: dict[int, np.ndarray]

    def at(self, sampling: sparse.csr_array) -> np.ndarray:
        """The values and the gradients, (2, time, moment, point), by (time, frame) weights."""
        fields = [[sampling @ field for field in kind] for kind in (self.values, self.gradients)]
        return np.swapaxes(fields, 1, 2)


def cascade(
    hierarchy: Hierarchy,
    calculus: Calculus,
    observed: list[np.ndarray],
    boundary: Mapping[int, np.ndarray],
    *,
    anchors: Mapping[int, float] | None = None,
    given: Mapping[int, np.ndarray] | None = None,
    projection: np.ndarray | None = None,
) -> Moments:
    """All the moments of `hierarchy`, from the `observed` ones on the points of `calculus`.

    Args:
        boundary: by index, each other moment at the ends, (frame, end).
        anchors: by index, where on a periodic axis it was measured, if not at the ends.
        given: by index, gradients that are known already.
        projection: a (node, node) matrix for every other gradient: the paper applies I_h.
    """
    nodes = calculus.nodes
    ends = {k: values[:, [0, -1]] for k, values in boundary.items()}
    known = KnownMoments(calculus.times, nodes.points, calculus.dt, calculus.dx, ends)
    known.values.extend(observed)
    known.gradients.extend(map(calculus.dx, observed))
    misfits = {k: known.gradients[k] - hierarchy.gradient(k, known) for k in hierarchy.redundant}
    for k in range(hierarchy.observed, len(hierarchy.names)):
        value = hierarchy.auxiliary(k, known)
        if value is not None:
            known.values.append(value)
            known.gradients.append(calculus.dx(value))
            continue
        if given and k in given:
            gradient = given[k]
        else:
            gradient = hierarchy.gradient(k, known)
            if projection is not None:
                gradient = gradient @ projection.T
        lower, upper = ends[k].T
        misfits[k] = (upper - lower - gradient @ nodes.integral[-1])[:, None] / nodes.axis.length
        gradient = gradient + misfits[k]
        primitive = gradient @ nodes.integral[:-1].T
        if anchors and k in anchors:
            primitive -= primitive @ nodes.interpolation(np.array([anchors[k]])).T
        known.values.append(lower[:, None] + primitive)
        known.gradients.append(gradient)
    return Moments(known.values, known.gradients, misfits)
