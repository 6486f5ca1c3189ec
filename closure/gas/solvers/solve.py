"""Solves the flow of a monatomic gas under any of its models."""

import copy
import logging
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from closure.errors import require, require_one_of
from closure.gas.closures.base import GasModel
from closure.gas.gas import LARGEST_KNUDSEN, MOMENT_NAMES, Gas
from closure.gas.solvers.systems import End, GasSystem
from closure.numerics.compilation import should_compile
from closure.numerics.grid import Axis
from closure.numerics.norms import unmasked
from closure.numerics.solver import check_cfl, check_times
from closure.numerics.stepping import MOST_STEPS, Times

logger = logging.getLogger(__name__)

# What an eager step costs on one core: in all, and for each cell.
_STEP_SECONDS, _CELL_SECONDS = 6e-3, 5e-6
# The eager seconds asked of each kind of step so far: many short solves pay for compiling too.
_ASKED: defaultdict[object, float] = defaultdict(float)


def solve_gas(
    model: GasModel,
    axis: Axis,
    state: Tensor | np.ndarray,
    times: Times,
    gas: Gas = Gas(),  # noqa: B008
    *,
    ends: End | tuple[End, End] = "open",
    cfl: float = 0.7,
    compiled: bool | Literal["auto"] = "auto",
) -> Tensor:
    """Solve the planar flow of a monatomic gas, at Knudsen numbers from 0 to about 1.

    Mass, momentum and energy are conserved to round-off, and ρ and T stay positive. The waves alone
    set the step, however frequent the collisions are.

    Args:
        model: from `load_closure`: "pretrained-argon", "r13", "grad13", "navier-stokes" or a run of
            `train.py model=gas`.
        axis: the cells, in the units of `gas`.
        state: float64 (run, 3 or 5, cell) at `times[0]`: ρ, u, T, and perhaps the stress P_xx − p
            and the heat flux, which are otherwise 0. Navier-Stokes has its own from the slopes.
        times: the increasing times of the frames.
        gas: argon in SI units, by default.
        ends: of a bounded axis, one for both or (lower, upper). Waves leave through an "open" end.
            Beyond a "fixed" one is a reservoir, which keeps the state that the end cell starts in.
        cfl: the cells that the fastest wave crosses in a step, at most 1.
        compiled: whether to compile the step, which takes seconds; "auto" does once that pays,
            counting earlier solves of the same shape.

    Returns:
        (run, time, 5, cell), on the device of `state`. A run that fails holds NaN from then on, and
        a warning names it.

    Example:
        >>> from closure import load_closure
        >>> axis = Axis(0, 1e-5, cells=32, periodic=False)  # 10 µm of argon
        >>> rho = torch.tensor(np.where(axis.points < 5e-6, 1.0, 0.25))
        >>> state = torch.stack([rho, 0 * rho, 0 * rho + 300])[None]
        >>> solve_gas(load_closure("r13"), axis, state, [0, 2e-9], Gas()).shape
        torch.Size([1, 2, 5, 32])
    """
    require(
        isinstance(model, GasModel),
        f"solve_gas cannot solve with {getattr(model, 'name', model)!r}. Pass load_closure(name), "
        "for pretrained-argon, r13, grad13, navier-stokes or a run of train.py model=gas.",
    )
    require(isinstance(gas, Gas), f"gas is {gas!r}; pass a closure.Gas, such as Gas() for argon.")
    check_times(times)
    check_cfl(cfl)
    state = _checked_state(state, axis, gas)
    _warn_if_rarefied(state, axis, gas)
    if any(w.device != state.device or w.dtype != state.dtype for w in model.parameters()):
        model = copy.deepcopy(model).to(state.device, state.dtype)

    units = state.new_tensor([1, 1, gas.gas_constant, 1, 1])[:, None]
    fields, viscosity = state * units, gas.viscosity_at(1 / gas.gas_constant)
    sides = _checked_ends(ends, axis)
    system = model.system(axis, fields, viscosity, gas.exponent, sides, cfl)
    compiling, verdict = should_compile(compiled, _eager_seconds(system, sides, times))
    logger.info(verdict)
    frames = torch.stack([system.fields(u) for u in system.march(times, compiling)], 1) / units

    failed = ~frames.isfinite().flatten(1).all(1)
    if failed.any():
        warnings.warn(
            f"{model.name} failed in the runs {failed.nonzero()[:, 0].tolist()}, whose later "
            "frames are NaN: the solution grew without bound, or needed over a million steps.",
            RuntimeWarning,
            stacklevel=2,
        )
    return frames


