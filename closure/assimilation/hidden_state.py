"""A forward model for fields that no sensor reads: a smooth start, marched by known dynamics."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from closure.assimilation.channels import Channels
from closure.assimilation.forward_model import ForwardModel, Jacobian, Prior
from closure.errors import require, require_at_least
from closure.numerics.boundaries import Boundary
from closure.numerics.grid import Axis
from closure.numerics.stencils import sampling_matrix
from closure.numerics.weno import GHOST_CELLS

# WENO5 carries a wave of so many cells well enough for derivatives, which only steer the fit.
_CELLS_PER_WAVE, _FEWEST_CELLS = 6, 32
# The modes of a bounded axis repeat after this many lengths, which leaves its ends free.
_PERIOD = 1.5
# The start's spectrum is Matérn's, (1 + (k/k₀)²)^−_DECAY. The evidence chooses k₀ among these.
_DECAY, _CORNERS = 4, 2 ** np.arange(-0.5, 4)


class Guess(NamedTuple):
    """A likely value, and how far off it may be: if it is `positive`, as a share of itself.

    A field may vary about its mean by its `variation`, which by default is its `spread`.
    """

    value: float
    spread: float
    positive: bool = False
    variation: float | None = None


@dataclass(frozen=True)
class Trial:
    """One batch of solves. Every row is a small change of the first.

    Attributes:
        axis: to solve on.
        start: (batch, field, cell).
        parameters: (batch,), by name.
        ends: open ends that let the fitted waves in, if the model has an `inflow`.
    """

    axis: Axis
    start: Tensor
    parameters: dict[str, Tensor]
    ends: tuple[Boundary, ...]


@dataclass(frozen=True, eq=False)
class HiddenState(ForwardModel):
    """The unknowns are the Fourier modes of the start, those of any inflow, and parameters.

    Attributes:
        march: from a `Trial` and times that begin at `first_time`, to a (batch, field, cell) frame
            for each. A row that fails holds NaN.
        names: of the fields of those frames.
        start: a uniform guess for each field that `march` starts from. A positive field's modes
            are those of its logarithm.
        waves: how many of the shortest waves of the start fit into the `axis`.
        inflow: if unknown waves enter through the ends: their speed, and the last time.
        least_noise, tolerance: as in `ForwardModel`.
    """

    march: Callable[[Trial, np.ndarray], Iterable[Tensor]]
    names: tuple[str, ...] = field()
    axis: Axis = field()
    start: Sequence[Guess]
    first_time: float = 0.0
    parameters: Mapping[str, Guess] = field(default_factory=dict)
    waves: int = 16
    inflow: tuple[float, float] | None = None
    least_noise: float = 1e-4
    tolerance: float = 1.0
    halvings = 5

    def __post_init__(self) -> None:
        require_at_least(1, waves=self.waves)
        for guess in (*self.start, *self.parameters.values()):
            require(
                guess.spread > 0 and (guess.value > 0 or not guess.positive),
                f"{guess} cannot start a fit: its spread, and a positive value, must exceed 0.",
            )
        object.__setattr__(self, "prior", self._prior())

    @cached_property
    def _profiles(self) -> list["_Modes"]:
        """The modes of the start, and then those of what enters through each open end."""
        length = self.axis.length
        period = length * (1 if self.axis.periodic else _PERIOD)
        start = _Modes(period, round(self.waves * period / length))
        if not self.inflow:
            return [start]
        # What enters is a profile that lay beyond the end, as smooth as the start.
        speed, last = self.inflow
        period = _PERIOD * max(speed * (last - self.first_time), length / 2)
        # The cap keeps the cost in proportion to the record's length.
        entering = _Modes(period, min(math.ceil(self.waves / 2 * period / length), 2 * self.waves))
        return [start, entering, entering]

    def _prior(self) -> Prior:
        """In order: the parameters, the fields' means, their modes, and those of each inflow."""
        constants = list(self.parameters.values())
        means = [g.value for g in constants]
        means += [math.log(g.value) if g.positive else g.value for g in self.start]
        spreads = [g.spread * (g.value if g.positive else 1) for g in constants]
        spreads += [g.spread for g in self.start]
        blocks = [(modes, guess) for modes in self._profiles for guess in self.start]
        sizes, fixed = [len(modes.numbers) for modes, _ in blocks], len(means)
        spread = np.r_[spreads, np.repeat([g.variation or g.spread for _, g in blocks], sizes)]
        shapes = [
            np.concatenate([np.ones(fixed), *(m.spectrum(k / self.axis.length) for m, _ in blocks)])
            for k in _CORNERS
        ]
        return Prior(
            torch.tensor(np.pad(means, (0, sum(sizes))), dtype=torch.float64),
            torch.tensor(spread),
            np.r_[np.full(fixed, -1), np.repeat(np.arange(len(blocks)), sizes)],
            {name: i for i, name in enumerate(self.parameters)},
            shapes=[[torch.tensor(shape) for shape in shapes]],
        )

    def _split(self, unknowns: Tensor) -> list[Tensor]:
        """The parameters, the means, and each profile's (run, field, cosine or sine, wave)."""
        count = len(self.start)
        sizes = [len(self.parameters), count, *(2 * count * m.count for m in self._profiles)]
        constants, means, *profiles = unknowns.split(sizes, 1)
        return [constants, means, *(own.unflatten(1, (count, 2, -1)) for own in profiles)]

    def taken_from(self, other: "HiddenState", unknowns: Tensor) -> Tensor:
        """The (run, unknown) of an `other` model with fewer `waves`, as this one's."""
        blocks = zip(other._split(unknowns), self._split(self.prior.mean[None]), strict=True)
        wider = [pad(old, (0, new.shape[-1] - old.shape[-1])) for old, new in blocks]
        return torch.cat([block.flatten(1) for block in wider], 1)

    def trial(self, unknowns: Tensor) -> Trial:
        constants, means, modes, *entering = self._split(unknowns)
        x = unknowns.new_tensor(self.axis.points - self.axis.lower)
        start = means[..., None] + self._profiles[0].profile(modes, x)
        fields = zip(start.unbind(1), self.start, strict=True)
        start = torch.stack([row.exp() if guess.positive else row for row, guess in fields], 1)
        parameters = dict(zip(self.parameters, constants.unbind(1), strict=True))
        return Trial(self.axis, start, parameters, tuple(_OpenEnd(self, own) for own in entering))

    def fields(self, unknowns: Tensor, times: np.ndarray, points: np.ndarray) -> Tensor:
        require(times[0] >= self.first_time, f"The model starts at t = {self.first_time:g}.")
        solved = np.union1d(self.first_time, times)
        sampling = unknowns.new_tensor(sampling_matrix(self.axis, points).T)
        frames = [frame @ sampling for frame in self.march(self.trial(unknowns), solved)]
        return torch.stack(frames[len(solved) - len(times) :], 1)

    def allowed(self, unknowns: Tensor, step: Tensor) -> Tensor:
        """No step takes a positive parameter below a third of itself."""
        step = step.clone()
        for i, guess in enumerate(self.parameters.values()):
            if guess.positive:
                step[:, i] = step[:, i].maximum(-2 / 3 * unknowns[:, i])
        return step

    @cached_property
    def coarse(self) -> "HiddenState":
        """The same model on the fewest cells that carry its waves."""
        cells = min(self.axis.cells, max(_CELLS_PER_WAVE * self.waves, _FEWEST_CELLS))
        return replace(self, axis=replace(self.axis, cells=cells))

    def jacobian(self, unknowns: Tensor, channels: Channels) -> Jacobian:
        return ForwardModel.jacobian(self.coarse, unknowns, channels)

    def deviations(
        self, unknowns: Tensor, changes: Tensor, times: np.ndarray, points: np.ndarray
    ) -> Iterable[Tensor]:
        return ForwardModel.deviations(self.coarse, unknowns, changes, times, points)


