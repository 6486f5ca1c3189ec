"""The figures of the closing test and of the benchmark's report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.polynomial.legendre import leggauss

from closure.evaluation.scoring import METHODS, Score

# Colour and dashes both tell the methods apart, so that the figures survive grey print.
STYLES = {
    "pn": ("#D55E00", "--", "s"),
    "filtered_pn": ("#009E73", "-.", "^"),
    "highest_pn": ("#999999", ":", "+"),
    "closure": ("#0072B2", "-", "o"),
}
# The summary shows the profile of a typical run among those thinner than this.
THIN = 0.5


def method_labels(order: int) -> dict[str, str]:
    """What the figures call each method."""
    return {
        "closure": "closure",
        "pn": f"P{order}",
        "filtered_pn": f"filtered P{order}",
        "highest_pn": "highest P$_N$",
    }


def summary_figure(score: Score, late: Score) -> Figure:
    """The ensemble at a glance: a typical thin run, the error in time, and every run's error."""
    figure = Figure(figsize=(13, 4), layout="constrained")
    profile, history, scattering = figure.subplots(1, 3, width_ratios=(1.25, 1, 1))
    sigma_s, times, labels = score.case.sigma_s[:, 0], score.case.times, method_labels(score.order)
    thin = np.flatnonzero(sigma_s <= max(THIN, sigma_s.min()))
    run = thin[_median_run(score.errors(score.m0, times[0])[thin])]
    _draw_profile(profile, score, run, times[0])
    profile.set_title(f"A typical thin run: σs = {sigma_s[run]:.2g}, t = {times[0]:g}")

    errors = {
        method: [*(score.errors(score.solutions(t)[method], t) for t in times), late.errors(m0)]
        for method, m0 in late.solutions().items()
    }
    every = np.r_[times, late.case.times]
    for method in METHODS:
        colour, dashes, marker = STYLES[method]
        quartiles = [np.quantile(e, (0.25, 0.75), method="nearest") for e in errors[method]]
        medians = [np.median(e) for e in errors[method]]
        history.loglog(every, medians, dashes + marker, color=colour, markersize=5)
        history.fill_between(every, *np.transpose(quartiles), color=colour, alpha=0.12, lw=0)
    history.set_xticks(every, [f"{t:g}" for t in every])
    history.set_xticks([], minor=True)
    gain = f"{score.accuracy_by_time()['mean_gain_over_pn']:.0f}× below {labels['pn']}"
    history.set(xlabel="t", ylabel="relative L2 error of m0", title=f"Median error: {gain}")
    history.grid(alpha=0.3)

    means = {method: np.exp(np.log(found[:-1]).mean(axis=0)) for method, found in errors.items()}
    _draw_scattering(scattering, sigma_s, means, score.order)
    scattering.set_title(f"{len(sigma_s)} unseen runs, mean up to t = 1")
    handles = profile.get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False, fontsize="large")
    return figure


def profile_figure(score: Score) -> Figure:
    """m0 and its error, for the run in which the closure's error is the median."""
    case, run = score.case, _median_run(score.errors(score.m0))
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw_profile(left, score, run, case.times[0])
    for method, m0 in score.solutions(case.main_time and case.times[0]).items():
        colour, dashes, _ = STYLES[method]
        right.plot(case.points, (m0 - score.truth)[run, 0], dashes, color=colour, linewidth=1.2)
    title = f"t = {case.times[0]:g}"
    if len(score.truth) > 1:
        title += ", the median run"
        if case.sigma_s.shape[1] == 1:
            title += f" (σs = {case.sigma_s[run, 0]:.2g})"
    left.set_title(title)
    right.set(xlabel="x", ylabel="m0 − truth", title="error")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def scattering_figure(runs: Sequence[Mapping[str, Any]], order: int) -> Figure:
    """Each run's error against its σs, from mappings of "sigma_s" and each method's errors."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    joined = {key: np.concatenate([np.array(r[key], float) for r in runs]) for key in runs[0]}
    axes = figure.subplots()
    _draw_scattering(axes, joined.pop("sigma_s"), joined, order)
    axes.set_ylabel("relative L2 error of m0 at t = 0.5")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def speeds_figure(speeds: Mapping[str, Sequence[Sequence[float]]], order: int) -> Figure:
    """The real and imaginary wave speeds in each case, against those of P_N and of light."""
    figure = Figure(figsize=(10, 1.3 + 0.35 * len(speeds)), layout="constrained")
    axes = figure.subplots()
    rng = np.random.default_rng(0)
    for row, (real, imaginary) in enumerate(speeds.values()):
        colours = np.where(imaginary, "#CC0000", STYLES["closure"][0])
        heights = row + rng.uniform(-0.35, 0.35, len(real))
        axes.scatter(real, heights, s=2, c=colours, alpha=0.5, linewidths=0)
    ends = (-0.5, len(speeds) - 0.5)
    axes.vlines(leggauss(order + 1)[0], *ends, STYLES["pn"][0], "--", label=f"P{order}", lw=1)
    axes.vlines([-1, 1], *ends, "black", label="light", lw=1)
    axes.set_yticks(range(len(speeds)), list(speeds))
    axes.set(xlabel="wave speed (red: the real part of a complex speed)", ylim=ends[::-1])
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _median_run(errors: np.ndarray) -> int:
    return int(np.argsort(errors)[len(errors) // 2])


def _draw_profile(axes: Axes, score: Score, run: int, t: float) -> None:
    x, frame = score.case.points, list(score.case.times).index(t)
    axes.plot(x, score.truth[run, frame], "k", linewidth=5, alpha=0.25, label="kinetic truth")
    for method, m0 in reversed(score.solutions(score.case.main_time and t).items()):
        colour, dashes, _ = STYLES[method]
        label = method_labels(score.order)[method]
        axes.plot(x, m0[run, frame], dashes, color=colour, linewidth=1.3, label=label)
    axes.set(xlabel="x", ylabel="m0")


def _draw_scattering(
    axes: Axes, sigma_s: np.ndarray, errors: Mapping[str, np.ndarray], order: int
) -> None:
    for method, found in errors.items():
        (colour, _, marker), label = STYLES[method], method_labels(order)[method]
        axes.loglog(sigma_s, found, marker, color=colour, markersize=3.5, label=label)
        if (failed := sigma_s[~np.isfinite(found)]).size:
            top, on_top = np.full(len(failed), 0.98), axes.get_xaxis_transform()
            axes.plot(failed, top, "x", color=colour, transform=on_top, label=f"{label} blew up")
    axes.set_xlabel("σs")
    axes.grid(alpha=0.3)
