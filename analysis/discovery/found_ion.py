"""A peak that a search has measured."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from tofstream.analysis.vocabulary.ions import MZ_PER_NOMINAL_MASS


@dataclass(frozen=True)
class FoundIon:
    """Its area is in ions."""

    mz: float
    mz_sigma: float  # with the calibration's
    fwhm_th: float
    area: float
    area_sigma: float
    axis_sigma: float = 0.0  # the calibration's part of mz_sigma

    def beside(self, ions: Sequence["FoundIon"], step_th: float, reach_fwhm: float) -> list["FoundIon"]:
        """Those of `ions` that lie `step_th` above it."""
        return [
            other
            for other in ions
            if abs(other.mz - self.mz - step_th)
            < reach_fwhm * self.fwhm_th + 2 * min(math.hypot(self.mz_sigma, other.mz_sigma), 0.2 * self.fwhm_th)
        ]


def nominal_mass(mz: float) -> int:
    """The whole mass that an m/z belongs to, allowing for the usual mass excess."""
    return round(mz / MZ_PER_NOMINAL_MASS)
