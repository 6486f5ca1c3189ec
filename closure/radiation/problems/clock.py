"""Refuses readings whose times are in other units than the light speed, before any work.

Lengths are in slabs, and times in crossings of the slab by light. The gases' tests of units count
crossings alone, which will not do here: a thick slab may be watched for thousands of them.
"""

import numpy as np

from closure.errors import require
from closure.numerics.norms import finite_median
from closure.observations.checked import readings_of, require_frames
from closure.observations.denoising.noise import differences
from closure.observations.records import Observations

# Frames are too sparse if, between two, light crosses the slab this often and the longest wave
# diffuses away by this many factors of e.
_MOST_CROSSINGS, _MOST_DECAYS = 2.0, 5.0
# Even in a void, a wave falls to a hundredth while light travels this many wavelengths.
_MIXING = 16.0
# The thickness, in mean free paths, of a slab whose flux is too small to tell it.
_THICKEST = 1e4
# A profile is clear of the noise by this factor, and still changes if by this share of all change.
_CLEAR, _CHANGING = 5.0, 0.3
# Uneven gains turn up to this share of a change in the level into a change in the profile.
_GAIN_SCATTER = 0.03


def require_plausible_clock(
    readings: Observations, crossing_time: float, thickness: float | None, longest: float | None
) -> None:
    """Raise `InputError` if the waves would die out between two frames, or long before they do.

    Args:
        thickness: σs times the slab's length; None if it is to be fitted.
        longest: the longest wavelength; None if a source or an inflow may renew the waves.
    """
    require_frames(readings)
    elapsed = (readings.times - readings.times[0]) / crossing_time
    interval = np.median(np.diff(elapsed))
    if interval <= _MOST_CROSSINGS and elapsed[-1] <= _MIXING:
        return
    if thickness is None:
        thickness = _ficks_thickness(readings, elapsed > min(_MIXING, elapsed[-1] / 2))
    diffusion = _MOST_DECAYS * 3 * thickness / (2 * np.pi) ** 2
    wrong, remedy = (
        f"The units of {readings.source} look wrong",
        "Give problem.light_speed in the file's units of x and t, such as 29.98 for cm and ns.",
    )
    require(
        interval <= max(_MOST_CROSSINGS, diffusion),
        f"{wrong}: between two frames, light would cross the domain {interval:.3g} times and "
        f"every wave would die out. {remedy}",
    )
    lifetime = longest * (_MIXING + longest * diffusion) if longest else np.inf
    require(
        not _keeps_changing(readings, elapsed > lifetime),
        f"{wrong}: the record lasts {elapsed[-1]:.3g} crossings of the domain by light, and "
        f"every wave would die out within {lifetime:.3g}, but the readings keep changing. "
        f"{remedy} If that is right, declare problem.source.",
    )


def _keeps_changing(readings: Observations, late: np.ndarray) -> bool:
    """Whether much of the change in the profile comes in the `late` frames."""
    if not late.any():
        return False
    m0 = readings_of(readings, "m0")
    changes = m0[[0, int(late.argmax())]] - m0[-1]
    whole, remaining = _size(_profiles(changes))
    by_gains = _GAIN_SCATTER * _size(changes[1])
    return bool(remaining > max(_CHANGING * whole, _CLEAR * _noise(readings.times, m0), by_gains))


def _ficks_thickness(readings: Observations, late: np.ndarray) -> float:
    """From m1 = −∂x m0 / (3 σs) for the longest wave, in the `late` frames that show a flux."""
    if "m1" not in readings.names:
        return _THICKEST
    m0, m1 = (readings_of(readings, name) for name in ("m0", "m1"))
    # Against the last frame, which takes out the sensors' offsets.
    density, flux = (_size(_profiles(m[late] - m[-1])) for m in (m0, m1))
    clear = (flux > _CLEAR * _noise(readings.times, m1)) & np.isfinite(density)
    if not clear.any():
        return _THICKEST
    return 2 * np.pi / 3 * float(np.median(density[clear] / flux[clear]))


def _profiles(values: np.ndarray) -> np.ndarray:
    """(frame, sensor), less each frame's level. Medians throughout ignore the bad sensors."""
    return values - finite_median(values, -1)[:, None]


def _size(profiles: np.ndarray) -> np.ndarray:
    return finite_median(np.abs(profiles), -1)


def _noise(times: np.ndarray, values: np.ndarray) -> float:
    """The `_size` of the noise in a difference of two frames."""
    return 2**0.5 * float(_size(differences(times, values).ravel()))
