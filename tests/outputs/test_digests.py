import functools
import subprocess
import sys
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

from closure.outputs.digests import input_digests


def scale(x, factor=1.0):
    return factor * x


class Scale:
    def __init__(self, factor):
        self._factor = factor

    def __call__(self, x):
        return self._factor * x


def with_global(a):
    return eval("lambda x: [factor * y for y in x]", {"factor": a})


def of_local_class(a):
    class Law:
        def flux(self, u):
            return a * u

    return Law()


def recursive(a):
    def power(n):
        return a * power(n - 1) if n else 1

    return power


def linear(a):
    layer = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(layer.weight, a)
    return layer


MAKERS = {
    "constant": lambda a: eval(f"lambda x: {a} * x"),
    "operation": lambda a: (lambda x: x + x) if a == 1 else (lambda x: x * x),
    "attribute": lambda a: (lambda x: np.sin(x)) if a == 1 else (lambda x: np.cos(x)),
    "closure": lambda a: lambda x: a * x,
    "array": lambda a: (lambda values: lambda x: values * x)(np.r_[np.zeros(5000), a, 0, 0, 0, 0]),
    "default": lambda a: lambda x, factor=a: factor * x,
    "global": with_global,
    "partial": lambda a: functools.partial(scale, factor=a),
    "object": Scale,
    "method": lambda a: Scale(a).__call__,
    "local class": of_local_class,
    "recursive": recursive,
    "spline": lambda a: CubicSpline([0, 1, 2], [0, a, 0]),
    "vectorised": lambda a: np.vectorize(lambda x: a * x),
    "cached": lambda a: functools.cache(lambda x: a * x),
    "module": linear,
    "in a list": lambda a: [0.0, Scale(a)],
}


@pytest.mark.parametrize("kind", MAKERS)
def test_functions_differ_exactly_when_they_compute_something_else(kind):
    first, again, other = (input_digests({"source": MAKERS[kind](a)}) for a in (1, 1, 2))
    assert first == again != other


@pytest.mark.slow
def test_a_function_is_the_same_in_another_process():
    program = "from tests.outputs.test_digests import *; print(input_digests(sample()))"
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.strip() == str(input_digests(sample()))


def sample():
    return {"wall": lambda side: side in {"left", "right", "top"}, "spline": MAKERS["spline"](1)}


@pytest.mark.parametrize("name", ["sigma", "sigma.csv", "~/sigma", "medium/zarr.json"])
def test_a_file_counts_by_its_contents_whatever_its_name(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "medium").mkdir()
    found = []
    for text in "112":
        (tmp_path / name.removeprefix("~/")).write_text(text)
        found.append(input_digests({"sigma_s": name.removesuffix("/zarr.json")}))
    assert found[0] == found[1] != found[2]


def test_a_choice_is_not_taken_for_a_file(tmp_path, monkeypatch):
    @dataclass
    class Method:
        start: Literal["warm", "cold"] = "warm"

    monkeypatch.chdir(tmp_path)
    (tmp_path / "warm").touch()
    assert "method.start" not in input_digests({"method": Method()})


def test_a_function_that_is_given_by_name_counts_by_its_code(monkeypatch):
    found = []
    for a in (1, 1, 2):
        monkeypatch.setattr(sys.modules["__main__"], "lamp", MAKERS["constant"](a), raising=False)
        found.append(input_digests({"source": "__main__:lamp"}))
    assert found[0] == found[1] != found[2]
    assert input_digests({"source": "absent:lamp"}) == {}
