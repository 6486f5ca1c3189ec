"""Recovers a state and its unknown force from sensors, by nudging."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from closure.assimilation.nudged_system import NudgedSystem
from closure.numerics.grid import Grid
from closure.numerics.law import BalanceLaw
from closure.numerics.solver import check_times
from closure.numerics.stepping import Times, march, per_run
from closure.observations.checked import checked, require_span
from closure.observations.conditioning import completed, denoised, gapless
from closure.observations.interpolants import Automatic, Interpolant
from closure.observations.operators import Sampler
from closure.observations.records import Observations, SensorRecord


@dataclass(frozen=True)
class Recovery:
    """Fields of the shape (run, time, component, *cells). A run that diverged holds NaN.

    Attributes:
        state: the nudged state V.
        analysis: Ũ = I_h U + (I − I_h) V, the readings with V's detail between the sensors.
        force: G̃, the recovered force.
    """

    state: Tensor
    analysis: Tensor
    force: Tensor


def nudge(
    law: BalanceLaw,
    grid: Grid,
    record: Observations | SensorRecord,
    times: Times,
    *,
    interpolant: Interpolant | None = None,
    mu: float = 5.0,
    initial: Tensor | None = None,
    stabilised: bool | None = None,
    damping: float = 1.0,
    cfl: float = 0.7,
    compiled: bool = False,
    device: torch.device | str = "cpu",
) -> Recovery:
    """Recover the state U and the unknown force G of ∂t U + ∇·F(U) = G + S(U) from sensors of U.

    The nudged state solves ∂t V + ∇·F(V) = G̃ + S(V) + μ I_h(U − V), with G̃ the force that the
    readings imply.

    Args:
        law: F and S.
        grid: one `Axis` per dimension.
        record: what `read_observations` returns, which is screened, filled and denoised first; or
            a batch of runs, of which only the gaps are filled.
        times: of the results, within those of the readings.
        interpolant: I_h; by default Fourier modes for even periodic sensors, else a spline.
        mu: the nudging coefficient, which is the rate at which the observed error decays.
        initial: V at `times[0]`, as (run, component, *cells); by default I_h U there.
        stabilised: whether to solve the stabilised system in place of the paper's. By default,
            for every interpolant but one that smooths, since sharp ones are unstable without.
        damping: the stabilised system's ν, in units of wave speed over sensor spacing.
        cfl, compiled: as in `solve`.
        device: where torch computes.

    >>> from closure import Axis
    >>> from closure.flows.equations.scalar import Burgers
    >>> t, x = np.linspace(0, 1, 11), np.arange(8) / 8
    >>> readings = Observations(t, x[:, None], ("u",), 3 * t[:, None, None] + 0 * x)
    >>> round(nudge(Burgers(), (Axis(0, 1, 16),), readings, [0, 0.1]).force.mean().item(), 6)
    3.0
    """
    check_times(times)
    interpolant = interpolant or Automatic()
    if isinstance(record, Observations):
        readings = checked(record, grid)
        for finding in readings.findings:
            logging.getLogger(__name__).warning(finding)
        record = denoised(completed(readings, law.components, grid, measure_noise=True), grid)
    elif np.isnan(record.values).any():
        record = gapless(record, grid)
    require_span(record.times, times)
    if stabilised is None:
        stabilised = not interpolant.smooths
    fine = resolving(grid, record.positions)
    system = NudgedSystem(
        law, fine, record, interpolant, mu, cfl, device, damping if stabilised else None
    )
    if initial is None:
        start = system.mu.new_full([len(record.values)], times[0])
        initial = system.lift(system.signal.at(start)[0])
    else:
        initial = _resampled(initial.to(device, torch.float64), grid, fine)
    states = march(system, initial, times, compiled=compiled)
    frames = [system.fields(v, per_run(v, t)) for v, t in zip(states, times, strict=True)]
    fields = (torch.stack(field, dim=1) for field in zip(*frames, strict=True))
    return Recovery(*(_resampled(field, fine, grid) for field in fields))


def resolving(grid: Grid, positions: Sequence[np.ndarray]) -> Grid:
    """`grid` with its cells divided until there is one for each sensor, as nudging needs."""
    return tuple(
        replace(axis, cells=axis.cells * -(-len(sensors) // axis.cells))
        for axis, sensors in zip(grid, positions, strict=True)
    )


def _resampled(field: Tensor, grid: Grid, onto: Grid) -> Tensor:
    return field if grid == onto else Sampler(grid, [a.points for a in onto], field.device)(field)
