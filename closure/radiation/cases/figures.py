"""The picture of an ensemble of runs in uniform media."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from closure.evaluation.figures import draw_history, draw_profile, median_run, styled
from closure.evaluation.scoring import Score
from closure.outputs.figures import panels, with_legend

# The profile is of a typical run among those thinner than this.
THIN = 0.5


def ensemble_figure(score: Score, *later: Score) -> Figure:
    """A typical thin run and every run's error; and the error in time, on into `later` scores."""
    case: Any = score.case
    figure, (profile, scattering, *history) = panels(2 + (len(case.times) > 1))
    sigma_s = case.sigma_s[:, 0]
    thin = np.flatnonzero(sigma_s <= max(THIN, sigma_s.min()))
    run = thin[median_run(case.errors(score.model, case.times[0])[thin])]
    draw_profile(profile, score, run, 0)
    profile.set_title(f"A typical run: σs = {sigma_s[run]:.2g}, t = {case.times[0]:g}")
    for model, style in styled(score):
        errors = np.prod([case.errors(model, t) ** (1 / len(case.times)) for t in case.times], 0)
        scattering.loglog(sigma_s, errors, ".", color=style["color"])
        # A run that overflowed is a cross at the top.
        failed, on_top = sigma_s[np.isinf(errors)], scattering.get_xaxis_transform()
        scattering.plot(failed, 0 * failed + 0.98, "x", color=style["color"], transform=on_top)
    title = f"Each of {len(sigma_s)} unseen runs"
    scattering.set(xlabel="σs", ylabel="relative L2 error, mean over t", title=title)
    scattering.grid(alpha=0.3)
    for axes in history:
        draw_history(axes, [score, *later])
        axes.set_title("The error in time")
    return with_legend(figure)
