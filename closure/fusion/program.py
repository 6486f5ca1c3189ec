"""Arranges a graph's loops into one C++ function, and gives each stored value its memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from itertools import groupby

from closure.fusion.loops import PARALLEL_SIZE, Division
from closure.fusion.products import PANEL, TILE_ROWS
from closure.fusion.tasks import Task, tasks
from closure.fusion.values import C_TYPES, Value

_CACHE_LINE = 64
# Each thread asks for more runs about this often, so a slow one holds up no other.
_TURNS = 16


@dataclass(frozen=True)
class Program:
    """Defines `int graph(char** tensors, char* scratch)`, which returns 1 for a bad index.

    `tensors` are the contiguous inputs and then the outputs.
    """

    source: str
    scratch_bytes: int


class _Arena:
    """Hands out the lowest free offsets, so that memory is used again while it is in cache."""

    def __init__(self) -> None:
        self.size = 0
        self._taken: list[tuple[int, int, int]] = []

    def take(self, size: int, now: int, until: int) -> int:
        size += -size % _CACHE_LINE
        self._taken = sorted(block for block in self._taken if block[2] >= now)
        offset = 0
        for start, end, _ in self._taken:
            if start - offset >= size:
                break
            offset = end
        self._taken.append((offset, offset + size, until))
        self.size = max(self.size, offset + size)
        return offset


def _block_size(work: Sequence[Task], runs: int) -> int:
    """How many runs a thread takes at once: one, unless a product needs more rows."""
    products = [p for task in work if (p := task.targets[0].product) and p.right.shared]
    rows = min((product.rows // runs for product in products), default=TILE_ROWS)
    return min(runs, -(-TILE_ROWS // rows))


class _Writer:
    """What all runs share comes first. Then each thread takes blocks of runs through the rest.

    A product takes a whole block. Between products, each run of the block goes alone.
    """

    def __init__(self, tensors: Sequence[Value], work: Sequence[Task], division: Division) -> None:
        self.tensors, self.division = tensors, division
        self.common = [task for task in work if not division.per_run(task.targets[0])]
        self.by_run = [task for task in work if division.per_run(task.targets[0])]
        self.stretches = [
            list(stretch) for _, stretch in groupby(self.by_run, lambda task: task.function is None)
        ]
        self.block = _block_size(self.by_run, division.runs or 1)
        self.functions: dict[str, str] = {}
        self.addresses: dict[Value, str] = {}
        self.shared, self.own = _Arena(), _Arena()
        self._place()

    def _place(self) -> None:
        order = [*self.common, *self.by_run]
        time = {target: k for k, task in enumerate(order) for target in task.targets}
        last_use = {source: k for k, task in enumerate(order) for source in task.sources}
        # When the stretch of each task by run begins and ends.
        spans: dict[int, tuple[int, int]] = {}
        for stretch in self.stretches:
            begin = len(self.common) + len(spans)
            moments = range(begin, begin + len(stretch))
            spans |= dict.fromkeys(moments, (moments[0], moments[-1]))
        requests = []
        for number, value in enumerate(self.tensors):
            slot = f" + run * {self._bytes(value)}" * self.division.per_run(value)
            self.addresses[value] = f"tensors[{number}]{slot}"
        for value in (target for target in time if target not in self.addresses):
            begin, end = time[value], last_use[value]
            if not self.division.per_run(value):
                end = len(order) if end in spans else end
                offset = self.shared.take(self._bytes(value), begin, end)
                self.addresses[value] = f"scratch + {offset}"
            elif spans[begin] == spans[end] and not value.product:
                requests.append((begin, end, 1, value))
            else:
                requests.append((spans[begin][0], spans[end][1], self.block, value))
        for begin, end, copies, value in sorted(requests, key=lambda request: request[0]):
            offset = self.own.take(copies * self._bytes(value), begin, end)
            slot = f" + (run - first) * {self._bytes(value)}" * (copies > 1)
            self.addresses[value] = f"own + {offset}{slot}"

    def _bytes(self, value: Value) -> int:
        slices = value.shape[0] if self.division.per_run(value) else 1
        return value.size // slices * value.dtype.itemsize

    def _call(self, task: Task) -> str:
        pointers = ", ".join(
            f"({C_TYPES[v.dtype]}*)({self.addresses[v]})" for v in (*task.sources, *task.targets)
        )
        if task.function:
            name = self.functions.setdefault(task.function, f"fill{len(self.functions)}")
            return f"{name}(run, &fault, {pointers});"
        product = task.targets[0].product
        assert product
        counts, threads = [str(product.batches), str(product.rows)], 1
        if runs := self.division.runs:
            counts[product.right.shared] += f" / {runs} * (end - first)"
        elif task.targets[0].size >= PARALLEL_SIZE:
            threads = self.division.threads
        sizes = f"{product.inner}, {product.columns}, {threads}"
        return f"multiply<{sizes}>({', '.join(counts)}, {pointers});"

    def _over_runs(self) -> list[str]:
        runs, threads = self.division.runs or 1, self.division.threads
        chunk = max(1, runs // (self.block * threads * _TURNS))
        lines = [
            f"#pragma omp parallel for num_threads({threads}) schedule(dynamic, {chunk})",
            f"for (long first = 0; first < {runs}; first += {self.block}) {{",
            f"const long end = smaller<long>(first + {self.block}, {runs});",
            f"char* own = scratch + {self.shared.size} + omp_get_thread_num() * {self.own.size}L;",
        ]
        for stretch in self.stretches:
            alone = stretch[0].function is not None
            lines.append(
                "for (long run = first; run < end; run++) {"
                if alone
                else "{ const long run = first;"
            )
            lines += [*map(self._call, stretch), "}"]
        return [*lines, "}"]

    def program(self) -> Program:
        body = [*map(self._call, self.common), *(self._over_runs() if self.by_run else [])]
        lines = [
            f"constexpr int PANEL = {PANEL}, TILE_ROWS = {TILE_ROWS};",
            files(__package__).joinpath("kernels.h").read_text(encoding="utf-8"),
            *(f"APART void {name}{text}" for text, name in self.functions.items()),
            'extern "C" int graph(char** tensors, char* scratch) {',
            "int fault = 0;",
            "const long run = 0;",
            *body,
            "return fault;",
            "}",
        ]
        return Program("\n".join(lines), self.shared.size + self.division.threads * self.own.size)


def write(inputs: Sequence[Value], outputs: Sequence[Value], division: Division) -> Program:
    """The program that computes `outputs`. Raises `Entangled` if it cannot be so divided."""
    return _Writer([*inputs, *outputs], tasks(outputs, division), division).program()
