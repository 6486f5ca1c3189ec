"""Tensors as recipes: given an index, each says how to compute that one element in C++."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Protocol

import torch

C_TYPES = {torch.float64: "double", torch.int64: "long long", torch.bool: "bool"}
Shape = tuple[int, ...]


class Unsupported(Exception):
    """The graph holds something that this backend leaves to Inductor."""


@dataclass(frozen=True, order=True)
class Counter:
    """A C++ variable that lies in range(extent)."""

    name: str
    extent: int


@dataclass(frozen=True)
class Index:
    """constant + Σ factor × counter."""

    constant: int = 0
    terms: tuple[tuple[Counter, int], ...] = ()

    @classmethod
    def of(cls, counter: Counter) -> "Index":
        return cls(0, ((counter, 1),) if counter.extent > 1 else ())

    def __add__(self, other: "Index | int") -> "Index":
        if isinstance(other, int):
            return Index(self.constant + other, self.terms)
        factors = dict(self.terms)
        for counter, factor in other.terms:
            factors[counter] = factors.get(counter, 0) + factor
        terms = sorted(term for term in factors.items() if term[1])
        return Index(self.constant + other.constant, tuple(terms))

    def __mul__(self, factor: int) -> "Index":
        return Index() + Index(
            self.constant * factor, tuple((c, f * factor) for c, f in self.terms)
        )

    def __str__(self) -> str:
        return " + ".join([*(f"{f} * {c.name}" for c, f in self.terms), str(self.constant)])

    def within(self, size: int) -> bool:
        """Whether it lies in range(size) whatever its counters are."""
        reaches = [factor * (counter.extent - 1) for counter, factor in self.terms]
        lowest = self.constant + sum(min(reach, 0) for reach in reaches)
        return lowest >= 0 and self.constant + sum(max(reach, 0) for reach in reaches) < size


Position = tuple[Index, ...]


class Scope(Protocol):
    """The body of the loop that is being written."""

    def element(self, value: "Value", at: Position) -> str:
        """A variable that holds this element."""

    def load(self, value: "Value", offset: Index) -> str:
        """The element of a stored value that lies at `offset` in its memory."""

    def memory(self, value: "Value") -> str:
        """A pointer to the whole of a value that all runs share."""


Recipe = Callable[[Scope, Position], str]


@dataclass(frozen=True)
class Part:
    """A block of a concatenation, and where in it the block begins."""

    source: "Value"
    corner: Shape


@dataclass(frozen=True)
class Product:
    """`batches` matrix products (rows, inner) @ (inner, columns), with `right` in panels.

    Only one factor has the runs' dimension: `left` as rows, or `right` as batches.

    Attributes:
        spans: where the band of non-zero rows begins and ends in each panel.
    """

    left: "Value"
    right: "Value"
    spans: "Value"
    batches: int
    rows: int
    inner: int
    columns: int


@dataclass(eq=False)
class Value:
    """A tensor of the graph. With no recipe, parts, product or system, the caller supplies it.

    Attributes:
        system: the diagonals and right side of the tridiagonal system that each row solves.
        stored: it is computed once into memory, and not again wherever it is used.
        costly: its recipe does arithmetic, which broadcasting would repeat.
        shared: it belongs to no run, even if its first dimension happens to be as long.
        derived: what operations have made of it and would otherwise make again.
    """

    shape: Shape
    dtype: torch.dtype
    recipe: Recipe | None = None
    parts: Sequence[Part] = ()
    product: Product | None = None
    system: Sequence["Value"] = ()
    stored: bool = False
    costly: bool = False
    shared: bool = False
    derived: dict[object, "Value"] = field(default_factory=dict)
    serial: int = field(default_factory=count().__next__)

    def __post_init__(self) -> None:
        if self.dtype not in C_TYPES or 0 in self.shape:
            raise Unsupported(f"a {self.dtype} tensor of the shape {self.shape}")
        self.stored |= self.recipe is None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def supplied(self) -> bool:
        return not (self.recipe or self.parts or self.product or self.system)


def strides(shape: Shape) -> Shape:
    """Those of a contiguous tensor."""
    return tuple(math.prod(shape[dim + 1 :]) for dim in range(len(shape)))


def flat(at: Position, steps: Shape, start: int = 0) -> Index:
    """The offset of a position in memory that has these strides."""
    return sum((index * step for index, step in zip(at, steps, strict=True)), Index(start))


def literal(number: float) -> str:
    """`number` in C++, to the bit."""
    if isinstance(number, int):
        return f"({int(number)}LL)"
    if math.isfinite(number):
        return f"({number!r})"
    return '__builtin_nan("")' if math.isnan(number) else f"({'-' * (number < 0)}__builtin_inf())"


def filled(shape: Shape, dtype: torch.dtype, number: float) -> Value:
    return Value(shape, dtype, lambda scope, at: literal(number))


def rearranged(value: Value, shape: Shape, origin: Callable[[Position], Position]) -> Value:
    """The value whose element at each position is that of `value` at its `origin`."""
    costly = value.costly and not value.stored
    return Value(
        shape, value.dtype, lambda scope, at: scope.element(value, origin(at)), costly=costly
    )


def replaced(items: tuple, dim: int, item: object) -> tuple:
    return (*items[:dim], item, *items[dim + 1 :])


def narrowed(value: Value, dim: int, start: int, length: int) -> Value:
    shape = replaced(value.shape, dim, length)
    return rearranged(value, shape, lambda at: replaced(at, dim, at[dim] + start))


def broadcast(value: Value, at: Position) -> Position:
    """The position in `value` that broadcasting takes to `at`."""
    own = at[len(at) - len(value.shape) :]
    return tuple(i if size > 1 else Index() for i, size in zip(own, value.shape, strict=True))


def viewed(root: Value, shape: Shape, steps: Shape, start: int) -> Value:
    """The view of a contiguous `root` that has these strides and this offset."""
    units = strides(root.shape)
    moving = [dim for dim, size in enumerate(shape) if size > 1 and steps[dim]]
    if shape == root.shape and all(steps[d] == units[d] for d, n in enumerate(shape) if n > 1):
        return root
    # The dimension of the root along which each dimension of the view moves.
    along = {dim: next(d for d, unit in enumerate(units) if unit <= steps[dim]) for dim in moving}

    def origin(at: Position) -> Position:
        found = [Index(start // unit % size) for unit, size in zip(units, root.shape, strict=True)]
        for dim, d in along.items():
            found[d] += at[dim] * (steps[dim] // units[d])
        return tuple(found)

    everywhere = origin(tuple(Index.of(Counter(str(d), size)) for d, size in enumerate(shape)))
    if all(steps[dim] % units[d] == 0 for dim, d in along.items()) and all(
        index.within(size) for index, size in zip(everywhere, root.shape, strict=True)
    ):
        return rearranged(root, shape, origin)
    # A view that merges dimensions has no index in each of them, only an offset.
    root.stored = True
    return Value(shape, root.dtype, lambda scope, at: scope.load(root, flat(at, steps, start)))
