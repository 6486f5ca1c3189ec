"""Pressure tensors given by formulas, on which the reconstructions are measured."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from closure.errors import require
from closure.numerics.points import mesh, tensor_divergence
from closure.pressure.case import Case, even_axes
from closure.pressure.data import DivergenceData, Readings

PUBLISHED_ERRORS = {"p11": 1.54e-3, "p12": 7.05e-3, "p22": 1.51e-3}
PAPER_POINTS = 30

Components = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class PressureField:
    """A formula (x, y) → (p11, p12, p22) on a rectangle. It must accept complex x and y."""

    formula: Callable[[np.ndarray, np.ndarray], Components]
    domain: tuple[tuple[float, float], tuple[float, float]]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.stack(self.formula(*points.T))

    def observe(self, count: int = PAPER_POINTS, source: str = "the example") -> DivergenceData:
        """The divergence at count × count interior points, and P at `count` points per wall."""
        domain = np.array(self.domain, dtype=float)
        inside = mesh(*(np.linspace(a, b, count + 2)[1:-1] for a, b in domain))
        x, y = (np.linspace(a, b, count) for a, b in domain)
        walls = np.concatenate([mesh(domain[0], y), mesh(x, domain[1])])
        return DivergenceData(
            domain,
            Readings(inside, tensor_divergence(self, inside)[None]),
            Readings(walls, self(walls)[None]),
            source=source,
        )


def _paper(x: np.ndarray, y: np.ndarray) -> Components:
    return (
        1 + 0.5 * np.sin(x) * np.cos(y),
        0.2 * np.sin(x + y),
        1 + 0.3 * np.exp(-0.1 * y) * np.cos(x) * np.sin(y),
    )


def _channel(x: np.ndarray, y: np.ndarray) -> Components:
    """A pressure drop along a long channel, with a shear stress that grows towards its walls."""
    p = 2 - 0.2 * x + 0.1 * y**2
    normal = 0.15 * (1 - y**2) * np.exp(-x / 3)
    return p + normal, -0.3 * y - 0.1 * y**3 * np.cos(x), p - normal


def _shear_layer(x: np.ndarray, y: np.ndarray) -> Components:
    """An oblique front that crosses two walls; its spectrum decays only exponentially."""
    front = np.tanh(2 * (y - 0.4 * x))
    return 1.5 + 0.4 * front, 0.25 * (1 - front**2), 1 + 0.2 * front + 0.1 * x


def _blast(x: np.ndarray, y: np.ndarray) -> Components:
    """An isotropic peak, off the centre, of which the walls see next to nothing."""
    p = 1 + np.exp(-8 * ((x - 0.2) ** 2 + (y + 0.1) ** 2))
    return p, 0 * p, p


def _airy(x: np.ndarray, y: np.ndarray) -> Components:
    """The paper's field plus (ψyy, −ψxy, ψxx), where ψ = 0.1 (1 − r²/4)⁶ within r = 2 of (π, π)."""
    dx, dy = x - np.pi, y - np.pi
    inside = 1 - (dx**2 + dy**2) / 4
    inside = np.where(inside.real > 0, inside, 0)
    radial, curved = -0.3 * inside**5, 0.75 * inside**4
    p11, p12, p22 = _paper(x, y)
    return p11 + radial + curved * dy**2, p12 - curved * dx * dy, p22 + radial + curved * dx**2


FIELDS = {
    "paper": PressureField(_paper, ((0, 2 * np.pi), (0, 2 * np.pi))),
    "channel": PressureField(_channel, ((0, 6), (-1, 1))),
    "shear_layer": PressureField(_shear_layer, ((-1, 1), (-1, 1))),
    "blast": PressureField(_blast, ((-1, 1), (-1, 1))),
    "airy": PressureField(_airy, ((0, 2 * np.pi), (0, 2 * np.pi))),
}


def example_case(name: str, points: int) -> Case:
    """One of the `FIELDS`, observed as in the paper at `points` per axis."""
    require(name in FIELDS, f"model.example is {name!r}; choose from {', '.join(FIELDS)}.")
    data = FIELDS[name].observe(points, source=f"the example {name}")
    grid, published = mesh(*even_axes(data.domain)), PUBLISHED_ERRORS if name == "paper" else None
    truth = Readings(grid, FIELDS[name](grid)[None])
    return Case(data, even_axes(data.domain), reference=truth, published=published)
