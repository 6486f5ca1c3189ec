"""From readings to `RecoveredMoments`, by the smoother or by the nudging that starts from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from closure.assimilation.channels import FEWEST_SENSORS, Channels
from closure.assimilation.recovered import Options, RecoveredMoments, SensorFindings
from closure.assimilation.relative_error import LARGEST
from closure.assimilation.uncertainty import likely_errors, unexplained_share
from closure.errors import require
from closure.observations.checked import Checked
from closure.radiation.equations import TransferHierarchy
from closure.radiation.recovery.deep_nudging import nudged_fields
from closure.radiation.recovery.smoother.account import Account, notes_on
from closure.radiation.recovery.smoother.model import TransferFit
from closure.radiation.recovery.smoother.search import (
    best_account,
    calibrated,
    is_final,
    needs_slab,
    plain_account,
)

# More runs at once would leave the processor's cache.
_RUNS_AT_ONCE = 8
# A cascade this inconsistent has its sensors checked even where that is slow.
_SUSPECT = 1e-3
# A field with a larger relative error than this does not show its own size.
_DROWNED = 0.3


@dataclass(frozen=True, eq=False)
class TransferSmoother:
    """See `Smoother`."""

    options: Options

    def __call__(
        self, hierarchies: Sequence[TransferHierarchy], readings: Sequence[Checked]
    ) -> list[RecoveredMoments]:
        """Runs are fitted together, and those that need a richer account then one by one."""
        if len(hierarchies) == 1:
            return self._results(best_account(self._plain(hierarchies, readings)))
        kinds = {
            (h.sigma_s == "fit", h.sigma_a == "fit", h.asymmetry == "fit") for h in hierarchies
        }
        runs: dict[int, RecoveredMoments] = {}
        if len(kinds) == 1 and not any(needs_slab(h, self.options.axis) for h in hierarchies):
            for start in range(0, len(readings), _RUNS_AT_ONCE):
                part = slice(start, start + _RUNS_AT_ONCE)
                account = self._plain(hierarchies[part], readings[part])
                if (final := is_final(account)).any():
                    found = enumerate(self._results(account))
                    runs |= {start + i: run for i, run in found if final[i]}
        return [runs.get(i) or self([h], [readings[i]])[0] for i, h in enumerate(hierarchies)]

    def recalibrated(
        self, cascade: RecoveredMoments, hierarchy: TransferHierarchy, readings: Checked
    ) -> RecoveredMoments | None:
        suspect = np.median(cascade.inconsistency, 0).max() >= _SUSPECT
        if needs_slab(hierarchy, self.options.axis) and not suspect:
            return None
        plain = self._plain([hierarchy], [readings])
        if plain.explains:
            return None
        account = calibrated(plain)
        return None if account.in_doubt else self._results(account)[0]

    def _plain(
        self, hierarchies: Sequence[TransferHierarchy], readings: Sequence[Checked]
    ) -> Account:
        options, count = self.options, len(readings[0].working("m0")[0])
        require(
            count >= FEWEST_SENSORS,
            f"{readings[0].source} has {count} working sensor(s) of m0. Give at least "
            f"{FEWEST_SENSORS}.",
        )
        channels = Channels.of(readings, hierarchies[0].names, options.device)
        channels = replace(
            channels, one_unit=True, instrument=options.instrument, axis=options.axis
        )
        return plain_account(hierarchies, channels, options.axis)

    def _results(self, account: Account) -> list[RecoveredMoments]:
        fit, options = account.fit, self.options
        hierarchy, nudges = fit.response.hierarchy, options.recovery == "nudging"
        own = fit.model.fields(fit.unknowns, options.times, options.points)
        fields = nudged_fields(fit, options) if nudges else own
        # Where another medium is called for, its fit shows what is left unexplained.
        errors = self._errors(fit, fields, own, unexplained_share(fit) * ~account.contradicted)
        for rival, plausible in account.rivals:
            mean = rival.model.fields(rival.unknowns, options.times, options.points)
            theirs = self._errors(rival, fields, mean, unexplained_share(rival))
            errors = errors.maximum(theirs * plausible[:, None])
        (values, gradients), (value_errors, gradient_errors) = (
            np.split(each.cpu().numpy(), 2, 2) for each in (fields, errors)
        )
        sensors = SensorFindings.of(fit, options.times, len(hierarchy.names), hierarchy.observed)
        medium = fit.response.medium.described(options.points, fit.medium_errors())
        return [
            RecoveredMoments(
                values[run],
                gradients[run],
                gradient_errors[run],
                gradient_errors[run] * bool(account.in_doubt[run]),
                noise,
                value_errors[run],
                own[run, :, : hierarchy.observed].cpu().numpy(),
                findings,
                {name: numbers[run].cpu().numpy() for name, numbers in medium.items()},
                1.0 if fit.explains[run] else float(fit.misfit[run]),
                "nudging" if nudges else "smoother",
                tuple(notes_on(account, run)),
            )
            for run, (findings, noise) in enumerate(sensors)
        ]

    def _errors(self, fit: TransferFit, fields: Tensor, mean: Tensor, share: Tensor) -> Tensor:
        """Of `fields`, if the truth is drawn from the posterior of `fit`, whose `mean` is given.

        The (run,) `share` of the signal that is unexplained is added.
        """
        times, points = self.options.times, self.options.points
        mean = fit.model.refined(mean, fit.unknowns, times, points)
        errors = likely_errors(fit, fields, mean, times, points)
        if fit.model.hierarchy.source and fit.model.waves.flight is None:
            errors = _against_the_trend(errors, fields)
        return errors.hypot(share[:, None, None])


def _against_the_trend(errors: Tensor, fields: Tensor) -> Tensor:
    """`errors`, raised where a moment drowns in them and those below it fall steeply.

    A source lights an empty medium with m_k ∝ t^(k + 1), but the posterior never takes a start as
    empty. Its draws of the early high moments are noise, and far larger than the truth.
    """
    errors = errors.unflatten(2, (2, -1))
    sizes = (fields - fields.mean(-1, True)).abs().sum(-1).view_as(errors).clamp(min=1e-100)
    true = sizes.clone()
    for k, size in enumerate(sizes.unbind(-1)[2:], start=2):
        trend = true[..., k - 1] * (true[..., k - 1] / true[..., k - 2]).clamp(max=1)
        true[..., k] = trend.clamp(size / LARGEST, size).where(errors[..., k] > _DROWNED, size)
    return errors.maximum(errors.clamp(max=1) * sizes / true).flatten(2)
