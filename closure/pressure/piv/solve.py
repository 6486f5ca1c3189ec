"""The pressure whose gradient is nearest to −ρ (∂t u + u·∇u) + μ ∇²u, wherever there is fluid."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from closure.errors import require
from closure.numerics.points import mesh
from closure.pressure.basis import ALONG_X, ALONG_Y, MAX_MODES, VALUE, KernelBasis, Sampler
from closure.pressure.data import Readings
from closure.pressure.least_squares import FieldFit, NormalEquations, Term
from closure.pressure.piv.vectors import MIN_LINES, MIN_VECTORS, VectorField
from closure.pressure.piv.velocity import Velocity, variance

_GRADIENT = {ALONG_X: np.array([[1.0], [0.0]]), ALONG_Y: np.array([[0.0], [1.0]])}
# An error or a misfit above this share earns a warning.
POOR = 0.2
# A pressure reading counts if it lies within this share of the field's diagonal from the fluid.
_TAP_REACH = 0.05
# The pressure's gradient follows the force to this share of the force's own error.
_FOLLOWED = 0.3


def pressure_from_vectors(
    field: VectorField,
    density: float,
    viscosity: float = 0.0,
    scale: float | None = None,
    advance: Callable[[], None] = lambda: None,
) -> xr.Dataset:
    """`p`, its standard error `p_error` and the number of its `part` on (time, x, y).

    The attributes hold the `notes`, and the figures of each of the `parts`.

    Args:
        advance: is told of each frame twice, in the last part.
    """
    parts, remarks = _split(field)
    p, error = values = np.full((2, *field.fluid.shape), np.nan)
    numbers, figures, notes = np.zeros(p.shape[1:], int), [], [*field.notes]
    for number, part in enumerate(parts, start=1):
        shown, misfits = advance if number == len(parts) else lambda: None, []
        # NumPy and SciPy each bring a thread pool, and on small matrices the two fight.
        with threadpool_limits(1, user_api="blas"):
            velocity = Velocity(part, scale, shown)
            for frame, force in velocity.forces(density, viscosity):
                found, *misfit = _integrate(force, part.taps[frame], velocity.basis)
                values[:, frame, part.fluid[frame]] = found
                misfits.append(misfit)
                shown()
        numbers[part.fluid.any(0)] = number
        said = _notes(velocity, [part.taps[k] for k in velocity.frames], *np.median(misfits, 0))
        notes += [f"Part {number}: " * (len(parts) > 1) + note for note in said]
        figures.append(
            {
                "scale": velocity.basis.scale,
                "noise": velocity.noise,
                "held_out_error": velocity.held_out.error,
                "interpolation_error": velocity.held_out.interpolation,
            }
        )
    dims, (x, y) = ("time", "x", "y"), field.axes
    return xr.Dataset(
        {"p": (dims, p), "p_error": (dims, error), "part": (dims[1:], numbers)},
        {"x": x, "y": y} | ({} if field.times is None else {"time": field.times}),
        {"notes": notes + remarks, "parts": figures},
    )


def _split(field: VectorField) -> tuple[list[VectorField], list[str]]:
    """The connected pieces of `field`, each to be solved by itself, and notes on what is left."""
    pieces, count = ndimage.label(field.fluid.any(0))
    nodes, labels = mesh(*field.axes), pieces[pieces > 0]
    tree, reach = KDTree(nodes[pieces.ravel() > 0]), _TAP_REACH * np.hypot(*np.ptp(nodes, axis=0))

    def labelled(readings: Readings) -> np.ndarray:
        distances, nearest = tree.query(readings.points)
        return labels[nearest] * (distances <= reach)

    homes, parts, notes = [labelled(each) for each in field.vectors], [], []
    enough = np.array([np.bincount(home, minlength=count + 1) for home in homes]) >= MIN_VECTORS
    for label, box in enumerate(ndimage.find_objects(pieces), start=1):
        if enough[:, label].any() and min(pieces[box].shape) >= MIN_LINES:
            vectors = [each.at(homes[k] == label) for k, each in enumerate(field.vectors)]
            taps = [each.at(labelled(each) == label) for each in field.taps]
            fluid = field.fluid & (pieces == label) & enough[:, label, None, None]
            parts.append(replace(field, vectors=vectors, taps=taps, fluid=fluid))
    require(bool(parts), f"{field.source} has no {MIN_VECTORS} valid vectors that lie together.")
    if len(parts) > 1:
        notes.append(
            f"The masks cut the field into {len(parts)} parts, each with a constant of its own."
        )
    if islands := count - len(parts):
        notes.append(f"{islands} part(s) are too small or too narrow to solve; left NaN.")
    if far := sum((labelled(each) == 0).sum() for each in field.taps):
        notes.append(f"Warning: {far} pressure reading(s) lie far from any vector; not used.")
    return parts, notes


def _integrate(
    force: Readings, taps: Readings, velocity: KernelBasis
) -> tuple[np.ndarray, float, float]:
    """p and its standard error, (2, point), from the versions of ∇p and the `velocity`'s basis.

    Also the share of the force that is no gradient, and that by which the `taps` disagree.
    """
    # A product of two fields has a kernel that is shorter by √2.
    basis = KernelBasis(velocity.domain, velocity.scale / 2**0.5, (False, False), 3 * MAX_MODES)
    unit = np.sqrt(np.mean(force.values**2)) or 1.0
    # The force is smooth already, so this fit should only integrate it.
    noise = _FOLLOWED * np.sqrt(variance(force.values).mean()) / unit
    fit = FieldFit(NormalEquations([Term(_GRADIENT, force, unit)], basis), 1.0, noise)
    (left,) = fit.residuals
    curl = np.sqrt(np.mean(left[0] ** 2 - variance(left)).clip(0)) / unit
    p, tapped = (
        Sampler(basis, {VALUE: np.eye(1)}, each.points).apply(fit.coefficients)[:, 0]
        for each in (force, taps)
    )
    offsets, variation = taps.values[0] - tapped, p[0].std()
    p += (offsets if offsets.size else -p).mean(1, keepdims=True)
    error = np.sqrt(variance(p) + (curl * (curl > POOR) * variation) ** 2)
    disagreement = offsets[0].std() / variation if offsets.size and variation else 0.0
    return np.stack([p[0], error]), curl, disagreement


def _notes(
    velocity: Velocity, taps: list[Readings], curl: float, disagreement: float
) -> Iterator[str]:
    yield velocity.held_out.note
    if (free := sum(not len(each.points) for each in taps)) == len(taps):
        yield "The pressure is known only up to a constant: its mean is set to 0 in each frame."
    else:
        yield "The pressure readings fix the constant." + bool(free) * (
            f" {free} frame(s) have none, and are known only up to a constant: their mean is 0."
        )
    if disagreement > POOR:
        yield (
            f"Warning: the pressure readings differ from the field by {disagreement:.0%} of its "
            "variation. Check model.density and the units."
        )
    if velocity.is_mirrored():
        yield (
            "Warning: the flow is far from incompressible, and would be nearer with the sign of v "
            "reversed. Check whether the y axis is flipped, as it is in an image."
        )
    if curl > POOR:
        yield (
            f"Warning: {curl:.0%} of the acceleration is not the gradient of any pressure, so the "
            "error estimate is raised. The flow may be viscous (give model.viscosity), "
            "three-dimensional or unsteady between frames, or x, t and u differ in their units."
        )
