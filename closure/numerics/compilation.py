"""When and how a step goes through `torch.compile`."""

import logging
import os
import sysconfig
import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Literal

import torch

from closure.errors import InputError, require
from closure.fusion.backend import fuse
from closure.fusion.building import find_compiler
from closure.fusion.values import Unsupported

# Twice what compiling usually costs; a shorter eager run gains little from it.
BREAK_EVEN_SECONDS = 15.0
_SPECIALISATIONS = 256
_INDUCTOR_OPTIONS: dict[str, Any] = {
    "cpp.enable_floating_point_contract_flag": "fast",
    # A row's last few cells are quicker one by one than as a masked vector.
    "cpp.enable_loop_tail_vec": False,
    # Keeps a whole WENO reconstruction in registers.
    "realize_cpu_opcount_threshold": 400,
    "realize_cpu_acc_reads_threshold": 40,
}


def stored(value: torch.Tensor) -> torch.Tensor:
    """`value`, marked for the compiler to keep in memory and not recompute at each use."""
    if not torch.compiler.is_compiling():
        return value
    value = value.contiguous()
    return value.as_strided(value.shape, value.stride())


def _missing_toolchain() -> str | None:
    """What this machine lacks for compiling, if anything."""
    if not find_compiler():
        return "no C++ compiler was found"
    if not (Path(sysconfig.get_path("include")) / "Python.h").exists():
        return "Python's development headers are not installed"
    return None


def should_compile(choice: bool | Literal["auto"], eager_seconds: float) -> tuple[bool, str]:
    """Whether to compile, and one line that says so."""
    require(choice in (True, False, "auto"), f"compile is {choice!r}; use auto, true or false.")
    if not choice:
        return False, "Running eagerly: compile=false."
    if missing := _missing_toolchain():
        if choice != "auto":
            raise InputError(f"compile=true, but {missing}. Install it, or pass compile=false.")
        return False, f"Running eagerly: {missing}."
    if choice == "auto" and eager_seconds < BREAK_EVEN_SECONDS:
        return False, "Running eagerly: this run is too short to pay for compiling."
    return True, "Running the step compiled with torch.compile."


def _keep_cache() -> None:
    """Move torch's cache out of the temporary folder, unless the user has placed it."""
    # Importing torch's compiler, as Lightning does, fills the variable with its own default.
    placed = os.environ.get("TORCHINDUCTOR_CACHE_DIR")
    if placed and not Path(placed).match(f"{tempfile.gettempdir()}/torchinductor_*"):
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "moment-closure"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(folder)


def _backend(graph: torch.fx.GraphModule, examples: Sequence[torch.Tensor]) -> Callable[..., Any]:
    """Our own backend wherever it applies, and torch's Inductor elsewhere."""
    from torch._inductor.runtime.cache_dir_utils import cache_dir

    try:
        return fuse(graph, examples, Path(cache_dir()) / "fused")
    except (Unsupported, OSError, RuntimeError) as cause:
        logging.getLogger(__name__).info("Compiling with Inductor, because of: %s", cause)
    known = set(torch._inductor.list_options())
    options = {name: value for name, value in _INDUCTOR_OPTIONS.items() if name in known}
    return torch._inductor.compile(graph, list(examples), options)


@cache
def compile_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` compiled for static shapes, once for each equation and shape that it meets."""
    _keep_cache()
    compiled = torch.compile(function, dynamic=False, backend=_backend)
    config = torch._dynamo.config
    config.recompile_limit = max(config.recompile_limit, _SPECIALISATIONS)
    return compiled
