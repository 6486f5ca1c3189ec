"""The choice of a device. GPUs are mocked."""

import pytest
import torch

from closure.errors import InputError
from closure.numerics.devices import resolve_device


def mock_gpus(monkeypatch, capabilities, builds=("sm_75", "sm_80", "sm_90a")):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(capabilities))
    monkeypatch.setattr(torch.cuda, "get_device_capability", capabilities.__getitem__)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: list(builds))


@pytest.mark.parametrize("name", ["gpu", "cuda:99", "meta"])
def test_an_absent_device_is_refused(name):
    with pytest.raises(InputError, match="device"):
        resolve_device(name)


@pytest.mark.parametrize(
    ("capabilities", "builds", "chosen"),
    [
        ([(8, 9)], ["sm_80"], "cuda"),
        ([(6, 1), (7, 0), (7, 5)], ["sm_75", "sm_80"], "cuda:2"),
        ([(12, 0)], ["sm_90", "sm_100"], "cpu"),
        ([(12, 0)], ["sm_100", "compute_100"], "cuda"),
        ([(9, 0)], ["gfx90a"], "cuda"),
    ],
)
def test_auto_skips_gpus_without_kernels(monkeypatch, caplog, capabilities, builds, chosen):
    mock_gpus(monkeypatch, capabilities, builds)
    assert resolve_device("auto") == chosen
    assert ("no kernels" in caplog.text) == (chosen == "cpu")


def test_a_named_gpu_without_kernels_is_refused(monkeypatch):
    mock_gpus(monkeypatch, [(6, 1)])
    with pytest.raises(InputError, match=r"no kernels.*device=cpu"):
        resolve_device("cuda")
