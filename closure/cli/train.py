"""The `closure-train` command."""

import inspect
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Protocol

from closure.cli.building import arguments
from closure.cli.running import run
from closure.errors import require


class Model(Protocol):
    """What an entry of conf/model builds. One that has curves to log also takes `logger`."""

    def run(
        self, *, data: Any, out: Path, method: str, seed: int, device: str, overwrite: bool
    ) -> object:
        """Train or solve, and write the results to `out`."""


def main(argv: Sequence[str] | None = None) -> None:
    """Train the model of the config that the command line composes."""
    run(_dispatch, "train", argv)


def _dispatch(config: dict[str, Any]) -> None:
    # The `method` group is shared with generation; training takes only its name.
    _train(**arguments(_train, {**config, "method": config["method"]["name"]}))


def _train(
    model: Model,
    data: str | list[str] | None,
    out: Path,
    method: Literal["default", "paper"],
    seed: int,
    device: str,
    overwrite: bool,
    logger: Any = None,
) -> None:
    require(hasattr(model, "run"), f"model is {model!r}, which has no `run`. Try model=interlaced.")
    logging = {} if logger is None else {"logger": logger}
    require(
        not logging or "logger" in inspect.signature(model.run).parameters,
        "This model is solved directly, so it has no curves to log. Leave `logger` at null.",
    )
    model.run(
        data=data,
        out=out.expanduser(),
        method=method,
        seed=seed,
        device=device,
        overwrite=overwrite,
        **logging,
    )
