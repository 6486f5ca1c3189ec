"""`model=pinn` and `model=pressure_direct`: from data to a folder of results."""

import hashlib
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from closure.errors import require, require_at_least, require_positive
from closure.numerics.devices import resolve_device
from closure.pressure import results
from closure.pressure.case import Case, example_case
from closure.pressure.data import DivergenceData
from closure.pressure.direct import check_scale, solve_pressure
from closure.pressure.examples import PAPER_POINTS
from closure.pressure.figures import draw_losses
from closure.pressure.from_file import file_case
from closure.pressure.from_store import is_store, store_case
from closure.pressure.heat_flux import check_gamma, require_flow
from closure.pressure.loss import Regulariser
from closure.store.limits import require_memory

STEPS = {"default": 100, "paper": 2000}


@dataclass(frozen=True, kw_only=True)
class PressureRun:
    """Which data to take.

    Attributes:
        example: the field that is used when no data are given.
        sample: the run of a store.
        frame: the frame of a store, or of a file with times; -1 is the last.
        columns: a file's name for each of our columns, where they differ.
    """

    example: str = "paper"
    sample: int = 0
    frame: int = -1
    columns: dict[str, str] | None = None

    def _load(self, data: str | None, points: int = PAPER_POINTS, with_flow: bool = False) -> Case:
        if data is None:
            require(
                not with_flow,
                "model.heat_flux needs a flow over time. Make one with `python generate.py "
                "problem=anisotropic2d`, and pass data=data/anisotropic2d.zarr.",
            )
            return example_case(self.example, points)
        require(self.example == "paper", "Both data and model.example are given. Drop one.")
        path = Path(data).expanduser()
        require(
            path.exists(),
            f"{path} does not exist. Give a file of divergence and boundary values, or make a "
            "store with `python generate.py problem=euler2d`.",
        )
        if is_store(path):
            return store_case(path, self.sample, self.frame, with_flow)
        return file_case(path, self.frame, with_flow, self.columns)

    def _describe(self, model: str, case: Case, **settings: Any) -> dict[str, Any]:
        return {"model": model, "data": case.data.source, "config": asdict(self) | settings}


@dataclass(frozen=True, kw_only=True)
class DirectRun(PressureRun):
    """The direct solve.

    Attributes:
        scale: the prior's length as a fraction of each side; None chooses it from the data.
        heat_flux: also recover P in every frame, and ∇·q from the energy equation.
        gamma: the ratio of specific heats, which gives the internal energy from P.
    """

    scale: float | None = None
    heat_flux: bool = False
    gamma: float = 2.0

    def __post_init__(self) -> None:
        check_scale(self.scale)
        check_gamma(self.gamma)

    def run(
        self,
        *,
        data: str | None = None,
        out: Path,
        method: str = "default",
        seed: int = 0,
        device: str = "cpu",
        overwrite: bool = False,
    ) -> None:
        """Write the results to `out`. The solve draws no random numbers and runs on the CPU."""
        require(
            method == "default",
            f"The paper has no direct solve. Drop method={method}, or use model=pinn.",
        )
        out = Path(out)
        results.require_free(out, overwrite)
        case = self._load(data, with_flow=self.heat_flux)
        if case.flow:
            require_flow(case.flow.times, case.flow.state)
        with results.staged(out, overwrite) as folder:
            start = time.perf_counter()
            fit = solve_pressure(case.data, self.scale)
            metrics = self._describe("pressure_direct", case) | {
                "solve_seconds": time.perf_counter() - start,
                "prior": {
                    "scale": float(fit.basis.scale),
                    "divergence_noise": float(fit.noise[0]),
                    "boundary_noise": float(fit.noise[1]),
                },
            }
            metrics |= results.write_pressure(folder, case, fit)
            if case.flow:
                metrics |= results.write_heat_flux(folder, case, case.flow, fit, self.gamma)
            results.write_metrics(folder, metrics)
        results.print_summary(out, metrics)


