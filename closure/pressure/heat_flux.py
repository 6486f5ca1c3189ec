"""The divergence of the heat flux, from the energy equation."""

import numpy as np

from closure.errors import require
from closure.numerics.stencils import derivative_matrix

STENCIL = 7


def check_gamma(gamma: float) -> None:
    require(1 < gamma < np.inf, f"gamma is {gamma}; it must be finite and above 1.")


def require_flow(times: np.ndarray, state: np.ndarray) -> None:
    """Refuse a flow from which `heat_flux_divergence` can give nothing."""
    require(
        min(len(times), *state.shape[2:]) >= STENCIL,
        f"The heat flux needs derivatives in t, x and y, so {STENCIL} or more frames and points "
        f"along each axis; the data have {len(times)} frames of {state.shape[2]} × "
        f"{state.shape[3]} points. Give more.",
    )
    require(
        bool(np.isfinite(state).all() and (state[:, 0] > 0).all()),
        "The heat flux needs finite rho, rho_u and rho_v, with rho above 0, at every time and "
        "point of the divergence's grid. Fill in or correct them.",
    )


def heat_flux_divergence(
    times: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    state: np.ndarray,
    pressure: np.ndarray,
    gamma: float = 2.0,
) -> np.ndarray:
    """∇·q = −∂t(ρe) − ∇·(ρe u) − tr(P ∇u), as (time, x, y), by differences of order 6.

    Args:
        state: ρ, ρu and ρv as (time, 3, x, y).
        pressure: p11, p12 and p22 in the same shape.
        gamma: gives the internal energy ρe = p / (γ − 1), where p = tr P / 2. It is 2 for
            particles that move in the plane and hold no other energy.
    """
    check_gamma(gamma)
    require_flow(times, state)
    by_t, by_x, by_y = (derivative_matrix(nodes, STENCIL) for nodes in (times, x, y))
    # A field's rows run along y, so ∂x multiplies it from the left and ∂y from the right.
    dx, dy = by_x.toarray(), by_y.toarray().T
    u, v = state[:, 1] / state[:, 0], state[:, 2] / state[:, 0]
    p11, p12, p22 = pressure.swapaxes(0, 1)
    energy = (p11 + p22) / (2 * (gamma - 1))
    rate = (by_t @ energy.reshape(len(times), -1)).reshape(energy.shape)
    work = p11 * (dx @ u) + p12 * (u @ dy + dx @ v) + p22 * (v @ dy)
    return -rate - dx @ (energy * u) - (energy * v) @ dy - work
