"""Recovery by the cascade, with nudging for the observed moments."""

from collections.abc import Sequence

import numpy as np
import torch

from closure.assimilation.cascade import Calculus, cascade
from closure.assimilation.nudging import nudge
from closure.assimilation.recovered import (
    Options,
    RecoveredMoments,
    SensorFindings,
    around,
    evenly_chosen,
    spreading,
)
from closure.assimilation.relative_error import relative_to, size_and_error
from closure.assimilation.smoothed_cascade import Estimate, SmoothedCascade
from closure.assimilation.time_grids import WIDTH
from closure.numerics.hierarchy import Hierarchy
from closure.numerics.stencils import derivative_matrix, interpolation_matrix, sampling_matrix
from closure.observations.checked import Checked
from closure.observations.held_out import HeldOut, held_out
from closure.observations.records import SensorRecord

_MOST_NUDGED_FRAMES = 4001
# A change of this many times the estimated error can only add to the error.
_HARMFUL = 3.0


def recover_by_cascade(
    hierarchies: Sequence[Hierarchy], observations: Sequence[Checked], options: Options
) -> list[RecoveredMoments]:
    """For runs that share their frames and their working sensors."""
    axis, times, as_published = options.axis, options.times, options.as_published
    runs = [SmoothedCascade(*pair) for pair in zip(hierarchies, observations, strict=True)]
    frames, sensors = runs[0].times, runs[0].sensors
    kept = evenly_chosen(len(frames), _MOST_NUDGED_FRAMES)
    # The nudged system starts with the readings, wherever the output does.
    marched = frames[kept] if as_published else np.union1d(frames[0], times)
    readings = [r.hierarchy.to_state(r.at_sensors(smoothed=not as_published)[kept]) for r in runs]
    batch = [i % len(runs) for i in range(max(options.pad_to, len(runs)))]
    start = None
    if options.initial is not None:
        start = torch.as_tensor(
            np.concatenate([hierarchies[i].to_state(options.initial[None]) for i in batch])
        )
    nudged = nudge(
        hierarchies[0].observed_law([hierarchies[i] for i in batch], axis, options.device),
        (axis,),
        SensorRecord(frames[kept], (sensors,), np.stack(readings)[batch]),
        marched,
        interpolant=options.interpolant,
        mu=options.mu,
        initial=start,
        cfl=options.cfl,
        compiled=options.compiled,
        device=options.device,
    )

    nodes, recovered = runs[0].nodes, []
    from_nodes, to_grid = (nodes.interpolation(x).T for x in (options.points, axis.points))
    sampling = sampling_matrix(axis, options.points).T
    # To the values and to the gradients: (2, 1, cell, point).
    from_grid = np.array([sampling, derivative_matrix(axis.points, 7).T @ sampling])[:, None]
    for index, run in enumerate(runs):
        estimate, observed = run.estimate(times), slice(run.hierarchy.observed)
        smoothed = estimate.fields @ from_nodes
        if as_published:
            state, force = (field[index].cpu().numpy() for field in (nudged.state, nudged.force))
            fields = _published_cascade(run, options, kept, state, force) @ from_nodes
        else:
            # The analysis state adds what lies between the sensors, but also the grid's error. It
            # is left out for a moment whose estimated error is far below what it would change.
            analysis = run.hierarchy.from_state(nudged.analysis[index, -len(times) :].cpu().numpy())
            change = (analysis - estimate.fields[0, :, observed] @ to_grid) @ from_grid
            allowed = _HARMFUL * estimate.errors[1, :, observed].sum(0)
            fields = smoothed.copy()
            fields[:, :, observed] += (
                change * (np.abs(change[1]).mean(-1).sum(0) < allowed)[:, None]
            )
        recovered.append(_assessed(run, estimate, fields, smoothed, times))
    return recovered


def _published_cascade(
    run: SmoothedCascade, options: Options, kept: np.ndarray, state: np.ndarray, force: np.ndarray
) -> np.ndarray:
    """Steps 2 and 3 of the paper's algorithm, from V and G̃ at the `kept` frames."""
    nodes, sensors, frames, first = run.nodes, run.sensors, run.times[kept], run.hierarchy.observed
    to_nodes = sampling_matrix(nodes.axis, nodes.points).T
    lift = options.interpolant.matrix(nodes.axis, sensors, nodes.points)
    return cascade(
        run.hierarchy,
        Calculus(frames, derivative_matrix(frames, WIDTH).dot, nodes),
        list((run.hierarchy.from_state(state) @ to_nodes).swapaxes(0, 1)),
        {k: moment.filled[kept] for k, moment in enumerate(run.moments[first:], first)},
        anchors=run.anchors,
        given=run.hierarchy.forced_gradients(force @ to_nodes),
        projection=lift @ nodes.interpolation(sensors),
    ).at(interpolation_matrix(frames, options.times, WIDTH + 1))


def _assessed(
    run: SmoothedCascade,
    estimate: Estimate,
    fields: np.ndarray,
    smoothed: np.ndarray,
    times: np.ndarray,
) -> RecoveredMoments:
    """Adds the error estimates. Whatever departs from the `smoothed` cascade counts as error too.

    `fields` and `smoothed` are the values and the gradients, (2, time, moment, point).
    """
    size, error = np.abs(smoothed).mean(-1), estimate.errors
    if run.hierarchy.graded:
        size, error = size_and_error(size, error, run.hierarchy.observed)
    relative = relative_to(np.hypot(error, np.abs(fields - smoothed).mean(-1)), size)
    return RecoveredMoments(
        fields[0],
        fields[1],
        relative[1],
        relative_to(estimate.inconsistency, size[1]),
        np.sqrt([np.mean(moment.expansion.noise**2) for moment in run.moments]),
        relative[0],
        smoothed[0, :, : run.hierarchy.observed],
        _sensors(run, times),
    )


def _sensors(run: SmoothedCascade, times: np.ndarray) -> SensorFindings:
    """The residuals of the smoothing, and how well held-out sensors are interpolated."""
    axis, names, observed = run.nodes.axis, run.hierarchy.names, run.hierarchy.observed
    counts, tests = np.zeros((len(names), len(run.sensors))), []
    residuals = np.zeros((len(times), observed, len(run.sensors)))
    for k, (x, raw) in enumerate(run.rows[:observed]):
        own, measured = np.isin(run.sensors, x), np.isfinite(raw)
        smooth, held = run.moments[k].values, held_out(x)
        counts[k, own] = measured.sum(0)
        left = torch.tensor(np.nan_to_num(raw - smooth))
        residuals[:, k, own] = around(times, run.times, left, torch.tensor(measured))
        missed = raw - smooth[:, ~held] @ spreading(axis, x[~held], x).T
        tests.append(HeldOut.of(names[k], axis, x, raw, missed))
    perfect = np.ones_like(counts), np.zeros_like(counts)
    return SensorFindings(run.sensors, counts, *perfect, residuals, tests)
