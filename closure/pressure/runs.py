"""`model=pinn` and `model=pressure_direct`: from data to a folder of results."""

import shutil
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import torch

from closure.errors import InputError, require, require_at_least, require_one_of, require_positive
from closure.numerics.devices import resolve_device
from closure.outputs.console import progress
from closure.outputs.files import METRICS, read_metrics, write_json
from closure.outputs.folder import output_folder
from closure.pressure import results
from closure.pressure.case import Case, frame_index
from closure.pressure.contradiction import contradiction
from closure.pressure.data import thin
from closure.pressure.direct import fit_tensor
from closure.pressure.evidence import check_scale
from closure.pressure.examples import PAPER_POINTS, example_case
from closure.pressure.heat_flux import check_gamma, require_flow
from closure.pressure.loading import load_case
from closure.pressure.loss import Regulariser
from closure.pressure.piv.solve import pressure_from_vectors
from closure.pressure.piv.vectors import VectorField, read_vectors
from closure.store.limits import require_memory
from closure.training.curves import CURVES_FIGURE, make_logger, write_curves

if TYPE_CHECKING:
    from lightning.pytorch.loggers import Logger

Source = str | Path | None


@dataclass(frozen=True, kw_only=True)
class PressureRun:
    """Which data to take. A pressure is one field, so it has no `TrainingRun`'s split or test.

    Attributes:
        example: the field that is used when no data are given.
        sample: the run of a store.
        frame: the frame of a store, or of a file with times; -1 is the last.
        columns: a file's name for each of our columns, where they differ.
    """

    name: ClassVar[str]

    example: str = "paper"
    sample: int = 0
    frame: int = -1
    columns: dict[str, str] | None = None

    def _load(self, data: Source, points: int = PAPER_POINTS, with_flow: bool = False) -> Case:
        if data is None:
            require(
                not with_flow,
                "model.heat_flux needs a flow over time. Make one with `python generate.py "
                "problem=anisotropic2d`, and pass data=data/anisotropic2d.zarr.",
            )
            return example_case(self.example, points)
        require(self.example == "paper", "Both data and model.example are given. Drop one.")
        return load_case(data, self.sample, self.frame, with_flow, self.columns)

    def _fill(
        self,
        out: str | Path,
        overwrite: bool,
        case: Case | VectorField,
        write: Callable[[Path], dict[str, Any]],
        **settings: Any,
    ) -> dict[str, Any]:
        """Have `write` fill the folder `out` and give its metrics, unless it has done so before."""
        # The same readings under another file name are the same run.
        readings: object
        if isinstance(case, Case):
            source, readings = case.data.source, replace(case, data=replace(case.data, source=""))
        else:
            source, readings = case.source, replace(case, source="")
        config = {"model": self, "readings": readings, **settings}
        about = {"model": self.name, "data": source, "config": asdict(self) | settings}
        with output_folder(out, results.RESULTS, config, overwrite) as output:
            if not output.finished:
                write_json(output.path / METRICS, about | write(output.path))
            (output.path / results.PROGRESS).unlink(missing_ok=True)
        results.print_summary(output.out, metrics := read_metrics(output.out))
        return metrics


@dataclass(frozen=True, kw_only=True)
class DirectRun(PressureRun):
    """The direct solve of `solve_pressure`, with figures and metrics in a folder.

    Attributes:
        scale: the prior's length as a fraction of each side; None chooses it from the data.
        heat_flux: also recover P in every frame, and ∇·q from the energy equation.
        gamma: the ratio of specific heats, which gives the internal energy from P.
        density: take the data as a velocity field of a fluid of this constant density, and find
            an isotropic pressure.
        viscosity: that fluid's dynamic viscosity.
    """

    name = "pressure_direct"

    scale: float | None = None
    heat_flux: bool = False
    gamma: float = 2.0
    density: float | None = None
    viscosity: float = 0.0

    def __post_init__(self) -> None:
        check_scale(self.scale)
        check_gamma(self.gamma)
        require_at_least(0, **{"model.viscosity": self.viscosity})
        if self.density is None:
            require(
                not self.viscosity, "model.viscosity is for a velocity field. Give model.density."
            )
        else:
            require_positive(**{"model.density": self.density})
            require(
                not self.heat_flux, "A velocity field gives no heat flux. Drop model.heat_flux."
            )

    def run(
        self,
        *,
        data: Source = None,
        out: str | Path,
        method: str = "default",
        seed: int = 0,
        device: str = "cpu",
        overwrite: bool = False,
    ) -> dict[str, Any]:
        """Solve, write the results to the folder `out`, and return their metrics.

        `data` is a store or a file; None takes the example. The solve runs on the CPU, and its
        result does not depend on `seed`.
        """
        require(
            method == "default",
            f"The paper has no direct solve. Drop method={method}, or use model=pinn.",
        )
        if self.density is None:
            case = self._load(data, with_flow=self.heat_flux)
            if case.flow:
                require_flow(case.flow.times, case.flow.state)
            return self._fill(out, overwrite, case, partial(self._solve, case))
        if data is None:
            raise InputError("model.density is for a velocity field. Give one as data=FILE.")
        field, density = read_vectors(data, self.columns), self.density
        frame = frame_index(self.frame, len(field.vectors), field.source)

        def write(folder: Path) -> dict[str, Any]:
            start, title = time.perf_counter(), "Fitting each frame's velocity, then its pressure"
            with progress(title, 2 * len(field.vectors)) as advance:
                found = pressure_from_vectors(field, density, self.viscosity, self.scale, advance)
            metrics = {"solve_seconds": time.perf_counter() - start}
            return metrics | results.write_vectors(folder, field, found, frame)

        return self._fill(out, overwrite, field, write)

    def _solve(self, case: Case, folder: Path) -> dict[str, Any]:
        start = time.perf_counter()
        with progress("Solving"):
            fit = fit_tensor(case.data, self.scale)
            inside, walls = fit.noise.tolist()
            prior = {"scale": fit.basis.scale, "divergence_noise": inside, "boundary_noise": walls}
            metrics = {"solve_seconds": time.perf_counter() - start, "prior": prior}
            metrics |= results.write_pressure(folder, case, fit, fit.notes)
            if case.flow:
                metrics |= results.write_heat_flux(folder, case, case.flow, fit, self.gamma)
        return metrics


