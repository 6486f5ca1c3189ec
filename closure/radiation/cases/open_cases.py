"""The benchmark's problems in infinite media and open slabs: pulses, sources and layers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from closure.evaluation.benchmark.options import Options
from closure.numerics.grid import Axis
from closure.radiation.cases.case import HIGHEST_ORDER, HORIZON, Case
from closure.radiation.kinetic.laplace import Layer, infinite_medium, layered_slab
from closure.radiation.kinetic.walls import Inflow

# The standard deviation of the Gaussian that stands for δ(x).
PULSE_WIDTH = 0.03
# A Gaussian's spectrum is below 10⁻¹⁰ beyond this k × width.
GAUSSIAN_BAND = 7.0
# On fine grids and in long runs, P_N of a higher order than this is dear.
AFFORDABLE_ORDER = 23


@dataclass(frozen=True)
class Shape:
    """An even function of x, and its Fourier transform, which counts up to `highest_k`."""

    formula: str
    values: Callable[[np.ndarray], np.ndarray]
    spectrum: Callable[[np.ndarray], np.ndarray]
    highest_k: float


def gaussian(formula: str, width: float, dimensions: int = 1) -> Shape:
    """exp(−r² / (2 width²)) on the line or in the plane."""
    mass = (2 * np.pi * width**2) ** (dimensions / 2)
    return Shape(
        formula,
        lambda r: np.exp(-((r / width) ** 2) / 2),
        lambda k: mass * np.exp(-((k * width) ** 2) / 2),
        GAUSSIAN_BAND / width,
    )


SHAPES = {
    "gaussian": gaussian("exp(−4x²)", 8**-0.5),
    "plane": gaussian(f"exp(−x² / (2 × {PULSE_WIDTH}²))", PULSE_WIDTH),
    # The cut leaves an error of about 10⁻⁴ at t = 1, and less later.
    "square": Shape(
        "1 on |x| < 0.5", lambda x: 1.0 * (abs(x) < 0.5), lambda k: np.sinc(k / (2 * np.pi)), 500
    ),
}


def _infinite(
    shape: str, time: float, axis: Axis, options: Options, *, source: bool, material: bool = False
) -> Case:
    """Nothing reaches a wall of `axis` by `time`, other than a mirror at x = 0."""
    form, profile = SHAPES[shape], SHAPES[shape].values(axis.points)[None]
    table = f"{shape}_{'source' if source else 'IC'}_t{time}.csv"
    tabulated = None if shape == "plane" or material else options.table(table, "x", axis.upper)
    points = tabulated[0] if tabulated else np.linspace(0, min(time + 2, axis.upper), 500)

    def truth() -> np.ndarray:
        if tabulated:
            return tabulated[1]
        return infinite_medium(
            form.spectrum, form.highest_k, points, time, source=source, material=material
        )

    subject = f"The source S = {form.formula} shines" if source else f"f = {form.formula} spreads"
    medium = "σa = 1, which emits its energy B" if material else "σs = 1 and σa = 0"
    origin = f"the semi-analytic table {table}" if tabulated else "exact, by Laplace transform"
    settings: dict[str, Any] = {"source": profile} if source else {}
    return Case(
        f"{subject} into an empty infinite medium with {medium}, at t = {time:g}. The truth is "
        f"{origin}.",
        np.array([float(time)]),
        points,
        truth,
        axis,
        profile * (not source),
        np.full((1, 1), 1.0 - material),
        np.full((1, 1), float(material)),
        # A source raises m0 without end, which would count as a blow-up.
        horizon=time if source else HORIZON,
        settings=settings | ({"material": 0.0} if material else {}),
        highest_order=AFFORDABLE_ORDER if source else HIGHEST_ORDER,
    )


def _layered(
    description: str, layers: Sequence[Layer], time: float, cells: int, inflow: float | None = None
) -> Case:
    axis = Axis(0, layers[-1].upper, cells, periodic=False)
    holder = np.searchsorted([layer.upper for layer in layers], axis.points)
    media = np.array([[layer.sigma_s, layer.sigma_a, layer.source] for layer in layers], float)
    sigma_s, sigma_a, source = media[holder].T[:, None]
    lower = "reflecting" if inflow is None else Inflow(inflow)
    return Case(
        f"{description} It starts empty, ends in a vacuum at x = {axis.upper:g}, and is scored at "
        f"t = {time:g}. The truth has 80 ordinates and is exact in x.",
        np.array([float(time)]),
        axis.points,
        lambda: layered_slab(layers, axis.points, time, inflow=inflow),
        axis,
        np.zeros((1, cells)),
        sigma_s,
        sigma_a,
        horizon=time,
        settings={"source": source, "walls": (lower, "vacuum")},
        highest_order=AFFORDABLE_ORDER,
    )


def _half_line(length: float, cells_per_unit: int) -> Axis:
    return Axis(0, length, round(length * cells_per_unit), periodic=False)


_LINE = Axis(-8, 8, 512, periodic=False)
_pulse, _source = partial(_infinite, source=False), partial(_infinite, source=True)

OPEN_CASES: dict[str, Callable[[Options], Case]] = {
    "gaussian_t1": partial(_pulse, "gaussian", 1, _LINE),
    "gaussian_t5": partial(_pulse, "gaussian", 5, _LINE),
    "square_t5": partial(_pulse, "square", 5, _LINE),
    "plane_pulse_t1": partial(_pulse, "plane", 1, _half_line(1.5, 240)),
    "plane_pulse_t5": partial(_pulse, "plane", 5, _half_line(5.5, 160)),
    "square_source_t1": partial(_source, "square", 1, _half_line(1.75, 256)),
    "square_source_t5": partial(_source, "square", 5, _half_line(6, 128)),
    "gaussian_source_t1": partial(_source, "gaussian", 1, _half_line(4, 64)),
    "gaussian_source_t5": partial(_source, "gaussian", 5, _half_line(8, 64)),
    "su_olson_t1": partial(_source, "square", 1, _half_line(1.75, 256), material=True),
    "su_olson_t3.16": partial(_source, "square", 10**0.5, _half_line(4, 128), material=True),
    "reed": lambda _: _layered(
        "Reed's problem. From a mirror: σa = S = 50 to x = 2, σa = 5 to 3, a void to 5, and then "
        "σs = 0.9 and σa = 0.1, with S = 1 to x = 6.",
        [Layer(2, 0, 50, 50), Layer(3, 0, 5), Layer(5), Layer(6, 0.9, 0.1, 1), Layer(8, 0.9, 0.1)],
        time=5,
        cells=1024,
    ),
    "void": lambda _: _layered(
        "A slab in a void. From a mirror: σs = S = 1 to x = 0.5, and then nothing.",
        [Layer(0.5, 1, 0, 1), Layer(2.5)],
        time=2,
        cells=400,
    ),
    "shadow": lambda _: _layered(
        "An absorber's shadow. From a mirror: σs = 1, with S = 1 to x = 0.5, but for an absorber "
        "of σa = 5 from 0.75 to 1.",
        [Layer(0.5, 1, 0, 1), Layer(0.75, 1), Layer(1, 0, 5), Layer(2.5, 1)],
        time=2,
        cells=400,
    ),
    "inflow": lambda _: _layered(
        "An isotropic intensity of 1 enters a slab with σs = 1 at x = 0.",
        [Layer(1, 1)],
        time=1.5,
        cells=200,
        inflow=1.0,
    ),
}
