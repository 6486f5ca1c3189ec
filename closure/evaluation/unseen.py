"""The test that ends a training run: the closed system on unseen runs, beside P_N and the truth."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from rich.table import Table

from closure.kinetic.rte_ensemble import Draw, Ensemble
from closure.kinetic.rte_exact import ExactSolution
from closure.numerics.grid import Axis
from closure.transport.closed_system import Coefficients, solve_closed

SIGMA_S = (0.1, 10.0)
ERROR_TIME = 0.5
STABLE_TIME = 3.0
# A coarser grid flatters a closure, by damping the short waves that it makes.
ERROR_CELLS = 192
STABLE_CELLS = 128
# One run in this many, from thin to thick, goes on to STABLE_TIME.
STABLE_STRIDE = 6
# No store draws from this stream, whatever its seed.
_STREAM = np.random.SeedSequence(0, spawn_key=(0x7E57,))
_POINTS_PER_BATCH = 4096


@dataclass(frozen=True)
class Comparison:
    """m0 at `ERROR_TIME`, (run, cell), for runs in order of σs; NaN after a blow-up."""

    order: int
    sigma_s: np.ndarray
    x: np.ndarray
    truth: np.ndarray
    closure: np.ndarray
    pn: np.ndarray

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The relative L2 errors of the closure and of P_N; a blow-up's is infinite."""
        misfit = np.linalg.norm(np.stack([self.closure, self.pn]) - self.truth, axis=-1)
        ours, pn = np.where(np.isnan(misfit), np.inf, misfit) / np.linalg.norm(self.truth, axis=-1)
        return ours, pn


def unseen_runs(count: int) -> list[Draw]:
    """Runs of the standard ensemble, with log σs spread evenly to steady the median."""
    rng = np.random.default_rng(_STREAM)
    return [Ensemble(sigma_s=(s, s)).draw(rng) for s in np.geomspace(*SIGMA_S, 2 * count + 1)[1::2]]


def compare(
    closure: Coefficients | None, order: int, runs: list[Draw], cells: int, device: str = "cpu"
) -> Comparison:
    """Solve `runs` to `ERROR_TIME` with the closure, with P_N, and exactly."""
    axis = Axis(0.0, 1.0, cells)
    exact = (ExactSolution(run.initial, run.sigma_s, run.sigma_a, [ERROR_TIME], 0) for run in runs)
    return Comparison(
        order,
        np.array([run.sigma_s for run in runs]),
        axis.points,
        np.array([solution.moments(axis.points)[0, 0] for solution in exact]),
        _density(closure, order, runs, axis, ERROR_TIME, device),
        _density(None, order, runs, axis, ERROR_TIME, device),
    )


def evaluate(
    closure: Coefficients, order: int, count: int, figure: Path, device: str = "cpu"
) -> dict[str, Any]:
    """Test on `count` unseen runs, draw `figure`, and return the numbers as JSON data."""
    runs = unseen_runs(count)
    comparison = compare(closure, order, runs, ERROR_CELLS, device)
    errors, pn_errors = comparison.errors()
    continued = runs[::STABLE_STRIDE]
    blown = np.isinf(errors)
    blown[::STABLE_STRIDE] |= _blow_ups(closure, order, continued, device)
    _draw(comparison).savefig(figure, dpi=120)
    median, pn_median = float(np.median(errors)), float(np.median(pn_errors))
    return {
        "test_runs": count,
        "median_error": median if np.isfinite(median) else None,
        "median_error_pn": pn_median,
        "gain": pn_median / median,
        "runs_better_than_pn": int((errors < pn_errors).sum()),
        "blow_ups": int(blown[::STABLE_STRIDE].sum()),
        "continued_runs": len(continued),
        "early_blow_ups": int(np.isinf(errors).sum()),
    }


def results_table(name: str, order: int, metrics: dict[str, Any]) -> Table:
    """What `evaluate` returned, for printing."""
    count, error = metrics["test_runs"], metrics["median_error"]
    table = Table(
        "closure",
        f"median L2 error of m0, t = {ERROR_TIME:g}",
        "gain",
        f"blown up by t = {STABLE_TIME:g}",
        title=f"Against the kinetic truth: {count} unseen runs, σs in {list(SIGMA_S)}",
    )
    table.add_row(f"P{order}", f"{metrics['median_error_pn']:.2e}", "1", "linear, so never")
    table.add_row(
        name,
        "most runs blew up" if error is None else f"{error:.2e}",
        f"{metrics['gain']:.3g}",
        f"{metrics['blow_ups']} of {metrics['continued_runs']}",
    )
    return table


def _blow_ups(closure: Coefficients, order: int, runs: list[Draw], device: str) -> np.ndarray:
    """Whether each run's m0 is outside its physical range, by half of it, at `STABLE_TIME`."""
    axis = Axis(0.0, 1.0, STABLE_CELLS)
    peaks = [run.initial(axis.points).max() * np.exp(-run.sigma_a * STABLE_TIME) for run in runs]
    scaled = _density(closure, order, runs, axis, STABLE_TIME, device) / np.c_[peaks]
    return ~(np.abs(scaled - 0.5) < 1).all(1)


@torch.no_grad()
def _density(
    closure: Coefficients | None, order: int, runs: list[Draw], axis: Axis, end: float, device: str
) -> np.ndarray:
    size, ends = max(1, _POINTS_PER_BATCH // axis.cells), []
    for batch in (runs[start : start + size] for start in range(0, len(runs), size)):
        initial = np.zeros((len(batch), order + 1, axis.cells))
        initial[:, 0] = [run.initial(axis.points) for run in batch]
        sigmas = np.array([[run.sigma_s, run.sigma_a] for run in batch]).T[..., None]
        times = np.linspace(0, end, round(end / ERROR_TIME) + 1)
        frames = solve_closed(closure, axis, torch.tensor(initial, device=device), times, *sigmas)
        ends.append(frames[:, -1, 0].cpu().numpy())
    return np.concatenate(ends)


def _draw(comparison: Comparison) -> Figure:
    figure = Figure(figsize=(11, 7), layout="constrained")
    *profiles, summary = figure.subplots(2, 2).ravel()
    pn = f"P{comparison.order}"
    for panel, share in zip(profiles, (0.1, 0.5, 0.8), strict=True):
        run = int(share * len(comparison.sigma_s))
        panel.plot(comparison.x, comparison.truth[run], "k", lw=4, alpha=0.3, label="kinetic truth")
        panel.plot(comparison.x, comparison.pn[run], "C1", lw=1, label=pn)
        panel.plot(comparison.x, comparison.closure[run], "C0", lw=1.2, label="closure")
        blown = ": the closure blew up" if np.isnan(comparison.closure[run]).any() else ""
        panel.set(xlabel="x", ylabel="m0", title=f"σs = {comparison.sigma_s[run]:.2g}{blown}")
    profiles[0].legend()
    for errors, colour, label in zip(
        comparison.errors(), ("C0", "C1"), ("closure", pn), strict=True
    ):
        summary.loglog(comparison.sigma_s, errors, "o", ms=4, color=colour, label=label)
    summary.set(xlabel="σs", ylabel="relative L2 error of m0", title="Every run")
    summary.legend()
    figure.suptitle(f"Unseen runs at t = {ERROR_TIME:g}")
    return figure
