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
    os.PathLike: "a path",
    type(None): "null",
}


class _Mismatch(Exception):
    """A value is not of the annotated type. The arguments say in words what it may be."""


def build(node: Any, key: str = "", /, **extra: Any) -> Any:
    """The object that `node` describes by `_target_` and its arguments, nested ones included.

    Args:
        key: where `node` stands in the config, for messages.
        extra: further arguments, passed on unchecked.
    """
    if OmegaConf.is_config(node):
        node = OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
    require(
        isinstance(node, Mapping) and TARGET in node,
        f"{key or 'The config'} is {node!r}; it must name a class in `{TARGET}`.",
    )
    named = f"{_join(key, TARGET)} is {node[TARGET]}"
    try:
        target = pkgutil.resolve_name(str(node[TARGET]))
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"{named}, which cannot be imported ({error}). Name a class as "
            "module.Class, with the module installed or in the working directory."
        ) from error
    require(callable(target), f"{named}; it must be a class or a function.")
    return _construct(
        target, {k: v for k, v in node.items() if k not in (TARGET, *extra)}, key, extra
    )


def arguments(
    function: Callable[..., Any], node: Any, key: str = "", *, given: Iterable[str] = ()
) -> dict[str, Any]:
    """The entries of `node`, built and checked as keyword arguments of `function`.

    Args:
        given: parameters that the caller supplies, and that the config may not.
    """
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
    checked = arguments(target, node, key, given=extra)
    try:
        return target(**checked, **extra)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"{key or target.__name__} cannot be built: {error}") from error


def _checked(value: Any, hint: Any, key: str) -> Any:
    require(
        not (isinstance(value, float) and math.isnan(value)), f"{key} is NaN; give it a number."
    )
    is_node = isinstance(value, Mapping) and TARGET in value
    try:
        return _convert(build(value, key) if is_node else value, hint, key)
    except _Mismatch as mismatch:
        shown = value[TARGET] if is_node else "null" if value is None else repr(value)
        raise InputError(f"{key} is {shown}; it must be {' or '.join(mismatch.args)}.") from None


def _convert(value: Any, hint: Any, key: str) -> Any:
    origin, options = typing.get_origin(hint) or hint, typing.get_args(hint)
    kind = type(value)
    if origin in (typing.Union, types.UnionType):
        return _convert_union(value, options, key)
    if origin is Literal:
        if (value, kind) not in [(option, type(option)) for option in options]:
            raise _Mismatch(*map(str, options))
        return value
    if origin in (tuple, list, Sequence, Iterable):
        fixed = origin is tuple and options and options[-1] is not Ellipsis
        if not isinstance(value, list | tuple) or (fixed and len(value) != len(options)):
            raise _Mismatch(f"a list of {len(options)} values" if fixed else "a list")
        hints = options if fixed else (options or (Any,))[:1] * len(value)
        items = [_checked(item, hints[i], f"{key}[{i}]") for i, item in enumerate(value)]
        return items if origin is list else tuple(items)
    if origin in (dict, Mapping):
        if not isinstance(value, Mapping):
            raise _Mismatch("a mapping such as {a:b}")
        item_hint = options[1] if options else Any
        return {k: _checked(item, item_hint, _join(key, k)) for k, item in value.items()}
    if origin is Any or not isinstance(origin, type) or getattr(origin, "_is_protocol", False):
        return _convert(value, kind, key) if kind in (list, dict) else value
    if dataclasses.is_dataclass(origin) and kind is dict:
        return _construct(origin, value, key, {})
    is_whole = kind is float and value.is_integer()
    if (kind, origin) in ((int, float), (str, Path)) or (is_whole and origin is int):
        return origin(value)
    # To Python, True is also a whole number.
    if not isinstance(value, origin) or (kind, origin) == (bool, int):
        raise _Mismatch(WORDS.get(origin, f"of type {origin.__name__}"))
    return value


def _convert_union(value: Any, options: tuple[Any, ...], key: str) -> Any:
    refusals, words = [], dict[str, None]()
    # A value that already has one of the types keeps it: 3 stays an int in `float | int`.
    for option in sorted(options, key=lambda option: option is not type(value)):
        try:
            return _convert(value, option, key)
        except _Mismatch as mismatch:
            words |= dict.fromkeys(mismatch.args)
        except InputError as error:
            # The outside fitted and a part did not; another option may still fit whole.
            refusals.append(error)
    if WORDS[Path] in words:
        # Objects that only Python can pass, such as a Dataset, are no help on a command line.
        words = {word: None for word in words if not word.startswith((WORDS[str], "of type"))}
    raise refusals[0] if refusals else _Mismatch(*words)


def _type_hints(function: Callable[..., Any]) -> dict[str, Any]:
    is_plain_class = isinstance(function, type) and not dataclasses.is_dataclass(function)
    try:
        return typing.get_type_hints(function.__init__ if is_plain_class else function)
    except NameError:
        # Annotations that only a type checker can resolve leave the keys checked, not the types.
        return {}


def _join(key: str, name: Any) -> str:
    return f"{key}.{name}" if key else str(name)
