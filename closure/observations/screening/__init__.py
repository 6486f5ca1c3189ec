"""Finds readings that no field explains: sentinels, dead or stuck sensors, and outliers."""

from closure.observations.screening.findings import Screened, screen

__all__ = ["Screened", "screen"]
