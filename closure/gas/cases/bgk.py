"""A BGK closure beside Grad's and the kinetic truth, on runs that no store contains."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.table import Table

from closure.evaluation.case import BenchmarkCase
from closure.evaluation.figures import draw_history, draw_profile
from closure.evaluation.scoring import CLOSURE, Score
from closure.gas.equations.bgk import CONSERVED
from closure.gas.kinetic.bgk import random_flow, solve_bgk
from closure.gas.kinetic.periodic_gas import PeriodicMoments
from closure.gas.problems.bgk import RelaxingGas
from closure.gas.solvers.bgk import roll_out
from closure.generation.problem import Settings
from closure.models.closed_model import ClosedModel
from closure.numerics.grid import Axis
from closure.outputs.console import shown, table, track
from closure.outputs.figures import panels, with_legend
from closure.outputs.files import for_json

CELLS = 48
# The default ensemble ends at 0.5, so the second half lies beyond the training data.
TIMES = np.linspace(0, 1, 21)
REPORTED_TIMES = (0.2, 0.5, 1.0)
# A flow counts as smooth while its shortest waves on twice those cells are below this.
SMOOTH = 1e-4
# Stores draw from streams of two numbers, and place their sensors with a third below this.
_UNSEEN_STREAM = 2
_LABELS = {"grad": "Grad", "regularised_grad": "regularised Grad", "learned": "learned"}


def flow_case(
    runs: Sequence[PeriodicMoments], tau: float, times: np.ndarray, device: str
) -> BenchmarkCase:
    """The case of following `runs` from their first frames. Its `setup` solves it for a closure."""
    axis = replace(runs[0].axis, cells=CELLS)
    moments = np.array([run.moments(axis.points) for run in runs])
    start = torch.tensor(moments[:, 0], device=device)
    return BenchmarkCase(
        "Smooth periodic flows of a BGK gas.",
        times[1:],
        axis.points,
        lambda: moments[:, 1:, :CONSERVED],
        fields=("ρ", "u", "θ"),
        setup=partial(roll_out, initial=start, axis=axis, tau=tau, times=times),
        device=device,
    )


def unseen_problem(tau: float, order: int) -> RelaxingGas:
    """The ensemble of the test. Raises `InputError` if its truth is too dear."""
    problem = RelaxingGas(tau=tau, order=order, end_time=TIMES[-1])
    problem.layout(Settings())
    return problem


def unseen_case(problem: RelaxingGas, count: int, device: str = "cpu") -> BenchmarkCase:
    """`count` new flows, for as long as all stay smooth.

    In a dense gas they steepen into shocks, which a closure with no conservation form cannot have.
    """
    axis, times, runs = Axis(0, 1, 2 * CELLS), TIMES, []
    for index in track(range(count), "Solving unseen runs"):
        seed = np.random.default_rng([0, index, _UNSEEN_STREAM]).integers(2**63)
        flow = random_flow(axis, problem.modes, problem.amplitude, np.random.default_rng(seed))
        with np.errstate(all="ignore"):
            runs.append(solve_bgk(flow, axis, problem.tau, times, problem.order).values)
        smooth = [PeriodicMoments(axis, frame).unresolved() < SMOOTH for frame in runs[-1]]
        times = times[np.logical_and.accumulate(smooth)]
    truths = [PeriodicMoments(axis, values[: len(times)]) for values in runs]
    return flow_case(truths, problem.tau, times, device)


def compare(
    closure: ClosedModel, problem: RelaxingGas, runs: int, figure: Path, device: str = "cpu"
) -> dict[str, Any]:
    """By closure, the median errors at `REPORTED_TIMES` and the number of blow-ups."""
    score = Score(closure, case := unseen_case(problem, runs, device))
    numbers, found = {"test_runs": runs, "smooth_until": case.times[-1]}, score.accuracy_by_time()
    for method in score.models:
        name = method.replace(CLOSURE, "learned")
        for t in REPORTED_TIMES:
            numbers[f"{name}_error_t{t:g}"] = found.get(f"error_{method}_t{t:g}", np.nan)
        numbers[f"{name}_blow_ups"] = score.blow_ups(method)
    picture, (*profiles, history) = panels(CONSERVED + 1)
    frame = (len(case.times) - 1) // 2
    for field, axes in enumerate(profiles):
        draw_profile(axes, score, 0, frame, field)
        axes.set_title(f"The first run at t = {case.times[frame]:g}")
    draw_history(history, [score])
    with_legend(picture).savefig(figure)
    return for_json(numbers)


def comparison_table(metrics: Mapping[str, Any]) -> Table:
    """What `compare` found."""
    rows = [["closure", *(f"t = {t:g}" for t in REPORTED_TIMES), "blown up"]]
    for name, label in _LABELS.items():
        errors = (shown(metrics[f"{name}_error_t{t:g}"], ".1e") for t in REPORTED_TIMES)
        rows.append([label, *errors, metrics[f"{name}_blow_ups"]])
    end = metrics.get("smooth_until", TIMES[-1])
    return table(
        rows,
        title=f"Median relative L2 error of (ρ, u, θ), {metrics['test_runs']} unseen runs",
        caption=f"The test ends at t = {end:g}, as shocks form." if end < TIMES[-1] else None,
    )
