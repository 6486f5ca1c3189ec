"""Finds the simplest account of the readings, and a rival one that does not trust the medium."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from torch import Tensor

from closure.assimilation.channels import Channels
from closure.assimilation.gauss_newton import settle
from closure.numerics.grid import Axis
from closure.radiation.equations import TransferHierarchy
from closure.radiation.recovery.smoother.account import WORTH, Account
from closure.radiation.recovery.smoother.fourier_response import FourierResponse
from closure.radiation.recovery.smoother.medium import NAMES, Medium
from closure.radiation.recovery.smoother.model import Response, TransferFit
from closure.radiation.recovery.smoother.slab_response import SlabResponse
from closure.radiation.recovery.smoother.waves import Waves
from closure.radiation.solvers.modes import longest_flight

# The bands tried first. Their histories tell waves apart that too few sensors would confuse.
_FIRST_BANDS, _FIRST_BEAM_BANDS = 16, 8
# Those kept beyond the last one that the readings show.
_SPARE_BANDS = 3
# A window's period holds what light reaches it from, up to this many lengths on either side, and
# a seam of this many, in which the two sides can meet.
_FARTHEST, _SEAM = 1.5, 0.25
# In a slab the initial waves need only not repeat, so their period is this many lengths.
_SLAB_PERIOD = 1.5
# Only σs (1 − g) is well determined, and the rival creeps along that curve.
_RIVAL_STEPS = 25
# Even the narrowest beam is 0.45 times as strong in m1 and m2 as in m3…m6.
_SHOWN = 1 / 3
# An earlier start is sought at this many ages, up to this many crossings, in this many bands.
_AGES, _OLDEST, _DATING_BANDS = 33, 2.0, 2
_AGES_KEPT = 4
# Beyond a flight of this many crossings, the search for an anisotropic start takes minutes.
_COSTLY_FLIGHT = 4.0

_settle = partial(settle, tempered=True)


def plain_account(
    hierarchies: Sequence[TransferHierarchy], channels: Channels, axis: Axis
) -> Account:
    """An isotropic start and perfect sensors. Runs in a `FourierResponse` may share a batch."""
    duration = float(np.ptp(channels.times))
    margins = 2 * min(duration, _FARTHEST * axis.length) + _SEAM * axis.length
    waves = Waves(axis, duration, axis.length + margins * (not axis.periodic), _FIRST_BANDS)
    medium = Medium.of(hierarchies, axis, duration, channels.values.device)
    response = FourierResponse(hierarchies[0], channels, medium, waves)
    if needs_slab(hierarchies[0], axis):
        return _account(_settle(_slab(response), steps=1))
    response = response.with_bands(max(_FIRST_BANDS, len(channels.x[channels.rows[0]]) // 2))
    first = _settle(TransferFit.start(response, channels), steps=1)
    bands = min(int(first.top.max()) + _SPARE_BANDS, response.waves.bands)
    return _account(first.using(first.response.with_bands(bands)))


def needs_slab(hierarchy: TransferHierarchy, axis: Axis) -> bool:
    """Whether layers, walls or a source couple the waves."""
    functions = hierarchy.sigma_s, hierarchy.sigma_a, hierarchy.source
    walled = not axis.periodic and hierarchy.ends != ("open", "open")
    return walled or bool(hierarchy.interfaces) or any(map(callable, functions))


def is_final(account: Account) -> Tensor:
    """(run,): whether the account explains the readings, with bands to spare."""
    return account.fit.explains & ~account.contradicted & ~_saturated(account.fit)


def best_account(plain: Account) -> Account:
    """For one run: the simplest account that passes the noise test, or that no other beats."""
    tried = []
    for best in _ever_richer(plain):
        if best.explains and not best.fit.patterned:
            break
        tried.append(best)
    else:
        least = min(float(account.misfit) for account in tried)
        best = next(account for account in tried if account.misfit <= WORTH * least)
    if best.fit.response.waves.flight is None:
        return best
    rivals = [account.rival for account in tried if account.fit.response.waves.flight is None]
    isotropic = min((r for r in rivals if not r.patterned), key=lambda r: float(r.misfit))
    return best if _starts_differ(best.fit, isotropic) else replace(best, isotropic=isotropic)


def _starts_differ(fit: TransferFit, other: TransferFit) -> bool:
    """Whether two first frames differ in m1 and m2, and not just in the higher moments.

    The readings of m1 and their first slope give those two, whatever the collisions. The others
    are inferred through the equations, so they can mimic nearly any fault of those.
    """
    (v, weights), degrees = leggauss(64), np.arange(7)
    x = np.unique(fit.channels.x)
    first, second = (f.response.start(f.amplitudes, v, x)[0].cpu().numpy() for f in (fit, other))
    moments = legvander(v, degrees[-1]).T * weights @ (first - second)
    powers = (2 * degrees + 1) * np.square(moments).sum(1)
    return bool(powers[1:3].sum() > _SHOWN**2 * powers[3:].sum())


def _ever_richer(account: Account) -> Iterator[Account]:
    yield (account := _widened(account))
    yield (mended := calibrated(account))
    if WORTH * mended.misfit < account.misfit and not mended.fit.patterned:
        account = mended
    fit = account.fit
    response, waves = fit.response, fit.response.waves
    flight = waves.duration
    if response.medium.uniform:
        flight = longest_flight(response.medium.values, flight)
        if _outlasts_the_start(fit, flight):
            return
    bands = max(int(fit.top) + 2, _FIRST_BEAM_BANDS)
    starts = [fit.using(response.with_bands(bands, flight=flight))]
    if isinstance(response, FourierResponse):
        starts.insert(0, _aged(fit) if waves.axis.periodic else _slab(response))
    for start in starts:
        yield (account := _widened(_account(start)))
        if not start.calibrated:
            yield calibrated(account)


def _outlasts_the_start(fit: TransferFit, flight: float) -> bool:
    """Whether a long record is unexplained even once scattering has erased any start's shape."""
    channels, waves = fit.response.channels, fit.response.waves
    forgotten = longest_flight(fit.response.medium.values, math.inf) / 2
    late = channels.times - channels.times[0] > forgotten
    if not waves.axis.periodic or flight < _COSTLY_FLIGHT * waves.axis.length or not late.any():
        return False
    squares = (fit.residuals.square() / fit.variance)[:, late]
    return bool(squares.sum() > WORTH * channels.measured[:, late].sum())


