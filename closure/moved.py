"""Where released modules and names live now, and the import hook that finds them there.

Imports, attribute access, pickles and `_target_`s all go through the hook, so a move needs only
its line in moved.txt. A module's line covers all that is in it, unless a longer line says more.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

_TABLE = Path(__file__).with_name("moved.txt").read_text(encoding="utf-8").splitlines()[1:]
MOVED = {f"closure.{old}": f"closure.{new}" for old, new in map(str.split, _TABLE)}


def current_name(name: str) -> str:
    """Today's dotted name of what was released as `name`; any other text is returned as it is."""
    head = name
    while head and head not in MOVED:
        head = head.rpartition(".")[0]
    return MOVED[head] + name.removeprefix(head) if head else name


def moved_attribute(module: str, name: str) -> Any:
    """What the released `module` called `name`, for a module's `__getattr__`."""
    for old, new in MOVED.items():
        home, _, last = old.rpartition(".")
        if last == name and module in (home, current_name(home)):
            new_home, _, new_name = new.rpartition(".")
            return getattr(__import__(new_home, fromlist=[new_name]), new_name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class MovedModules:
    """On `sys.meta_path`, it imports modules by their old names, and gives them their old names."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith("closure."):
            return None
        homes = {old.rpartition(".")[0] for old in MOVED}
        parent = name.rpartition(".")[0]
        # Under an old package's name, the new package's files must not be loaded a second time.
        is_current = getattr(sys.modules.get(parent), "__name__", parent) == parent
        spec = PathFinder.find_spec(name, path) if is_current else None
        # A folder that only a stale __pycache__ keeps alive has no origin.
        if spec and spec.origin:
            if name not in homes | set(map(current_name, homes)):
                return None
            spec.loader.create_module = self.create_module  # type: ignore[union-attr, method-assign]
            # A module may have been a package, whose old modules are then sought under it.
            spec.submodule_search_locations = spec.submodule_search_locations or []
            return spec
        if name in homes or (current_name(name) != name and _is_module(current_name(name))):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        module = ModuleType(spec.name)
        vars(module)["__getattr__"] = partial(moved_attribute, spec.name)
        return module

    def exec_module(self, module: ModuleType) -> None:
        """An old name gives the new module itself; one that was dissolved keeps only its names."""
        if (new := current_name(module.__name__)) != module.__name__:
            sys.modules[module.__name__] = import_module(new)


def _is_module(name: str) -> bool:
    path = Path(__file__).parents[1].joinpath(*name.split("."))
    return path.with_suffix(".py").is_file() or (path / "__init__.py").is_file()
