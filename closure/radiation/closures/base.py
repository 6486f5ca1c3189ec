"""What the radiative transfer closures share: their inputs, their network and their interface."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from closure.errors import require
from closure.models.closed_model import ClosedModel, require_network_size
from closure.models.exportable import Export
from closure.radiation.closures.closing_terms import ClosingTerm, PointwiseTerm
from closure.radiation.solvers.slab import Slab

MAX_ORDER = 15
# Below this m0 there is no radiation to speak of.
VACUUM = 1e-30
# Below this |m_k / m0| the state counts as equilibrium, and its direction as meaningless.
EQUILIBRIUM = 1e-5
# Intensities have |m_k / m0| ≤ 1. Clipping far beyond that keeps the squares finite.
LARGEST_RATIO = 10.0


class TransferModel(ClosedModel):
    """A closure of the radiative transfer moments m0…m_order.

    Attributes:
        linear: whether it acts on waves, and so reaches across space. Otherwise a call gives the
            coefficients of ∂x m_{N+1} = Σ c_k ∂x m_k at each point.
    """

    label = "closure"
    linear: ClassVar[bool] = False
    order: int

    def solve(self, case: Any) -> np.ndarray:
        return case.advance(self, case.start(self.order), np.r_[0, case.times])

    def blown_up(self, case: Any, solution: np.ndarray) -> np.ndarray:
        return case.blown_up(solution)

    def baselines(self) -> Mapping[str, ClosedModel]:
        from closure.radiation.cases.baselines import baselines

        return baselines(self.order)

    def benchmark(self) -> Any:
        from closure.radiation.cases.benchmark import transfer_benchmark

        return transfer_benchmark(self)

    def closing_term(
        self, slab: Slab, sigma_s: Tensor, sigma_a: Tensor, smoothing: float
    ) -> ClosingTerm:
        """What gives ∂x m_{N+1} on `slab`, for both σ as (run, cell or 1)."""
        # Weights on another device are copied once, and the closure itself stays where it is.
        tensors, device = (*self.named_parameters(), *self.named_buffers()), sigma_s.device
        moved = {name: value.to(device) for name, value in tensors if value.device != device}
        call = partial(torch.func.functional_call, self, moved) if moved else self
        return PointwiseTerm(call, slab.axis, smoothing, sigma_s)

    def wave_coefficients(self, ratio: Tensor) -> Tensor:
        """A linear closure's C_l of a_{N+1} = Σ C_l a_l, (..., N + 1), at `ratio` = σs / k."""
        raise NotImplementedError(f"{type(self).__name__} does not act on waves.")

    def export(self) -> Export:
        from closure.radiation.export import pointwise_export

        return pointwise_export(self)

    def arguments(self) -> dict[str, Any]:
        return {"order": self.order, "width": self.width, "depth": self.depth}


class Closure(TransferModel, ABC):
    """Moments (..., N + 1) to the coefficients (..., N + 1) of ∂x m_{N+1} = Σ c_k ∂x m_k.

    The equation is linear, so a departure from equilibrium evolves alike whatever its size and
    sign. The network therefore sees only the products u_i u_j of the unit vector u along
    (m_1…m_N), which also makes the closure invariant under scaling of f. Untrained, it is P_N.

    It computes in the dtype of its weights, and answers in that of its input. Inside, tensors are
    (channel, point): torch is slow along a last dimension as short as N.

    Args:
        order: N.
        width, depth: of the hidden layers.

    Example:
        A closure of your own gives `coefficients`, as (N + 1, point).

        >>> class Halved(Closure):
        ...     name = "halved"
        ...     def coefficients(self, features, ratios):
        ...         return self.network(features) / 2
        >>> Halved(order=2)(torch.tensor([1.0, 0.2, 0.1])).tolist()
        [0.0, 0.0, 0.0]
    """

    # It takes float64 moments whatever its weights, and runs faster in float32.
    scoring_dtype = torch.float32
    # Whether a long training ends in fine-tuning unasked.
    tuned_by_default = False

    emphasis: Tensor
    first: Tensor
    second: Tensor

    def __init__(self, order: int = 5, width: int = 48, depth: int = 4) -> None:
        super().__init__()
        require(
            self.min_order <= order <= MAX_ORDER,
            f"The {self.name} closure admits N from {self.min_order} to {MAX_ORDER}, not {order}.",
        )
        require_network_size(width, depth)
        self.order, self.width, self.depth = order, width, depth

        # m_k falls steeply with k near equilibrium and slowly far from it: one view for each.
        k = torch.arange(order, dtype=torch.float64)
        self.constant("emphasis", torch.stack([1 + k / 2, 3**k])[..., None])
        first, second = torch.triu_indices(order, order)
        self.constant("first", torch.cat([first, first + order]))
        self.constant("second", torch.cat([second, second + order]))

        sizes = [len(self.first), *[width] * depth]
        self.hidden = nn.ModuleList(_Layer(a, b, spread=1.2) for a, b in pairwise(sizes))
        self.output = _Layer(width, self.outputs(), spread=0.0)

    def constant(self, name: str, value: Tensor) -> None:
        """Keep `value` on the module's device, and out of its checkpoints."""
        self.register_buffer(name, value, persistent=False)

    def outputs(self) -> int:
        """How many numbers the network gives."""
        return self.order + 1

    @abstractmethod
    def coefficients(self, features: Tensor, ratios: Tensor) -> Tensor:
        """c_0…c_N from the network's inputs and from m_1/m_0…m_N/m_0."""

    def widen(self) -> None:
        """Let the network decide in more states, for long rollouts to teach it there."""

    def network(self, features: Tensor) -> Tensor:
        for layer in self.hidden:
            features = nn.functional.silu(layer(features))
        return self.output(features)

    def forward(self, moments: Tensor) -> Tensor:
        if not torch.jit.is_tracing():
            require(
                moments.shape[-1:] == (self.order + 1,) and moments.is_floating_point(),
                f"This closure takes the floating-point moments m0…m{self.order} "
                "along the last dimension.",
            )
        dtype = self.output.weight.dtype
        m = moments.reshape(-1, self.order + 1).t().contiguous()
        m = m.to(torch.promote_types(m.dtype, dtype))
        ratios = (m[1:] / m[:1].clamp(min=VACUUM)).clamp(-LARGEST_RATIO, LARGEST_RATIO)
        # Vacuum counts as equilibrium. Ratios shrunk by the floor would slip past the fall-backs.
        ratios = (ratios * (m[:1] >= VACUUM).to(m.dtype)).to(dtype)
        views = ratios * self.emphasis.to(dtype)
        # The factor 2 gives the products a spread of about 1.
        lengths = ((views * views).sum(1, keepdim=True) + EQUILIBRIUM**2).sqrt()
        units = (views * (2 / lengths)).flatten(0, 1)
        features = units.index_select(0, self.first) * units.index_select(0, self.second)
        return self.coefficients(features, ratios).t().reshape(moments.shape).to(moments.dtype)


class _Layer(nn.Module):
    """An affine map of (channel, point) tensors."""

    def __init__(self, inputs: int, outputs: int, spread: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(outputs, inputs) * spread / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs, 1))

    def forward(self, values: Tensor) -> Tensor:
        return torch.addmm(self.bias, self.weight, values)
