"""The relative transmission at any m/z, from a table of a few."""

from typing import Literal

import numpy as np
from scipy.interpolate import PchipInterpolator

from tofstream.analysis.vocabulary.records import Floats, Interpolation, Transmission

_DUTY_CYCLE_MZ = 21.0
# Far beyond its table a cubic goes anywhere, even through zero. It may leave the last value by this factor.
_MOST_EXTRAPOLATION = 2.0


def transmission_at(
    mz: Floats, curve: Transmission | Literal["duty-cycle"] | None, interpolation: Interpolation
) -> Floats:
    """NaN without a curve. "linear" is held beyond the ends; "pchip" goes through the square roots, and runs on."""
    if curve is None:
        return np.full(mz.size, np.nan)
    if curve == "duty-cycle":
        return np.sqrt(mz / _DUTY_CYCLE_MZ)
    masses, factors = np.array(sorted(curve)).T
    linear: Floats = np.interp(mz, masses, factors)
    masses, first = np.unique(masses, return_index=True)
    if interpolation == "linear" or masses.size < 2:
        return linear
    cubic = np.maximum(PchipInterpolator(masses, np.sqrt(factors[first]))(mz), 0.0) ** 2
    limited = np.clip(cubic, linear / _MOST_EXTRAPOLATION, linear * _MOST_EXTRAPOLATION)
    return np.asarray(np.where((mz < masses[0]) | (mz > masses[-1]), limited, cubic))
