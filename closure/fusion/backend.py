"""Turns a traced graph into a function that torch can call."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from closure.fusion.building import load
from closure.fusion.loops import PARALLEL_SIZE, Division, Entangled
from closure.fusion.program import Program, write
from closure.fusion.recording import record
from closure.fusion.values import Unsupported, Value

Graph = Callable[..., Sequence[Tensor]]
_TOLERANCE = 1e-8


class _Compiled:
    """Calls a compiled program. Its scratch memory is kept, since fresh pages are slow."""

    def __init__(self, program: Program, outputs: Sequence[Value], folder: Path) -> None:
        self.function = load(program.source, folder).graph
        self.function.argtypes = (ctypes.c_void_p, ctypes.c_void_p)
        self.scratch_bytes = program.scratch_bytes
        self.outputs = [(value.shape, value.dtype) for value in outputs]
        self._per_thread = threading.local()

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        if not hasattr(self._per_thread, "scratch"):
            scratch = torch.empty(self.scratch_bytes, dtype=torch.uint8, device="cpu")
            self._per_thread.scratch = scratch
        outputs = [torch.empty(shape, dtype=dtype, device="cpu") for shape, dtype in self.outputs]
        tensors = [*map(Tensor.contiguous, inputs), *outputs]
        pointers = (ctypes.c_void_p * len(tensors))(*map(Tensor.data_ptr, tensors))
        if self.function(pointers, self._per_thread.scratch.data_ptr()):
            raise IndexError(
                "An index in a compiled step is out of range. compile=false shows where."
            )
        return outputs


def _program(inputs: Sequence[Value], outputs: Sequence[Value]) -> Program:
    largest = max(outputs, key=lambda value: value.size)
    threads = torch.get_num_threads() if largest.size >= PARALLEL_SIZE else 1
    if largest.shape and largest.shape[0] >= max(2, threads):
        with suppress(Entangled):
            return write(inputs, outputs, Division(threads, largest.shape[0]))
    return write(inputs, outputs, Division(threads, None))


def _agree(ours: Tensor, torchs: Tensor) -> bool:
    """Whether they differ by no more than round-off, wherever torch's result is finite."""
    finite = torchs.isfinite()
    ours, torchs = (torch.where(finite, result, 0).double() for result in (ours, torchs))
    return bool((ours - torchs).abs().max() <= _TOLERANCE * torchs.abs().max())


def fuse(graph: Graph, examples: Sequence[Tensor], folder: Path) -> Graph:
    """`graph` as one C++ function, for inputs like `examples`, with its library kept in `folder`.

    Raises:
        Unsupported: for a graph that is better left to Inductor.
    """
    if not all(type(e) in (Tensor, torch.nn.Parameter) and e.is_cpu for e in examples):
        raise Unsupported("an input that is not a tensor on the CPU")
    if torch.is_grad_enabled() and any(example.requires_grad for example in examples):
        raise Unsupported("a tensor that needs gradients")
    inputs, outputs = record(graph, examples)
    if not outputs:
        raise Unsupported("no result")
    compiled = _Compiled(_program(inputs, outputs), outputs, folder)
    if not all(map(_agree, compiled(*examples), graph(*examples))):
        raise Unsupported("a result that differs from torch's")
    return compiled
