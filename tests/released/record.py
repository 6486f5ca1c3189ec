"""Records what a release offers, in a folder named after its commit.

Run `PYTHONPATH=. python path/to/record.py` in a checkout of the release, never in a later one.
"""

import argparse
import contextlib
import functools
import importlib
import inspect
import json
import pickle
import re
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path
from unittest.mock import patch

import yaml

HERE = Path(__file__).parent
COMMANDS = {
    "rte.zarr": "problem.cells=32 problem.sensors.count=16 problem.sensors.frames=41 "
    "problem.stored_frames=6 "
    "problem.stored_points=16 problem.order=2 problem.end_time=0.1 problem.ensemble.modes=2",
    "scalar.zarr": "problem=scalar problem.cells=32 problem.sensors.count=16 "
    "problem.sensors.frames=11 problem.stored_frames=3 problem.end_time=0.05",
    "noisy.zarr": "problem=rte_noisy problem.sensors.count=16 problem.sensors.frames=61 "
    "problem.stored_frames=6 problem.stored_points=16 problem.order=2 problem.ensemble.modes=2 "
    "problem.sensors.noise=1e-3",
    "bgk.zarr": "problem=bgk problem.cells=32 problem.sensors.count=16 problem.sensors.frames=41 "
    "problem.stored_frames=6 problem.stored_points=16 problem.order=3 problem.modes=1 "
    "problem.end_time=0.1",
    "closure": "model.width=4 model.depth=1 model.steps=202 model.tuning_steps=0 model.test_runs=1",
    "pinn": "model=pinn model.width=4 model.depth=1 model.points=6 model.steps=9",
    "landau": "model=landau model.width=4 model.steps=202 model.test_runs=1",
    "bgk": "model=bgk model.width=4 model.depth=1 model.steps=252 model.test_runs=1",
}
DATA = {"closure": "rte.zarr", "landau": "noisy.zarr", "bgk": "bgk.zarr"}
SHIPPED = ("pretrained", "pretrained-landau")


def generate(name, out, samples):
    from closure.cli.generate import main

    options = ["batch_size=1", "compile=false", f"samples={samples}", f"out={out}"]
    main([*COMMANDS[name].split(), *options])


def train(name, folder):
    from closure.cli.train import main

    data = [f"data={folder}/whole-{DATA[name]}"] if name in DATA else []
    main([*COMMANDS[name].split(), *data, f"out={folder / name}"])


def arguments(value):
    """Its parameters in order, with `=` after those that have a default and `*` before keywords."""
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in parameters
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]


def names():
    """Each module, name or method that `__all__`, the docs, the examples or conf/ give."""
    import closure

    pages = [Path("README.md"), *Path("docs").rglob("*.md"), *Path("examples").glob("*.py")]
    code = [c for page in pages for c in re.findall(r"(?s)```.*?```|`.*?`", page.read_text())]
    code += [page.read_text() for page in pages if page.suffix == ".py"]
    code += [
        line
        for f in Path("conf").rglob("*.yaml")
        for line in re.findall("_target_.*", f.read_text())
    ]
    words = {*re.findall(r"\w+", " ".join(code)), *closure.__all__}
    # The docs use these as plain words, not for the internal functions of the same name.
    words -= {"T", "arguments", "flat", "gaps", "lattice", "load", "nearest", "train", "write"}
    found = {f"closure.{name}": getattr(closure, name) for name in closure.__all__}
    # The API's page gives each member of these classes that has a docstring.
    for name, value in dict(found).items():
        for member in vars(value) if inspect.isclass(value) else ():
            own = getattr(value, member, None)
            is_code = inspect.isroutine(own) or isinstance(own, property)
            if is_code and own.__doc__ and member[0] != "_":
                found[f"{name}.{member}"] = own
    for file in sorted(Path("closure").rglob("*.py")):
        module = importlib.import_module(
            ".".join(file.with_suffix("").parts).removesuffix(".__init__")
        )
        if any(module.__name__ in c or "/".join(file.parts[1:]) in c for c in code):
            found[module.__name__] = module
        for name, value in vars(module).items():
            own = getattr(value, "__module__", None) == module.__name__
            if name in words - {"run", "report"} and (
                own or name in getattr(module, "__all__", ())
            ):
                found[f"{module.__name__}.{name}"] = value
                for member in sorted(words & set(vars(value) if inspect.isclass(value) else ())):
                    if inspect.isroutine(method := getattr(value, member)) and member[0] != "_":
                        found[f"{module.__name__}.{name}.{member}"] = method
    return "".join(f"{' '.join([name, *arguments(found[name])])}\n" for name in sorted(found))


