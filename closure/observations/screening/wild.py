"""Finds the vectors of one frame in the plane that do not belong to the field around them.

The median test of PIV names the suspects. Each is then judged by a quadratic through its nearest
sound neighbours, so that a sharp but smooth peak is cleared, and a patch of wild vectors is not.
`find_outliers` cannot serve: it judges a reading by its sensor's history, which one frame lacks.
"""

import numpy as np
from scipy.spatial import KDTree

from closure.observations.screening.unwritten import find_sentinels

_MEDIAN_NEIGHBOURS, _FIT_NEIGHBOURS = 8, 16
# In units of the neighbours' median miss. Gaussian noise exceeds the second in 1e-5 of the vectors.
_SUSPECT, _WILD = 2.0, 4.0
# As shares of the field's variation: a miss that never counts, and one that wild neighbours
# do not excuse. Neighbours are not wild if they miss by less than the last share of their spread.
_HARMLESS, _GROSS, _COHERENT = 0.01, 0.15, 0.35
_PASSES = 8
# Fillers differ from the readings beside them by this many times what those do among themselves.
_ABRUPT = 3.0


def find_fillers(points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Which (point, component) `vectors` hold a code, or one number, such as 0, for "no value"."""
    coded = np.asarray(find_sentinels(vectors).any(1))
    uniform = (vectors == vectors[:, :1]).all(1) & ~coded
    values, counts = np.unique(vectors[uniform, 0], return_counts=True)
    filler = uniform & (vectors[:, 0] == values[counts.argmax()]) if uniform.any() else uniform
    if not filler.any() or (sound := ~filler & ~coded).sum() < 2:
        return coded
    places, readings = _in_spacings(points), vectors[sound]
    tree = KDTree(places[sound])
    beside = np.unique(tree.query(places[filler])[1])
    further = tree.query(tree.data[beside], 3 if len(readings) > 2 else 2)[1][:, 1:]
    jump = _size(readings[beside] - vectors[filler][0])
    step = _size(readings[beside, None] - readings[further]).max(1)
    return coded | filler if np.median(jump) > _ABRUPT * np.median(step) else coded


def find_wild(points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Which of the (point, component) `vectors` at distinct `points` (point, 2) are wild."""
    wild = np.zeros(len(points), bool)
    if len(points) <= 2 * _FIT_NEIGHBOURS + 2:
        return wild
    places = _in_spacings(points)

    def misses(wild: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By how much each vector misses its sound neighbours' quadratic, and which those are."""
        sound = np.flatnonzero(~wild)
        near = sound[KDTree(places[sound]).query(places, _FIT_NEIGHBOURS + 1)[1]]
        near = np.where(wild[:, None], near[:, :-1], near[:, 1:])
        weights = _quadratic_weights(places[near] - places[:, None])
        miss = _size(vectors - np.einsum("pn,pnc->pc", weights, vectors[near]))
        # An extrapolation is less sure, but must not excuse everything.
        return miss / np.hypot(1, _size(weights)).clip(max=3), near

    miss, near = misses(wild)
    middle = np.median(vectors[near[:, :_MEDIAN_NEIGHBOURS]], 1)
    spread = np.median(_size(vectors[near[:, :_MEDIAN_NEIGHBOURS]] - middle[:, None]), 1)
    # In an otherwise flat field, a narrow peak sets the scale.
    sizes = _size(middle - np.median(middle, 0))
    variation = max(np.quantile(sizes, 0.9), np.quantile(sizes, 0.99) / 2)
    variation = max(variation, _HARMLESS * np.median(_size(middle)))
    coherent = np.median(miss[near], 1) < _COHERENT * spread
    most = np.where(coherent, np.inf, _GROSS * variation)

    def exceeds(miss: np.ndarray, allowed: np.ndarray, factor: float) -> np.ndarray:
        allowed = allowed.clip(_HARMLESS * variation, most)
        return miss > np.maximum(allowed, factor * np.median(miss))

    wild = exceeds(_size(vectors - middle), _SUSPECT * spread, _SUSPECT)
    for _ in range(_PASSES):
        if (~wild).sum() <= _FIT_NEIGHBOURS:
            break
        miss, near = misses(wild)
        # Where the field bends sharply, or at an edge, a quadratic misses by a share of its range.
        bent = _size(vectors[near] - middle[:, None]).max(1) / 4
        allowed = np.maximum(_WILD * np.median(miss[near], 1), bent)
        before, wild = wild, exceeds(miss, allowed, _WILD)
        if (wild == before).all():
            break
    return wild


def _quadratic_weights(offsets: np.ndarray) -> np.ndarray:
    """The weights of (point, neighbour, 2) `offsets` in their quadratic's value at 0."""
    x, y = np.moveaxis(offsets / _size(offsets).max(1)[:, None, None], -1, 0)
    powers = np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], 1)
    weighted = powers / (x * x + y * y + 1e-2)[:, None]
    normal = weighted @ powers.swapaxes(1, 2) + np.diag([0, *5 * [1e-6]])
    return (np.linalg.inv(normal)[:, :1] @ weighted)[:, 0]


def _in_spacings(points: np.ndarray) -> np.ndarray:
    """`points` in units that make a grid's cells square."""
    return points * [len(np.unique(at)) / (np.ptp(at) or 1.0) for at in points.T]


def _size(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)