@dataclass(frozen=True, kw_only=True)
class PinnRun(PressureRun):
    """A network P(x, y) that minimises mean |∇·P − g|² inside plus mean |P − P₀|² on the walls.

    Attributes:
        width, depth: neurons per hidden layer, and hidden layers.
        points: the network trains on at most points² interior points and `points` per wall.
        steps: the most optimiser steps; None is 100, or 2000 for the paper's method.
        regulariser: `gradient` adds λ‖∇P‖², and `helmholtz` λ‖R‖².
        weight, shrink: λ = weight · shrink^step.
    """

    name = "pinn"

    width: int = 20
    depth: int = 3
    points: int = PAPER_POINTS
    steps: int | None = None
    regulariser: Regulariser | None = None
    weight: float = 1e-3
    shrink: float = 0.8

    def __post_init__(self) -> None:
        for name, least in (("width", 1), ("depth", 1), ("steps", 1), ("points", 4)):
            if (value := getattr(self, name)) is not None:
                require_at_least(least, **{f"model.{name}": value})
        require_positive(**{"model.weight": self.weight})
        require(0 < self.shrink <= 1, f"model.shrink is {self.shrink}; it must lie in (0, 1].")
        require(
            self.regulariser in (None, "gradient", "helmholtz"),
            f"model.regulariser is {self.regulariser!r}; use gradient, helmholtz or null.",
        )

    def run(
        self,
        *,
        data: Source = None,
        out: str | Path,
        method: str = "default",
        seed: int = 0,
        device: str = "cpu",
        overwrite: bool = False,
        logger: "str | Logger | None" = None,
    ) -> dict[str, Any]:
        """Train, write the results to the folder `out`, and return their metrics.

        The same call resumes an unfinished run. `data` is a store or a file; None takes the
        example. `logger` is "tensorboard", "csv" or any Lightning logger.
        """
        require_one_of(Literal["default", "paper"], method=method)
        require_at_least(0, seed=seed)
        device = resolve_device(device)
        self._require_memory(method)
        make_logger(logger, Path(out))
        case = self._load(data, self.points)
        # Lightning takes seconds to import, which the direct solve and bad input are spared.
        from closure.pressure.pinn import PinnModule, adopt_released
        from closure.training.trainer import train

        def write(folder: Path) -> dict[str, Any]:
            thinned = thin(case.data, self.points, np.random.default_rng(seed))
            adopt_released(checkpoint := folder / results.PROGRESS, thinned, self, method, seed)
            start = time.perf_counter()
            torch.manual_seed(seed)
            module = PinnModule(thinned, self, method)
            trainer = train(module, checkpoint, device, logger=make_logger(logger, folder))
            seconds, losses = time.perf_counter() - start, module.losses
            trainer.save_checkpoint(folder / results.CHECKPOINT, weights_only=True)
            write_curves(folder, {module.title: module.curve})
            shutil.copy(folder / CURVES_FIGURE, folder / results.LOSS_FIGURE)
            metrics = {"solve_seconds": seconds, "steps": len(losses), "loss": losses[-1]}
            notes = [*case.data.notes, *(contradiction(case.data) if data else ())]
            return metrics | results.write_pressure(folder, case, module.network, notes)

        return self._fill(out, overwrite, case, write, method=method, seed=seed)

    def _require_memory(self, method: str) -> None:
        parameters = self.depth * (self.width + 1) ** 2
        residuals = (8 if self.regulariser else 2) * self.points**2
        numbers = 10 * residuals * self.width * self.depth
        # L-BFGS keeps 100 pairs of vectors; the other holds the Jacobian and its normal matrix.
        numbers += parameters * (200 if method == "paper" else 3 * (residuals + parameters))
        require_memory(8 * numbers, "The PINN", "Lower model.width, model.depth or model.points.")