@dataclass(frozen=True, kw_only=True)
class PinnRun(PressureRun):
    """The physics-informed network.

    Attributes:
        width, depth: neurons per hidden layer, and hidden layers.
        points: the network trains on at most points² interior points and `points` per wall.
        steps: the most optimiser steps; None is 100, or 2000 for the paper's method.
        regulariser: `gradient` adds λ‖∇P‖², and `helmholtz` λ‖R‖².
        weight, shrink: λ = weight · shrink^step.
    """

    width: int = 20
    depth: int = 3
    points: int = PAPER_POINTS
    steps: int | None = None
    regulariser: Regulariser | None = None
    weight: float = 1e-3
    shrink: float = 0.8

    def __post_init__(self) -> None:
        require_at_least(1, **{"model.width": self.width, "model.depth": self.depth})
        require_at_least(1, **{"model.steps": 1 if self.steps is None else self.steps})
        require_at_least(4, **{"model.points": self.points})
        require_positive(**{"model.weight": self.weight})
        require(0 < self.shrink <= 1, f"model.shrink is {self.shrink}; it must lie in (0, 1].")
        require(
            self.regulariser in (None, "gradient", "helmholtz"),
            f"model.regulariser is {self.regulariser!r}; use gradient, helmholtz or null.",
        )

    def run(
        self,
        *,
        data: str | None = None,
        out: Path,
        method: str = "default",
        seed: int = 0,
        device: str = "cpu",
        overwrite: bool = False,
    ) -> None:
        """Train, and write the results to `out`. The same call resumes an unfinished run."""
        require(method in STEPS, f"method is {method!r}; use default or paper.")
        require_at_least(0, seed=seed)
        out, device = Path(out), resolve_device(device)
        results.require_free(out, overwrite)
        self._require_memory(method)
        case = self._load(data, self.points)
        # Lightning takes seconds to import, which the direct solve and bad input are spared.
        from closure.pressure.pinn import PinnModule, thin, train

        thinned = thin(case.data, self.points, np.random.default_rng(seed))
        progress = out / self._progress_name(thinned, method, seed)
        if overwrite:
            progress.unlink(missing_ok=True)
        with results.staged(out, overwrite) as folder:
            start = time.perf_counter()
            torch.manual_seed(seed)
            module = PinnModule(
                thinned,
                paper=method == "paper",
                width=self.width,
                depth=self.depth,
                regulariser=self.regulariser,
                weight=self.weight,
                shrink=self.shrink,
            )
            trainer = train(module, self.steps or STEPS[method], device, progress)
            metrics = self._describe("pinn", case, method=method, seed=seed) | {
                "solve_seconds": time.perf_counter() - start,
                "steps": len(module.losses),
                "loss": module.losses[-1],
            }
            trainer.save_checkpoint(folder / results.CHECKPOINT, weights_only=True)
            draw_losses(folder / results.LOSS_FIGURE, module.losses)
            metrics |= results.write_pressure(folder, case, module.network)
            results.write_metrics(folder, metrics)
        progress.unlink(missing_ok=True)
        results.print_summary(out, metrics)

    def _progress_name(self, data: DivergenceData, method: str, seed: int) -> str:
        """A file that only a run with the same settings and readings resumes from."""
        digest = hashlib.sha256(repr((self, method, seed, data.periodic)).encode())
        for readings in (data.divergence, data.pressure):
            digest.update(
                data.domain.tobytes() + readings.points.tobytes() + readings.values.tobytes()
            )
        return f"unfinished-{digest.hexdigest()[:16]}.ckpt"

    def _require_memory(self, method: str) -> None:
        parameters = self.depth * (self.width + 1) ** 2
        residuals = (8 if self.regulariser else 2) * self.points**2
        numbers = 10 * residuals * self.width * self.depth
        # L-BFGS keeps 100 pairs of vectors; the other holds the Jacobian and its normal matrix.
        numbers += parameters * (200 if method == "paper" else 3 * (residuals + parameters))
        require_memory(8 * numbers, "The PINN", "Lower model.width, model.depth or model.points.")
