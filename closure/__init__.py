"""Learn moment closures from sparse measurements.

The names below are the public API. Each is imported on first use, so `import closure` is instant.
"""

import sys
from importlib import import_module
from typing import Any

from closure.moved import MovedModules

sys.meta_path.insert(0, MovedModules())

_HOMES = {
    "InputError": "errors",
    "Axis": "numerics.grid",
    "BalanceLaw": "numerics.law",
    "solve": "numerics.solver",
    "Observations": "observations.records",
    "SensorRecord": "observations.records",
    "Sensors": "observations.sensors",
    "read_observations": "observations.readers",
    "Interpolant": "observations.interpolants",
    "Fourier": "observations.interpolants",
    "GaussianKernel": "observations.interpolants",
    "Spline": "observations.interpolants",
    "nudge": "assimilation.nudging",
    "open_store": "store",
    "Method": "problems.base",
    "BalanceLawProblem": "problems.balance_law",
    "generate": "generation.driver",
    "solve_closed": "transport.closed_system",
    "load_closure": "models.loading",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
