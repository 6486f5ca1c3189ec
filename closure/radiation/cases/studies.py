"""The error against the number of cells, and against CPU time, on part of the ensemble."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from closure.evaluation.benchmark.definition import Findings
from closure.evaluation.benchmark.options import Options
from closure.evaluation.figures import STYLES, styled
from closure.evaluation.scoring import Score
from closure.models.closed_model import ClosedModel
from closure.outputs.figures import panels, with_legend
from closure.outputs.files import for_json
from closure.radiation.cases.baselines import pn, released_keys, sn
from closure.radiation.cases.case import HIGHEST_ORDER
from closure.radiation.cases.unseen import RIVALS, TIMES, ensemble_case, thin_runs, thinned
from closure.radiation.closures.base import TransferModel

# One run in this many is solved, since each is solved many times.
STRIDE = 12
COST_CELLS = 128
ERROR_LABEL = "L2 error of m0, mean up to t = 1"


def grid_study(closure: TransferModel, options: Options) -> Findings:
    """Error against cells, on one in 12 of the ensemble's runs.

    The closure runs on the grid scheme, and the baselines are exact.
    """
    runs, grids, table = thinned(thin_runs(options), STRIDE), sorted(set(options.grids)), {}
    for cells in grids:
        case = ensemble_case(runs, TIMES, cells)
        score = Score(closure, replace(case, settings={**case.settings, "spectral": False}), RIVALS)
        means = {k: v for k, v in score.accuracy_by_time().items() if k.startswith("mean_")}
        table[str(cells)] = for_json(means | released_keys(means))
    figure, (axes,) = panels(1)
    for key, (_, style) in zip(score.models, styled(score), strict=True):
        errors = [row[f"mean_error_{key}"] for row in table.values()]
        axes.loglog(grids, errors, marker="o", **style)
    axes.set_xticks(grids, list(table))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="cells", ylabel=ERROR_LABEL)
    axes.grid(alpha=0.3)
    return table, with_legend(figure)


def cost_study(closure: TransferModel, options: Options) -> Findings:
    """Error against CPU time, on one in 12 of the ensemble's runs and 128 cells.

    P_N takes every N and S_N every even N, until each is as accurate as the closure. All share one
    linear scheme, and S_N has double-Gauss points.
    """
    case = replace(ensemble_case(thinned(thin_runs(options), STRIDE), TIMES, COST_CELLS), modes=0)

    def point(model: ClosedModel) -> dict[str, float]:
        score = Score(model, case, ())
        error = score.accuracy_by_time()["mean_error_closure"]
        return {"error": error, "seconds": case.solved(score.model).seconds}

    def series(rival: Callable[[int], ClosedModel], step: int) -> dict[str, Any]:
        points = {}
        for n in range(step, HIGHEST_ORDER + step, step):
            points[str(n)] = point(rival(n))
            if n >= closure.order and points[str(n)]["error"] <= ours["error"]:
                break
        return points

    ours = point(closure)
    rivals = {"pn": series(pn, 1), "sn": series(sn, 2)}
    figure, (axes,) = panels(1)
    axes.loglog(ours["seconds"], ours["error"], "*", c=STYLES[0]["color"], ms=16, label="closure")
    for (name, points), style, marker in zip(rivals.items(), STYLES[1::2], "sD", strict=True):
        places = {int(n): (at["seconds"], at["error"]) for n, at in points.items()}
        label, colour = f"{name[0].upper()}$_N$, marked with N", style["color"]
        axes.loglog(*zip(*places.values(), strict=True), marker, color=colour, ms=4, label=label)
        for n in {*list(places)[::4], max(places)}:
            axes.annotate(str(n), places[n], (5, 3), textcoords="offset points", color=colour)
    axes.set(xlabel="CPU seconds", ylabel=ERROR_LABEL)
    axes.grid(alpha=0.3)
    return {"closure": for_json(ours), **rivals}, with_legend(figure)


STUDIES = {"grids": grid_study, "cost": cost_study}
