"""When and how a step goes through `torch.compile`. No other module knows of the backends."""

import logging
import os
import sysconfig
import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal

import torch
from torch.fx import Node

from closure.errors import InputError, require
from closure.fusion.backend import fuse
from closure.fusion.building import find_compiler
from closure.fusion.values import Unsupported

logger = logging.getLogger(__name__)

# Twice what compiling usually costs; a shorter eager run gains little from it.
BREAK_EVEN_SECONDS = 15.0
_SPECIALISATIONS = 256
_REASON_LENGTH = 200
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
    value = value.contiguous()
    return value.as_strided(value.shape, value.stride())


def _store_reused(graph: torch.fx.GraphModule) -> None:
    """Mark as `stored` each result that several pieces are cut from, as a stencil's input is.

    Both backends would otherwise compute it again for every point of the stencil.
    """
    origins: dict[Node, Node] = {}  # of each view, the result that it looks into
    cuts: Counter[Node] = Counter()
    for node in graph.graph.nodes:
        whole = node.args[0] if node.args else None
        if not isinstance(whole, Node) or not isinstance(before := _example(whole), torch.Tensor):
            continue
        origin, after = origins.get(whole, whole), _example(node)
        if node.target in ("chunk", "split"):
            cuts[origin] += 2
        elif node.target == "index_select":
            cuts[origin] += 1
        elif isinstance(after, torch.Tensor) and after._is_view():
            origins[node] = origin
            cuts[origin] += after.numel() < before.numel()
    for node, count in cuts.items():
        if count > 1 and node.op != "placeholder":
            users = list(node.users)
            with graph.graph.inserting_after(node):
                kept = graph.graph.call_function(stored, (node,))
            for user in users:
                user.replace_input_with(node, kept)
    graph.recompile()


def _example(node: Node) -> object:
    return node.meta.get("example_value")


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
    with suppress(OSError, RuntimeError):  # the home folder may be read-only, or unknown
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "moment-closure"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(folder)


def _backend(graph: torch.fx.GraphModule, examples: Sequence[torch.Tensor]) -> Callable[..., Any]:
    """Our own backend wherever it applies, and torch's Inductor elsewhere."""
    from torch._inductor.runtime.cache_dir_utils import cache_dir

    _store_reused(graph)
    try:
        return fuse(graph, examples, Path(cache_dir()) / "fused")
    except (Unsupported, OSError, RuntimeError) as cause:
        logger.info("Compiling with Inductor, because of: %s", cause)
    known = set(torch._inductor.list_options())
    options = {name: value for name, value in _INDUCTOR_OPTIONS.items() if name in known}
    return torch._inductor.compile(graph, list(examples), options)


def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    if missing := _missing_toolchain():
        raise RuntimeError(missing)
    _keep_cache()
    compiled = torch.compile(function, dynamic=False, backend=_backend)
    config = torch._dynamo.config
    config.recompile_limit = max(config.recompile_limit, _SPECIALISATIONS)
    return compiled


@cache
def compile_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` compiled for static shapes, once for each equation and shape that it meets.

    If compiling fails, one line says why, and it runs eagerly from then on. It must have no side
    effects, since the call that failed is repeated.
    """
    chosen: Callable[..., Any] | None = None

    def call(*arguments: Any) -> Any:
        nonlocal chosen
        if chosen is function:
            return function(*arguments)
        try:
            chosen = chosen or _compile(function)
            return chosen(*arguments)
        except Exception as error:
            reason = _reason(error)
        # A fault of the function's own is raised here, and is no reason to give up compiling.
        result = function(*arguments)
        logger.warning("Running eagerly, because compiling failed: %s", reason)
        chosen = function
        return result

    return call


def _reason(error: BaseException) -> str:
    """The one line of a compiler's failure that says most."""
    while inner := getattr(error, "inner_exception", None):
        error = inner
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return next((line for line in lines if "error:" in line), lines[0])[:_REASON_LENGTH]
