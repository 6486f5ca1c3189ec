"""The recipe of each torch operation that the backend knows.

Each function takes a tensor of the result's shape and dtype, then the operation's own arguments
with values in place of tensors.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate

import torch
from torch import Tensor

from closure.fusion.products import matmul
from closure.fusion.values import (
    C_TYPES,
    Counter,
    Index,
    Part,
    Position,
    Scope,
    Shape,
    Unsupported,
    Value,
    broadcast,
    filled,
    literal,
    narrowed,
    rearranged,
    replaced,
)

Operand = Value | float
_LANES = 4
_FAN_IN = 8


def _mapped(formula: str, shape: Shape, dtype: torch.dtype, *operands: Operand) -> Value:
    """`formula` at each position, with the operands converted to the widest dtype in play."""
    dtypes = [dtype, *(o.dtype if isinstance(o, Value) else _dtype(o) for o in operands)]
    widest = next(name for kind, name in C_TYPES.items() if kind in dtypes)
    for operand in operands:
        if isinstance(operand, Value) and operand.costly and operand.size < math.prod(shape):
            operand.stored = True

    def recipe(scope: Scope, at: Position) -> str:
        names = (
            scope.element(o, broadcast(o, at)) if isinstance(o, Value) else literal(o)
            for o in operands
        )
        return formula.format(*(f"({widest}){name}" for name in names))

    return Value(shape, dtype, recipe, costly=True)


def _dtype(number: float) -> torch.dtype:
    if not isinstance(number, int | float):
        raise Unsupported(f"the operand {number!r}")
    return torch.float64 if isinstance(number, float) else torch.int64


def _pointwise(formula: str, like: Tensor, *operands: Operand) -> Value:
    return _mapped(formula, tuple(like.shape), like.dtype, *operands)


def _exponential(like: Tensor, value: Value) -> Value:
    """In a loop of its own, since a call to the maths library empties the registers around it."""
    result = _pointwise("exp({0})", like, value)
    result.stored = True
    return result


def _scaled(formula: str, like: Tensor, a: Operand, b: Operand, alpha: float = 1) -> Value:
    return _pointwise(formula, like, a, b, alpha)


def _copy(like: Tensor, value: Value, **_: object) -> Value:
    return _pointwise("{0}", like, value)


def _power(like: Tensor, base: Operand, exponent: Operand) -> Value:
    if like.dtype != torch.float64:
        raise Unsupported("a power of integers")
    short: dict[Operand, str] = {2: "{0} * {0}", 3: "{0} * {0} * {0}", 0.5: "sqrt({0})"}
    return _pointwise(short.get(exponent, "pow({0}, {1})"), like, base, exponent)


def _clamp(
    like: Tensor, value: Value, min: Operand | None = None, max: Operand | None = None
) -> Value:
    for formula, bound in (("larger({0}, {1})", min), ("smaller({0}, {1})", max)):
        if bound is not None:
            value = _pointwise(formula, like, value, bound)
    return value


def _flip(like: Tensor, value: Value, dims: Sequence[int]) -> Value:
    flipped = {dim % like.ndim for dim in dims}

    def origin(at: Position) -> Position:
        return tuple(i * -1 + (like.shape[d] - 1) if d in flipped else i for d, i in enumerate(at))

    return rearranged(value, value.shape, origin)


def _concatenate(like: Tensor, values: Sequence[Value], dim: int = 0) -> Value:
    dim %= like.ndim
    starts = accumulate((value.shape[dim] for value in values), initial=0)
    parts = [
        Part(value, replaced((0,) * like.ndim, dim, start))
        for value, start in zip(values, starts, strict=False)
    ]
    return Value(tuple(like.shape), like.dtype, parts=parts)


def _stack(like: Tensor, values: Sequence[Value], dim: int = 0) -> Value:
    dim %= like.ndim
    shape = replaced(tuple(like.shape), dim, 1)
    layers = [rearranged(value, shape, lambda at: at[:dim] + at[dim + 1 :]) for value in values]
    return _concatenate(like, layers, dim)


def _reduce(
    formula: str, like: Tensor, value: Value, dims: Sequence[int] = (), keepdim: bool = False
) -> Value:
    rank = len(value.shape)
    if like.dtype != value.dtype or not rank:
        raise Unsupported("a reduction of a scalar, or to another dtype")
    reduced = sorted(dim % rank for dim in dims or range(rank))
    for dim in reduced:
        if value.shape[dim] > 1:
            value = _fold(formula, value, dim, value.shape[dim])
            value.stored = True
    if keepdim:
        return value

    def origin(at: Position) -> Position:
        kept = iter(at)
        return tuple(Index() if dim in reduced else next(kept) for dim in range(rank))

    return rearranged(value, tuple(like.shape), origin)


def _fold(formula: str, value: Value, dim: int, length: int) -> Value:
    """Reduces the first `length` of `dim` by pointwise loops, which vectorise in a fixed order."""
    width = max(1, length // (_FAN_IN * _LANES) * _LANES)
    count = length if width == 1 else _FAN_IN
    terms = [narrowed(value, dim, k * width, width) for k in range(count)]
    while len(terms) > 1:
        terms = [*terms[2:], _mapped(formula, terms[0].shape, value.dtype, *terms[:2])]
    if width == 1:
        return terms[0]
    terms[0].stored = True
    total = _fold(formula, terms[0], dim, width)
    if left := length - count * width:
        rest = _fold(formula, narrowed(value, dim, count * width, left), dim, left)
        total = _mapped(formula, total.shape, value.dtype, total, rest)
    return total


def _checked(index: Value, size: int) -> Value:
    if size not in index.derived:
        index.derived[size] = _mapped(
            "checked({0}, {1}, fault)", index.shape, index.dtype, index, size
        )
        index.derived[size].stored = True
    return index.derived[size]


def _gather(like: Tensor, value: Value, indices: Sequence[Value | None]) -> Value:
    given = {dim: index for dim, index in enumerate(indices) if index is not None}
    first, last = min(given), max(given)
    if last - first >= len(given) or any(i.dtype != torch.int64 for i in given.values()):
        raise Unsupported("indexing by a mask, or along dimensions that are apart")
    given = {dim: _checked(index, value.shape[dim]) for dim, index in given.items()}
    after = like.ndim - (len(value.shape) - last - 1)

    def recipe(scope: Scope, at: Position) -> str:
        chosen = (
            Index.of(Counter(scope.element(i, broadcast(i, at[first:after])), value.shape[dim]))
            for dim, i in given.items()
        )
        return scope.element(value, (*at[:first], *chosen, *at[after:]))

    return Value(tuple(like.shape), like.dtype, recipe)


def _index_select(like: Tensor, value: Value, dim: int, index: Value) -> Value:
    if len(index.shape) != 1:
        raise Unsupported("index_select with a scalar")
    return _gather(like, value, [*[None] * (dim % like.ndim), index])


def _search(like: Tensor, edges: Value, points: Value, *, right: bool = False) -> Value:
    if len(edges.shape) != 1 or edges.dtype != points.dtype:
        raise Unsupported("a search in several rows, or across dtypes")
    edges.stored = True

    def recipe(scope: Scope, at: Position) -> str:
        return (
            f"search({scope.memory(edges)}, {edges.size}, {scope.element(points, at)}, {right:d})"
        )

    return Value(tuple(like.shape), like.dtype, recipe, stored=True)


def _tridiagonal(like: Tensor, *rows: Value) -> Value:
    if like.dtype != torch.float64:
        raise Unsupported("a tridiagonal system that is not float64")
    copies = [_copy(like, row) for row in rows]
    for copy in copies:
        copy.stored = True
    return Value(tuple(like.shape), like.dtype, system=copies)


def _factory(like: Tensor, *_: object, **__: object) -> Value:
    """A constant that is the same everywhere."""
    return filled(tuple(like.shape), like.dtype, like.flatten()[0].item())


def _arange(like: Tensor, *_: object, **__: object) -> Value:
    first, step = like[0].item(), (like[:2][-1] - like[0]).item()
    return Value(
        tuple(like.shape),
        like.dtype,
        lambda scope, at: f"{literal(first)} + {literal(step)} * ({at[0]})",
    )


_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_FORMULAS = {
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "abs": "magnitude({0})",
    "reciprocal": "1 / {0}",
    "maximum": "larger({0}, {1})",
    "minimum": "smaller({0}, {1})",
    "bitwise_and": "{0} & {1}",
    "bitwise_or": "{0} | {1}",
    "where": "{0} != 0 ? {1} : {2}",
    **{name: f"{name}({{0}})" for name in ("sqrt", "log", "sin", "cos", "tanh", "ceil")},
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _COMPARISONS.items()},
}
_FACTORIES = ("zeros", "ones", "full")
OPERATIONS: dict[str, Callable[..., Value]] = {
    **{name: partial(_pointwise, formula) for name, formula in _FORMULAS.items()},
    **{form.format(name): _factory for name in _FACTORIES for form in ("{}", "new_{}", "{}_like")},
    "scalar_tensor": _factory,
    "arange": _arange,
    "add": partial(_scaled, "{0} + {2} * {1}"),
    "sub": partial(_scaled, "{0} - {2} * {1}"),
    "rsub": partial(_scaled, "{1} - {2} * {0}"),
    "clone": _copy,
    "_to_copy": _copy,
    "exp": _exponential,
    "pow": _power,
    "clamp": _clamp,
    "flip": _flip,
    "cat": _concatenate,
    "stack": _stack,
    "sum": partial(_reduce, "{0} + {1}"),
    "amax": partial(_reduce, "larger({0}, {1})"),
    "amin": partial(_reduce, "smaller({0}, {1})"),
    "index": _gather,
    "index_select": _index_select,
    "searchsorted": _search,
    "matmul": matmul,
    "tridiagonal": _tridiagonal,
}
