"""The error raised for anything a user can put right."""

import math
from typing import get_args


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the scripts print it bare."""


def require(condition: bool, message: str) -> None:
    """Raise an `InputError` with `message` unless `condition` holds."""
    if not condition:
        raise InputError(message)


def require_one_of(choices: object, **values: object) -> None:
    """Refuse any named value that is not among those of the `Literal` type `choices`."""
    *first, last = options = get_args(choices)
    for name, value in values.items():
        require(value in options, f"{name} is {value!r}; use {', '.join(first)} or {last}.")


def require_positive(**values: float) -> None:
    """Refuse any named value that is not a finite number above zero."""
    for name, value in values.items():
        require(0 < value < math.inf, f"{name} is {value}; it must be finite and above 0.")


def require_at_least(minimum: float, **values: float) -> None:
    """Refuse any named value that is below `minimum` or not finite."""
    for name, value in values.items():
        require(
            minimum <= value < math.inf,
            f"{name} is {value}; it must be finite and at least {minimum}.",
        )


def require_within(least: float, most: float, **values: float) -> None:
    """Refuse any named value that lies outside [`least`, `most`]."""
    for name, value in values.items():
        rule = f"it must be at least {least} and at most {most}"
        require(least <= value <= most, f"{name} is {value}; {rule}.")


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the host or a GPU ran out of memory. Torch says so in a RuntimeError."""
    signs = ("out of memory", "can't allocate memory", "alloc_failed")
    from_torch = isinstance(error, RuntimeError) and any(s in str(error).lower() for s in signs)
    return from_torch or isinstance(error, MemoryError) or "OutOfMemory" in type(error).__name__
