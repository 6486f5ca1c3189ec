"""The benchmark's problems in two dimensions, which simplified P_N solves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

from closure.evaluation.benchmark.options import Options
from closure.evaluation.figures import TRUTH, styled
from closure.evaluation.scoring import Score
from closure.models.closed_model import ClosedModel
from closure.numerics.compilation import should_compile
from closure.numerics.grid import Axis, Grid
from closure.outputs.figures import DPI
from closure.radiation.cases.case import Case
from closure.radiation.cases.open_cases import PULSE_WIDTH, Shape, gaussian
from closure.radiation.kinetic.laplace import infinite_medium
from closure.radiation.kinetic.plane import solve_half_plane
from closure.radiation.solvers.simplified import solve_simplified

LATTICE_TIME = 3.2
# The lower left corners of the absorbing squares in x ≥ 3, with the source at (3, 3).
ABSORBERS = ((3, 1), (4, 2), (4, 4), (5, 1), (5, 3), (5, 5))
# What the lattice's truth would take without compiling.
LATTICE_EAGER_SECONDS = 200.0
# The pictures of the lattice span this ratio. What lies below it, or below 0, is white.
LATTICE_RANGE = 1e5


@dataclass(frozen=True, eq=False, kw_only=True)
class PlaneCase(Case):
    """One run on `grid`, whose cells are flattened and are the points. Its frames hold m0 alone."""

    highest_order: int = 15
    most_ordinates: int = 0
    grid: Grid

    @torch.no_grad()
    def advance(self, model: Any, state: np.ndarray, times: np.ndarray, **more: Any) -> np.ndarray:
        m0, sigma_s, sigma_a = map(self.unflattened, (state[:, 0], self.sigma_s, self.sigma_a))
        start = torch.as_tensor(m0, device=self.device)[None]
        settings = {"order": state.shape[1] - 1, **self.settings, **more}
        frames = solve_simplified(model, self.grid, start, times, sigma_s, sigma_a, **settings)
        return frames[:, 1:, None].flatten(3).cpu().numpy()

    def observed(self, solution: np.ndarray) -> np.ndarray:
        return solution

    def baselines(self, model: ClosedModel) -> Mapping[str, ClosedModel]:
        return {key: rival for key, rival in model.baselines().items() if key != "sn"}

    def unflattened(self, values: np.ndarray) -> np.ndarray:
        """`values` as (x, y), unless they are one number."""
        return values.reshape([axis.cells for axis in self.grid]) if values.size > 1 else values

    def figure(self, score: Score) -> Figure:
        """m0 by each method, on one scale of colours; below, m0 and its error on a line."""
        (x, y), truth = self.grid, self.unflattened(self.exact)
        fields = [(self.unflattened(self.solved(m).values), style) for m, style in styled(score)]
        peak, is_layered, column = truth.max(), self.sigma_a.size > 1, np.abs(x.points).argmin()
        scale = LogNorm(peak / LATTICE_RANGE, peak) if is_layered else Normalize(0, peak)
        colours = colormaps["viridis"].with_extremes(under="white" if is_layered else None)
        figure = Figure((10, 6.2), DPI, layout="constrained")
        upper, lower = figure.subfigures(2, squeeze=False).flat
        (cut, errors), maps = lower.subplots(1, 2), upper.subplots(1, len(fields) + 1, sharey=True)
        for axes, (m0, style) in zip(maps, [(truth, TRUTH), *fields], strict=True):
            image = axes.pcolormesh(x.points, y.points, m0.T, norm=scale, cmap=colours)
            axes.set(title=style["label"], xlabel="x", ylabel="y" * (m0 is truth), aspect="equal")
            cut.plot(y.points, m0[column], **style)
        for m0, style in fields:
            errors.semilogy(y.points, np.abs(m0 - truth)[column] / peak, **style | {"label": None})
        upper.colorbar(image, ax=maps, label="m0", shrink=0.8)
        title = f"x = {x.points[column]:.2g}, t = {self.times[0]:g}"
        cut.set(xlabel="y", ylabel="m0", title=title, yscale="log" if is_layered else "linear")
        cut.set_ylim(peak / LATTICE_RANGE if is_layered else -0.5 * peak, 1.5 * peak)
        errors.set(xlabel="y", ylabel="|m0 − truth| / peak", title="error", ylim=(1e-6, None))
        lower.legend(loc="outside lower center", ncols=4, frameon=False)
        return figure


def _radial(shape: Shape, time: float, axis: Axis, options: Options) -> Case:
    r = np.hypot(axis.points[:, None], axis.points).ravel()
    table = f"gaussian_IC_2D_t{time}.csv"
    tabulated = options.table(table, "r", axis.upper) if shape is _GAUSSIAN else None

    def truth() -> np.ndarray:
        radii = tabulated[0] if tabulated else np.linspace(0, axis.upper, 1000)
        exact = partial(infinite_medium, shape.spectrum, shape.highest_k, radial=True)
        m0 = tabulated[1] if tabulated else exact(radii, time)
        return np.where(r <= radii[-1], CubicSpline(radii, m0)(r), 0)

    origin = f"the semi-analytic table {table}" if tabulated else "exact, by Laplace transform"
    return PlaneCase(
        f"f = {shape.formula} spreads into an empty plane with σs = 1 and σa = 0, at t = {time:g}, "
        f"on {axis.cells}² cells. Simplified P_N is exact in form here. The truth is {origin}.",
        np.array([float(time)]),
        r,
        truth,
        axis,
        shape.values(r)[None],
        np.ones((1, 1)),
        np.zeros((1, 1)),
        horizon=time,
        grid=(axis, axis),
    )


def lattice(options: Options, cells_per_unit: int = 20, order: int = 16) -> PlaneCase:
    """The right half of the lattice problem, with S_order as its truth."""
    grid = (
        Axis(3.5, 7, round(3.5 * cells_per_unit), periodic=False),
        Axis(0, 7, 7 * cells_per_unit, periodic=False),
    )
    x, y = np.meshgrid(*(np.floor(axis.points) for axis in grid), indexing="ij")
    absorbs = np.any([(x == i) & (y == j) for i, j in ABSORBERS], axis=0)
    sigma_s, sigma_a, source = 1.0 - absorbs, 10.0 * absorbs, 1.0 * ((x == 3) & (y == 3))

    def truth() -> np.ndarray:
        compiled = should_compile("auto", LATTICE_EAGER_SECONDS)[0]
        return solve_half_plane(grid, LATTICE_TIME, sigma_s, sigma_a, source, order, compiled)

    return PlaneCase(
        f"The lattice: a unit source among absorbers of σa = 10, in a medium of σs = 1, at "
        f"t = {LATTICE_TIME}. The truth is S{order} on the same grid. Simplified P_N is a model "
        "here: the error of the highest order is the model's, and no closure removes it.",
        np.array([LATTICE_TIME]),
        np.arange(x.size),
        truth,
        grid[0],
        np.zeros((1, x.size)),
        sigma_s.reshape(1, -1),
        sigma_a.reshape(1, -1),
        horizon=LATTICE_TIME,
        settings={"source": source},
        grid=grid,
    )


_LINE_SOURCE = gaussian(f"exp(−r² / (2 × {PULSE_WIDTH}²))", PULSE_WIDTH, 2)
_GAUSSIAN = gaussian("exp(−4r²)", 8**-0.5, 2)

PLANE_CASES: dict[str, Callable[[Options], Case]] = {
    "line_source": partial(_radial, _LINE_SOURCE, 1, Axis(-1.5, 1.5, 200)),
    "gaussian_2d_t1": partial(_radial, _GAUSSIAN, 1, Axis(0, 4, 96, False)),
    "gaussian_2d_t5": partial(_radial, _GAUSSIAN, 5, Axis(0, 8, 80, False)),
    "lattice": lattice,
}
