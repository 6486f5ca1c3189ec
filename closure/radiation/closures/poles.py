"""The landau closure as a sum of poles, each of which is one tridiagonal solve in x.

With g_l = ∂x m_l, a medium of scattering cross section σs has

    ∂x m_{N+1} = Σ_l local_l g_l + Σ_j s_j u_j,
    (p_j² − ∂x²) u_j = p_j² Σ_{N−l odd} w_jl g_l / s_j − p_j ∂x Σ_{N−l even} w_jl g_l / s_j.

The poles p_j depend on the grid alone. The weights are fitted to the closure's symbol, and each
cell takes those of its own σs. They act on gradients, so equilibrium stays at rest in any medium.

The shielding s_j = exp(SHIELDING × σa / (σa + p_j)) cancels in a uniform medium. Elsewhere it
keeps the steep gradients inside an absorber from acting on its surroundings.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.special import ellipj, ellipk
from torch import Tensor

if TYPE_CHECKING:
    from closure.radiation.closures.landau import LandauClosure

# The largest error in sign(k), of which |∂x| is made, that the number of poles allows.
# At 5e-3 the closure loses up to half of its lead over P5.
SIGN_ERROR = 3e-4
# The fit holds up to this k × spacing. The scheme's dissipation removes shorter waves.
SHORTEST_WAVE = 0.7
SAMPLES_PER_POLE = 8
# The weights are tabulated at equal steps of log(1 + σs / thin), up to σs = thick.
TABLE_STEP = 0.25
THIN_OVER_LOWEST_K = 0.1
THICK_OVER_HIGHEST_K = 30.0
# The best on the random slabs of benchmarks/slab_constants.py.
SHIELDING = 1.5


@dataclass(frozen=True)
class PoleTable:
    """A closure's poles and weights.

    Attributes:
        poles: p_j, (pole,).
        weights: (σs, pole + 1, N + 1). The last row of each σs is the local term's.
        thin: row i holds at σs = thin × (exp(i × TABLE_STEP) − 1).
    """

    poles: np.ndarray
    weights: Tensor
    thin: float

    def in_medium(self, sigma_s: Tensor, sigma_a: Tensor) -> tuple[Tensor, Tensor | None]:
        """w_jl / s_j, (run, pole + 1, N + 1, *cells), and s_j, for both σ as (run, *cells).

        s_j is (run, pole, *cells), or None if σa is uniform.
        """
        table, last = self.weights.to(sigma_s), len(self.weights) - 1
        place = (torch.log1p(sigma_s / self.thin) / TABLE_STEP).clamp(max=last)
        row = place.long().clamp(max=last - 1)
        weights = torch.lerp(table[row], table[row + 1], (place - row)[..., None, None])
        weights = weights.movedim((-2, -1), (1, 2))
        if not bool(sigma_a.flatten(1).diff().any()):
            return weights, None
        sigma_a = sigma_a[:, None]
        poles = sigma_a.new_tensor(self.poles).view(-1, *[1] * (sigma_a.ndim - 2))
        shielding = torch.exp(SHIELDING * sigma_a / (sigma_a + poles))
        return weights / torch.cat([shielding, torch.ones_like(sigma_a)], 1)[:, :, None], shielding


def fit_poles(
    closure: "LandauClosure", length: float, cells: int, periodic: bool = False
) -> PoleTable:
    """Fit `closure` for the waves that `cells` equal cells resolve on a slab of `length`."""
    lowest, highest = (1 + periodic) * math.pi / length, SHORTEST_WAVE * cells / length
    highest = max(highest, 4 * lowest)
    poles = highest * _zolotarev_poles(lowest / highest)
    k = np.geomspace(lowest, highest, SAMPLES_PER_POLE * len(poles))[:, None]
    even = np.linalg.pinv(np.c_[poles**2 / (poles**2 + k**2), np.ones_like(k)])
    odd = np.linalg.pinv(np.c_[-poles * k / (poles**2 + k**2), np.zeros_like(k)])

    thin = THIN_OVER_LOWEST_K * lowest
    rows = math.ceil(math.log1p(THICK_OVER_HIGHEST_K * highest / thin) / TABLE_STEP) + 1
    sigma_s = thin * np.expm1(TABLE_STEP * np.arange(rows))
    symbol = closure.symbol(torch.tensor(k.T), torch.tensor(sigma_s[:, None]))
    # Each moment's symbol is either real or imaginary.
    weights = torch.tensor(even) @ symbol.real + torch.tensor(odd) @ symbol.imag
    return PoleTable(poles, weights, thin)


def _zolotarev_poles(lowest: float) -> np.ndarray:
    """The poles of the best rational approximation of sign(k) on lowest ≤ |k| ≤ 1."""
    # With J poles, its error is 4 exp(−π² J / log(4 / lowest)).
    count = math.ceil(math.log(4 / SIGN_ERROR) * math.log(4 / lowest) / math.pi**2)
    parameter = 1 - lowest**2
    sn, cn, _, _ = ellipj((np.arange(count) + 0.5) / count * ellipk(parameter), parameter)
    return lowest * sn / cn
