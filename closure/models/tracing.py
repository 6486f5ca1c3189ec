"""Turns a torch function of a few numbers into C and Fortran, by running it on symbols.

Each element of a symbolic tensor is the text of a scalar, such as `v[3]`. Arithmetic on it writes
one statement of C for each element; operations that only move elements write nothing.
`fusion` cannot serve here: it writes threaded C++ for one machine and one size of grid.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from closure.errors import InputError, require
from closure.models.exportable import Call, Source

# A truth value is the number 0 or 1. Unlike C's fmax and fmin, the clamps keep a NaN.
_FORMULAS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "rsub": "{1} - {0}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "abs": "fabs({0})",
    "pow": "pow({0}, {1})",
    "reciprocal": "1 / {0}",
    "rsqrt": "1 / sqrt({0})",
    "sigmoid": "1 / (1 + exp(-{0}))",
    "silu": "{0} / (1 + exp(-{0}))",
    "relu": "{0} < 0 ? 0.0 : {0}",
    "where": "{0} > 0 ? {1} : {2}",
    **dict.fromkeys(("clamp_min", "maximum"), "{0} < {1} ? {1} : {0}"),
    **dict.fromkeys(("clamp_max", "minimum"), "{0} > {1} ? {1} : {0}"),
    **{name: name + "({0})" for name in ("sqrt", "exp", "log", "tanh", "atanh", "sin", "cos")},
    **{
        name: "{0} " + sign + " {1} ? 1.0 : 0.0"
        for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items()
    },
}
# Besides the views.
_MOVES = ("cat", "stack", "flip", "roll", "index", "index_select", "clone", "_to_copy")
_FILLS = ["zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"]
_TO_FORTRAN = {
    r"= (.*) \? (.*) : (.*)": r"= merge(\2, \3, \1)",
    r"pow\((.*), (.*)\)": r"\1**\2",
    "fabs": "abs",
    r"\[(\d+)\]": r"(\1)",
    r"\d(\.\d+(e[-+]\d+)?|e[-+]\d+)": r"\g<0>_dp",
}


@dataclass(frozen=True)
class Routine:
    """A function of one point, which becomes `closure_<name>(inputs, outputs)`.

    Attributes:
        function: from (point, input) to (point, output). It must not branch on their values.
        arguments: the names of the two arrays.
        comment: what they hold.
    """

    name: str
    function: Callable[[Tensor], Tensor]
    arguments: tuple[str, str]
    comment: str


def traced_source(
    title: str, routines: Sequence[Routine], states: Tensor, constants: dict[str, int]
) -> Source:
    """The `routines` with some named `constants`, to be checked on `states` (point, input)."""
    weights: dict[tuple[float, ...], int] = {}
    values = {
        "title": title,
        "constants": constants,
        "bodies": [_Body(routine, states.shape[1], weights) for routine in routines],
        "weights": [weight for matrix in weights for weight in matrix],
    }

    def compare(call: Call) -> tuple[Tensor, Tensor]:
        own = [routine.function(states) for routine in routines]
        compiled = [values.new_full(values.shape, math.nan) for values in own]
        for routine, results in zip(routines, compiled, strict=True):
            for state, result in zip(states.contiguous(), results, strict=True):
                call(routine.name, state, result)
        return torch.cat(compiled, 1), torch.cat(own, 1)

    return Source(Path(__file__).with_name("templates") / "traced", values, compare)


@dataclass(frozen=True)
class _Product:
    """v[result + i] = Σ_j weights[matrix + i × columns + j] v[vector + j], for i below `rows`."""

    rows: int
    columns: int
    matrix: int
    vector: int
    result: int


class _Body:
    """The statements of a routine, on `size` variables.

    `weights` says where each matrix begins in the table that all routines share.
    """

    def __init__(
        self, routine: Routine, inputs: int, weights: dict[tuple[float, ...], int]
    ) -> None:
        self.routine, self.inputs, self.weights, self.size = routine, inputs, weights, 0
        self.statements: list[str | _Product] = []
        given, found = routine.arguments
        with torch.no_grad():
            result = routine.function(_Symbols(self, [[f"{given}[{k}]" for k in range(inputs)]]))
        self.statements += [f"{found}[{k}] = {term}" for k, term in enumerate(_terms(result).flat)]
        self.outputs = result.numel()

    @staticmethod
    def in_fortran(statement: str) -> str:
        for pattern, replacement in _TO_FORTRAN.items():
            statement = re.sub(pattern, replacement, statement)
        return statement

    def assign(self, formula: str, *terms: str) -> str:
        """A new variable that holds `formula` of the `terms`."""
        self.statements.append(f"v[{self.size}] = {formula.format(*terms)}")
        self.size += 1
        return f"v[{self.size - 1}]"

    def multiply(self, matrix: Tensor, terms: np.ndarray) -> list[str]:
        """`matrix @ terms` as a loop, or a network's code would take minutes to compile."""
        (rows, columns), entries = matrix.shape, tuple(matrix.flatten().tolist())
        start = self.weights.setdefault(entries, sum(map(len, self.weights)))
        if list(terms) != [f"v[{k}]" for k in range(self.size - columns, self.size)]:
            for term in terms:
                self.assign("{0}", term)
        self.statements.append(_Product(rows, columns, start, self.size - columns, self.size))
        self.size += rows
        return [f"v[{k}]" for k in range(self.size - rows, self.size)]


