"""An account of the readings: a fit and its rivals, and what they say to the experimenter."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import chi2
from torch import Tensor

from closure.assimilation.calibration import calibration_notes
from closure.assimilation.uncertainty import unexplained_share
from closure.radiation.recovery.smoother.model import TransferFit

# If no account explains the readings, a richer one must leave this many times less misfit.
WORTH = 4.0
# Misfits above this, which is 30 times the noise, are all alike: they point to no one medium.
_GROSS_MISFIT = 1e3
_DISAGREE = "Warning: the readings disagree with the equations."


@dataclass(frozen=True, eq=False)
class Account:
    """A fit, and the other explanations of its readings.

    Attributes:
        rival: the same with all of the medium free.
        isotropic: beside a free anisotropic start, the best fit without one, unless the first
            frame's readings rule it out.
    """

    fit: TransferFit
    rival: TransferFit
    isotropic: TransferFit | None = None

    @cached_property
    def refuted(self) -> Tensor:
        """(run, parameter): whether the readings call for another value than the one given."""
        own, other = self.fit.response.medium, self.rival.response.medium
        deviations = (other.values - own.values) / self.rival.medium_errors()
        given = own.values.new_tensor(other.free & ~own.free) > 0
        return given & (deviations.square() > chi2.isf(self.fit.model.false_alarm, 1))

    @property
    def rivals(self) -> Iterator[tuple[TransferFit, Tensor]]:
        """The other fits that may be the truth, and where: (run, field)."""
        fit, moments = self.fit, len(self.fit.response.hierarchy.names)
        if self.contradicted.any():
            yield self.rival, self.contradicted[:, None]
        if self.isotropic:
            # A fit that follows a row of sensors has that moment right, whatever its equations.
            read = fit.model.tensor(np.isin(np.arange(2 * moments) % moments, fit.channels.kin))
            unread = (read == 0) | ~fit.explains[:, None] | fit.calibrated
            yield from ((self.isotropic, unread), (self.rival, unread))

    @property
    def contradicted(self) -> Tensor:
        """(run,): whether any parameter is `refuted`."""
        return self.refuted.any(1)

    @property
    def explains(self) -> Tensor:
        """(run,): whether the fit does, or the rival that contradicts it."""
        return self.misfit <= self.fit.response.tolerance

    @cached_property
    def in_doubt(self) -> Tensor:
        """(run,): whether the equations, as given, fail to explain the readings."""
        return self.contradicted | ~self.fit.explains | self.fit.patterned | bool(self.isotropic)

    @property
    def misfit(self) -> Tensor:
        if not self.contradicted.any():
            return self.fit.misfit
        return self.rival.misfit.where(self.contradicted, self.fit.misfit)


def notes_on(account: Account, run: int) -> Iterator[str]:
    """Sentences on one run: its start, its medium, its sensors, and what is left unexplained."""
    fit, medium = account.fit, account.fit.response.medium
    if account.isotropic:
        share = float(unexplained_share(account.isotropic))
        yield (
            f"{_DISAGREE} They fit if the first frame is not isotropic, but only in moments that "
            f"no sensor reads. An isotropic start misses just {share:.2%} of the signal, with "
            f"{_medium(account.isotropic, run, account.rival.response.medium.free)}. Look for "
            "several colours or another law of scattering. The error estimates cover both fits."
        )
    elif fit.response.waves.flight is not None:
        yield (
            "Warning: the first frame is not isotropic, and no isotropic start fits in any medium. "
            "So free a start can hide wrong equations, which the error estimates then leave out. "
            "A record of an isotropic flash tests them, and gives far better high moments."
        )
    if medium.free.any():
        label = "Fitted, but not to be trusted" if account.in_doubt[run] else "Fitted"
        yield f"{label}: {_medium(fit, run, medium.free)}."
    # Another medium is named if it removes most of the misfit, and leaves little.
    better = account.explains | (WORTH * account.misfit < fit.misfit.clamp(max=_GROSS_MISFIT))
    if account.contradicted[run] and better[run]:
        refuted = account.refuted[run].cpu().numpy()
        fitted = " ".join(f"problem.{key}=fit" for key in dict.fromkeys(medium.keys[refuted]))
        assumed = ", ".join(f"{value:g}" for value in medium.values[run, refuted])
        yield (
            f"{_DISAGREE} They call for {_medium(account.rival, run, refuted)}, in place of "
            f"{assumed}. Check that and problem.light_speed, or pass {fitted}."
        )
    elif account.contradicted[run] or not fit.explains[run] or fit.patterned[run]:
        cause = f"Smooth residuals are {float(fit.misfit[run]) ** 0.5:.2g} times the noise"
        if fit.patterned[run]:
            cause = "The sensors' gains or offsets would have to follow a pattern"
        yield (
            f"{_DISAGREE} {cause}, and the error estimates are raised. Look for a source, a wall "
            "or a layer that is not declared, a wrong problem.domain, problem.periodic, "
            "problem.light_speed or problem.sensor_lag, or noise that is correlated in time; "
            "residuals.png shows where."
        )
    yield from calibration_notes(fit, run)


def _medium(fit: TransferFit, run: int, chosen: np.ndarray) -> str:
    medium, errors = fit.response.medium, fit.medium_errors()
    return ", ".join(
        f"{medium.names[i]} = {medium.values[run, i]:.5g} ± {errors[run, i]:.1g}"
        for i in np.flatnonzero(chosen)
    )
