"""The device that a run uses."""

import logging
import re
import warnings

import torch

from closure.errors import InputError, require
from closure.numerics.threads import share_cores

_NO_KERNELS = "torch has no kernels for this GPU. Install a build of torch that has"


def resolve_device(name: str) -> str:
    """A checked torch device name; `auto` is the first GPU that torch can use, else the CPU.

    Every job begins here, so this is also where its threads start to share the cores.
    """
    share_cores()
    if name == "auto":
        if gpus := usable_gpus():
            return f"cuda:{gpus[0]}" if gpus[0] else "cuda"
        if torch.cuda.is_available():
            logging.getLogger(__name__).warning("Running on the CPU: %s.", _NO_KERNELS)
        return "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"device is {name!r}; use auto, cpu, cuda or cuda:N.") from None
    require(device.type in ("cpu", "cuda"), f"device is {name!r}; use auto, cpu, cuda or cuda:N.")
    if device.type == "cuda":
        index = device.index or 0
        require(
            index < torch.cuda.device_count(),
            f"device is {name!r}, but torch sees no such GPU. Pass device=cpu.",
        )
        require(_has_kernels(index), f"device is {name!r}, but {_NO_KERNELS}, or pass device=cpu.")
    return name


def usable_gpus() -> list[int]:
    """The indices of the GPUs that this build of torch has kernels for."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return [index for index in range(count) if _has_kernels(index)]


def _has_kernels(index: int) -> bool:
    """Machine code (sm) serves later GPUs of its generation, and PTX (compute) all later ones."""
    with warnings.catch_warnings(action="ignore"):  # torch's own takes a paragraph
        capability = torch.cuda.get_device_capability(index)
    builds = re.findall(r"(sm|compute)_(\d+)(\d)", " ".join(torch.cuda.get_arch_list()))
    # A build for AMD's GPUs lists neither kind.
    return not builds or any(
        (int(major), int(minor)) <= capability
        and (kind == "compute" or int(major) == capability[0])
        for kind, major, minor in builds
    )
