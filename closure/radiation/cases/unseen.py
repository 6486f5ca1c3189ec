"""The ensemble of unseen runs, and the test on it that ends a training run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from rich.console import Console
from rich.table import Table

from closure.errors import require_at_least
from closure.evaluation.benchmark.options import Options
from closure.evaluation.scoring import Score
from closure.models.loading import as_closed_model
from closure.numerics.grid import Axis
from closure.outputs.console import table, track
from closure.outputs.files import for_json
from closure.radiation.cases.baselines import filter_strengths, pn, released_keys
from closure.radiation.cases.case import Case, uniform_case
from closure.radiation.kinetic.ensemble import Draw, Ensemble
from closure.radiation.solvers.closed_system import AnyClosure

SIGMA_S = (0.1, 10.0)
# t = 0.5 alone would not do: it is a node of every free-streaming mode.
TIMES = (0.3, 0.5, 0.8, 1.0)
ERROR_TIME, STABLE_TIME = 0.5, 3.0
# A coarser grid flatters a pointwise closure, by damping the short waves that it makes.
ERROR_CELLS, STABLE_CELLS = 192, 128
# This share of the runs goes beyond ERROR_TIME: by default, the benchmark's 134 of 192.
CONTINUED_SHARE = 0.7
# A pointwise closure is dear, so only one in this many of those goes on to STABLE_TIME.
STABLE_STRIDE = 6
# The baselines that are solved exactly on the ensemble, and so cost next to nothing.
RIVALS = ("pn", "filtered_pn")
# Stores seed their runs with (seed, sample). No such pair gives a stream with a spawn key.
_SPAWN_KEY = 0xBE7C


def unseen_runs(
    count: int, seed: int = 0, stream: int = 0, sigma_s: tuple[float, float] = SIGMA_S
) -> list[Draw]:
    """Runs of the standard ensemble that no store holds, whatever its seed."""
    children = np.random.SeedSequence(seed, spawn_key=(_SPAWN_KEY, stream)).spawn(count)
    return [Ensemble(sigma_s=sigma_s).draw(np.random.default_rng(child)) for child in children]


def thin_runs(options: Options) -> list[Draw]:
    """The two thirds of the benchmark's ensemble that have σs in [0.1, 10]."""
    return unseen_runs(options.runs - options.runs // 3, options.seed)


def thinned(runs: Sequence[Draw], stride: int = STABLE_STRIDE) -> list[Draw]:
    """One in `stride` of `runs`, from thin to thick."""
    return sorted(runs, key=lambda run: run.sigma_s)[::stride]


def ensemble_case(runs: Sequence[Draw], times: Sequence[float], cells: int) -> Case:
    """`runs`, as `unseen_runs` gives them, scored at each of `times`."""
    return uniform_case(
        f"Unseen periodic runs of ten random modes, with σs log-uniform in [0.1, 10] and σa "
        f"uniform in [0, 10], at t = {', '.join(f'{t:g}' for t in times)}.",
        runs,
        times,
        Axis(0.0, 1.0, cells),
        horizon=times[-1],
        main_time=ERROR_TIME if len(times) > 1 else None,
        settings={"cfl": 1.0},
        modes=Ensemble.modes,
        most_ordinates=0,
    )


def evaluate(
    closure: AnyClosure,
    order: int,
    count: int = 192,
    figure: str | Path | None = None,
    device: str = "cpu",
    *,
    cells: int | None = None,
    console: Console | None = None,
) -> dict[str, Any]:
    """Score `closure`, of m0…m_order, on `count` unseen runs, and return the numbers as JSON data.

    The headline, `mean_ratio_over_pn`, is the geometric mean over t = 0.3, 0.5, 0.8 and 1 of P_N's
    median L2 error of m0 divided by the closure's. docs/benchmark.md lists the other keys.

    Args:
        figure: a file for the picture of the results.
        cells: of the grid; by default 192, and 128 for t = 3.

    Example:
        >>> from closure.models.loading import load_closure
        >>> evaluate(load_closure("pretrained-landau"), 5, 3, cells=64)["mean_ratio_over_pn"] > 20
        True
    """
    require_at_least(1, count=count)
    model: Any = pn(order) if closure is None else as_closed_model(closure, order)
    runs, continued = unseen_runs(count), round(CONTINUED_SHARE * count)
    lasting = thinned(runs[:continued], 1 if model.linear else STABLE_STRIDE)
    parts = [
        (runs[continued:], [ERROR_TIME], ERROR_CELLS),
        (lasting, [STABLE_TIME], STABLE_CELLS),
        (runs[:continued], TIMES, ERROR_CELLS),
    ]
    cases = (ensemble_case(part, times, cells or grid) for part, times, grid in parts if part)
    *rest, late, main = scores = [Score(model, replace(c, device=device), RIVALS) for c in cases]
    numbers: dict[str, float] = {}
    # Where their keys are the same, the main part's numbers stand.
    for score in track(scores, "Solving unseen runs", console):
        numbers |= score.accuracy_by_time() | filter_strengths(score.case, order)
    if figure:
        cast(Case, main.case).ensemble_figure(main, late).savefig(figure)
    ours, theirs = np.hstack(
        [[s.case.errors(s.model), s.case.errors(pn(order))] for s in (main, *rest)]
    )
    numbers |= {
        "test_runs": count,
        "mean_runs": continued,
        "median_error": float(np.median(ours)),
        "median_error_pn": float(np.median(theirs)),
        "ratio_over_pn": float(np.median(theirs) / np.median(ours)),
        "runs_better_than_pn": int((ours < theirs).sum()),
        "blow_ups": late.blow_ups(),
        **{f"blow_ups_{key}": late.blow_ups(key) for key in RIVALS},
        "continued_runs": len(lasting),
        "early_blow_ups": int(np.isinf(ours).sum()),
    }
    released = {"gain": numbers["ratio_over_pn"], "mean_gain_runs": continued}
    return for_json(numbers | released | released_keys(numbers))


def comparison_table(results: Mapping[str, Mapping[str, Any]]) -> Table:
    """The `metrics.json` of training runs, by name, with a row for each and for filtered P_N."""
    times = [f"{t:g}" for t in (*TIMES, STABLE_TIME)]
    closures: dict[str, tuple[list[Any], str]] = {}
    filters: dict[str, tuple[list[Any], str]] = {}
    for name, found in results.items():
        # Every release wrote these keys. The first scored t = 0.5 alone.
        found = {"gain_over_pn_t0.5": found["gain"], **found}
        plain, filtered = (
            [found.get(f"mean_{key}"), *(found.get(f"{key}_t{t}") for t in times)]
            for key in ("gain_over_pn", "gain_over_filtered_pn")
        )
        ours, theirs = (
            f"{found[key]} of {found['continued_runs']}" if key in found else "–"
            for key in ("blow_ups", "blow_ups_filtered_pn")
        )
        closures[f"{name}, N = {found['order']}"] = [plain[0], filtered[0], *plain[1:]], ours
        ratios = [a / b if a and b else None for a, b in zip(plain, filtered, strict=True)]
        filters.setdefault(
            f"best filtered P{found['order']}", ([ratios[0], 1, *ratios[1:]], theirs)
        )
    heading = ["closure", "mean", "over\nfiltered", f"t =\n{times[0]}", *times[1:], "blown up"]
    rows = [
        [label, *("–" if r is None else f"{r:,.{r < 10:d}f}" for r in ratios), blown]
        for label, (ratios, blown) in (closures | filters).items()
    ]
    return table(
        [heading, *rows],
        title="Error ratio: P_N's median L2 error of m0, divided by the closure's",
        caption="Unseen runs, σs in [0.1, 10]. The geometric mean up to t = 1 is also given over "
        "the best filtered P_N.",
    )
