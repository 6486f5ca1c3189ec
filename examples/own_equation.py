"""Finds where cars join and leave a ring road, from sensors of their density."""

from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

import closure

out = Path("runs/own_equation")
out.mkdir(parents=True, exist_ok=True)


def ramps(x):
    return 0.1 * (torch.exp(-100 * (x - 0.3) ** 2) - torch.exp(-100 * (x - 0.7) ** 2))


# 1. Write what is known: ∂t ρ + ∂x(ρ (1 − ρ)) = G, with the force G left out.
@dataclass(frozen=True)
class Traffic(closure.BalanceLaw):
    components = ("rho",)

    def flux(self, u, axis):
        return u * (1 - u)

    def wave_speed(self, u, axis):
        return (1 - 2 * u).abs()


# 2. Stand in for the road: solve the whole law, and read it with 20 noisy sensors.
class TrafficWithRamps(Traffic):
    def source(self, u, x, t):
        return ramps(x[0]).expand_as(u)


axis, times = closure.Axis(0, 1, 100), np.linspace(0, 0.6, 101)
x = torch.tensor(axis.points)
start = 0.25 + 0.05 * torch.sin(2 * torch.pi * x)
truth = closure.solve(TrafficWithRamps(), (axis,), start[None, None], times)[0].numpy()
values = np.random.default_rng(0).normal(truth[..., ::5], 2e-4)  # (frame, quantity, sensor)
readings = closure.Observations(times, axis.points[::5, None], ("rho",), values)

# 3. Nudge the known law towards the readings. Fields are (run, time, component, cell).
recovery = closure.nudge(Traffic(), (axis,), readings, times)
state, force = recovery.state[0, :, 0], recovery.force[0, :, 0]

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
left.plot(x, truth[50, 0], color="0.8", linewidth=5, label="truth")
left.plot(x, state[50], label="nudged")
left.plot(readings.positions, values[50, 0], "k.", label="sensors")
left.set(xlabel="x", ylabel="ρ", title="The density at t = 0.3")
left.legend()
right.plot(x, ramps(x), color="0.8", linewidth=5, label="truth")
right.plot(x, force[50], label="recovered")
right.set(xlabel="x", ylabel="G", title="The unknown force at t = 0.3")
right.legend()
figure.savefig(out / "own_equation.png")
