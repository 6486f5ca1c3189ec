"""Builds objects from config nodes, checking keys and types against their constructors."""

import dataclasses
import difflib
import inspect
import math
import os
import pkgutil
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from omegaconf import OmegaConf

from closure.errors import InputError, require

TARGET = "_target_"
WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    Path: "a path",
    type(None): "null",
}


class _Mismatch(Exception):
    """A value is not of the annotated type."""


def build(node: Any, key: str = "", /, **extra: Any) -> Any:
    """The object that `node` describes by `_target_` and its arguments, nested ones included.

    Args:
        key: where `node` stands in the config, for messages.
        extra: further arguments, passed on unchecked.
    """
    node = _plain(node)
    require(
        isinstance(node, Mapping) and TARGET in node,
        f"{key or 'The config'} is {node!r}; it must name a class in `{TARGET}`.",
    )
    return _construct(_locate(node[TARGET], _join(key, TARGET)), node, key, extra)


def arguments(
    function: Callable[..., Any], node: Any, key: str = "", *, given: Iterable[str] = ()
) -> dict[str, Any]:
    """The entries of `node`, built and checked as keyword arguments of `function`.

    Args:
        given: parameters that the caller supplies, and that the config may not.
    """
    node = {name: value for name, value in _plain(node).items() if name != TARGET}
    signature = inspect.signature(function).parameters.values()
    open_ended = any(p.kind is p.VAR_KEYWORD for p in signature)
    parameters = {
        p.name: p
        for p in signature
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) and p.name not in given
    }
    for name in node:
        if name not in parameters and not open_ended:
            close = difflib.get_close_matches(str(name), parameters, n=1)
            remedy = f"The keys here are: {', '.join(parameters) or 'none'}."
            if close:
                remedy = f"Did you mean {_join(key, close[0])}?"
            raise InputError(f"Unknown key {_join(key, name)}. {remedy}")
    for name, parameter in parameters.items():
        require(
            name in node or parameter.default is not parameter.empty,
            f"{_join(key, name)} is missing. Give it a value.",
        )
    hints = _type_hints(function)
    return {
        name: _checked(value, hints.get(name, Any), _join(key, name))
        for name, value in node.items()
    }


def _construct(target: Callable[..., Any], node: Any, key: str, extra: Mapping[str, Any]) -> Any:
    checked = arguments(target, {k: v for k, v in node.items() if k not in extra}, key, given=extra)
    try:
        return target(**checked, **extra)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"{key or target.__name__} cannot be built: {error}") from error


def _locate(name: Any, key: str) -> Callable[..., Any]:
    try:
        target = pkgutil.resolve_name(str(name))
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"{key} is {name}, which cannot be imported ({error}). Name a class as "
            "module.Class, with the module installed or in the working directory."
        ) from error
    require(callable(target), f"{key} is {name}; it must be a class or a function.")
    return target


def _checked(value: Any, hint: Any, key: str) -> Any:
    require(
        not (isinstance(value, float) and math.isnan(value)), f"{key} is NaN; give it a number."
    )
    is_node = isinstance(value, Mapping) and TARGET in value
    built = build(value, key) if is_node else value
    try:
        return _convert(built, hint, key)
    except _Mismatch:
        shown = value[TARGET] if is_node else "null" if value is None else repr(value)
        raise InputError(f"{key} is {shown}; it must be {_in_words(hint)}.") from None


def _convert(value: Any, hint: Any, key: str) -> Any:
    origin, options = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return _convert_union(value, options, key)
    if origin is Literal:
        if any(value == option and type(value) is type(option) for option in options):
            return value
    elif origin in WORDS:
        return _convert_scalar(value, origin)
    elif origin in (tuple, list, Sequence, Iterable):
        return _convert_sequence(value, origin, options, key)
    elif origin in (dict, Mapping):
        if isinstance(value, Mapping):
            item_hint = options[1] if options else Any
            return {k: _checked(item, item_hint, _join(key, k)) for k, item in value.items()}
    elif isinstance(origin, type) and dataclasses.is_dataclass(origin) and type(value) is dict:
        return _construct(origin, value, key, {})
    elif origin is Any or not isinstance(origin, type) or getattr(origin, "_is_protocol", False):
        return _convert(value, type(value), key) if type(value) in (list, dict) else value
    elif isinstance(value, origin):
        return value
    raise _Mismatch


def _convert_union(value: Any, options: tuple[Any, ...], key: str) -> Any:
    refusals = []
    # A value that already has one of the types keeps it: 3 stays an int in `float | int`.
    for option in sorted(options, key=lambda option: option is not type(value)):
        try:
            return _convert(value, option, key)
        except _Mismatch:
            continue
        except InputError as error:
            # The outside fitted and a part did not; another option may still fit whole.
            refusals.append(error)
    raise refusals[0] if refusals else _Mismatch


def _convert_scalar(value: Any, kind: type) -> Any:
    if type(value) is kind:
        return value
    if kind is float and type(value) is int:
        return float(value)
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    if kind is Path and isinstance(value, str | Path):
        return Path(value)
    raise _Mismatch


def _convert_sequence(value: Any, origin: type, options: tuple[Any, ...], key: str) -> Any:
    if not isinstance(value, list | tuple):
        raise _Mismatch
    hints = options if _fixed_length(origin, options) else (options or (Any,))[:1] * len(value)
    if len(hints) != len(value):
        raise _Mismatch
    items = [_checked(item, hints[index], f"{key}[{index}]") for index, item in enumerate(value)]
    return items if origin is list else tuple(items)


def _fixed_length(origin: type, options: tuple[Any, ...]) -> bool:
    return origin is tuple and bool(options) and options[-1] is not Ellipsis


def _in_words(hint: Any) -> str:
    origin, options = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        if any((typing.get_origin(o) or o) in (Path, os.PathLike) for o in options):
            # Objects that only Python can pass, such as a Dataset, are no help on a command line.
            writable = [o for o in options if o in WORDS or typing.get_origin(o) is not None]
            options = tuple(
                Path if o is str or typing.get_origin(o) is os.PathLike else o for o in writable
            )
        words = dict.fromkeys(map(_in_words, options))
        return " or ".join(words)
    if origin is Literal:
        return " or ".join(map(str, options))
    if origin in (tuple, list, Sequence, Iterable):
        return f"a list of {len(options)} values" if _fixed_length(origin, options) else "a list"
    if origin in (dict, Mapping):
        return "a mapping such as {a:b}"
    return WORDS.get(origin) or f"of type {getattr(origin, '__name__', origin)}"


def _type_hints(function: Callable[..., Any]) -> dict[str, Any]:
    is_plain_class = isinstance(function, type) and not dataclasses.is_dataclass(function)
    try:
        return typing.get_type_hints(function.__init__ if is_plain_class else function)
    except NameError:
        # Annotations that only a type checker can resolve leave the keys checked, not the types.
        return {}


def _plain(node: Any) -> Any:
    if OmegaConf.is_config(node):
        return OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
    return node


def _join(key: str, name: Any) -> str:
    return f"{key}.{name}" if key else str(name)
