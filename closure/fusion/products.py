"""Lays out a matrix product for the kernel in `kernels.h`."""

import torch
from torch import Tensor

from closure.fusion.values import (
    Part,
    Position,
    Product,
    Scope,
    Unsupported,
    Value,
    filled,
    rearranged,
)

# The rows and columns of a product that the kernel holds in registers.
TILE_ROWS, PANEL = 4, 12


def _in_panels(matrices: Value) -> tuple[Value, Value]:
    """(..., inner, columns) as (..., panel, inner, PANEL), padded with zeros; and the spans."""
    *batch, inner, columns = matrices.shape
    whole, rest = divmod(columns, PANEL)
    start = (0,) * len(batch)

    def panels(first: int, count: int, width: int) -> Part:
        def origin(at: Position) -> Position:
            return (*at[:-3], at[-2], (at[-3] + first) * PANEL + at[-1])

        source = rearranged(matrices, (*batch, count, inner, width), origin)
        return Part(source, (*start, first, 0, 0))

    parts = [panels(0, whole, PANEL)] if whole else []
    if rest:
        zeros = filled((*batch, 1, inner, PANEL - rest), matrices.dtype, 0.0)
        parts += [panels(whole, 1, rest), Part(zeros, (*start, whole, 0, rest))]
    shape = (*batch, whole + bool(rest), inner, PANEL)
    packed = Value(shape, matrices.dtype, parts=parts, shared=not batch)

    def span(scope: Scope, at: Position) -> str:
        # Only a matrix that serves many runs is worth searching for zeros.
        if batch:
            return f"({at[1]}) * {inner}"
        return f"span_edge({scope.memory(packed)} + {at[0] * (inner * PANEL)}, {inner}, {at[1]})"

    return packed, Value((shape[-3], 2), torch.int64, span, stored=True, shared=True)


def matmul(like: Tensor, left: Value, right: Value) -> Value:
    """`left @ right`, of which one is a single matrix."""
    if like.dtype != torch.float64 or min(len(left.shape), len(right.shape)) != 2:
        raise Unsupported("a product in which neither factor is one float64 matrix")
    if "panels" not in right.derived:
        right.derived["panels"], right.derived["spans"] = _in_panels(right)
    panels, spans = right.derived["panels"], right.derived["spans"]
    left.stored = True
    inner, columns = right.shape[-2:]
    batches = right.size // (inner * columns)
    product = Product(left, panels, spans, batches, left.size // inner, inner, columns)
    return Value(tuple(like.shape), like.dtype, product=product)
