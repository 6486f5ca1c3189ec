"""The pictures of a score: profiles beside the truth, and errors in time."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from closure.models.closed_model import ClosedModel
from closure.outputs.figures import panels, with_legend

if TYPE_CHECKING:
    from closure.evaluation.scoring import Score

# Colour and dashes both tell the methods apart, so that the figures survive grey print.
STYLES: tuple[dict[str, Any], ...] = (
    {"color": "#0072B2", "linestyle": "-", "zorder": 3},
    {"color": "#D55E00", "linestyle": "--"},
    {"color": "#009E73", "linestyle": "-."},
    {"color": "#CC79A7", "linestyle": (0, (1.5, 1))},
    {"color": "#E69F00", "linestyle": (0, (5, 1))},
)
TRUTH: dict[str, Any] = {"color": "black", "linewidth": 5, "alpha": 0.25, "label": "truth"}


def styled(score: "Score") -> Iterator[tuple[ClosedModel, dict[str, Any]]]:
    """Each of the score's models, with the label and the style of its lines."""
    for (key, model), style in zip(score.models.items(), cycle(STYLES)):
        yield model, {**style, "linewidth": 1.4, "label": score.labels[key]}


def profile_figure(score: "Score") -> Figure:
    """Each field at the last time, in the closure's median run; a lone field with its error."""
    case, run = score.case, median_run(score.case.errors(score.model))
    title = f"t = {case.times[-1]:g}" + ", the median run" * (len(case.exact) > 1)
    figure, axes = panels(max(2, len(case.fields)), title=title)
    for field in range(len(case.fields)):
        draw_profile(axes[field], score, run, -1, field)
    if len(case.fields) == 1:
        for model, style in styled(score):
            axes[1].plot(case.points, (case.solved(model).values - case.exact)[run, -1, 0], **style)
        axes[1].set(xlabel="x", ylabel=f"{case.fields[0]} − truth")
    return with_legend(figure)


def median_run(errors: np.ndarray) -> int:
    """The run whose error is the median."""
    return int(np.argsort(errors)[len(errors) // 2])


def draw_profile(axes: Axes, score: "Score", run: int, frame: int, field: int = 0) -> None:
    """One field in one frame, by the truth and by each method."""
    case = score.case
    axes.plot(case.points, case.exact[run, frame, field], **TRUTH)
    for model, style in styled(score):
        axes.plot(case.points, case.solved(model).values[run, frame, field], **style)
    axes.set(xlabel="x", ylabel=case.fields[field].replace("_", " "))


def draw_history(axes: Axes, scores: Sequence["Score"]) -> None:
    """Each method's median error and its quartiles, at the times of one score after another."""
    times = np.concatenate([score.case.times for score in scores])
    for key, (_, style) in zip(scores[0].models, styled(scores[0]), strict=True):
        errors = [s.case.errors(s.models[key], t) for s in scores for t in s.case.times]
        quartiles = [np.quantile(runs, (0.25, 0.75), method="nearest") for runs in errors]
        axes.semilogy(times, [np.median(runs) for runs in errors], marker=".", **style)
        axes.fill_between(times, *np.transpose(quartiles), color=style["color"], alpha=0.12, lw=0)
    axes.set(xlabel="t", ylabel=f"median relative L{scores[0].case.norm} error")
    axes.grid(alpha=0.3)
