"""Times each command on a quiet machine, and again beside two busy processes.

Start it when nothing else runs. Fair shares of 2 cores would double a command's time; the target
is at most three times. Arguments name the commands to time, which run in the order below.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.table import Table

RIVALS, TARGET = 2, 3
# Each command's module and arguments, and what is added with --small.
COMMANDS = {
    "ensemble": ("generate", "compile=true", "samples=10"),
    "closure": ("train", "model.tuning_steps=0", "model.steps=20"),
    "noisy": ("generate", "problem=rte_noisy", "samples=10"),
    "landau": ("train", "model=landau data=data/rte_noisy.zarr", "model.steps=20"),
    "eager": ("generate", "problem=scalar compile=false", ""),
    "fused2d": ("generate", "problem=euler2d compile=true", ""),
    "pressure": ("train", "model=pressure_direct", ""),
    "benchmark": ("benchmark", "pretrained-landau", "--cases two_materials inflow line_source"),
}


@contextmanager
def busy(processes: int) -> Iterator[None]:
    rivals = [
        subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(processes)
    ]
    try:
        yield
    finally:
        for rival in rivals:
            rival.kill()
            rival.wait()


def seconds(name: str, small: bool, folder: Path) -> float:
    module, arguments, reduced = COMMANDS[name]
    command = [sys.executable, "-c", f"from closure.cli.{module} import main; main()"]
    # Both rounds compile afresh, with the default number of threads.
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    environment["TORCHINDUCTOR_CACHE_DIR"] = str(folder / "cache")
    start = time.perf_counter()
    subprocess.run(
        command + arguments.split() + reduced.split() * small,
        cwd=folder,
        env=environment,
        stdout=subprocess.DEVNULL,
        check=True,
    )
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(COMMANDS)}; all by default")
    parser.add_argument("--small", action="store_true", help="fewer samples, steps and cases")
    options = parser.parse_args()
    if unknown := set(options.names) - set(COMMANDS):
        parser.error(f"no command is called {', '.join(unknown)}")
    table = Table("", "quiet, s", "busy, s", f"ratio (target {TARGET})")
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        for name in filter((options.names or COMMANDS).__contains__, COMMANDS):
            quiet = seconds(name, options.small, Path(first))
            with busy(RIVALS):
                loaded = seconds(name, options.small, Path(second))
            print(f"{name}: {quiet:.0f} s quiet, {loaded:.0f} s busy", flush=True)
            table.add_row(name, f"{quiet:.1f}", f"{loaded:.1f}", f"{loaded / quiet:.2f}")
    Console().print(table)


if __name__ == "__main__":
    main()
