"""From any forward model and one run's readings to fields, error estimates and notes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from closure.assimilation.calibration import calibration_notes
from closure.assimilation.channels import Channels
from closure.assimilation.fit import Fit
from closure.assimilation.forward_model import ForwardModel
from closure.assimilation.gauss_newton import MOST_STEPS, Progress, grown, settle
from closure.assimilation.uncertainty import (
    draws,
    held_out_errors,
    relative_errors,
    unexplained_share,
)
from closure.errors import require, require_at_least
from closure.numerics.grid import Axis
from closure.observations.held_out import HeldOut
from closure.observations.instrument import Instrument
from closure.observations.records import Observations
from closure.observations.sensors import MIN_FRAMES

# The readings determine a parameter if they leave less than this share of its prior spread.
_DETERMINED = 1 / 3
# Gains and offsets are nearly linear, so these steps show whether they are the cause of a misfit.
_CALIBRATION_STEPS = 3


class Estimate(NamedTuple):
    """A parameter and its standard error. Unless it is `determined`, both are mostly the prior."""

    value: float
    error: float
    determined: bool


@dataclass(frozen=True, eq=False)
class Assimilated:
    """What the readings say, if the model is right.

    Attributes:
        values: (time, field, point), in the order of the model's `names`.
        spread: their standard errors.
        error: (time, field), the likely relative L1 error. A misfit raises both.
        unknowns: (unknown,).
        parameters: those that the prior names.
        noise: the standard deviation of each measured field's readings.
        misfit: the variance of the smooth residuals over that of noise; 1 if noise explains them.
        explains: whether the model passes that test.
        held_out: for each measured field, the error on sensors left out, beside interpolation's.
        notes: findings and warnings, as sentences.
        fit: the residuals, the sensors' calibration and the posterior.
    """

    values: np.ndarray
    spread: np.ndarray
    error: np.ndarray
    unknowns: np.ndarray
    parameters: dict[str, Estimate]
    noise: dict[str, float]
    misfit: float
    explains: bool
    held_out: list[HeldOut]
    notes: tuple[str, ...]
    fit: Fit


@torch.no_grad()
def assimilate(
    model: ForwardModel,
    observations: Observations,
    times: np.ndarray | None = None,
    points: np.ndarray | None = None,
    *,
    noise: Mapping[str, float | np.ndarray] | None = None,
    first_frames: int | None = None,
    start: Tensor | None = None,
    steps: int = MOST_STEPS,
    calibrate: bool = True,
    axis: Axis | None = None,
    sensor_width: float = 0.0,
    sensor_lag: float = 0.0,
    progress: Progress | None = None,
    device: str = "cpu",
) -> Assimilated:
    """Fit the unknowns of `model` to the `observations` of its fields, along one axis.

    Args:
        times, points: of the result. By default the frames, and `axis` or else the sensors.
        noise: by name, one standard deviation or (frame, sensor). The rest is measured.
        first_frames: fit this many frames first, and double them. Nonlinear dynamics need it.
        start: the unknowns to begin with, by default the prior's mean.
        steps: the most Gauss-Newton steps on the whole record.
        calibrate: if the model leaves a misfit, see whether the sensors' gains and offsets
            explain it.
        axis: the domain.
        sensor_width, sensor_lag: each sensor reads the mean over this width, through a first-order
            lag of this time constant that starts settled.
        progress: is given a line of text after each step.
        device: on which the model is given its unknowns.
    """
    require_at_least(1, steps=steps, first_frames=1 if first_frames is None else first_frames)
    channels = Channels.of([observations], model.names, device, noise)
    channels = replace(channels, instrument=Instrument(sensor_width, sensor_lag), axis=axis)
    require(
        len(channels.x) > 0,
        f"{observations.source} has no sensor of {', '.join(model.names)} with {MIN_FRAMES} or "
        f"more readings. It holds {', '.join(observations.names)}.",
    )
    fit = Fit.start(model, channels, start)
    fit = settle(grown(fit, first_frames, progress) if first_frames else fit, steps, progress)
    if calibrate and not fit.explains:
        mended = settle(fit.with_calibration(), _CALIBRATION_STEPS, progress)
        if mended.explains and not mended.patterned:
            fit = mended
    if points is None:
        points = axis.points if axis else np.unique(channels.x)
    times = np.asarray(channels.times if times is None else times, float)
    return _summary(fit, times, np.asarray(points, float))


def _summary(fit: Fit, times: np.ndarray, points: np.ndarray) -> Assimilated:
    model, channels = fit.model, fit.channels
    misfit = 1.0 if fit.explains else float(fit.misfit)
    values = model.fields(fit.unknowns, times, points)[0]
    require(bool(values.isfinite().all()), f"The fitted {type(model).__name__} is not finite.")
    deviations = torch.cat([*model.deviations(fit.unknowns, draws(fit), times, points)])
    deviations = deviations * misfit**0.5
    variation = unexplained_share(fit) * (values - values.mean(-1, True))
    spread = deviations.square().nanmean(0).sqrt().hypot(variation)
    error = relative_errors(values, values + deviations)
    error = error.hypot(relative_errors(values + variation, [values]))
    errors, prior = fit.errors()[0], fit.likeliest.variance[0].sqrt()
    parameters = {
        name: Estimate(
            float(fit.unknowns[0, i]),
            float(errors[i]) * misfit**0.5,
            bool(errors[i] < _DETERMINED * prior[i]),
        )
        for name, i in fit.prior.parameters.items()
    }
    noise = {
        model.names[k]: float(fit.variance[..., row][channels.measured[..., row]].mean().sqrt())
        for k, row in channels.rows.items()
    }
    held_out = [*held_out_errors(fit)[0].values()]
    return Assimilated(
        values.cpu().numpy(),
        spread.cpu().numpy(),
        error.cpu().numpy(),
        fit.unknowns[0].cpu().numpy(),
        parameters,
        noise,
        misfit,
        bool(fit.explains),
        held_out,
        (*_notes(fit, parameters), *(each.note for each in held_out if each.worse)),
        fit,
    )


def _notes(fit: Fit, parameters: dict[str, Estimate]) -> Iterator[str]:
    if not fit.explains:
        yield (
            "Warning: the readings disagree with the equations. Smooth residuals are "
            f"{float(fit.misfit) ** 0.5:.2g} times the noise, and the error estimates are raised."
        )
    for name, (value, error, determined) in parameters.items():
        label = "Fitted" if fit.explains else "Fitted, but not to be trusted"
        if determined:
            yield f"{label}: {name} = {value:.5g} ± {error:.1g}."
        else:
            yield f"Warning: the readings do not determine {name}."
    yield from calibration_notes(fit, 0)
