"""Writes a pressure run's folder: fields, figures and metrics."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from rich.console import Console

from closure.flows.equations.euler import TENSOR
from closure.numerics.norms import relative_l1
from closure.numerics.points import mesh
from closure.outputs.console import say, shown, table
from closure.outputs.files import for_json
from closure.outputs.folder import Results
from closure.pressure.case import Case, Flow
from closure.pressure.direct import DirectSolution
from closure.pressure.figures import heat_flux_figure, tensor_figure, vector_figure
from closure.pressure.heat_flux import heat_flux_divergence
from closure.pressure.network import PressureNetwork
from closure.pressure.piv.solve import POOR
from closure.pressure.piv.vectors import VectorField
from closure.training.curves import CURVE_FILES

CHECKPOINT, PROGRESS = "pinn.ckpt", "training.ckpt"
LOSS_FIGURE = "loss.png"
_STORES = ("pressure.zarr", "pressure_history.zarr", "heat_flux.zarr")
_FIGURES = ("pressure.png", "error.png", "heat_flux.png", LOSS_FIGURE)
RESULTS = Results("pressure run", (*_STORES, *_FIGURES, CHECKPOINT, PROGRESS, *CURVE_FILES))
# A relative misfit of the divergence above this earns a warning.
POOR_FIT = 0.05
_POOR_FIT_WARNING = (
    "Warning: the fit misses the divergence. The data are noisy, finer than the model resolves, "
    "or at odds with the boundary pressure."
)
# A component below this fraction of the whole tensor is zero but for round-off.
_VANISHING = 1e-10

Reconstruction = DirectSolution | PressureNetwork


def write_pressure(
    folder: Path, case: Case, fit: Reconstruction, notes: Sequence[str]
) -> dict[str, Any]:
    """Write the tensor of the case's one reported frame, with its figures; return its metrics."""
    (x, y), frame, data = case.axes, case.frame, case.data
    field = fit.pressure(mesh(x, y))[frame]
    tables = dict(zip(TENSOR, field.reshape(3, len(x), len(y)), strict=True))
    _save(folder / "pressure.zarr", _dataset(case, case.time, tables))

    inside, given = data.divergence, data.divergence.values[frame]
    divergence, walls = fit.divergence(inside.points)[frame], fit.pressure(data.pressure.points)
    misfit = float(relative_l1(divergence, given))
    on_walls = float(relative_l1(walls[frame], data.pressure.values[frame]))
    if POOR_FIT < misfit < np.inf and not any("Warning" in note for note in notes):
        notes = [*notes, _POOR_FIT_WARNING]
    metrics = for_json({"divergence_misfit": misfit, "boundary_misfit": on_walls})
    metrics["notes"] = list(notes)
    fields = [("{}, recovered", mesh(x, y), field)]
    errors = ("(∇·P){}, recovered − given", inside.points, divergence - given)
    if case.reference is not None:
        points, truth = case.reference.points, case.reference.values[0]
        found = fit.pressure(points)[frame]
        metrics["errors"] = for_json(tensor_errors(found, truth))
        fields.append(("{}, true", points, truth))
        errors = ("{}, recovered − true", points, found - truth)
    if case.published:
        metrics["published_errors"] = case.published
    title = f"Pressure from {data.source}"
    title += "" if case.time is None else f" at t = {case.time:.4g}"
    tensor_figure(title, fields, signed=False).savefig(folder / "pressure.png")
    tensor_figure(title, [errors], signed=True).savefig(folder / "error.png")
    return metrics


