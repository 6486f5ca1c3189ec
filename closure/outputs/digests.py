"""Checksums of what a config names but does not spell out: files, functions and arrays."""

import dataclasses
import dis
import functools
import hashlib
import os
import pkgutil
import re
import sysconfig
import types
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, get_origin

import numpy as np

# Installed code counts by its name, as this package's does: `versions` tells when it changes.
LIBRARIES = (
    *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]) + os.sep,
    "<frozen",
)
DIGITS = 16
FUNCTION_NAME = re.compile(r"[\w.]+:[\w.]+")


def input_digests(value: Any, key: str = "") -> dict[str, str]:
    """A checksum, by dotted key, of each file that `value` names and each function that it holds.

    A function counts by its code, its defaults, and the variables that it reads from around it.
    """
    if isinstance(value, str) and FUNCTION_NAME.fullmatch(value):
        # If it names nothing, the key's owner says so.
        with suppress(ImportError, AttributeError, ValueError):
            value = pkgutil.resolve_name(value)
    if isinstance(value, str | os.PathLike):
        path = Path(os.path.expanduser(value))
        is_zarr = any(os.path.isfile(path / name) for name in ("zarr.json", ".zgroup"))
        names_data = os.path.isfile(path) or is_zarr or (path.suffix and os.path.isdir(path))
        return {key: _digest_files(path)} if names_data else {}
    if isinstance(value, type | types.ModuleType):
        return {}
    digests = {}
    if callable(value) or "<locals>" in type(value).__qualname__:
        digests[key] = hashlib.sha256(repr(_essence(value, ())).encode()).hexdigest()[:DIGITS]
    inner = dict(enumerate(value)) if isinstance(value, list | tuple) else parts(value)
    # A choice such as `warm` names no file, whatever lies in the working directory.
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    choices = [field.name for field in fields if get_origin(field.type) is Literal]
    for name, part in inner.items():
        if name not in choices:
            digests |= input_digests(part, f"{key}.{name}" if key else str(name))
    return digests


def parts(value: Any) -> Mapping[Any, Any]:
    """The items of a mapping, the fields of a dataclass, or an object's public attributes."""
    if isinstance(value, Mapping):
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
    return {k: v for k, v in getattr(value, "__dict__", {}).items() if k[0] != "_"}


def digest_arrays(*arrays: np.ndarray) -> str:
    """A checksum of the arrays' shapes and values."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:DIGITS]


def _digest_files(path: Path) -> str:
    digest = hashlib.sha256()
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file():
            with file.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()[:DIGITS]


def _essence(value: Any, within: tuple[int, ...]) -> Any:
    """All that decides what `value` computes, as data whose `repr` is the same in every process.

    Unlike `describe`, it looks into code. Stores hold its checksums, so it must not change.
    """
    if value is None or isinstance(value, bool | int | float | complex | str | bytes):
        return value
    if id(value) in within:
        return "itself"
    inner = functools.partial(_essence, within=(*within, id(value)))
    match value:
        case types.ModuleType():
            return value.__name__
        case set() | frozenset():
            return sorted(repr(inner(item)) for item in value)
        case Mapping():
            return inner(list(value.items()))
        case list() | tuple():
            return [inner(item) for item in value]
        case types.CodeType():
            return inner([value.co_code, value.co_consts, value.co_names])
        case types.FunctionType():
            return inner(list(_function_parts(value)))
        case types.MethodType():
            return inner([value.__func__, value.__self__])
        case type():
            methods = [item for item in vars(value).values() if _is_users(item)]
            return value.__qualname__, inner(methods)
    if hasattr(value, "__array__") and not callable(value):
        array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
        return inner(array.tolist()) if array.dtype.kind in "OTMm" else digest_arrays(array)
    if dataclasses.is_dataclass(value):
        return inner([type(value), parts(value)])
    try:
        # What pickle would keep: a partial's arguments, private state, a spline's knots.
        state = value.__reduce_ex__(4)
    except (TypeError, AttributeError, RuntimeError):
        state = None
    return inner([type(value), state, getattr(value, "__wrapped__", None)])


def _function_parts(function: types.FunctionType) -> Iterator[Any]:
    yield function.__qualname__
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            yield "not yet assigned"
    if _is_users(function):
        yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
        yield {name: function.__globals__.get(name) for name in _global_names(function.__code__)}


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _is_users(value: Any) -> bool:
    return isinstance(value, types.FunctionType) and (
        value.__name__ == "<lambda>" or not value.__code__.co_filename.startswith(LIBRARIES)
    )
