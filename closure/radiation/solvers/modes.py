"""How a Fourier mode evolves in a uniform medium: for the smoother, the closures and their fit.

For fields ∝ exp(ikx), write the moments as m̂_l = (−i)^l a_l. The hierarchy is then real:

    da_l/dt = k (l a_{l−1} − (l + 1) a_{l+1}) / (2l + 1) − (σa + σs (1 − g^l)) a_l.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from closure.radiation.closures.speeds import transport_matrix

# A flight of this many mean free paths has a probability of 2e-9.
_LONGEST_FLIGHT = 20.0
# The series spans a norm of 1 at most, so its first omitted term is 1 / 16! = 5e-14.
_TAYLOR_TERMS = 16
# Waves of like length share one size of matrix.
_WAVES_AT_ONCE = 4

Numbers = tuple[float, ...]


def wave_generator(k: Tensor, decay: Tensor, coefficients: Tensor | None = None) -> Tensor:
    """The matrix of the equations 0…N, for `k` (...) and each moment's `decay` (..., N + 1).

    The `coefficients` (..., N + 1) close them by a_{N+1} = Σ C_l a_l. None is P_N.
    """
    count = decay.shape[-1]
    transport = decay.new_tensor(transport_matrix(count - 1))
    streaming = transport.tril() - transport.triu()
    if coefficients is not None:
        last_row = pad(coefficients[..., None, :], (0, 0, count - 1, 0))
        streaming = streaming - count / (2 * count - 1) * last_row
    return k[..., None, None] * streaming - decay.diag_embed()


def evolve(generator: Tensor, start: Tensor, times: Tensor, rows: int) -> Tensor:
    """The first `rows` of exp(t `generator`) `start`, as (..., time, row, column).

    Each time is reached by whole steps, and then by a Taylor series. Times that are all whole
    numbers need no series, so count evenly spaced ones in frames.

    Args:
        generator, start: (..., n, n) and (..., n, column).
        times: (time,) or (..., time), from 0 up.
    """
    whole = torch.allclose(times, times.round(), rtol=1e-13, atol=0)
    if whole and times.max() < 2 * times.shape[-1]:
        frames = times.round().long()
        table = _every_power(torch.linalg.matrix_exp(generator), int(frames.max()), start, rows)
        return _at(table, frames).transpose(-3, -2)
    rate = 1.0 if whole else max(float(generator.detach().abs().sum(-1).max()) / 2, 1e-30)
    steps, index = (times * rate).round().long().unique(return_inverse=True)
    generator, fraction = generator / rate, (times * rate - steps[index])[..., None, :, None]
    states = _powers_applied(torch.linalg.matrix_exp(generator), steps, start)
    result, term = _at(states[..., :rows, :, :], index), generator[..., :rows, :]
    for power in range(1, 1 if whole else _TAYLOR_TERMS):
        at_steps = (term @ states.flatten(-2)).unflatten(-1, states.shape[-2:])
        result = result.addcmul(_at(at_steps, index), fraction**power)
        term = term @ generator / (power + 1)
    return result.transpose(-3, -2)


def _every_power(step: Tensor, last: int, start: Tensor, rows: int) -> Tensor:
    """The first `rows` of step^n `start` for n from 0 to `last` or beyond: (..., row, n, column).

    Half of n's binary digits act on `start` and half on the rows, which spares a fit the whole
    states that `_powers_applied` would have to keep and differentiate.
    """
    # Torch multiplies matrices of size 8 twice as fast as those of size 6.
    extra = -step.shape[-1] % 4
    step, start = pad(step, (0, extra, 0, extra)), pad(start, (0, 0, 0, extra))
    *batch, size, _ = step.shape
    left = torch.eye(rows, size).to(step)[:, None].expand(*batch, -1, -1, -1)
    right = start.expand(*batch, size, -1)
    for digit in range(digits := last.bit_length()):
        step = step @ step if digit else step
        if 2 * digit < digits:
            right = torch.cat([right, step @ right], -1)
        else:
            left = torch.cat([left, (left.flatten(-3, -2) @ step).view_as(left)], -2)
    return (left.flatten(-3, -2) @ right).view(*batch, rows, -1, start.shape[-1])


def _powers_applied(step: Tensor, counts: Tensor, start: Tensor) -> Tensor:
    """step^n `start` for the increasing `counts` n: (..., row, n, column).

    It squares `step` again and again, so a stiff medium costs only the logarithm more.
    """
    states, known = start.expand(*step.shape[:-1], -1)[..., None, :], counts.new_zeros(1)
    for digit in range(int(counts[-1]).bit_length()):
        step = step @ step if digit else step
        states = torch.cat([states, (step @ states.flatten(-2)).view_as(states)], -2)
        # Of the powers known so far, keep those in which some count's binary digits end.
        known = torch.cat([known, known + 2**digit])
        needed = torch.isin(known, counts % 2 ** (digit + 1))
        if not needed.all():
            states, known = _at(states, needed.nonzero()[:, 0]), known[needed]
    return states


def _at(table: Tensor, index: Tensor) -> Tensor:
    """The entries `index` (..., time) of `table` (..., row, entry, column)."""
    shape = (*table.shape[:-2], index.shape[-1], table.shape[-1])
    return table.gather(-2, index[..., None, :, None].expand(shape))


def longest_flight(media: Tensor, duration: float) -> float:
    """How far radiation keeps its direction, in any of the `media`, (run, σs … g)."""
    turning = float((media[:, 0] * (1 - media[:, -1].abs())).min())
    return min(duration, _LONGEST_FLIGHT / turning) if turning else duration


def mode_response(k: Tensor, media: Tensor, times: Tensor, rows: int, columns: int) -> Tensor:
    """c_row from c_column = 1 at time 0, without absorption: (run, time, row, wave, column).

    Here c_l = √(2l + 1) a_l, whose system is its own transpose but for the signs (−1)^l.

    Args:
        k: increasing wave numbers.
        media: (run, σs … g).
    """
    started, read = sorted((rows, columns))
    key = (
        tuple(map(tuple, media[:, [0, -1]].tolist())),
        tuple(times.tolist()),
        read,
        started,
        k.device,
    )
    parts = [_response(tuple(part.tolist()), *key) for part in k.split(_WAVES_AT_ONCE)]
    degree = torch.arange(read).to(k)
    scale = (2 * degree + 1).sqrt() * (-1.0 if rows < columns else 1.0) ** degree
    response = torch.cat(parts, 1) * (scale[:, None] / scale[:started])
    return (response.mT if rows < columns else response).permute(0, 2, 3, 1, 4)


@lru_cache(maxsize=32)
def _response(
    wave_numbers: Numbers,
    scattering: tuple[Numbers, ...],
    instants: Numbers,
    rows: int,
    columns: int,
    device: torch.device,
) -> Tensor:
    """a_row, as (run, wave, time, row, column), for each run's σs and g."""
    k, media, times = (
        torch.tensor(a, dtype=torch.float64, device=device)
        for a in (wave_numbers, scattering, instants)
    )
    phase = float(k[-1]) * longest_flight(media, float(times.max()))
    size = max(rows, math.ceil((phase + rows + columns) / 2 + 4 * phase ** (1 / 3))) + 6
    decay = media[:, :1] * (1 - media[:, 1:] ** torch.arange(size).to(k))
    return evolve(wave_generator(k, decay[:, None]), torch.eye(size, columns).to(k), times, rows)
