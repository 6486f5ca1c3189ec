"""Writes the C++ loops that fill stored values."""

from collections.abc import Sequence
from dataclasses import dataclass

from closure.fusion.values import (
    C_TYPES,
    Counter,
    Index,
    Position,
    Shape,
    Value,
    flat,
    strides,
)

# A shorter loop is over before a second thread has started on it.
PARALLEL_SIZE = 8192


class Entangled(Exception):
    """The runs cannot be computed one by one."""


@dataclass(frozen=True)
class Division:
    """How threads share the work: run by run if `runs` is given, and else within each loop."""

    threads: int
    runs: int | None

    def per_run(self, value: Value) -> bool:
        """Whether each run computes its own slice of `value`, and sees no other."""
        return value.shape[:1] == (self.runs,) and not (value.supplied or value.shared)


class Function:
    """Fills `targets`, which have one shape. What is not stored is recomputed in its loops.

    Attributes:
        text: its C++ signature and body. It takes a pointer to each source, then to each target.
    """

    def __init__(self, targets: Sequence[Value], division: Division) -> None:
        self.sources: list[Value] = []
        self._targets, self._division = targets, division
        self._by_run = division.per_run(targets[0])
        self._run = Index.of(Counter("run", division.runs or 1))
        if targets[0].parts:
            blocks = [([part.source], part.corner) for part in targets[0].parts]
        else:
            blocks = [(list(targets), (0,) * len(targets[0].shape))]
        lines = [line for block in blocks for line in self._loop(*block)]
        pointers = [
            *(f"const {C_TYPES[v.dtype]}* __restrict p{k}" for k, v in enumerate(self.sources)),
            *(f"{C_TYPES[v.dtype]}* __restrict out{k}" for k, v in enumerate(targets)),
        ]
        self.text = "\n".join([f"(long run, int* fault, {', '.join(pointers)}) {{", *lines, "}"])

    def element(self, value: Value, at: Position) -> str:
        if (value, at) not in self._known:
            if value.stored and value not in self._targets:
                text = self.load(value, flat(at, strides(value.shape)))
            else:
                assert value.recipe
                text = value.recipe(self, at)
            name = self._known[value, at] = f"v{len(self._known)}"
            self._body.append(f"const {C_TYPES[value.dtype]} {name} = {text};")
        return self._known[value, at]

    def load(self, value: Value, offset: Index) -> str:
        return f"{self._pointer(value)}[{self._in_slice(value, offset)}]"

    def memory(self, value: Value) -> str:
        if self._division.per_run(value):
            raise Entangled
        return self._pointer(value)

    def _pointer(self, value: Value) -> str:
        if value not in self.sources:
            self.sources.append(value)
        return f"p{self.sources.index(value)}"

    def _in_slice(self, value: Value, offset: Index) -> Index:
        if not self._division.per_run(value):
            return offset
        size = value.size // value.shape[0]
        offset += self._run * -size
        if not (self._by_run and offset.within(size)):
            raise Entangled
        return offset

    def _loop(self, values: Sequence[Value], corner: Shape) -> list[str]:
        """Writes each of `values` into its target, from `corner` on."""
        shape = values[0].shape
        if self._by_run and shape[0] != self._division.runs:
            raise Entangled
        counters = [Counter(f"i{dim}", size) for dim, size in enumerate(shape)][self._by_run :]
        at = (self._run,) * self._by_run + tuple(map(Index.of, counters))
        self._known: dict[tuple[Value, Position], str] = {}
        self._body: list[str] = []
        results = [self.element(value, at) for value in values]
        place = tuple(index + start for index, start in zip(at, corner, strict=True))
        offset = self._in_slice(self._targets[0], flat(place, strides(self._targets[0].shape)))
        stores = [f"out{k}[{offset}] = {result};" for k, result in enumerate(results)]
        return [*self._headers(counters, values[0].size), "{", *self._body, *stores, "}"]

    def _headers(self, counters: Sequence[Counter], size: int) -> list[str]:
        headers = [
            f"for (long {c.name} = 0; {c.name} < {c.extent}; {c.name}++)"
            for c in counters
            if c.extent > 1
        ]
        threads = self._division.threads
        if self._division.runs or threads == 1 or size < PARALLEL_SIZE:
            return headers
        # Inside a parallel region the compiler forgets that the pointers are distinct, so `simd`.
        *outer, inner = headers
        if not outer:
            return [f"#pragma omp parallel for simd num_threads({threads})", inner]
        pragma = f"#pragma omp parallel for num_threads({threads}) collapse({len(outer)})"
        return [pragma, *outer, "#pragma omp simd", inner]
