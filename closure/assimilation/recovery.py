"""Moment recovery: chooses among the cascade, the nudged hierarchy and the smoother."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from closure.assimilation.cascade_recovery import recover_by_cascade
from closure.assimilation.recovered import Options, RecoveredMoments, RecoveryName, spreading
from closure.assimilation.smoothed_cascade import moment_readings
from closure.errors import InputError, require, require_one_of, require_positive
from closure.numerics.grid import Axis
from closure.numerics.hierarchy import Hierarchy
from closure.numerics.solver import check_times
from closure.observations.checked import Checked, checked, require_span, working_sensors
from closure.observations.instrument import Instrument
from closure.observations.interpolants import Automatic, Interpolant
from closure.observations.records import Observations

# Noise above this share of m0 leaves the cascade's ∂x m6 a percent wrong.
CLEAN = 1e-7


class Smoother(Protocol):
    """Fits a forward model of a whole hierarchy, and nudges from that fit if the options say so."""

    def __call__(
        self, hierarchies: Sequence[Any], readings: Sequence[Checked]
    ) -> list[RecoveredMoments]:
        """For runs that share their frames and their working sensors."""

    def recalibrated(
        self, cascade: RecoveredMoments, hierarchy: Any, readings: Checked
    ) -> RecoveredMoments | None:
        """The result, if gains and offsets are all that is wrong with the `cascade`'s readings."""


@runtime_checkable
class Fittable(Protocol):
    """A hierarchy that brings a smoother. Any other has the cascade alone."""

    @property
    def fitted(self) -> bool:
        """Whether some of its coefficients are to be estimated."""

    def smoother(self, options: Options) -> Smoother: ...


def recover_moments(
    hierarchies: Sequence[Hierarchy],
    observations: Sequence[Observations],
    axis: Axis,
    times: np.ndarray,
    points: np.ndarray | None = None,
    *,
    recovery: RecoveryName = "auto",
    light_speed: float = 1.0,
    sensor_width: float = 0.0,
    sensor_lag: float = 0.0,
    trusted: bool = False,
    as_published: bool = False,
    interpolant: Interpolant | None = None,
    mu: float = 6.0,
    initial: np.ndarray | None = None,
    cfl: float = 0.7,
    compiled: bool = False,
    pad_to: int = 1,
    device: str = "cpu",
) -> list[RecoveredMoments]:
    """Every moment at `times` and `points`. Runs that share their sensors and frames are batched.

    Args:
        hierarchies, observations: the equations and the readings of each run.
        axis: the domain, the grid of the nudged system, and by default the `points`.
        recovery: `auto` is the cascade for clean readings with boundary moments, and otherwise
            the smoother. Only the cascade serves other equations than radiative transfer.
        light_speed: in the units of the positions and times. A hierarchy's source takes c t.
        sensor_width, sensor_lag: each sensor reads the mean over this width, through a first-order
            lag of this time constant that starts settled. Both are in the readings' units.
        trusted: the readings are known to hold noise alone, so skip the search for bad ones.
        as_published: take the readings raw and run the cascade on the nudged state V.
        interpolant, mu, cfl: of the nudged system.
        initial: the cascade's nudged moments at the first frame, (moment, cell); by default the
            readings.
        compiled, device: as in `nudge`.
        pad_to: the least batch that the cascade nudges, so that a short one does not compile anew.

    Example:
        >>> from closure import TransferHierarchy
        >>> t, x = np.linspace(0, 1, 21), np.arange(8) / 8
        >>> m0 = np.exp(-2 * t)[:, None, None] * np.ones(8)  # a uniform glow, absorbed
        >>> readings = Observations(t, x[:, None], ("m0",), m0)
        >>> hierarchy = TransferHierarchy(sigma_s=1.0, sigma_a="fit", observed_order=0)
        >>> (run,) = recover_moments([hierarchy], [readings], Axis(0, 1, 16), t)
        >>> run.recovery, run.values.shape, round(float(run.medium["sigma_a"][0]), 4)
        ('smoother', (21, 7, 16), 2.0)
    """
    times = np.asarray(times, float)
    check_times(times)
    require_positive(light_speed=light_speed)
    options = Options(
        axis,
        times * light_speed,
        axis.points if points is None else np.asarray(points, float),
        recovery=recovery,
        instrument=Instrument(sensor_width, sensor_lag * light_speed),
        trusted=trusted,
        as_published=as_published,
        interpolant=interpolant or Automatic(),
        mu=mu,
        initial=initial,
        cfl=cfl,
        compiled=compiled,
        pad_to=pad_to,
        device=device,
    )
    readings = [checked(run, (axis,), trusted=trusted) for run in observations]
    for run in readings:
        require_span(run.times, times)
    readings = [replace(run, times=run.times * light_speed) for run in readings]
    batches = defaultdict(list)
    for i, (hierarchy, run) in enumerate(zip(hierarchies, readings, strict=True)):
        batches[*choose(hierarchy, run, options), _rig(hierarchy, run)].append(i)
    runs: dict[int, RecoveredMoments] = {}
    for (name, reason, _), batch in batches.items():
        own = [hierarchies[i] for i in batch], [readings[i] for i in batch]
        runs.update(zip(batch, _recovered(*own, name, reason, options), strict=True))
    return [runs[i] for i in sorted(runs)]