def _aged(fit: TransferFit) -> TransferFit:
    """A start that was isotropic before the first frame, at the age that the longest waves show."""
    response, medium = fit.response, fit.response.medium

    def at(age: float) -> Response:
        return replace(response, medium=medium.aged(age)).with_bands(_DATING_BANDS)

    def dated(trial: TransferFit) -> TransferFit:
        found = trial.response
        return _settle(trial.using(replace(found, medium=found.medium.freed("age"))))

    def left(trial: TransferFit) -> float:
        return float(trial.residuals.square().sum())

    start, steps = replace(fit, calibrated=False), 2 if medium.free.any() else 1
    ages = np.linspace(0, _OLDEST * response.waves.axis.length, _AGES)
    trials = (_settle(start.using(at(age)), steps) for age in ages)
    # A wave's history nearly repeats every half period, so several ages are followed up.
    best = min(map(dated, sorted(trials, key=left)[:_AGES_KEPT]), key=left)
    # Shorter waves join once the age is known to well within their period.
    wide = best.response.with_bands(max(response.waves.bands, _FIRST_BANDS))
    return replace(best.using(wide), calibrated=fit.calibrated)


def calibrated(account: Account) -> Account:
    """The account with a gain and an offset for each channel."""
    return _account(account.fit.with_calibration())


def _slab(uniform: Response) -> TransferFit:
    """A start with the elements in place of the waves of a `uniform` medium."""
    axis, duration = uniform.waves.axis, uniform.waves.duration
    waves = Waves(axis, duration, axis.length, _FIRST_BANDS)
    if not axis.periodic:
        open_ends = tuple(i for i, end in enumerate(uniform.hierarchy.ends) if end == "open")
        waves = replace(waves, period=_SLAB_PERIOD * axis.length, open_ends=open_ends)
    slab = SlabResponse(uniform.hierarchy, uniform.channels, uniform.medium, waves)
    return TransferFit.start(slab, slab.channels)


def _account(start: TransferFit) -> Account:
    fit = _settle(start)
    freed = replace(fit.response, medium=fit.response.medium.freed(*NAMES))
    if (freed.medium.free == fit.response.medium.free).all():
        return Account(fit, fit)
    # One step shows whether the readings want another medium at all.
    account = Account(fit, _settle(fit.using(freed), steps=1))
    if account.contradicted.any():
        return Account(fit, _settle(account.rival, _RIVAL_STEPS))
    return account


def _saturated(fit: TransferFit) -> Tensor:
    waves = fit.response.waves
    more = fit.top >= waves.bands - 1
    if isinstance(fit.response, SlabResponse):
        # Its fronts fill every band, and each further one is costly.
        more &= ~fit.explains
    elif waves.flight is not None:
        # A misfit hides all but the strongest bands, and beams begin with few.
        more |= ~fit.explains
    return more & (waves.bands < fit.response.most_bands)


def _widened(account: Account) -> Account:
    """With more bands, while the readings show the highest and more of them help."""
    while _saturated(account.fit):
        response = account.fit.response
        bands = math.ceil(1.5 * response.waves.bands)
        wider = _account(account.fit.using(response.with_bands(bands)))
        if not wider.explains and account.misfit < 2 * wider.misfit:
            break
        account = wider
    return account
