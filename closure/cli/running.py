"""Runs a script under Hydra, and ends on bad input with a bare message."""

import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from closure.cli.sweeps import sweep_job, sweep_name
from closure.errors import InputError, is_out_of_memory
from closure.resources import shipped

USER_ERRORS = (InputError, HydraException, OmegaConfBaseException, YAMLError, OSError)
FULL_ERROR = "HYDRA_FULL_ERROR"
INTERRUPTED = 130
# Hydra is told to accept these though the YAML lacks them, since `build` checks them by the class.
CLASS_KEY = re.compile(r"^(problem|model|method)\.[\w.]+=")

Task = Callable[[dict[str, Any]], object]


def run(task: Task, config_name: str, argv: Sequence[str] | None = None) -> None:
    """Call `task` with the resolved config that the command line `argv` composes.

    Under `--multirun` it is called once per job, each with an `out` of its own.
    """
    argv = list(sys.argv[1:] if argv is None else argv)
    OmegaConf.register_new_resolver(
        "sweep_name", lambda: sweep_name(config_name, argv), replace=True
    )
    if os.getcwd() not in sys.path:
        # Users' `_target_` modules are found, but cannot shadow an installed package.
        sys.path.append(os.getcwd())
    show_tracebacks = os.environ.get(FULL_ERROR) == "1"

    def job(config: DictConfig) -> None:
        swept = HydraConfig.get().mode != RunMode.RUN
        output: AbstractContextManager = sweep_job(config, argv) if swept else nullcontext({})
        try:
            with bare_errors(show_tracebacks), output as own:
                resolved: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
                task(resolved | own)
        except SystemExit as stop:
            if stop.code == INTERRUPTED or not swept:
                raise
            # Hydra holds an exception back until the other jobs have run.
            raise InputError("Some jobs of the sweep failed; their messages are above.") from stop

    entry = hydra.main(str(shipped("conf").resolve()), config_name, version_base="1.3")(job)
    # Hydra reads sys.argv, and prints its own traceback unless told to let exceptions through.
    with (
        bare_errors(show_tracebacks),
        patch.object(sys, "argv", [sys.argv[0], *(CLASS_KEY.sub(r"++\g<0>", a) for a in argv)]),
        patch.dict(os.environ, {FULL_ERROR: "1"}),
    ):
        entry()


@contextmanager
def bare_errors(show_tracebacks: bool = False) -> Iterator[None]:
    """Turn what a user can put right, and Ctrl-C, into a message and a non-zero exit."""
    try:
        yield
    except KeyboardInterrupt:
        print("Interrupted. Run the same command to resume.", file=sys.stderr)
        raise SystemExit(INTERRUPTED) from None
    except Exception as error:
        if show_tracebacks or not (isinstance(error, USER_ERRORS) or is_out_of_memory(error)):
            raise
        print(f"Error: {_explain(error)}", file=sys.stderr)
        raise SystemExit(1) from None


def _explain(error: BaseException) -> str:
    text = str(error).strip()
    if is_out_of_memory(error):
        return (
            f"Out of memory ({text.partition('. ')[0]}). Lower `batch_size`, the resolution or "
            "the model's size, or use another `device`."
        )
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} has no value. Add {error.full_key}=… to the command."
    if isinstance(error, OmegaConfBaseException):
        return f"{error.full_key}: {text.splitlines()[0]}"
    if isinstance(error, HydraException):
        if unknown := re.match(r"Could not override '(.*?)'\.\s+To append", text):
            # Hydra's own advice, to prefix a +, would only lead to the next refusal.
            return (
                f"Unknown key {unknown[1]}. The keys of a problem begin with `problem.`, and those "
                "of a model with `model.`; replace that override with --help to list them."
            )
        text = text.partition("\nConfig search path:")[0].strip()
        if text.startswith("Error merging override") and error.__cause__:
            return f"{text}: {str(error.__cause__).splitlines()[0]}"
        if "override_grammar" in text:
            return (
                f"The command line cannot be parsed: {text.splitlines()[0]}. Write key=value, and "
                "quote a value that has special characters: \"out='a (1).zarr'\"."
            )
    return text
