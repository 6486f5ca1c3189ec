"""The state of a fit, and what its residuals and its posterior say."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from closure.assimilation.channels import Channels
from closure.assimilation.forward_model import ForwardModel, Jacobian, Prior
from closure.assimilation.posterior import Posterior

# A sensor this many deviations from the others' gains or offsets is faulty by itself.
_ODD = 5.0


class Hypothesis(NamedTuple):
    """One of the prior's `shapes`, its posterior, and the (run,) highest band that it shows."""

    shape: tuple[int, int]
    posterior: Posterior
    top: Tensor


@dataclass(frozen=True, eq=False)
class Fit:
    """readings = (1 + gain) × the model's readings + offset + noise, for a batch of runs.

    Attributes:
        unknowns: (run, unknown).
        faults: (run, 2, channel), the gains less 1, and the offsets. They are fitted, after the
            unknowns, if the fit is `calibrated`.
        hypotheses: the plausible ones, as of the last step.
        jacobian: of that step.
        shapes: those of the prior that are still worth trying; by default all.
    """

    model: ForwardModel
    channels: Channels
    unknowns: Tensor
    faults: Tensor
    calibrated: bool = False
    hypotheses: tuple[Hypothesis, ...] = ()
    jacobian: Jacobian | None = None
    shapes: tuple[tuple[int, int], ...] = ()

    @classmethod
    def start(cls, model: ForwardModel, channels: Channels, unknowns: Tensor | None = None) -> Self:
        """At `unknowns`, or else at the prior's mean, with perfect sensors."""
        runs, _, count = channels.values.shape
        unknowns = (model.prior.mean if unknowns is None else unknowns).to(channels.values)
        return cls(model, channels, unknowns.expand(runs, -1), unknowns.new_zeros(runs, 2, count))

    @cached_property
    def prior(self) -> Prior:
        return self.model.prior_near(self.unknowns)

    @cached_property
    def predicted(self) -> Tensor:
        """What perfect sensors would read."""
        return self.model.readings(self.unknowns, self.channels)

    @cached_property
    def residuals(self) -> Tensor:
        gains, offsets = self.faults[:, :, None].unbind(1)
        channels = self.channels
        return (channels.values - (1 + gains) * self.predicted - offsets) * channels.measured

    @cached_property
    def variance(self) -> Tensor:
        """Of each reading's noise."""
        return self.channels.variance(self.residuals, self.model.least_noise)

    @property
    def chi_square(self) -> Tensor:
        """(run,), per reading."""
        squares = self.residuals.square() / self.variance
        return squares.sum((1, 2)) / self.channels.measured.sum((1, 2))

    @cached_property
    def misfit(self) -> Tensor:
        """(run,); 1 if noise explains the residuals."""
        return self.channels.misfit(self.residuals * self.variance.rsqrt(), self.model.false_alarm)

    @property
    def explains(self) -> Tensor:
        """(run,)."""
        return self.misfit <= self.model.tolerance

    def with_calibration(self) -> Self:
        """A start from which each channel's gain and offset are fitted too."""
        return replace(self, calibrated=True, hypotheses=())

    def weights(self, tempered: bool) -> Tensor:
        """If `tempered`, what is not explained counts as noise, which widens the posterior."""
        misfit = self.misfit[:, None, None] if tempered else 1.0
        return self.channels.measured / (self.variance * misfit)

    @property
    def parts(self) -> list[int]:
        """The numbers of unknowns, and of faults that are fitted."""
        return [self.unknowns.shape[1], self.faults[0].numel() * self.calibrated]

    @cached_property
    def shares(self) -> Tensor:
        """The (hypothesis, run) probabilities."""
        return torch.stack([each.posterior.evidence for each in self.hypotheses]).softmax(0)

    @property
    def likeliest(self) -> Posterior:
        return self.hypotheses[int(self.shares.sum(1).argmax())].posterior

    @property
    def top(self) -> Tensor:
        """(run,), the highest of the prior's bands that the readings show."""
        tops = torch.stack([each.top for each in self.hypotheses])
        return tops.gather(0, self.shares.argmax(0, True))[0]

    @property
    def step(self) -> Tensor:
        """To the mean over all hypotheses, from where they were linearised."""
        steps = torch.stack([each.posterior.step for each in self.hypotheses])
        return (self.shares[..., None] * steps).sum(0)

    @cached_property
    def _spread(self) -> Tensor:
        return (self.likeliest.variance * self.likeliest.unresolved()).sqrt()

    def errors(self) -> Tensor:
        """The unknowns' standard errors, under the likeliest hypothesis."""
        return self._spread[:, : self.parts[0]]

    def fault_errors(self) -> Tensor:
        """Those of the `faults`, if the fit is `calibrated`."""
        return self._spread[:, self.parts[0] :].reshape(self.faults.shape)

    @cached_property
    def patterned(self) -> Tensor:
        """(run,): whether the gains or offsets are too smooth in x to be the sensors' own.

        A steady source that is not declared looks like such offsets.
        """
        found = torch.zeros_like(self.faults[:, 0, 0], dtype=torch.bool)
        if self.calibrated:
            for row in self.channels.rows.values():
                faults, errors = self.faults[..., row], self.fault_errors()[..., row]
                likeness = (faults[..., 1:] * faults[..., :-1]).sum(2) / faults.square().sum(2)
                clear = faults.square().sum(2) > 4 * errors.square().sum(2)
                # Independent faults have a likeness to their neighbours of 0 ± 1 / √n.
                found |= (clear & (likeness > min(4 / faults.shape[2] ** 0.5, 0.9))).any(1)
        return found

    def odd_sensors(self) -> Tensor:
        """(run, 2, channel): the gains and offsets that stand out from those of their field."""
        odd = torch.zeros_like(self.faults, dtype=torch.bool)
        if self.calibrated and self.hypotheses:
            kin = self.channels.kin
            for own in (kin == field for field in set(kin)):
                sizes = self.faults[..., own].abs()
                # The median deviation of a normal variable is 0.67 of its standard deviation.
                typical = sizes.median(2, True).values / 0.67
                odd[..., own] = sizes > _ODD * self.fault_errors()[..., own].maximum(typical)
        return odd
