"""Writes a closure as files that run without this package, and checks each against it."""

import copy
import io
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn

from closure.errors import require
from closure.models.base import Closure
from closure.models.gas import GasClosure
from closure.outputs.files import write_atomically

FILES = {"torch": "closure.pt2", "onnx": "closure.onnx", "torchscript": "closure.pt"}
# The largest difference that is allowed, relative to the largest coefficient or to 1.
TOLERANCES = {torch.float64: 1e-6, torch.float32: 1e-3}

Exported = tuple[bytes, Callable[[Tensor], Tensor]]


def export_closure(
    closure: Closure | GasClosure,
    out: str | Path,
    formats: Sequence[str] = tuple(FILES),
    *,
    dtype: torch.dtype = torch.float64,
    overwrite: bool = False,
) -> dict[Path, float]:
    """Write `closure` into the folder `out`, as a map from (batch, N + 1) to (batch, N + 1).

    Nothing is written until every format has been loaded again and has matched the closure.

    Returns:
        Each file, and its largest difference from the closure.
    """
    require(
        set(formats) <= set(FILES),
        f"The formats are {', '.join(FILES)}; {formats} is not a list of them.",
    )
    require(dtype in TOLERANCES, f"dtype is {dtype}; it must be float64 or float32.")
    require(
        "onnx" not in formats or not isinstance(closure, GasClosure),
        "The BGK closure solves a linear system, which ONNX cannot express. Pass "
        "--formats torch torchscript.",
    )
    require(
        "onnx" not in formats or all(map(find_spec, ("onnx", "onnxscript", "onnxruntime"))),
        "ONNX needs `pip install 'moment-closure[onnx]'`. Or pass --formats torch torchscript.",
    )
    folder = Path(out)
    require(folder.is_dir() or not folder.exists(), f"{folder} is a file. Name a folder.")
    files = {form: folder / FILES[form] for form in formats}
    for file in files.values():
        require(
            overwrite or not file.exists(),
            f"{file} exists. Name another folder, or pass --overwrite.",
        )
    model = copy.deepcopy(closure).to("cpu", dtype).eval().requires_grad_(False)
    states = _states(model).to(dtype)
    expected = model(states)
    contents, differences = {}, {}
    for form, file in files.items():
        with _quiet():
            # The example is smaller than the check, which thus shows that the batch size is free.
            contents[file], loaded = _EXPORTERS[form](model, states[:32].clone())
            difference = (loaded(states) - expected).abs().max()
        differences[file] = float(difference / expected.abs().max().clamp(min=1))
        require(
            differences[file] <= TOLERANCES[dtype],
            f"The {form} export differs from the closure by {differences[file]:.1e}, so nothing "
            "was written. Use another format, or remove branches on values from the model.",
        )
    for file, content in contents.items():
        write_atomically(file, content)
    return differences


def _states(model: Closure | GasClosure, count: int = 1000) -> Tensor:
    """States of a gas, or radiation of every size and anisotropy, equilibrium and vacuum."""
    generator = torch.Generator().manual_seed(0)
    uniform = torch.rand(count, model.order + 2, generator=generator, dtype=torch.float64)
    if isinstance(model, GasClosure):
        return torch.cat([0.5 + uniform[:, :3], 0.02 * (uniform[:, 4:] - 0.5)], dim=1)
    m0, anisotropy = 10 ** (12 * uniform[:, :1] - 6), 10 ** (-6 * uniform[:, 1:2])
    states = torch.cat([m0, m0 * anisotropy * (2 * uniform[:, 2:] - 1)], dim=1)
    states[-2, 1:] = states[-1] = 0
    return states


def _program(model: nn.Module, example: Tensor) -> torch.export.ExportedProgram:
    return torch.export.export(model, (example,), dynamic_shapes=({0: torch.export.Dim("batch")},))


def _as_torch(model: nn.Module, example: Tensor) -> Exported:
    file = io.BytesIO()
    torch.export.save(_program(model, example), file)
    return file.getvalue(), torch.export.load(io.BytesIO(file.getvalue())).module()


def _as_torchscript(model: nn.Module, example: Tensor) -> Exported:
    file = io.BytesIO()
    torch.jit.save(torch.jit.trace(model, example), file)
    return file.getvalue(), torch.jit.load(io.BytesIO(file.getvalue()))


def _as_onnx(model: nn.Module, example: Tensor) -> Exported:
    import onnxruntime

    program = torch.onnx.export(
        # ONNX Runtime lacks some compound operations, such as softplus, in float64.
        _program(model, example).run_decompositions(),
        input_names=["moments"],
        output_names=["coefficients"],
        dynamic_shapes=({0: "batch"},),
        # The optimiser drops the addition of a tiny constant, which gives 0 / 0 in equilibrium.
        optimize=False,
        verbose=False,
    )
    assert program is not None
    content = program.model_proto.SerializeToString()
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    return content, lambda m: torch.from_numpy(session.run(None, {"moments": m.numpy()})[0])


_EXPORTERS = {"torch": _as_torch, "onnx": _as_onnx, "torchscript": _as_torchscript}


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide the exporters' notes on deprecations and optional packages; parity is checked anyway."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
