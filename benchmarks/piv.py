"""Prints the errors of the pressure from noisy vectors, and how its cost grows with the frames."""

import argparse
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from closure.pressure.piv.solve import pressure_from_vectors
from closure.pressure.piv.vectors import read_vectors

sys.path.append(str(Path(__file__).parents[1]))
from tests.pressure.flows import corner, cylinder, drifting_cells, errors, lamb_oseen, record

DRIFTING = partial(lamb_oseen, drift=(1.0, 0.4))
CASES: dict[str, tuple[Any, dict[str, Any]]] = {
    "vortex, masked corner": (lamb_oseen, {"masked": corner}),
    "the same, scattered": (lamb_oseen, {"masked": corner, "scattered": True}),
    "core of 0.1": (partial(lamb_oseen, core=0.1), {"masked": corner}),
    "cylinder": (cylinder, {"masked": lambda x, y: np.hypot(x, y) < 0.3}),
    "drifting vortex, 21 frames": (DRIFTING, {"masked": corner, "times": np.arange(21) / 50}),
    "drifting cells, 21 frames": (drifting_cells, {"masked": corner, "times": np.arange(21) / 50}),
}


def measure(flow: Any, seed: int, options: dict[str, Any]) -> tuple[np.ndarray, float]:
    """Each frame's error and estimate, and the CPU seconds."""
    table = record(flow, seed, **options)
    start = time.process_time()
    found = pressure_from_vectors(read_vectors(table), 1.0)
    seconds = time.process_time() - start
    return errors(found, flow), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(10, 10 + parser.parse_args().seeds)
    print(f"{'relative L1 error':<28} median   worst  within 3×  CPU s")
    for name, (flow, options) in CASES.items():
        results, seconds = zip(*(measure(flow, seed, options) for seed in seeds), strict=True)
        error, estimate = np.hstack(results)
        honest = np.mean(abs(np.log(estimate / error)) < np.log(3))
        figures = f"{np.median(error):6.1%} {error.max():7.1%} {honest:10.0%}"
        print(f"{name:<28} {figures} {np.mean(seconds):6.1f}", flush=True)
    few, many = (measure(DRIFTING, 0, {"times": np.linspace(0, 0.4, n)})[1] for n in (10, 100))
    print(f"100 frames take {many:.1f} CPU s, {many / few:.1f} times as long as 10.")


if __name__ == "__main__":
    main()