def _checked_state(state: Tensor | np.ndarray, axis: Axis, gas: Gas) -> Tensor:
    """All five fields, if they are those of a gas."""
    if not isinstance(state, Tensor):
        state = torch.tensor(unmasked(np.ma.asarray(state, dtype=float)))
    require(
        state.shape[1:] in ((3, axis.cells), (5, axis.cells)) and len(state) > 0,
        f"The state has the shape {tuple(state.shape)}; give (run, 3 or 5, {axis.cells}): ρ, u, T "
        "and perhaps the stress and the heat flux.",
    )
    require(state.dtype == torch.float64, f"The state is {state.dtype}; pass state.double().")
    if state.shape[1] == 3:
        state = torch.cat([state, torch.zeros_like(state[:, :2])], 1)

    def refuse(wrong: Tensor, field: int, why: str) -> None:
        if wrong.any():
            run, cell = wrong.nonzero()[0].tolist()
            where = f"in run {run} at x = {axis.points[cell]:g}"
            require(False, f"{MOMENT_NAMES[field]} is {state[run, field, cell]:g} {where}; {why}.")

    for field in range(5):
        refuse(~state[:, field].isfinite(), field, "it must be finite")
    refuse(state[:, 0] <= 0, 0, "the density must be positive")
    refuse(state[:, 2] <= 0, 2, "the temperature must be positive, on an absolute scale")
    ratio = state[:, 3] / (state[:, 0] * gas.gas_constant * state[:, 2])
    why = "P_xx − p lies between −p and 2p, or a pressure is negative. Check its units"
    refuse((ratio - 0.5).abs() > 1.5 + 1e-6, 3, why)
    return state


def _checked_ends(ends: End | tuple[End, End], axis: Axis) -> Sequence[End]:
    pair = tuple(ends) if isinstance(ends, tuple | list) else (ends, ends)
    require(len(pair) == 2, f"ends is {ends!r}; give one for both, or (lower, upper).")
    require(
        not any(word in str(pair).lower() for word in ("wall", "reflect", "closed")),
        "Walls are not modelled: a rarefied gas slips along them and forms a Knudsen layer, for "
        "which these closures have no boundary conditions. Use open or fixed ends. For a specular "
        "wall, solve the flow together with its mirror image.",
    )
    for end in pair:
        require_one_of(End, ends=end)
    require(
        not axis.periodic or "fixed" not in pair,
        "A periodic axis has no ends to fix. Pass Axis(..., periodic=False).",
    )
    return pair


def _warn_if_rarefied(state: Tensor, axis: Axis, gas: Gas) -> None:
    rho = state[:, 0].detach().mean(-1)
    temperature = (state[:, 0] * state[:, 2]).detach().mean(-1) / rho
    knudsen = gas.mean_free_path(rho, temperature).max().item() / axis.length
    if knudsen > LARGEST_KNUDSEN:
        warnings.warn(
            f"The Knudsen number, the mean free path over the domain's length, is {knudsen:.3g}. "
            "That is far outside the training and the range of any moment closure, which ends near "
            "1. Check the units of the state and the gas, or use a kinetic solver.",
            stacklevel=3,
        )


def _eager_seconds(system: GasSystem, ends: Sequence[End], times: Times) -> float:
    """What this solve would take uncompiled, and all earlier ones with the same step."""
    u = system.start
    if torch.is_grad_enabled() and any(a.requires_grad for a in (u, *system.model.parameters())):
        return 0.0  # gradients would go to Inductor, which takes minutes
    counts = system.step_rate(system.transport(u)) * float(times[-1] - times[0])
    steps = torch.where(counts <= MOST_STEPS, counts, 0).max().item()
    step = type(system.model), bool(system.walls), ends, u.shape, u.device
    _ASKED[step] += (steps + len(times)) * (_STEP_SECONDS + _CELL_SECONDS * u[:, 0].numel())
    return _ASKED[step]
