"""The same steps in NumPy, JAX and PyClaw, for `solver_speed.py` to time against ours."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

Array = Any
Step = Callable[[Array], Array]


def _face_value(a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    """Jiang and Shu's reconstruction as textbooks give it."""
    w0 = 0.1 / (1e-6 + 13 / 12 * (a - 2 * b + c) ** 2 + 0.25 * (a - 4 * b + 3 * c) ** 2) ** 2
    w1 = 0.6 / (1e-6 + 13 / 12 * (b - 2 * c + d) ** 2 + 0.25 * (b - d) ** 2) ** 2
    w2 = 0.3 / (1e-6 + 13 / 12 * (c - 2 * d + e) ** 2 + 0.25 * (3 * c - 4 * d + e) ** 2) ** 2
    blend = w0 * (2 * a - 7 * b + 11 * c) + w1 * (-b + 5 * c + 2 * d) + w2 * (2 * c + 5 * d - e)
    return blend / (6 * (w0 + w1 + w2))


def _tuned_face_value(far: Array, near: Array, centre: Array, ahead: Array, last: Array) -> Array:
    """Our arrangement, so that JAX compiles the same arithmetic as torch."""
    a, b, c, d = near - far, centre - near, ahead - centre, last - ahead
    behind, before = 0.75e-6 + 39 / 64 * b * b, 0.75e-6 + 39 / 64 * c * c
    r0 = 3 * (behind + (a - 11 / 8 * b) ** 2) ** 2
    r1, r2 = (before + (b - 5 / 8 * c) ** 2) ** 2, 2 * (before + (d - 11 / 8 * c) ** 2) ** 2
    bend, downwind = c - b, r0 * r1
    departures = r1 * r2 * (bend - (b - a)) + downwind * (d - c - bend)
    return (6 * centre + (b + c + c) - departures / (r2 * (0.5 * r1 + r0) + downwind)) * (1 / 6)


def _burgers_tendency(xp: ModuleType, face: Callable[..., Array], u: Array, dx: float) -> Array:
    """−∇·(u²/2) on a periodic grid, for u of shape (run, 1, *cells)."""
    speed = xp.abs(u).max(axis=tuple(range(2, u.ndim)), keepdims=True)
    total = 0.0
    for axis in range(2, u.ndim):

        def cut(array: Array, start: int, stop: int | None, axis: int = axis) -> Array:
            return array[(slice(None),) * axis + (slice(start, stop),)]

        padded = xp.concatenate([cut(u, -3, None), u, cut(u, 0, 3)], axis)
        flux, damping, faces = 0.25 * padded**2, 0.5 * speed * padded, u.shape[axis] + 1
        right, left = flux + damping, flux - damping
        on_faces = face(*(cut(right, k, k + faces) for k in (0, 1, 2, 3, 4))) + face(
            *(cut(left, k, k + faces) for k in (5, 4, 3, 2, 1))
        )
        total = total - (cut(on_faces, 1, None) - cut(on_faces, 0, -1)) / dx
    return total


def _ssprk3(rhs: Callable[[Array, float], Array], u: Array, dt: float) -> Array:
    first = u + dt * rhs(u, 0.0)
    second = 0.75 * u + 0.25 * (first + dt * rhs(first, dt))
    return u / 3 + 2 / 3 * (second + dt * rhs(second, dt / 2))


def numpy_step(dx: float, dt: float) -> Step:
    return lambda u: _ssprk3(lambda v, t: _burgers_tendency(np, _face_value, v, dx), u, dt)


def jax_step(dx: float, dt: float) -> Step:
    import jax

    jax.config.update("jax_enable_x64", True)

    def rhs(v: Array, t: float) -> Array:
        return _burgers_tendency(jax.numpy, _tuned_face_value, v, dx)

    step = jax.jit(lambda u: _ssprk3(rhs, u, dt))
    return lambda u: step(u).block_until_ready()


def pyclaw_step(u: np.ndarray, dx: float, dt: float) -> Step:
    """SharpClaw's Fortran WENO5 with SSP33. It has no batches, so the rows are laid end to end."""
    from clawpack import pyclaw, riemann

    solver = pyclaw.SharpClawSolver1D(riemann.burgers_1D)
    solver.weno_order, solver.time_integrator, solver.dt_variable = 5, "SSP33", False
    solver.cfl_max, solver.cfl_desired, solver.dt = 1.0, 0.9, dt
    solver.bc_lower[0] = solver.bc_upper[0] = pyclaw.BC.periodic
    domain = pyclaw.Domain([0.0], [u.size * dx], [u.size])
    state = pyclaw.State(domain, 1)
    state.q[0] = u.ravel()
    state.problem_data["efix"] = True
    solution = pyclaw.Solution(state, domain)
    solver.setup(solution)

    def step(_: Array) -> Array:
        solver.evolve_to_time(solution)
        return state.q

    return step


def numpy_nudging_step(
    dx: float,
    dt: float,
    lifts: Sequence[np.ndarray],
    signal: Callable[..., np.ndarray],
    mu: float,
    nu: np.ndarray | None,
) -> Step:
    """The paper's system, or with `nu` the stabilised one, for sensors on grid points.

    `signal(t, order)` is a SciPy spline of the readings in time.
    """
    every: Any = (..., *(slice(None, None, len(lift) // lift.shape[1]) for lift in lifts))

    def lift(values: np.ndarray) -> np.ndarray:
        if len(lifts) == 2:
            return lifts[0] @ values @ lifts[1].T
        return (values[:, 0] @ lifts[0].T)[:, None]

    def rhs(v: np.ndarray, t: float) -> np.ndarray:
        misfit = signal(t) - v[every]
        known, driving = _burgers_tendency(np, _face_value, v, dx), signal(t, 1) + mu * misfit
        if nu is None:
            analysed = _burgers_tendency(np, _face_value, v + lift(misfit), dx)
            return known + lift(driving - analysed[every])
        return known - nu * v + lift(driving - known[every] + nu * v[every])

    return lambda v: _ssprk3(rhs, v, dt)
