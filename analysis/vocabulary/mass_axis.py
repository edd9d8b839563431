"""The relation between m/z and bin, and Tofwerk's ways of writing it."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .records import CalibrationHint, Floats

_Values = TypeVar("_Values", float, Floats)

PARAMETERS_OF_MODE = {0: 2, 1: 2, 2: 3, 3: 4, 4: 5, 5: 3}


@dataclass(frozen=True)
class Calibration:
    """bin = p1 * m**p3 + p2, with bins from 0."""

    p1: float
    p2: float
    p3: float = 0.5

    def bin(self, mz: _Values) -> _Values:
        """The fractional bin of each m/z."""
        bins: _Values = self.p1 * mz**self.p3 + self.p2
        return bins

    def mz(self, bins: Floats) -> Floats:
        """The m/z of each bin; zero before the flight begins."""
        return (np.maximum(bins - self.p2, 0.0) / self.p1) ** (1.0 / self.p3)

    def bins_per_th(self, mz: Floats) -> Floats:
        """The law's slope at each m/z."""
        return self.p1 * self.p3 * mz ** (self.p3 - 1.0)

    def bins_per_ppm(self, mz: Floats) -> Floats:
        """How far a peak at each m/z moves for 1 ppm of its m/z."""
        return 1e-6 * mz * self.bins_per_th(mz)

    def drifted(self, stretch: float, offset_bins: float) -> "Calibration":
        """The law after every bin has moved to `stretch * bin + offset_bins`."""
        return Calibration(self.p1 * stretch, self.p2 * stretch + offset_bins, self.p3)


def bins_from_hint(hint: CalibrationHint, mz: Floats) -> Floats:
    """Evaluate a stored calibration. Nonsense parameters give NaN or nonsense, not an error."""
    if len(hint.parameters) < PARAMETERS_OF_MODE.get(hint.mode, np.inf):
        return np.full(mz.shape, np.nan)
    p1, p2, p3, p4, p5 = np.array([*hint.parameters, 0.0, 0.0, 0.0][:5])
    root = np.sqrt(mz)
    with np.errstate(all="ignore"):
        match hint.mode:
            case 0:
                bins = p1 * root + p2
            case 1:
                bins = p1 / root + p2
            case 2:
                bins = p1 * mz**p3 + p2
            case 3:
                bins = p1 * root + p2 + p3 * (mz - p4) ** 2
            case 4:
                bins = p1 * root + p2 + p3 * mz**2 + p4 * mz + p5
            case _:
                root = np.sqrt(p2**2 + 4 * p1 * (mz - p3))
                bins = 2 * (mz - p3) / (root + p2) if p2 > 0 else (root - p2) / (2 * p1)
    return np.asarray(bins, np.float64)


def mz_from_hint(hint: CalibrationHint, bins: Floats) -> Floats:
    """The inverse, for the modes that have one in closed form; NaN for the others."""
    p1, p2, p3 = np.array([*hint.parameters, 0.0, 0.0, 0.0][:3])
    with np.errstate(all="ignore"):
        if hint.mode == 5:
            return np.asarray((p1 * bins + p2) * bins + p3, np.float64)
        exponent = {0: 0.5, 2: p3}.get(hint.mode, np.float64(np.nan))
        return Calibration(p1, p2, exponent).mz(bins)


def hint_from(calibration: Calibration) -> CalibrationHint:
    """The same law, in Tofwerk's mode 2."""
    return CalibrationHint(2, (calibration.p1, calibration.p2, calibration.p3))
