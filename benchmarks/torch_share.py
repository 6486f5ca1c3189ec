"""The share of a warm generation that is torch work, and how its time grows with the frames.

python benchmarks/torch_share.py [--samples 256] [--recovery smoother]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from rich.console import Console
from torch.overrides import TorchFunctionMode

from closure import Method, Sensors, TransferEnsemble, generate

NOISY = TransferEnsemble(sensors=Sensors(60, 601, 1e-2, 0.3, 0.05), boundary_moments=False)


class TorchClock(TorchFunctionMode):
    """Adds up the time spent inside torch's functions."""

    seconds = 0.0

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        start = time.perf_counter()
        try:
            return function(*args, **(kwargs or {}))
        finally:
            self.seconds += time.perf_counter() - start


def seconds(problem: TransferEnsemble, samples: int, method: Method) -> float:
    """Of a whole generation: truth, recovery, store and report."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        out, quiet = Path(folder) / "runs.zarr", Console(quiet=True)
        generate(
            problem, out, samples=samples, method=method, device="cpu", compile=False, console=quiet
        )
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=256)
    parser.add_argument("--recovery", default="auto")
    arguments = parser.parse_args()
    method = Method(recovery=arguments.recovery)

    seconds(NOISY, 2, method)
    with TorchClock() as clock:
        total = seconds(NOISY, arguments.samples, method)
    print(f"{arguments.samples} runs: {total:.1f} s, {clock.seconds / total:.0%} of it in torch.")
    longer = replace(NOISY, sensors=replace(NOISY.sensors, frames=6001))
    short, long = (seconds(problem, 16, method) for problem in (NOISY, longer))
    print(f"Ten times the frames take {long / short:.1f} times as long.")


if __name__ == "__main__":
    main()