class _Symbols(Tensor):
    """A tensor whose elements are `terms` of a `body`."""

    body: _Body
    terms: np.ndarray

    def __new__(cls, body: _Body, terms: Any) -> "_Symbols":
        terms = np.array(terms, dtype=object)
        self = Tensor._make_wrapper_subclass(cls, terms.shape, dtype=torch.float64)
        self.body, self.terms = body, terms
        return self

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        operands = args[0] if name in ("cat", "stack") else args
        body = next((value.body for value in operands if isinstance(value, cls)), None)
        if name in _FILLS:
            return func(torch.empty(args[0].shape, dtype=torch.float64), *args[1:], **kwargs)
        if body and (func.is_view or name in (*_MOVES, "_unsafe_view")):
            return _moved(body, partial(func, **kwargs), *args)
        if name in _COMPOUNDS and (result := _COMPOUNDS[name](*args, **kwargs)) is not None:
            return result
        if body and name in _FORMULAS and not kwargs:
            assign = np.frompyfunc(partial(body.assign, _FORMULAS[name]), len(args), 1)
            return cls(body, assign(*map(_terms, args)))
        if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
            return result
        cause = "a branch on a value" if name == "_local_scalar_dense" else f"the operation {name}"
        raise InputError(
            f"This closure has {cause}, which is not translated to C and Fortran. "
            "Leave those out of --formats."
        )


def _terms(value: Tensor | float) -> np.ndarray:
    if isinstance(value, _Symbols):
        return value.terms
    numbers = torch.as_tensor(value, dtype=torch.float64).detach()
    require(bool(numbers.isfinite().all()), "This closure has a constant that is not finite.")
    texts = [f"({x!r})" if math.copysign(1, x) < 0 else repr(x) for x in numbers.flatten().tolist()]
    return np.array(texts, dtype=object).reshape(numbers.shape)


def _moved(body: _Body, move: Callable[..., Any], source: Any, *rest: Any) -> Any:
    """Torch moves the elements' serial numbers, and so shows where each term goes."""
    joined = isinstance(source, list | tuple)
    parts = [_terms(part) for part in (source if joined else [source])]
    terms = np.concatenate([part.ravel() for part in parts])
    serials = torch.arange(len(terms)).split([part.size for part in parts])
    shaped = [serial.view(part.shape) for serial, part in zip(serials, parts, strict=True)]
    moved = move(shaped if joined else shaped[0], *rest)
    if isinstance(moved, Tensor):
        return _Symbols(body, terms[moved.long().numpy()])
    return [_Symbols(body, terms[piece.numpy()]) for piece in moved]


def _mm(left: Tensor, right: Tensor) -> Tensor:
    if not isinstance(right, _Symbols):
        return _mm(right.t(), left.t()).t()
    if isinstance(left, _Symbols):
        return (left[..., None] * right).sum(1)
    return _Symbols(right.body, [right.body.multiply(left, column) for column in right.terms.T]).t()


def _sum(values: Tensor, dims: Sequence[int] = (), keepdim: bool = False) -> Tensor:
    dims = tuple(dims or range(values.ndim))
    for dim in dims:
        values = reduce(torch.add, values.split(1, dim))
    return values if keepdim else values.squeeze(dims)


def _clamp(values: Tensor, low: Any = None, high: Any = None) -> Tensor:
    values = values if low is None else values.clamp_min(low)
    return values if high is None else values.clamp_max(high)


def _whole_power(base: Tensor, exponent: Any) -> Tensor | None:
    """Fortran has no real power of a negative number."""
    if isinstance(exponent, Tensor) or exponent not in range(1, 9):
        return None
    return reduce(torch.mul, [base] * int(exponent))


def _softplus(values: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    """Fortran has no log1p, but log(1 + y) = 2 atanh(y / (2 + y))."""
    scaled = beta * values
    small = (-scaled.abs()).exp()
    smooth = scaled.relu() + 2 * (small / (2 + small)).atanh()
    return torch.where(scaled > threshold, values, smooth / beta)


_COMPOUNDS: dict[str, Callable[..., Tensor | None]] = {
    "mm": _mm,
    "addmm": lambda bias, left, right: left @ right + bias,
    "bmm": lambda left, right: torch.stack([*map(_mm, left, right)]),
    "sum": _sum,
    "mean": lambda x, *how: (total := _sum(x, *how)) * (total.numel() / x.numel()),
    "clamp": _clamp,
    "pow": _whole_power,
    "softplus": _softplus,
}
