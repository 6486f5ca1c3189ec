"""Recovers a 2D flow's pressure tensor from sensors of density and momentum, and P on the edges."""

from pathlib import Path

import matplotlib.pyplot as plt

import closure

out = Path("runs/pressure_tensor")

# 1. Nudge the pressureless Euler equations towards the sensors. The missing force is −∇·P.
problem = closure.ManufacturedFlow(
    equation=closure.Euler(dimensions=2),
    domain=((-1, 1), (-1, 1)),
    cells=48,
    end_time=0.1,
    sensors=closure.Sensors(count=24, frames=21),
    stored_frames=3,
)
store = closure.generate(problem, out / "flow.zarr")

# 2. Find the smoothest tensor with that divergence and those edge values, in the last frame.
data = closure.read_divergence(out / "flow.zarr")
tensor = closure.solve_pressure(data).on_grid(store["x"].values, store["y"].values)

# 3. Compare it with the truth, which a synthetic store holds.
truth = store["reference_pressure"].isel(sample=0, time=-1)
figure, panels = plt.subplots(
    2, 3, figsize=(10, 5.2), layout="constrained", sharex=True, sharey=True
)
for name, (top, bottom) in zip(("p11", "p12", "p22"), panels.T, strict=True):
    tensor[name].plot(x="x", ax=top, cbar_kwargs={"label": ""})
    (tensor[name] - truth.sel(tensor=name)).plot(x="x", ax=bottom, cbar_kwargs={"label": ""})
    top.set(title=name, xlabel="")
    bottom.set(title=f"error of {name}")
figure.savefig(out / "pressure_tensor.png")
