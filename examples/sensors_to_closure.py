"""Learns a closure from noisy sensors of m0 and m1, and runs it on a pulse that it has not seen."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

import closure

out = Path("runs/sensors_to_closure")

# 1. Simulate a rig of 40 uneven sensors with noise and gaps, and recover m0…m4 of 16 runs.
problem = closure.TransferEnsemble(
    order=3,
    ensemble=closure.Ensemble(modes=6, sigma_s=(0.1, 30.0), sigma_a=(0.0, 1.0)),
    sensors=closure.Sensors(count=40, frames=201, noise=1e-2, jitter=0.3, dropout=0.05),
    boundary_moments=False,
)
store = closure.generate(problem, out / "runs.zarr", samples=16)

# 2. Train the linear closure on the recovered moments.
model = closure.LandauRun(steps=300, test_runs=12).run(data=out / "runs.zarr", out=out / "landau")

# 3. Solve a new problem with it, with P3 (no closure), and with the kinetic equation.
axis, times, sigma_s = closure.Axis(0, 1, 128), [0.0, 0.4], 1.0
pulse = closure.FourierSeries.of(lambda x: 1 + np.exp(-200 * (x - 0.5) ** 2), (0, 1), modes=24)
truth = closure.ExactSolution(pulse, sigma_s, 0.0, times, order=3).moments(axis.points)
start = torch.tensor(truth[:1])  # (run, moment, cell)
learned = closure.solve_closed(model, axis, start, times, sigma_s)[0, -1, 0].numpy()
p3 = closure.solve_closed(None, axis, start, times, sigma_s)[0, -1, 0].numpy()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
m4 = store.isel(sample=0).sel(moment=4).sel(time=0.3, method="nearest")
left.plot(m4["x"], m4["reference_moments"], color="0.8", linewidth=5, label="truth")
left.plot(m4["x"], m4["moments"], label="recovered")
left.set(xlabel="x", ylabel="m4", title="A moment that no sensor reads, at t = 0.3")
left.legend()
right.plot(axis.points, truth[-1, 0], color="0.8", linewidth=5, label="truth")
right.plot(axis.points, learned, label="closure")
right.plot(axis.points, p3, "--", label="P3")
right.set(xlabel="x", ylabel="m0", title="A new pulse, at t = 0.4")
right.legend()
figure.savefig(out / "sensors_to_closure.png")
