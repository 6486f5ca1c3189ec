"""From a gas's state, through the forces on its mass, momentum and energy, to σ and q.

Conservation gives ∂x σ = −G₁ and ∂x (σu + q) = −G₂, and so each flux but for a constant. Uniform
gas at an end has no stress or heat flux, and fixes it.

A state is ρ, u and θ as (frame, 3, sensor), in units that make it about 1, as WENO assumes.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import make_interp_spline
from scipy.linalg import solveh_banded

from closure.assimilation.fronts import soften_fronts
from closure.assimilation.nudging import nudge
from closure.gas.equations.conservation import Conservation, conserved, euler_flux
from closure.gas.gas import GAMMA
from closure.numerics.grid import Axis
from closure.numerics.stencils import derivative_matrix
from closure.observations.interpolants import Spline
from closure.observations.records import SensorRecord

# On a coarser grid, WENO's own dissipation shows as a stress.
_CELLS_PER_SENSOR = 2
# The frames from which a rate of change is taken.
_STENCIL = 5
# Gas is uniform within this many standard deviations of a reading's noise, or this share of the
# flow's own range.
_WITHIN_NOISE, _WITHIN_RANGE = 1.5, 1e-3
# A calm end has at least this share of the sensors in uniform gas, and so many of them.
_CALM_SHARE, _CALM_SENSORS = 0.05, 3
# The rest of the uniform gas is left as a margin, since fast molecules run ahead of a wave.
_TRUSTED = 0.7
# A flux's level in calm gas is averaged over about the root of this many sensors.
_STIFFNESS = 10.0


def implied_integrals(times: np.ndarray, x: np.ndarray, state: np.ndarray) -> np.ndarray:
    """−∫ G dx = −∂t ∫ U dx − F(U) of the forces G that `state` implies, without nudging."""
    fields = conserved(state)
    rates = derivative_matrix(times, _STENCIL) @ fields.reshape(len(fields), -1)
    integral = make_interp_spline(x, rates.reshape(fields.shape), axis=2).antiderivative()
    return -integral(x) - euler_flux(fields)


def nudged_integrals(
    times: np.ndarray, x: np.ndarray, state: np.ndarray, axis: Axis, **options: Any
) -> np.ndarray:
    """Those of the nudged system's forces, with the `options` of `nudge`."""
    axis, margin = replace(axis, cells=_CELLS_PER_SENSOR * len(x)), np.diff(x).mean() / 2
    if not axis.periodic:
        # The grid does not reach far beyond the sensors.
        axis = replace(axis, lower=float(x[0] - margin), upper=float(x[-1] + margin))
    record, options["mu"] = SensorRecord(times, (x,), conserved(state)[None]), len(x) / axis.length
    # Between the sensors or the frames of a steep jump, a spline's density may fall below 0.
    for spline in (Spline(3), Spline(1)):
        found = nudge(Conservation(), (axis,), record, times, interpolant=spline, **options)
        if found.force.isfinite().all() and (found.analysis[:, :, 0] > 0).all():
            force = make_interp_spline(axis.points, found.force[0].cpu().numpy(), axis=2)
            return -force.antiderivative()(x)
        record = soften_fronts(record, (axis,))
    raise ArithmeticError("the nudged system diverged; add sensors or frames")


def calm_ends(state: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(frame, sensor): the uniform gas next to either end, from the smooth ρ, u and θ."""
    count = state.shape[-1]
    least = max(_CALM_SENSORS, round(_CALM_SHARE * count))
    units = np.sqrt([state[:, 0] ** 2, state[:, 2], state[:, 2] ** 2]).mean((1, 2))
    variation = (np.ptp(state, axis=(0, 2)) / units).max() * units[:, None]
    tolerance = np.maximum(_WITHIN_NOISE * noise, _WITHIN_RANGE * variation)
    calm = np.zeros((len(state), count), bool)
    for inwards in (slice(None), slice(None, None, -1)):
        own, limit = state[..., inwards], tolerance[..., inwards][..., :least].mean(-1)
        alike = np.abs(own - own[..., :least].mean(-1, keepdims=True)) < limit[..., None]
        reach = alike.all(1).cumprod(-1).sum(-1, keepdims=True)
        calm[:, inwards] |= (np.arange(count) < _TRUSTED * reach) & (reach >= least)
    return calm


def fluxes_and_leaks(integrals: np.ndarray, state: np.ndarray, calm: np.ndarray) -> np.ndarray:
    """σ and q, and then what the mass, momentum and energy fluxes fail to account for.

    Args:
        integrals: (..., frame, 3, sensor), −∫ G dx of the three forces.
        state: the smooth one.
        calm: as from `calm_ends`. Without any, σ and q have the mean 0.
    """
    mass, momentum, energy = np.moveaxis(integrals, -2, 0)
    speed, theta = state[:, 1], state[:, 2]
    # The force on mass is all noise. Taking out what that mass would carry leaves the noise of
    # the frame that moves with the gas, which is lower by the Mach number.
    momentum = momentum - _carried(speed, mass)
    energy = energy - _carried(speed**2 / 2 + GAMMA / (GAMMA - 1) * theta, mass)
    stress = momentum - _drift(momentum, calm)
    energy = energy - _carried(speed, momentum - stress) - speed * stress
    heat_flux = energy - _drift(energy, calm)
    leaks = np.stack([mass, momentum - stress, energy - heat_flux], -2)
    leaks -= leaks.mean(-1, keepdims=True)
    return np.concatenate([np.stack([stress, heat_flux], -2), leaks], -2)


def _carried(weight: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """∫ weight d(flux)."""
    return cumulative_trapezoid(np.broadcast_to(weight, flux.shape), flux, initial=0)


def _drift(flux: np.ndarray, calm: np.ndarray) -> np.ndarray:
    """The level of `flux` in calm gas, joined by lines, as integrated noise is a random walk."""
    weight = np.where(calm.any(-1, keepdims=True), calm, 1e-3 / calm.shape[-1] ** 2).ravel()
    # All frames form one tridiagonal system, with no links between them.
    links = np.where(np.arange(calm.size) % calm.shape[-1], _STIFFNESS, 0.0)
    bands = np.stack([-links, weight + links + np.roll(links, -1)])
    return solveh_banded(bands, (weight * flux.reshape(-1, calm.size)).T).T.reshape(flux.shape)
