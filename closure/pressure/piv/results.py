"""Writes the pressure of a velocity field: its stores, figures and metrics."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from closure.pressure.figures import vector_figure
from closure.pressure.piv.solve import POOR
from closure.pressure.piv.vectors import VectorField
from closure.pressure.results import save


def write_vector_pressure(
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
    save(folder / "pressure.zarr", stored.isel(time=frame))
    if len(estimates) > 1:
        save(folder / "pressure_history.zarr", stored)
    vector_figure(field, stored, frame).savefig(folder / "pressure.png")
    return {"estimated_error": float(estimates[frame]), "parts": found.parts, "notes": notes}
