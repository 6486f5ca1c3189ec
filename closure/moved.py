"""Where released modules and names live now, and the import hook that finds them there.

Imports, attribute access, pickles and `_target_`s all go through the hook, so a move needs only
its line in the table. A module's line covers all that is in it, unless a longer line says more.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

MOVED = {
    "closure.assimilation.recovery.evenly_chosen": "closure.assimilation.recovered.evenly_chosen",
    "closure.evaluation.benchmark.cases.Options": "closure.evaluation.benchmark.options.Options",
    "closure.evaluation.benchmark.figures": "closure.evaluation.figures",
    "closure.evaluation.benchmark.scoring": "closure.evaluation.scoring",
    "closure.evaluation.benchmark.scoring.HIGHEST_ORDER": "closure.evaluation.case.HIGHEST_ORDER",
    "closure.evaluation.benchmark.scoring.score": "closure.evaluation.scoring.Score",
    "closure.evaluation.closed_system": "closure.transport.closed_system",
    "closure.evaluation.gas_rollout": "closure.transport.gas_rollout",
    "closure.evaluation.pressure_errors": "closure.pressure.errors",
    "closure.evaluation.pressure_figures": "closure.pressure.figures",
    "closure.generation.driver.WORKING_COPIES": "closure.generation.filling.WORKING_COPIES",
    "closure.generation.provenance": "closure.outputs.provenance",
    "closure.generation.reporting.METRICS": "closure.outputs.files.METRICS",
    "closure.generation.reporting.say": "closure.outputs.console.say",
    "closure.models.pressure": "closure.pressure",
    "closure.numerics.fusion": "closure.fusion",
    "closure.observations.bases": "closure.observations.denoising.bases",
    "closure.observations.denoised": "closure.observations.denoising.denoised",
    "closure.observations.divergence": "closure.pressure.data",
    "closure.observations.divergence.TENSOR": "closure.equations.euler.TENSOR",
    "closure.observations.divergence.mesh": "closure.numerics.points.mesh",
    "closure.observations.gaps": "closure.observations.denoising.gaps",
    "closure.observations.noise": "closure.observations.denoising.noise",
    "closure.observations.readers.readings.read_observations": (
        "closure.observations.readers.shots.read_observations"
    ),
    "closure.observations.record_ends": "closure.observations.denoising.record_ends",
    "closure.observations.smoothing": "closure.observations.denoising.smoothing",
    "closure.observations.spreading": "closure.observations.denoising.spreading",
    "closure.problems.pressure_fields": "closure.pressure.examples",
    "closure.problems.pressure_fields.partial_derivative": (
        "closure.numerics.points.partial_derivative"
    ),
    "closure.problems.rte.WallName": "closure.problems.rte_base.WallName",
    "closure.store.writer.write_atomically": "closure.outputs.files.write_atomically",
    "closure.training.pressure": "closure.pressure",
    "closure.training.run_folder.CHECKPOINTS": "closure.training.base.CHECKPOINTS",
    "closure.training.run_folder.CONFIG": "closure.outputs.folder.CONFIG",
    "closure.training.run_folder.FIGURE": "closure.training.base.FIGURE",
    "closure.training.run_folder.read_metrics": "closure.outputs.files.read_metrics",
    "closure.training.run_folder.write_json": "closure.outputs.files.write_json",
    "closure.training.stage.TERMINATED": "closure.training.trainer.TERMINATED",
    "closure.training.stage.contained": "closure.training.trainer.contained",
    "closure.training.stage.train": "closure.training.trainer.train",
}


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
