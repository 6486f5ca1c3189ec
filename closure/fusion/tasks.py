"""Finds what a graph's outputs need stored, and in which order."""

from collections.abc import Sequence
from dataclasses import dataclass

from closure.fusion.loops import Division, Entangled, Function
from closure.fusion.values import Value


@dataclass(frozen=True)
class Task:
    """Fills `targets` from `sources` by a C++ `function`; without one, by a matrix product."""

    targets: list[Value]
    sources: list[Value]
    function: str | None


def _sweep(target: Value, division: Division) -> Task:
    length = target.shape[-1]
    if division.per_run(target) and len(target.shape) == 1:
        raise Entangled
    size = target.size // (target.shape[0] if division.per_run(target) else 1)
    names = [f"p{k}" for k in range(len(target.system) + 1)]
    function = (
        f"(long run, int* fault, {', '.join(f'double* {name}' for name in names)}) {{\n"
        f"for (long row = 0; row < {size}; row += {length})\n"
        f"tridiagonal<{length}>({', '.join(f'{name} + row' for name in names)});\n}}"
    )
    return Task([target], list(target.system), function)


def _task(targets: list[Value], division: Division) -> Task:
    if targets[0].system:
        return _sweep(targets[0], division)
    product = targets[0].product
    if product is None:
        function = Function(targets, division)
        return Task(targets, function.sources, function.text)
    factors = [product.left, product.right]
    batched, matrix = factors if product.right.shared else factors[::-1]
    if division.runs and (division.per_run(matrix) or not division.per_run(batched)):
        raise Entangled
    return Task(targets, [*factors, product.spans], None)


def _share_loops(earlier: Task, later: Task) -> bool:
    """Whether one loop can fill both, and so read their common sources once."""
    first, second = earlier.targets[0], later.targets[0]
    return (
        bool(first.recipe and second.recipe)
        and (first.shape, first.shared) == (second.shape, second.shared)
        and not set(earlier.sources).isdisjoint(later.sources)
        and set(earlier.targets).isdisjoint(later.sources)
    )


def tasks(outputs: Sequence[Value], division: Division) -> list[Task]:
    """All that `outputs` need, each after its sources."""
    alone: dict[Value, Task] = {}
    wanted = list(outputs)
    while wanted:
        value = wanted.pop()
        if value not in alone and not value.supplied:
            alone[value] = _task([value], division)
            wanted += alone[value].sources
    ordered: list[Task] = []
    for value in sorted(alone, key=lambda value: value.serial):
        if ordered and _share_loops(ordered[-1], alone[value]):
            ordered[-1] = _task([*ordered[-1].targets, value], division)
        else:
            ordered.append(alone[value])
    return ordered