def _rig(hierarchy: Hierarchy, readings: Checked) -> Hashable:
    """What the runs of a batch have in common."""
    arrays = readings.times, readings.positions, working_sensors(readings.values)
    equations = type(hierarchy), hierarchy.names, hierarchy.observed
    return equations, readings.names, *(array.tobytes() for array in arrays)


def choose(hierarchy: Hierarchy, readings: Checked, options: Options) -> tuple[RecoveryName, str]:
    """The recovery for `readings`, and why if `auto` had a choice.

    Raises:
        InputError: the one asked for cannot work.
    """
    recovery = options.recovery
    require_one_of(RecoveryName, recovery=recovery)
    may_smooth = isinstance(hierarchy, Fittable) and not options.as_published
    if recovery in ("nudging", "smoother"):
        require(
            may_smooth,
            f"method.recovery={recovery} needs radiative transfer and method=default. Omit it.",
        )
        return recovery, ""
    may_choose = recovery == "auto" and may_smooth
    if isinstance(hierarchy, Fittable) and hierarchy.fitted:
        require(
            may_choose,
            "The cascade cannot fit the medium. Give its values, or use method.recovery=smoother.",
        )
        return "smoother", "the medium is to be fitted"
    if not options.instrument.ideal:
        require(
            may_choose,
            "The cascade cannot undo sensor_width or sensor_lag. Use method.recovery=smoother.",
        )
        return "smoother", "the sensors have a width or a lag"
    if may_choose and set(readings.names) <= set(hierarchy.names[: hierarchy.observed]):
        return "smoother", "there are no boundary moments"
    try:
        first = moment_readings(readings, hierarchy)[0][1]
    except InputError:
        if not may_choose:
            raise
        return "smoother", "the cascade lacks boundary moments or sensors"
    if not may_choose:
        return "cascade", ""
    if np.median(readings.noise(hierarchy.names[0])) > CLEAN * np.sqrt(np.nanmean(first**2)):
        return "smoother", f"the noise exceeds {CLEAN:g} of m0, and the cascade would amplify it"
    return "cascade", "the readings are clean and have boundary moments"


def _recovered(
    hierarchies: list[Hierarchy],
    readings: list[Checked],
    name: RecoveryName,
    reason: str,
    options: Options,
) -> list[RecoveredMoments]:
    """A batch, by the recovery that was chosen."""
    first = hierarchies[0]
    smoother = first.smoother(options) if isinstance(first, Fittable) else None
    if smoother and name != "cascade":
        runs = smoother(hierarchies, readings)
    else:
        runs = recover_by_cascade(hierarchies, readings, options)
    finished = []
    for run, hierarchy, own in zip(runs, hierarchies, readings, strict=True):
        why, doubted = reason, name == "cascade" and reason and not options.trusted
        if smoother and doubted and (mended := smoother.recalibrated(run, hierarchy, own)):
            run, why = mended, "some sensors are miscalibrated"
        choice = [f"Recovery: the {run.recovery}, since {why}."] if why else []
        run = replace(run, notes=(*choice, *own.findings, *run.notes))
        finished.append(_beside_the_readings(run, options))
    return finished


def _beside_the_readings(run: RecoveredMoments, options: Options) -> RecoveredMoments:
    """`run` with a warning for each moment that interpolation predicts better.

    The residuals are added to its observed moments, which makes them the readings.
    """
    assert run.sensors is not None
    observed, sensors = run.observed.copy(), run.sensors
    for k in range(observed.shape[1]):
        if (own := sensors.readings[k] > 0).any():
            weights = spreading(options.axis, sensors.x[own], options.points)
            observed[:, k] += sensors.residuals[:, k, own] @ weights.T
    # On a uniform field both are exact, and differ by their round-off.
    least = CLEAN * np.abs(observed).max()
    warnings = (each.note for each in sensors.held_out if each.worse and each.error > least)
    return replace(run, observed=observed, notes=(*run.notes, *warnings))
