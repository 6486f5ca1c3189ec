"""Recovers moments, and the unknown scattering of each shot, from a folder of a logger's files."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import closure

out = Path("runs/own_files")
(out / "shots").mkdir(parents=True, exist_ok=True)

# 1. Stand in for the rig: three shots of a slab 10 cm wide, with the time in ns.
LIGHT_SPEED = 29.98  # cm/ns
true_sigma_s = {"shot1.csv": 0.1, "shot2.csv": 0.3, "shot3.csv": 0.9}  # 1/cm
rng = np.random.default_rng(0)
t, x = np.linspace(0, 0.3, 151), (np.arange(20) + rng.uniform(0.2, 0.8, 20)) / 2
start = closure.FourierSeries(np.array([2.0, 0.6, 0.4j, 0.3]), domain=(0, 10))
for name, sigma_s in true_sigma_s.items():
    moments = closure.ExactSolution(start, sigma_s, 0.02, LIGHT_SPEED * t, order=1).moments(x)
    moments += rng.normal(0, 5e-3, moments.shape)
    rows = pd.MultiIndex.from_product([t, x], names=["time [ns]", "position [cm]"])
    table = pd.DataFrame({"energy": moments[:, 0].ravel(), "flux": moments[:, 1].ravel()}, rows)
    table.iloc[1000, 0] = -999  # the logger's code for a lost reading
    table.to_csv(out / "shots" / name, sep=";", decimal=",")

# 2. Say what is known of the slab, and what the files call each column.
problem = closure.TransferSensors(
    domain=(0, 10), light_speed=LIGHT_SPEED, sigma_s="fit", sigma_a=0.02, order=3, cells=100
)
columns = {"x": "position", "m0": "energy", "m1": "flux"}
store = closure.generate(problem, out / "rig.zarr", observations=out / "shots", columns=columns)

# 3. Read the fitted medium, the unmeasured moments and their estimated errors.
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
for sample in store["sample"].values:
    run = closure.own_frames(store.sel(sample=sample))
    sigma_s, error = run["sigma_s"].mean().item(), run["sigma_s_error"].mean().item()
    label = f"{run['shot'].item()}: σs = {sigma_s:.4f} ± {error:.4f}"
    left.plot(run["x"], run["moments"].sel(moment=3).sel(time=0.1, method="nearest"), label=label)
    right.semilogy(run["time"][1:], run["moment_error"].sel(moment=3)[1:])
left.set(xlabel="x [cm]", ylabel="m3", title="Recovered at 0.1 ns")
right.set(xlabel="t [ns]", ylabel="relative error of m3", title="Estimated without the truth")
figure.legend(loc="outside lower center", ncols=3)
figure.savefig(out / "own_files.png")
