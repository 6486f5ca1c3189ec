"""Takes a 1D balance law as complete, and fits its start and its parameters to the readings."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from closure.assimilation.assimilate import Assimilated, assimilate
from closure.assimilation.channels import Channels
from closure.assimilation.fit import Fit
from closure.assimilation.gauss_newton import grown, settle
from closure.assimilation.hidden_state import Guess, HiddenState, Trial
from closure.assimilation.relative_error import relative_to
from closure.errors import InputError, require
from closure.flows.problems.law_checks import uniform_state
from closure.numerics.boundaries import Boundary, Outflow
from closure.numerics.grid import Axis
from closure.numerics.law import BalanceLaw
from closure.numerics.solver import Discretisation
from closure.numerics.stencils import lagrange
from closure.numerics.stepping import march
from closure.observations.checked import Checked
from closure.outputs.console import status

# The solver's own error, as a share of the readings' variation. No misfit below it is a finding.
_SOLVER_ERROR = 2e-3
# A parameter's effect on the law is taken from a change of this share of its size.
_DIFFERENCE = 1e-5
# Frames closer than this many time steps are interpolated, through so many solved ones.
_STEPS_PER_FRAME, _STENCIL = 2, 6
# The search's first and last windows: the share of the domain that a wave crosses in each, and the
# fewest frames.
_WINDOWS = (1 / 16, 3), (1.0, 12)
# First guesses, as multiples of a hidden component's natural size. For a gas, Mach numbers.
_GUESSES = (0, 0.5, -0.5, 1.2, -1.2)
# The search begins with so many waves, on so many cells, and gives each model so many steps.
_FEWEST_WAVES, _FEWEST_CELLS, _STEPS = 4, 32, 5
# A trial whose waves outrun those of its first guess this many times has gone astray.
_FASTEST = 6
# Two fits have found the same minimum if their residuals agree to this share.
_SAME = 0.01


@dataclass(frozen=True)
class LawFit:
    """The known `law` and its `readings` on `axis`; the rest are keys of `BalanceLawProblem`."""

    law: BalanceLaw
    readings: Checked
    axis: Axis
    fit: Sequence[str]
    cold_start: Sequence[float] | None
    wall: Boundary
    cfl: float
    waves: int

    @cached_property
    def _moments(self) -> np.ndarray:
        """The mean, the standard deviation and the size of each component's readings, or NaN."""
        moments = np.full((2, len(self.law.components)), np.nan)
        for k, name in enumerate(self.law.components):
            if name in self.readings.names and (values := self.readings.working(name)[1]).size:
                moments[:, k] = np.nanmean(values), np.nanstd(values)
        return np.vstack([moments, np.hypot(*moments)])

    def first_guesses(self) -> list[np.ndarray]:
        """Uniform states at which the law is finite: the readings' means, and guesses."""
        means, _, sizes = self._moments

        def sound(*guesses: Any) -> list[np.ndarray]:
            states = [np.where(np.isnan(means), g, means) for g in guesses if g is not None]
            distinct = map(np.array, dict.fromkeys(map(tuple, states)))
            return [state for state in distinct if math.isfinite(self._speed(state))]

        anchors = sound(0, self.cold_start, np.nanmax(np.abs(means)))
        require(
            len(anchors) > 0,
            f"{type(self.law).__name__} is not finite at the readings' means, with any guess for "
            "what they lack. Give a likely value of each component in problem.cold_start.",
        )
        sizes = self._carried(anchors[0], sizes)
        return sound(*(anchors[0] + share * sizes for share in _GUESSES), self.cold_start)

    def recover(self, times: np.ndarray, device: str) -> dict[str, Any]:
        """One run's variables and notes, named as in a store."""
        names, readings, best = self.law.components, self.readings, self._search(device)
        model: Any = best.model
        found = assimilate(
            model,
            readings,
            times,
            start=best.unknowns[0],
            steps=_STEPS,
            axis=self.axis,
            progress=status,
            device=device,
        )
        sizes = self._moments[2]
        hidden, error = np.isnan(sizes), found.error
        lacks = _with(self.law, {name: e.value for name, e in found.parameters.items()}).lacks()
        if lacks:
            error = np.where(hidden, error.clip(min=1), error)
        held_out = np.zeros((2, len(names)))
        for each in found.held_out:
            k = names.index(each.name)
            held_out[:, k] = (each.error, each.interpolation) / sizes[k]
        notes = [*self._notes(np.array(names)[hidden], found, lacks, model), *found.notes]
        return {
            "state": found.values,
            "analysis": found.values,
            "state_error": error,
            "held_out_error": np.nan_to_num(held_out[0]),
            "interpolation_error": np.nan_to_num(held_out[1]),
            **{name: np.array(each.value) for name, each in found.parameters.items()},
            **{f"{name}_error": np.array(each.error) for name, each in found.parameters.items()},
            "notes": "\n".join([*readings.findings, *notes]),
        }

    def _notes(
        self, hidden: np.ndarray, found: Assimilated, lacks: str, model: HiddenState
    ) -> Iterator[str]:
        law, missing = type(self.law).__name__, ", ".join(hidden)
        taken = f"{law} is taken as complete, with no unknown force, and its start is estimated."
        if missing:
            yield f"No sensor reads {missing} (if a column does, name it in `columns`), so {taken}"
        else:
            yield taken
        if model.inflow:
            yield "Waves enter through the ends of the domain; they are estimated too."
        if lacks or not found.explains:
            cause = f"lacks {lacks}" if lacks else "cannot explain the readings"
            left = f"{missing}, and so the force," if missing else "the parameters"
            if "rho_u" in hidden:
                left = f"the momentum ({missing}), and so the force,"
            yield (
                f"Warning: {law} {cause}. These readings alone leave {left} undetermined. Complete "
                "the law, or measure every component and recover the force without problem.fit."
            )
        if not found.explains:
            yield "If the law is right, see to problem.cold_start, problem.waves and problem.wall."

    def _search(self, device: str) -> Fit:
        """A fit with no more inflow, and no more waves in its start, than the readings call for."""
        channels = Channels.of([self.readings], self.law.components, device)
        models = [self._model(state) for state in self.first_guesses()]
        speed = self._speed([guess.value for guess in models[0].start])
        crossed = (channels.times - channels.times[0]) * speed / self.axis.length
        first, frames = (max(int((crossed <= share).sum()), least) for share, least in _WINDOWS)
        fit = _scouted(models, channels.until(frames), first)
        if not (fit.explains or self.axis.periodic) and isinstance(self.wall, Outflow):
            models = [replace(model, inflow=(speed, channels.times[-1])) for model in models]
            other = _scouted(models, channels.until(frames), first)
            fit = other if other.explains or 2 * _left(other) < _left(fit) else fit
        while True:
            last: Any = fit.model
            model = replace(last, axis=self.axis, waves=min(2 * last.waves, self.waves))
            finer = Fit.start(model, channels, model.taken_from(last, fit.unknowns))
            finer = settle(grown(finer, frames, status), _STEPS, status)
            stalled = last.waves > _FEWEST_WAVES and 2 * _left(finer) > _left(fit)
            fit, frames = finer, len(channels.times)
            if fit.explains or model.waves == self.waves or stalled:
                return fit

    def _model(self, state: np.ndarray) -> HiddenState:
        """The smoothest model that starts near the uniform `state`."""
        law, (means, variations, sizes) = self.law, self._moments
        varying = self._carried(state, variations)
        spreads = np.where(np.isnan(means), self._carried(state, sizes), varying), varying
        return HiddenState(
            partial(self._march, self._speed(state)),
            law.components,
            replace(self.axis, cells=min(self.axis.cells, _FEWEST_CELLS)),
            [Guess(v, a, variation=b) for v, a, b in zip(state, *spreads, strict=True)],
            self.readings.times[0],
            {name: Guess(v := getattr(law, name), abs(v) or 1.0) for name in self.fit},
            min(_FEWEST_WAVES, self.waves),
            least_noise=max(_SOLVER_ERROR * np.nanmax(relative_to(variations, sizes)), 1e-6),
        )

    def _speed(self, state: Sequence[float] | np.ndarray) -> float:
        """Of the fastest wave in a uniform `state`, but never 0; NaN where the law fails."""
        u = uniform_state(state, (self.axis,))[None]
        speed = torch.as_tensor(self.law.wave_speed(u, 0)).max()
        speed = speed + 0 * self.law.flux(u, 0).sum()
        return float(speed.clamp(min=self.axis.length / np.ptp(self.readings.times) / _FASTEST))

    def _carried(self, state: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """`sizes`, with that of each hidden component at which its flux would move the others."""
        steps = _DIFFERENCE * np.where(state, np.abs(state), np.nanmax(np.abs(state)) or 1.0)
        u = torch.tensor(np.vstack([state, state + np.diag(steps)]))[..., None]
        flux = self.law.flux(u, 0)[..., 0].numpy()
        slopes = np.abs(flux[1:] - flux[0]) / steps[:, None]
        speed = self._speed(state)
        for _ in state:
            needed = np.fmin.reduce(speed * sizes / np.where(slopes > 0, slopes, np.nan), axis=1)
            sizes = np.where(np.isnan(sizes), needed, sizes)
        return np.where(sizes > 0, sizes, np.nanmax(sizes) or 1.0)

    def _march(self, speed: float, trial: Trial, times: np.ndarray) -> Iterator[Tensor]:
        start, (lower, upper) = trial.start, trial.ends or (self.wall, self.wall)
        try:
            law = _varied(self.law, trial.parameters)
        except ValueError:  # the law refuses these parameters
            law, start = self.law, start * torch.nan
        ends = [None if trial.axis.periodic else (lower, upper)]
        system = Discretisation(law, (trial.axis,), ends, self.cfl, start.device)
        steps = float(system.step_rate(start[:1])) * np.ptp(times)
        stiffness = float(torch.as_tensor(law.stiffness(start[:1])).max())
        most = _FASTEST * (speed / trial.axis.spacing / self.cfl + stiffness) * np.ptp(times)
        start = torch.where(system.step_rate(start) * np.ptp(times) <= most, start, torch.nan)
        solve = partial(march, system, start, most_steps=most)
        if not steps / _STEPS_PER_FRAME + _STENCIL < len(times):
            yield from solve(times)
            return
        solved = np.linspace(times[0], times[-1], int(steps / _STEPS_PER_FRAME) + _STENCIL)
        frames = torch.stack([*solve(solved)])
        near, weights = lagrange(solved, times, _STENCIL)
        for first, row in zip(near[:, 0], start.new_tensor(weights), strict=True):
            yield torch.tensordot(row, frames[first : first + _STENCIL], 1)


def _varied(law: BalanceLaw, parameters: dict[str, Tensor]) -> Any:
    """`law` with `parameters` that differ a little between runs, to first order in the differences.

    The user's class then needs to take plain numbers only.
    """
    values = {name: float(runs[0]) for name, runs in parameters.items()}
    first, changed = _with(law, values), []
    for name, runs in parameters.items():
        if (runs != runs[0]).any():
            step = _DIFFERENCE * (abs(getattr(law, name)) or 1.0)
            other = _with(law, values | {name: values[name] + step})
            changed.append((other, (runs - runs[0])[:, None, None] / step))

    def blended(method: str, *arguments: Any) -> Tensor:
        own = getattr(first, method)(*arguments)
        changes = (share * (getattr(law, method)(*arguments) - own) for law, share in changed)
        return sum(changes, own)

    terms = {method: partial(blended, method) for method in ("flux", "source")}
    return SimpleNamespace(**terms, wave_speed=first.wave_speed, stiffness=first.stiffness)


def _scouted(models: list[HiddenState], channels: Channels, first_frames: int) -> Fit:
    """The best fit from `models`, which end once two agree. The misfit has many minima."""
    fits: list[Fit] = []
    for number, model in enumerate(models, start=1):
        status(f"trying first guess {number} of {len(models)}")
        with suppress(InputError):  # this guess has no finite solution
            fits.append(settle(grown(Fit.start(model, channels), first_frames), _STEPS))
        fits.sort(key=_left)
        if len(fits) > 1 and _left(fits[1]) <= (1 + _SAME) * _left(fits[0]):
            break
    require(
        len(fits) > 0,
        "The law has no finite solution from any first guess. Check its parameters and the units "
        "of the readings, or give a likely value of each component in problem.cold_start.",
    )
    return fits[0]


def _with(law: Any, values: dict[str, float]) -> BalanceLaw:
    return replace(law, **values) if values else law


def _left(fit: Fit) -> float:
    return float((fit.residuals / fit.channels.size[:, None]).square().sum())