class _Modes:
    """The cosines and then the sines of 1 to `count` waves in a `period`."""

    def __init__(self, period: float, count: int) -> None:
        self.count = count
        self.numbers = np.tile(np.arange(1, count + 1), 2) / period
        self._phases = np.repeat([0, -np.pi / 2], count)

    def profile(self, amplitudes: Tensor, x: Tensor) -> Tensor:
        """Their sum (run, field, point), at the `x` (point,) or (run, point)."""
        numbers, phases = x.new_tensor(self.numbers), x.new_tensor(self._phases)
        return amplitudes.flatten(2) @ torch.cos(2 * math.pi * numbers * x[..., None] + phases).mT

    def spectrum(self, corner: float) -> np.ndarray:
        """Each mode's variance, in a profile whose own is 1."""
        power = (1 + (self.numbers / corner) ** 2) ** -_DECAY
        return 2 * power / power.sum()


@dataclass(frozen=True)
class _OpenEnd(Boundary):
    """Continues the last cell by the profile that is entering. With none, it is `Outflow`."""

    model: HiddenState
    amplitudes: Tensor

    def ghosts(self, inside: Tensor, t: Tensor) -> Tensor:
        model = self.model
        assert model.inflow
        reach = model.axis.spacing * torch.arange(GHOST_CELLS + 1).to(inside)
        entered = model.inflow[0] * (t[:, 0] - model.first_time)
        profile = model._profiles[-1].profile(self.amplitudes, entered + reach)
        return inside[..., :1] + profile[..., 1:] - profile[..., :1]
