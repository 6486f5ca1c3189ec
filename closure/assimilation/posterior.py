"""Gaussian posteriors of a batch of linear problems, with the prior's sizes set by the evidence."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.linalg import solve_triangular

# MacKay's fixed-point iteration for the sizes ends when it gains less log-evidence than this.
_MOST_ROUNDS, _LEAST_GAIN = 8, 2.0
# No size falls below this many times what the readings resolve: unseen is not absent. With much
# less, the spread of an absent wave far exceeds its error.
_LEAST_SIZE = 1.5
# An unknown whose prior deviation would change χ² by less than this is left out of the algebra.
_UNSEEN = 1e-6
# Keeps the factorisation of a nearly singular matrix from failing in round-off.
_JITTER = 1e-13
_COLUMNS = 192


@dataclass(frozen=True)
class Linearisation:
    """χ²(point + δ) = χ²(point) − 2 descentᵀ δ + δᵀ curvature δ, for each run.

    Attributes:
        order: of the unknowns, from the coarsest to the finest. Only `contributions` needs it.
    """

    point: Tensor
    curvature: Tensor
    descent: Tensor
    order: Tensor | None = None

    @property
    def diagonal(self) -> Tensor:
        return self.curvature.diagonal(dim1=1, dim2=2)

    def curved(self, step: Tensor) -> Tensor:
        return (step[:, None] @ self.curvature)[:, 0]


@dataclass(frozen=True)
class Posterior:
    """For a prior of mean 0 and independent `variance`s, (run, unknown).

    Attributes:
        step: from the linearisation's point to the mean.
        seen: the unknowns that the readings see, in order; the others keep their prior.
        factor: the Cholesky factor of their precision, in units of the prior's deviations.
        evidence: (run,), its logarithm, up to a constant of the linearisation.
    """

    variance: Tensor
    step: Tensor
    seen: Tensor
    factor: Tensor
    evidence: Tensor

    @classmethod
    def of(cls, problem: Linearisation, variance: Tensor) -> Self:
        visible = (variance * problem.diagonal > _UNSEEN).any(0)
        order = problem.order
        seen = visible.nonzero()[:, 0] if order is None else order[visible[order]]
        spread = variance[:, seen].sqrt()
        precision = problem.curvature.index_select(1, seen)
        precision = precision.gather(2, seen.expand(len(precision), len(seen), -1))
        precision.mul_(spread[:, :, None]).mul_(spread[:, None])
        precision.diagonal(dim1=1, dim2=2).add_(1).mul_(1 + _JITTER)
        factor = torch.linalg.cholesky(precision.mT)
        # Solving for the step, not for the mean, keeps a high signal-to-noise ratio's digits.
        step = -problem.point * ~visible
        pull = (problem.descent - problem.curved(step) - problem.point / variance)[:, seen] * spread
        half = solve_triangular(factor, pull[..., None], upper=False)
        step[:, seen] = spread * solve_triangular(factor.mT, half, upper=True)[..., 0]
        gain = (step * (2 * problem.descent - problem.curved(step))).sum(1)
        penalty = ((problem.point + step)[:, seen] / spread).square().sum(1)
        narrowing = factor.diagonal(dim1=1, dim2=2).log().sum(1)
        return cls(variance, step, seen, factor, (gain - penalty) / 2 - narrowing)

    def unresolved(self) -> Tensor:
        """Each unknown's posterior variance over its prior variance."""
        shares = torch.ones_like(self.variance)
        # The factor's inverse a few columns at a time, which spares the work on its zeros.
        for start in range(0, len(self.seen), _COLUMNS):
            rest, own = self.factor[:, start:, start:], self.seen[start : start + _COLUMNS]
            unit = torch.eye(rest.shape[1], len(own), dtype=rest.dtype, device=rest.device)
            shares[:, own] = solve_triangular(rest, unit, upper=False).square().sum(1)
        return shares

    def contributions(self, problem: Linearisation) -> Tensor:
        """The log-evidence that each unknown adds to those before it."""
        mean = ((problem.point + self.step) / self.variance.sqrt())[:, None, self.seen]
        added = torch.zeros_like(self.variance)
        narrowing = self.factor.diagonal(dim1=1, dim2=2).log()
        added[:, self.seen] = (mean @ self.factor)[:, 0] ** 2 / 2 - narrowing
        return added

    def deviations(self, white: Tensor) -> Tensor:
        """Draws about the mean, (draw, run, unknown), from (unknown, draw) standard normals."""
        draws = white.repeat(len(self.step), 1, 1)
        draws[:, self.seen] = solve_triangular(self.factor.mT, white[self.seen], upper=True)
        return draws.permute(2, 0, 1) * self.variance.sqrt()


def most_evident(
    problem: Linearisation, unit: Tensor, members: Tensor, sizes: Tensor, largest: float
) -> tuple[Posterior, Tensor]:
    """The posterior whose prior maximises the evidence, and that prior's (run, group) sizes.

    An unknown's variance is its `unit`, (run, unknown), times its group's size if it has a group.

    Args:
        members: (unknown, group), 1 where the unknown belongs to the group.
        sizes: where to start.
        largest: the limit of the sizes, which holds for whatever no reading sees.
    """
    least = _LEAST_SIZE * 2 / ((unit * problem.diagonal) @ members).clamp(min=1e-200)
    evidence = torch.full_like(unit[:, 0], -torch.inf)
    rising = torch.ones_like(evidence, dtype=torch.bool)
    for _ in range(_MOST_ROUNDS):
        sizes = sizes.maximum(least).clamp(max=largest)
        variance = unit * (sizes @ members.T + (1 - members.sum(1)))
        posterior = Posterior.of(problem, variance)
        rising &= posterior.evidence > evidence + _LEAST_GAIN
        if not rising.any() or not members.numel():
            break
        squares = ((problem.point + posterior.step).square() / variance) @ members
        determined = ((1 - posterior.unresolved()) @ members).clamp(min=1e-9)
        sizes = torch.where(rising[:, None], sizes * squares / determined, sizes)
        evidence = posterior.evidence
    return posterior, sizes
