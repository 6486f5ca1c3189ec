"""Times the direct solve against the PINN, and measures its peak memory (Linux, macOS)."""

import argparse
import time
from collections.abc import Callable

import torch
from read_sensors import peak_bytes

from closure.pressure.direct import solve_pressure
from closure.pressure.examples import FIELDS
from closure.pressure.pinn import PinnModule
from closure.pressure.runs import PinnRun
from closure.training.trainer import train


def timed(label: str, work: Callable[[], object]) -> tuple[float, float]:
    """The wall and CPU seconds of `work`."""
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{label:<50} {wall:7.2f} s wall {cpu:7.2f} s CPU", flush=True)
    return wall, cpu


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    data, large = FIELDS["paper"].observe(), FIELDS["paper"].observe(180)
    direct = timed("direct solve, 30², with the choice of its prior", lambda: solve_pressure(data))
    timed("direct solve, 180²", lambda: solve_pressure(large))
    timed("direct solve, 180², in the largest basis", lambda: solve_pressure(large, scale=0.05))
    print(f"Peak memory of the process so far: {peak_bytes() / 1e9:.2f} GB")
    torch.manual_seed(0)
    pinn = timed("default PINN, 30²", lambda: train(PinnModule(data, PinnRun())))
    wall, cpu = (slow / fast for slow, fast in zip(pinn, direct, strict=True))
    print(f"The direct solve is {wall:.0f} times faster by the clock, {cpu:.0f} times by CPU time.")


if __name__ == "__main__":
    main()
