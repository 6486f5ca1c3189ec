"""Exported closures, loaded as a foreign solver would load them."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

from closure.cli.export import main
from closure.errors import InputError
from closure.gas.closures.bgk import GasClosure
from closure.models.export import FILES, export_closure
from closure.models.loading import load_closure, save_closure
from closure.numerics.grid import Axis
from closure.radiation.closures.gradient import GradientClosure
from closure.radiation.kinetic.exact import FourierSeries
from closure.radiation.solvers.closed_system import solve_closed
from closure.radiation.training.runs import CLOSURES

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")


def randomised(kind, order=4):
    torch.manual_seed(0)
    closure = kind(order, width=8, depth=1).double().requires_grad_(False)
    closure.output.weight.normal_(std=0.3)
    return closure


def load(form, file):
    if form == "onnx":
        session = pytest.importorskip("onnxruntime").InferenceSession(file)
        return lambda m: torch.from_numpy(session.run(["coefficients"], {"moments": m.numpy()})[0])
    return torch.export.load(file).module() if form == "torch" else torch.jit.load(file)


def parity_cases():
    for name in CLOSURES:
        for form in FILES:
            quick = form == "torchscript" or (name, form) == ("interlaced", "torch")
            yield pytest.param(name, form, torch.float64, marks=() if quick else pytest.mark.slow)
            yield pytest.param(name, form, torch.float32, marks=pytest.mark.slow)


@pytest.mark.parametrize(("name", "form", "dtype"), list(parity_cases()))
def test_an_export_matches_its_closure_at_any_batch_size_and_scale(tmp_path, name, form, dtype):
    if form == "onnx":
        pytest.importorskip("onnxscript")
    closure = randomised(CLOSURES[name])
    (file,) = export_closure(closure, tmp_path, [form], dtype=dtype)
    exported = load(form, file)
    tolerance = 1e-4 if dtype == torch.float32 else 1e-6 if form == "onnx" else 1e-13
    for batch in (1, 5, 300):
        moments = torch.randn(batch, 5, dtype=torch.float64) * 0.4 ** torch.arange(5)
        moments[:, 0] = 1
        moments[1:2, 1:] = 0
        expected = closure(moments).to(dtype)
        assert expected.abs().max() > 0.01
        for scale in (1e-8, 1, 1e8):
            actual = exported((scale * moments).to(dtype))
            torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("form", [pytest.param("torch", marks=pytest.mark.slow), "torchscript"])
def test_the_gas_closure_is_exported_but_not_to_onnx(tmp_path, form):
    torch.manual_seed(0)
    closure = GasClosure(4, width=8, depth=1).requires_grad_(False)
    closure.network[-1].weight.normal_()
    (file,) = export_closure(closure, tmp_path, [form])
    state = torch.tensor([[2, -1, 3, 0.05, -0.02]], dtype=torch.float64)
    torch.testing.assert_close(load(form, file)(state), closure(state))
    with pytest.raises(InputError, match="ONNX cannot express"):
        export_closure(closure, tmp_path, ["onnx"])


def test_an_export_that_differs_is_not_written(tmp_path):
    class Branching(GradientClosure):
        def coefficients(self, features, ratios):
            return self.network(features) * (1 if features.shape[1] < 100 else 2)

    with pytest.raises(InputError, match="differs from the closure"):
        export_closure(randomised(Branching), tmp_path, ["torchscript"])
    assert not list(tmp_path.iterdir())


def test_the_command_replaces_files_only_when_told_to(tmp_path, capsys):
    save_closure(randomised(GradientClosure), tmp_path / "closure.ckpt")
    command = [str(tmp_path), "--formats", "torchscript"]
    main(command)
    with pytest.raises(SystemExit):
        main([*command, "--dtype", "float32"])
    assert "--overwrite" in capsys.readouterr().err
    main([*command, "--dtype", "float32", "--overwrite"])
    assert next(torch.jit.load(tmp_path / "export/closure.pt").parameters()).dtype == torch.float32


def test_the_solver_in_the_docs_agrees_with_ours(tmp_path, monkeypatch):
    pytest.importorskip("onnxscript")
    page = (Path(__file__).parents[3] / "docs/export.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    main(["pretrained", "--out", "exported", "--formats", "onnx"])
    solver = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], solver)
    initial = torch.zeros(1, 6, 128, dtype=torch.float64)
    initial[0, 0] = torch.tensor(FourierSeries(np.array([2, 0, -1j, 0.5]))(solver["x"]))
    ours, p5 = (
        solve_closed(closure, Axis(0, 1, 128), initial, [0, 0.5], 1.0)[0, 1, 0].numpy()
        for closure in (load_closure("pretrained"), None)
    )
    # The two schemes damp short waves differently, but far less than the closure changes P5.
    assert np.linalg.norm(solver["m"][:, 0] - ours) < 0.2 * np.linalg.norm(p5 - ours)


@pytest.mark.slow
def test_the_onnx_file_has_nothing_that_runtimes_fuse_into_a_float32_kernel(tmp_path):
    """ONNX Runtime 1.20 to 1.30 turn x × sigmoid(x) into a QuickGelu."""
    pytest.importorskip("onnxscript")
    (file,) = export_closure(randomised(GradientClosure, order=1), tmp_path, ["onnx"])
    operations = {node.op_type for node in pytest.importorskip("onnx").load(file).graph.node}
    assert "Exp" in operations
    assert "Sigmoid" not in operations


def test_a_bare_module_that_knows_its_order_is_exported(tmp_path):
    module = torch.nn.Linear(3, 3)
    module.order = 2
    (file,) = export_closure(module, tmp_path, ["torchscript"], prefix="mine")
    assert file.name == "mine.pt"
    moments = torch.ones(1, 3)
    torch.testing.assert_close(torch.jit.load(file)(moments.double()).float(), module(moments))
