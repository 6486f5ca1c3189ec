"""Runs a graph once, and notes the recipe of every tensor that it makes."""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from closure.fusion.operations import OPERATIONS
from closure.fusion.values import Part, Unsupported, Value, viewed


class _Recorder(TorchDispatchMode):
    """Knows each tensor by its storage, so that torch itself works out every view."""

    def __init__(self) -> None:
        super().__init__()
        self._views: WeakKeyDictionary[Any, dict[Any, Value]] = WeakKeyDictionary()

    def adopt(self, tensor: Tensor, value: Value) -> Tensor:
        """A contiguous copy of `tensor` that stands for `value`."""
        own = tensor.clone(memory_format=torch.contiguous_format)
        self._views[own.untyped_storage()] = {None: value}
        return own

    def value(self, argument: Any) -> Any:
        """`argument`, with values in place of its tensors."""
        if isinstance(argument, list | tuple):
            return [self.value(item) for item in argument]
        if not isinstance(argument, Tensor):
            return argument
        views = self._views.get(argument.untyped_storage())
        if views is None or views[None].dtype != argument.dtype:
            raise Unsupported("a tensor that is made from Python data, or read as another dtype")
        layout = (tuple(argument.shape), argument.stride(), int(argument.storage_offset()))
        if layout not in views:
            views[layout] = viewed(views[None], *layout)
        return views[layout]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if func._schema.is_mutable:
            raise Unsupported(f"the in-place operation {name}")
        if name in OPERATIONS and not func.is_view:
            result = func(*args, **kwargs)
            options = {key: self.value(item) for key, item in kwargs.items()}
            try:
                return self.adopt(result, OPERATIONS[name](result, *self.value(args), **options))
            except (TypeError, AttributeError) as error:
                raise Unsupported(f"this form of {name}") from error
        with self:
            if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                return result
        if not func.is_view and name != "_unsafe_view":
            raise Unsupported(f"the operation {name}")
        # How `stored` marks a tensor, for Inductor as for us.
        if name == "as_strided":
            self.value(args[0]).stored = True
        return func(*args, **kwargs)


def record(
    graph: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor]
) -> tuple[list[Value], list[Value]]:
    """The inputs and outputs of `graph`. Each output is a stored value of its own."""
    recorder = _Recorder()
    inputs = [Value(tuple(example.shape), example.dtype) for example in examples]
    # Without autograd, an operation such as matmul arrives whole.
    with torch.inference_mode():
        arguments = [recorder.adopt(*pair) for pair in zip(examples, inputs, strict=True)]
        with recorder:
            results = graph(*arguments)
    outputs: list[Value] = []
    for value in recorder.value(results):
        if not isinstance(value, Value):
            raise Unsupported("a result that is not a tensor")
        if value.supplied or value in outputs:
            value = Value(value.shape, value.dtype, parts=[Part(value, (0,) * len(value.shape))])
        value.stored = True
        outputs.append(value)
    return inputs, outputs
