"""Trains the default closure on recovered and on true moments, and compares the two over seeds.

Finished runs in the output folder are reused, and unfinished ones resume.
"""

import argparse
from pathlib import Path

from closure.outputs.files import read_metrics
from closure.radiation.training.runs import ClosureRun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=ClosureRun.default_store)
    parser.add_argument("--out", type=Path, default="runs/truth")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, help="by default, the full schedule")
    parser.add_argument("--test-runs", type=int, default=ClosureRun.test_runs)
    given = parser.parse_args()
    rows = [
        "| seed | recovered | true | ratio | error ratios over P_N | blow-ups |",
        "|---" * 6 + "|",
    ]
    for seed in range(given.seeds):
        results = []
        for source in ("recovered", "reference"):
            out = given.out / f"{source}_{seed}"
            run = ClosureRun(source=source, steps=given.steps, test_runs=given.test_runs)
            run.run(data=given.data, out=out, seed=seed)
            results.append(read_metrics(out))
        ours, true = results
        rows.append(
            f"| {seed} | {ours['median_error']:.2e} | {true['median_error']:.2e} "
            f"| {ours['median_error'] / true['median_error']:.2f} "
            f"| {ours['ratio_over_pn']:.0f}, {true['ratio_over_pn']:.0f} "
            f"| {ours['blow_ups']}, {true['blow_ups']} |"
        )
    print("\n".join(rows))


if __name__ == "__main__":
    main()
