"""Checks the cross sections and sources that a user gives to a solver."""

import inspect
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from closure.errors import InputError, require
from closure.numerics.grid import Axis

CrossSection = float | np.ndarray | Tensor
Source = CrossSection | Callable[[float], CrossSection]


def checked_moments(initial: Tensor | np.ndarray, axis: Axis, least: int) -> Tensor:
    """`initial` as (run, moment, cell), with `least` moments or more."""
    start = float_tensor(initial)
    require(
        start.ndim == 3 and start.shape[1] >= least and start.shape[2] == axis.cells,
        f"The initial state has the shape {tuple(start.shape)}; "
        f"give (run, N + 1, {axis.cells}) with N at least {least - 1}.",
    )
    return start


def float_tensor(values: Tensor | np.ndarray) -> Tensor:
    """`values` as a tensor; integers become float64."""
    tensor = torch.as_tensor(values)
    return tensor if tensor.is_floating_point() else tensor.double()


def checked(name: str, value: CrossSection, like: Tensor, least: float = -math.inf) -> Tensor:
    """`value` as a tensor `like` (run, ...). It keeps a size of 1 along any axis but the first."""
    require(not callable(value), f"{name} is a function. Give its values at `axis.points`.")
    values = value if isinstance(value, Tensor) else torch.tensor(np.array(value, float))
    sizes = zip(values.shape[::-1], like.shape[::-1], strict=False)
    require(
        values.ndim <= like.ndim and all(size in (1, wanted) for size, wanted in sizes),
        f"{name} has the shape {tuple(values.shape)}; it must broadcast to {tuple(like.shape)}.",
    )
    bound = f" and at least {least}" if least > -math.inf else ""
    require(bool(((values >= least) & values.isfinite()).all()), f"{name} must be finite{bound}.")
    return values.to(like) + like.new_zeros(len(like), *[1] * (like.ndim - 1))


class Medium:
    """Those arguments of `solve_closed`, checked, for moments `like` (run, N + 1, *cells).

    Attributes:
        scattering, absorption, asymmetry: (run, 1, *cells), where cells may be 1.
        decay: likewise, the rate of decay of each moment.
        seen: (run, *cells), the rate of scattering of the moments beyond m_N, for which a closure
            stands.
        material: B at the start, (run, 1, *cells), if there is one.
    """

    def __init__(
        self,
        like: Tensor,
        sigma_s: CrossSection,
        sigma_a: CrossSection = 0.0,
        source: Source | None = None,
        material: CrossSection | None = None,
        asymmetry: CrossSection = 0.0,
        damping: CrossSection = 0.0,
    ) -> None:
        self._m0, uniform = like[:, 0], [1] * (like.ndim - 2)
        self.asymmetry = checked("asymmetry", asymmetry, self._m0)[:, None]
        self.scattering = checked("sigma_s", sigma_s, self._m0, 0)[:, None]
        self.absorption = checked("sigma_a", sigma_a, self._m0, 0)[:, None]
        filtering = checked("damping", damping, like.new_empty(like.shape[:2]), 0)
        orders = torch.arange(like.shape[1] + 1, device=like.device).view(-1, *uniform)
        rates = self.scattering * (1 - self.asymmetry**orders)
        self.decay = self.absorption + rates[:, :-1] + filtering.view(len(like), -1, *uniform)
        self.seen = rates[:, -1]
        self.material = None if material is None else self._field("material", material)
        self.source = source
        if source is not None and not callable(source):
            self.source = self._field("source", source)
        try:
            if callable(source):
                inspect.signature(source).bind(0.0)
        except TypeError:
            # The source of a recovery takes x as well.
            raise InputError(
                "Here a source function takes the time alone, and gives the values in the cells: "
                "`source=lambda t: S(axis.points, t)`."
            ) from None
        except ValueError:  # Some built-in functions do not tell their arguments.
            pass

    def emitted(self, t: Tensor) -> Tensor:
        """The isotropic source S, (run, 1, *cells), at the solver's `t`."""
        if callable(self.source):
            return self._field("source", self.source(t.flatten()[0].item()))
        return torch.as_tensor(self.source)

    def shared(self, step_rate: Tensor) -> Tensor:
        """A source's function takes one time, so with it the runs share their steps."""
        return step_rate.max().expand_as(step_rate) if callable(self.source) else step_rate

    def with_material(self, state: Tensor) -> Tensor:
        """`state`, with the material's B as a last row if there is one."""
        return state if self.material is None else torch.cat([state, self.material], 1)

    def _field(self, name: str, value: CrossSection) -> Tensor:
        return checked(name, value, self._m0).expand_as(self._m0)[:, None]