def tensor_errors(found: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """The relative L1 error of each component of P (3, point), and of the whole `tensor`.

    A component that is truly zero, such as p12 of p·I, is measured against (|p11| + |p22|) / 2.
    """
    errors, sizes = abs(found - reference).sum(axis=1), abs(reference).sum(axis=1)
    diagonal = (sizes[0] + sizes[2]) / 2 or sizes[1] or 1.0
    sizes = np.where(sizes > _VANISHING * diagonal, sizes, diagonal)
    entries = [0, 1, 1, 2]
    return dict(zip(TENSOR, (errors / sizes).tolist(), strict=True)) | {
        "tensor": float(relative_l1(found[entries], reference[entries]))
    }


def write_heat_flux(
    folder: Path, case: Case, flow: Flow, fit: Reconstruction, gamma: float
) -> dict[str, Any]:
    """Write ∇·q and the tensor in every frame, with a figure; return the metrics of ∇·q."""
    (x, y), times = case.axes, flow.times
    pressure = fit.pressure(mesh(x, y)).reshape(flow.state.shape)
    found = heat_flux_divergence(times, x, y, flow.state, pressure, gamma)
    fields = dict(zip(TENSOR, pressure.swapaxes(0, 1), strict=True), heat_flux_divergence=found)
    _save(folder / "heat_flux.zarr", stored := _dataset(case, times, fields))
    truth = None if flow.reference is None else flow.reference.reshape(found.shape)
    figure = heat_flux_figure(stored["heat_flux_divergence"], truth, case.frame)
    figure.savefig(folder / "heat_flux.png")
    if truth is None:
        return {}
    whole, worst = float(relative_l1(found, truth)), relative_l1(found, truth, (1, 2)).max()
    return for_json({"heat_flux_error": whole, "heat_flux_error_worst_frame": worst})


def write_vectors(
    folder: Path, field: VectorField, found: xr.Dataset, frame: int
) -> dict[str, Any]:
    """Write one `frame` of `pressure_from_vectors`, and all if there are more; return metrics."""
    # The mean size of a Gaussian error is √(2/π) of its standard deviation.
    error = np.sqrt(2 / np.pi) * found.p_error.sum(("x", "y")).values
    pieces = (found.p.where(found.part == k + 1) for k in range(len(found.parts)))
    variation = sum(abs(p - p.mean(("x", "y"))).sum(("x", "y")).values for p in pieces)
    estimates = error / np.maximum(variation, 1e-300)
    notes = [
        "The pressure is taken as isotropic: p11 = p22 = p and p12 = 0."
        + " The flow is taken as steady." * (len(estimates) == 1),
        *found.notes,
        "Warning: the pressure is poorly determined. " * bool(estimates[frame] > POOR)
        + f"Its estimated relative L1 error is {estimates[frame]:.2%}.",
    ]
    stored = found.assign(
        p11=found.p, p12=0 * found.p, p22=found.p, estimated_error=("time", estimates)
    ).drop_attrs()
    stored.attrs = {"source": field.source, "notes": notes}
    _save(folder / "pressure.zarr", stored.isel(time=frame))
    if len(estimates) > 1:
        _save(folder / "pressure_history.zarr", stored)
    vector_figure(field, stored, frame).savefig(folder / "pressure.png")
    return {"estimated_error": float(estimates[frame]), "parts": found.parts, "notes": notes}


def print_summary(out: Path, metrics: dict[str, Any]) -> None:
    """Print the errors, beside the published ones where there are any."""
    console, number = Console(), partial(shown, form=".2e", absent="undefined")
    rows = [
        [label, *(number(metrics[key][name]) for name in TENSOR)]
        for label, key in (("this run", "errors"), ("the paper's PINN", "published_errors"))
        if key in metrics
    ]
    if "errors" in metrics:
        console.print(table([["relative L1 error", *TENSOR], *rows]))
    lines = [f"Solved in {metrics['solve_seconds']:.2f} s."]
    if "divergence_misfit" in metrics:
        inside, walls = (number(metrics[f"{name}_misfit"]) for name in ("divergence", "boundary"))
        lines += [f"Relative misfit: {inside} of the divergence, {walls} of the boundary pressure."]
    lines += metrics.get("notes", ())
    if "heat_flux_error" in metrics:
        lines += [f"Relative L1 error of ∇·q over time: {number(metrics['heat_flux_error'])}."]
    say(console, "\n".join([*lines, f"Results: {out}"]))


def _dataset(case: Case, time: Any, fields: dict[str, np.ndarray]) -> xr.Dataset:
    variables = {name: (("time", "x", "y")[-field.ndim :], field) for name, field in fields.items()}
    coordinates = {"x": case.axes[0], "y": case.axes[1]} | ({} if time is None else {"time": time})
    attributes = {"source": case.data.source, "domain": case.data.domain.tolist()}
    return xr.Dataset(variables, coordinates, attributes)


def _save(path: Path, dataset: xr.Dataset) -> None:
    """Write `dataset` as a zarr store."""
    with warnings.catch_warnings():
        # Without it, `xarray.open_zarr` would warn every reader instead.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        dataset.to_zarr(path, mode="w", zarr_format=3)
