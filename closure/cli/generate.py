"""The `closure-generate` command."""

import gc
import sys
from collections.abc import Sequence
from typing import Any

from closure.cli.building import arguments
from closure.cli.running import run


def main(argv: Sequence[str] | None = None) -> None:
    """Fill a store from the config that the command line composes."""
    run(_generate, "generate", argv)


def _generate(config: dict[str, Any]) -> None:
    # This spares the garbage collector from scanning torch's many objects again and again.
    if first_import := "torch" not in sys.modules:
        gc.disable()
    # Imported here so that --help and mistyped commands need not wait for torch.
    from closure.generation.driver import generate

    if first_import:
        gc.freeze()
        gc.enable()
    generate(**arguments(generate, config, given=["console"]))
