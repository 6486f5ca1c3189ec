"""Reads a pressure model's input from a store or a file."""

from contextlib import suppress
from pathlib import Path

from closure.errors import InputError, require
from closure.pressure.case import Case
from closure.pressure.data import DivergenceData
from closure.pressure.from_file import file_case, read_rows
from closure.pressure.from_store import is_store, store_case


def read_divergence(
    source: str | Path, *, frame: int = -1, sample: int = 0, columns: dict[str, str] | None = None
) -> DivergenceData:
    """One frame of ∇·P and of the measured P, as `solve_pressure` takes them.

    Args:
        source: the store of a 2D flow, or a file with x, y, div_x, div_y, p11, p12 and p22.
        frame: its index in time; -1 is the last.
        sample: the run of a store.
        columns: a file's name for each of ours, where they differ.
    """
    return load_case(source, sample, frame, False, columns).data


def load_case(
    source: str | Path, sample: int, frame: int, with_flow: bool, columns: dict[str, str] | None
) -> Case:
    """The same with what a report needs; `with_flow` takes every frame, and ρ, ρu and ρv."""
    require(isinstance(source, str | Path), "A pressure model takes one store or file as its data.")
    path = Path(source).expanduser()
    require(
        path.exists(),
        f"{path} does not exist. Give a file of divergence and boundary values, or make a "
        "store with `python generate.py problem=euler2d`.",
    )
    if is_store(path):
        return store_case(path, sample, frame, with_flow)
    try:
        return file_case(path, frame, with_flow, columns)
    except InputError as error:
        fault = error
    with suppress(InputError):
        if not read_rows(path, ("u", "v", "div_x"), columns)[1].div_x.count():
            fault = InputError(
                f"{path} holds a velocity field, not a divergence. For its pressure, use "
                "model=pressure_direct and give the fluid's model.density."
            )
    raise fault
