"""Takes a pressure model's input from a store of a two-dimensional flow."""

from pathlib import Path

import numpy as np
import xarray as xr

from closure.errors import InputError, require
from closure.numerics.points import mesh
from closure.pressure.case import Case, Flow, frame_index
from closure.pressure.data import DivergenceData, Readings
from closure.store import Status, open_store
from closure.store.limits import require_memory
from closure.store.reader import read_header

STATE = ("rho", "rho_u", "rho_v")
_WALLS = ("boundary_pressure_x", "boundary_pressure_y")
# Arrays the size of one scalar field over time that a heat-flux run holds at once.
_WORKING_FIELDS = 32


def is_store(path: Path) -> bool:
    """Whether `path` is a store of ours, rather than a user's own arrays."""
    try:
        read_header(path)
    except InputError:
        return (path / "status").is_dir()
    return True


def store_case(path: Path, sample: int, frame: int, with_flow: bool) -> Case:
    """One run's recovered force, which is −∇·P, and its measured pressure on the walls."""
    run = _select_run(path, sample)
    times, x, y = (run[name].values for name in ("time", "x", "y"))
    frame = frame_index(frame, len(times), str(path))
    used = run if with_flow else run.isel(time=[frame])
    count, grid = used.sizes["time"], mesh(x, y)
    require_memory(
        8 * _WORKING_FIELDS * count * len(grid), f"The frames of {path}", "Store fewer of them."
    )
    domain = np.array(run.attrs["domain"], dtype=float)
    force = used["force"].sel(component=list(STATE[1:])).values
    walls = [used[name].transpose("time", "tensor", "side", ...).values for name in _WALLS]
    data = DivergenceData(
        domain,
        Readings(grid, -force.reshape(count, 2, -1)),
        Readings(
            np.concatenate([mesh(domain[0], y), mesh(domain[1], x)[:, ::-1]]),
            np.concatenate([wall.reshape(count, 3, -1) for wall in walls], axis=-1),
        ),
        periodic=tuple(np.resize(run.attrs["periodic"], 2).tolist()),
        source=str(path),
    )
    reference = flow = None
    if "reference_pressure" in run:
        reference = Readings(grid, run["reference_pressure"][frame].values.reshape(1, 3, -1))
    if with_flow:
        truth = run.get("reference_heat_flux_divergence")
        state = run["state"].sel(component=list(STATE)).values
        flow = Flow(times, state, None if truth is None else truth.values)
    return Case(data, (x, y), frame if with_flow else 0, float(times[frame]), reference, flow)


def _select_run(path: Path, sample: int) -> xr.Dataset:
    store = open_store(path)
    remedy = "Make one with `python generate.py problem=euler2d`."
    require(
        "force" in store
        and "y" in store["force"].dims
        and set(STATE) <= set(store["component"].values),
        f"{path} does not hold the force on ρu and ρv in two dimensions, from which the pressure "
        f"is found. {remedy}",
    )
    missing = [name for name in _WALLS if name not in store]
    require(
        not missing,
        f"The boundary pressure is missing from {path}: it has no {' or '.join(missing)}, and "
        f"the divergence alone does not determine the tensor. {remedy}",
    )
    count = store.sizes["sample"]
    require(
        0 <= sample < count,
        f"model.sample is {sample}, but {path} has {count} run(s). Give 0 to {count - 1}.",
    )
    run = store.isel(sample=sample)
    require(
        int(run["status"]) == Status.COMPLETE,
        f"Run {sample} of {path} failed and holds no result. Choose another model.sample, or "
        "generate it again with other settings.",
    )
    return run