def defaults():
    """Each key of each file in conf/, and each option of each command, with its default."""

    def leaves(tree, prefix):
        for key, value in tree.items():
            if isinstance(value, dict):
                yield from leaves(value, f"{prefix}{key}.")
            elif key not in ("defaults", "header", "template"):
                yield prefix + key, value

    found, conf = {}, Path(importlib.import_module("closure").__file__).parents[1] / "conf"
    for file in sorted(conf.rglob("*.yaml")):
        found.update(leaves(yaml.safe_load(file.read_text()), f"{file.relative_to(conf)} "))
    for command in ("benchmark", "export", "gather"):
        with (
            patch.object(
                argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
            ) as parse,
            contextlib.suppress(SystemExit),
        ):
            importlib.import_module(f"closure.cli.{command}").main([])
        for action in parse.call_args.args[0]._actions:
            for option in action.option_strings:
                # These two take all that there is, which grows.
                is_all = option in ("--cases", "--formats")
                found[f"closure-{command} {option}"] = "all" if is_all else action.default
    return json.loads(json.dumps(found, default=str))


def answers(folder):
    """What each closure, shipped or trained here, makes of one smooth state."""
    import torch

    from closure import Axis, load_closure, solve_closed

    axis, found = Axis(0.0, 1.0, 16, periodic=True), {}
    wave = torch.sin(2 * torch.pi * (torch.arange(16, dtype=torch.float64) + 0.5) / 16)
    for name in (*SHIPPED, "whole-landau"):
        model = load_closure(name if name in SHIPPED else folder / name)
        state = torch.stack([(k == 0) + 0.3 ** (k + 1) * wave for k in range(model.order + 1)])
        found[name] = solve_closed(model, axis, state[None], [0.0, 0.2], 1.0, 0.5)[0, -1].tolist()
    gas = torch.tensor([[1.1, 0.1, 0.9, 0.02]], dtype=torch.float64)
    found["whole-bgk"] = load_closure(folder / "whole-bgk")(gas).tolist()
    return found


@contextlib.contextmanager
def stopped(owner, method, call):
    """Ctrl-C strikes at the numbered call of a method."""
    original, calls = getattr(owner, method), iter(range(call))

    @functools.wraps(original)
    def counted(*args, **options):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return original(*args, **options)

    with patch.object(owner, method, counted), contextlib.suppress(SystemExit):
        yield


def outputs(folder):
    """Stores and trainings, each stopped halfway, with whole ones to compare and to load."""
    from pkgutil import resolve_name

    from closure.observations.divergence import Readings
    from closure.problems.base import Method

    from closure.generation.batches import BatchJob

    for name in (name for name in COMMANDS if name.endswith(".zarr")):
        generate(name, folder / f"whole-{name}", 3)
        with stopped(BatchJob, "__call__", 1):
            generate(name, folder / name, 2)
    for name in ("landau", "bgk"):
        train(name, folder)
        (folder / f"whole-{name}").mkdir()
        (folder / name / "closure.ckpt").rename(folder / f"whole-{name}/closure.ckpt")
        shutil.rmtree(folder / name)
    for name, module, step in (
        ("closure", "pointwise.PointwiseFit", 103),
        ("landau", "landau.fit.WaveFit", 103),
        ("bgk", "gas.fit.GasFit", 130),
        ("pinn", "pressure.pinn.PinnModule", 7),
    ):
        with stopped(resolve_name(f"closure.training.{module}"), "training_step", step):
            train(name, folder)
    (folder / "objects.pickle").write_bytes(pickle.dumps([Method(), Readings(1, 2)]))
    (folder / "answers.json").write_text(json.dumps(answers(folder)))


if __name__ == "__main__":
    release = HERE / subprocess.check_output(["git", "rev-parse", "HEAD"], text=True)[:7]
    release.mkdir(exist_ok=True)
    (release / "names.txt").write_text(names())
    (release / "defaults.json").write_text(json.dumps(defaults(), indent=0) + "\n")
    with (
        tempfile.TemporaryDirectory() as made,
        tarfile.open(release / "outputs.tar.xz", "w:xz") as tar,
    ):
        outputs(Path(made))
        for entry in sorted(Path(made).glob("[!.]*")):
            if not entry.name.endswith("_report"):
                tar.add(entry, entry.name)
