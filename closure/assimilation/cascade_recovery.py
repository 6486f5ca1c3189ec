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
from closure.assimilation.smoothed_cascade import Estimate, SmoothedCascade, at_times
from closure.assimilation.time_grids import WIDTH
from closure.numerics.hierarchy import Hierarchy
from closure.numerics.spectral import SpectralNodes
from closure.numerics.stencils import derivative_matrix, interpolation_matrix, sampling_matrix
from closure.observations.checked import Checked
from closure.observations.held_out import HeldOut, held_out
from closure.observations.moment_readings import moment_readings
from closure.observations.records import SensorRecord

_MOST_NUDGED_FRAMES = 4001
# A change of this many times the estimated error can only add to the error.
_HARMFUL = 3.0


def recover_by_cascade(
    hierarchies: Sequence[Hierarchy], observations: Sequence[Checked], options: Options
) -> list[RecoveredMoments]:
    """For runs that share their frames and their working sensors."""
    axis, times, as_published = options.axis, options.times, options.as_published
    runs = [
        SmoothedCascade(hierarchy, moment_readings(readings, hierarchy, axis), axis)
        for hierarchy, readings in zip(hierarchies, observations, strict=True)
    ]
    frames, sensors = runs[0].readings.times, runs[0].readings.sensors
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

    output = _Output(runs[0].nodes, options.points)
    recovered = []
    for index, run in enumerate(runs):
        estimate = run.estimate(times)
        if as_published:
            state, force = (field[index].cpu().numpy() for field in (nudged.state, nudged.force))
            values, gradients = _published_cascade(run, options, kept, state, force)
            fields = values @ output.from_nodes, gradients @ output.from_nodes
        else:
            analysis = nudged.analysis[index, -len(times) :].cpu().numpy()
            fields = output.with_analysis(estimate, run.hierarchy.from_state(analysis))
        smoothed = np.array([estimate.values, estimate.gradients]) @ output.from_nodes
        recovered.append(_assessed(run, estimate, np.array(fields), smoothed, times))
    return recovered


class _Output:
    """Takes fields to the output points, from the cascade's nodes and from the nudged grid."""

    def __init__(self, nodes: SpectralNodes, points: np.ndarray) -> None:
        grid = nodes.axis.points
        self.from_nodes = nodes.interpolation(points).T
        self.nodes_to_grid = nodes.interpolation(grid).T
        self.from_grid = sampling_matrix(nodes.axis, points).T
        self.slope_from_grid = derivative_matrix(grid, 7).T @ self.from_grid

    def with_analysis(
        self, estimate: Estimate, analysis: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and gradients of `estimate`, with `analysis` for the observed moments.

        The analysis state adds what lies between the sensors, but also the grid's error. It is
        left out for a moment whose estimated error is far below what it would change.
        """
        values, gradients = estimate.values @ self.from_nodes, estimate.gradients @ self.from_nodes
        observed = slice(analysis.shape[1])
        excess = analysis - estimate.values[:, observed] @ self.nodes_to_grid
        change = np.abs(excess @ self.slope_from_grid).mean(-1)
        excess *= (change.sum(0) < _HARMFUL * estimate.error[:, observed].sum(0))[:, None]
        values[:, observed] += excess @ self.from_grid
        gradients[:, observed] += excess @ self.slope_from_grid
        return values, gradients


def _published_cascade(
    run: SmoothedCascade, options: Options, kept: np.ndarray, state: np.ndarray, force: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Steps 2 and 3 of the paper's algorithm, from V and G̃ at the `kept` frames."""
    nodes, sensors, frames = run.nodes, run.readings.sensors, run.readings.times[kept]
    to_nodes = sampling_matrix(nodes.axis, nodes.points).T
    moments = cascade(
        run.hierarchy,
        Calculus(frames, derivative_matrix(frames, WIDTH).dot, nodes),
        list((run.hierarchy.from_state(state) @ to_nodes).swapaxes(0, 1)),
        {k: moment.filled[kept] for k, moment in run.boundary.items()},
        anchors=run.readings.anchors,
        given=run.hierarchy.forced_gradients(force @ to_nodes),
        projection=options.interpolant.matrix(nodes.axis, sensors, nodes.points)
        @ nodes.interpolation(sensors),
    )
    sampling = interpolation_matrix(frames, options.times, WIDTH + 1)
    return at_times(sampling, moments.values), at_times(sampling, moments.gradients)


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
    hierarchy, relative = run.hierarchy, []
    for own, yardstick, error in zip(
        fields, smoothed, (estimate.value_error, estimate.error), strict=True
    ):
        size = np.abs(yardstick).mean(-1)
        if hierarchy.graded:
            size, error = size_and_error(size, error, hierarchy.observed)
        relative.append(relative_to(np.hypot(error, np.abs(own - yardstick).mean(-1)), size))
    noise = [np.sqrt(np.mean(m.noise**2)) for m in (*run.interior, *run.boundary.values())]
    return RecoveredMoments(
        fields[0],
        fields[1],
        relative[1],
        relative_to(estimate.inconsistency, size),
        np.array(noise),
        relative[0],
        smoothed[0, :, : hierarchy.observed],
        _sensors(run, times),
    )


def _sensors(run: SmoothedCascade, times: np.ndarray) -> SensorFindings:
    """The residuals of the smoothing, and how well held-out sensors are interpolated."""
    readings, axis = run.readings, run.nodes.axis
    counts = np.zeros((len(run.hierarchy.names), len(readings.sensors)))
    residuals = np.zeros((len(times), len(run.interior), len(readings.sensors)))
    tests = []
    for k, ((x, raw), moment) in enumerate(zip(readings.interior, run.interior, strict=True)):
        own, measured = np.isin(readings.sensors, x), np.isfinite(raw)
        smooth, held = moment.values(), held_out(x)
        counts[k, own] = measured.sum(0)
        left = torch.tensor(np.nan_to_num(raw - smooth))
        residuals[:, k, own] = around(times, readings.times, left, torch.tensor(measured))
        missed = raw - smooth[:, ~held] @ spreading(axis, x[~held], x).T
        tests.append(HeldOut.of(run.hierarchy.names[k], axis, x, raw, missed))
    perfect = np.ones_like(counts), np.zeros_like(counts)
    return SensorFindings(readings.sensors, counts, *perfect, residuals, tests)
