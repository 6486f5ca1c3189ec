"""A monatomic ideal gas whose viscosity is a power of its temperature."""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from torch import Tensor

from closure.errors import require, require_positive

Field = TypeVar("Field", float, np.ndarray, Tensor)

GAMMA = 5 / 3
# What a store's `moments` and a solver's state hold. The stress is P_xx − p.
MOMENT_NAMES = ("rho", "u", "T", "stress", "heat_flux")
# No moment closure is tested above a Knudsen number of 1; twice that earns a warning.
LARGEST_KNUDSEN = 2.0
# Inverse power laws give exponents from 1/2, for hard spheres, to 1, for Maxwell molecules.
_EXPONENTS = (0.5, 1.0)


@dataclass(frozen=True)
class Gas:
    """A monatomic gas with p = ρ R T and μ = viscosity · (T / temperature)^exponent.

    The defaults are argon in SI units. Any consistent units will do.

    Attributes:
        viscosity, temperature: μ at one absolute temperature, and that temperature.
        exponent: from 0.5, for hard spheres, to 1, for Maxwell molecules.
        gas_constant: R, per unit mass.
        gamma: the ratio of specific heats. Any but 5/3 is refused.

    Example:
        >>> round(Gas().mean_free_path(1.784, 273.15) * 1e9)  # nm, at one atmosphere
        50
    """

    viscosity: float = 2.117e-5
    temperature: float = 273.15
    exponent: float = 0.81
    gas_constant: float = 208.13
    gamma: float = GAMMA

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
            require(is_number, f"The gas's {name} is {value!r}; it must be a number.")
            object.__setattr__(self, name, float(value))
        require_positive(
            viscosity=self.viscosity, temperature=self.temperature, gas_constant=self.gas_constant
        )
        require(
            _EXPONENTS[0] <= self.exponent <= _EXPONENTS[1],
            f"The viscosity's exponent is {self.exponent:g}; that of a dilute gas is between 0.5 "
            "(hard spheres) and 1 (Maxwell molecules).",
        )
        require(
            math.isclose(self.gamma, GAMMA, rel_tol=0.005),
            f"gamma is {self.gamma:g}, but only a monatomic gas (gamma = 5/3) is modelled. A "
            "polyatomic gas, such as air, stores energy in rotation, which these equations lack.",
        )

    def viscosity_at(self, temperature: Field) -> Field:
        """μ at this absolute `temperature`."""
        return self.viscosity * (temperature / self.temperature) ** self.exponent

    def mean_free_path(self, density: Field, temperature: Field) -> Field:
        """μ / (ρ √(RT)), which is 0.78 of the mean free path of hard spheres."""
        speed = (self.gas_constant * temperature) ** 0.5
        return self.viscosity_at(temperature) / (density * speed)

    def units(self, density: float, temperature: float) -> np.ndarray:
        """The natural size of each of the `MOMENT_NAMES` in this state: ρ, √(RT), T, p, p√(RT)."""
        speed = math.sqrt(self.gas_constant * temperature)
        return np.array([density, speed, temperature, density * speed**2, density * speed**3])


# Argon with R = 1 and μ = T^0.81, so that the mean free path is 1 where ρ = T = 1.
REDUCED_ARGON = Gas(viscosity=1.0, temperature=1.0, gas_constant=1.0)
