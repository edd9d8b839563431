"""What the organic spectrum says about the aerosol's origin and age (Timonen 4.7 and 4.8)."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import Floats

from .signals import Estimate

FRACTIONS = (43, 44, 57, 60)
_USUAL_HOA_CONSTANT = 0.1
# Timonen's range, less the masses that nitrate, sulphate and potassium share.
_EXCESS_MZ = np.setdiff1d(np.arange(41, 101), [46, 48, 50, 64, 65, 66, 80, 81, 82, 98])
UNKNOWN_ERROR: Floats = np.full(2, np.nan)


class Reading(NamedTuple):
    value: float
    errors: Floats  # two standard deviations: the whole, and its systematic part

    @property
    def sigma(self) -> float:
        return float(self.errors[0])


def ratio(part: Reading, whole: Reading) -> Reading:
    """Of two independent readings."""
    value = part.value / whole.value
    return Reading(value, np.hypot(part.errors, value * whole.errors) / abs(whole.value))


def reading_of(estimate: Estimate, index: int) -> Reading:
    errors = np.array([estimate.sigma[index], np.sqrt(estimate.model_variance[index])])
    return Reading(float(estimate.value[index]), errors)


def counted(value: float, sigma: float) -> Reading:
    """With a random error alone."""
    return Reading(value, np.array([sigma, 0.0]))


def at(spectrum: Estimate, mz: int) -> Reading:
    return reading_of(spectrum, mz - 1)


def hoa_and_ooa(spectrum: Estimate, constant: float) -> tuple[Reading, Reading]:
    """Ng et al. 2011, from the organic spectrum in µg/m³."""
    c57 = at(spectrum, 57)
    c44 = at(spectrum, 44)
    hoa = Reading(13.4 * (c57.value - constant * c44.value), 13.4 * np.hypot(c57.errors, constant * c44.errors))
    ooa = Reading(6.6 * c44.value, 6.6 * c44.errors)
    return hoa, ooa


def ratios_from_fractions(f43: Reading, f44: Reading) -> tuple[Reading, Reading]:
    """O:C and H:C by the parameterisations of Canagaratna et al. 2015."""
    oxygen = Reading(0.079 + 4.31 * f44.value, 4.31 * f44.errors)
    slope = 6.74 - 2 * 17.77 * f43.value
    hydrogen = Reading(1.12 + 6.74 * f43.value - 17.77 * f43.value**2, abs(slope) * f43.errors)
    return oxygen, hydrogen


def mean_mass_excess(unit_mass: Floats, variance: Floats, moment: Floats, resolving_power: float) -> Reading:
    """The signal-weighted mean of m/z minus nominal mass, in Th."""
    index = _EXCESS_MZ[np.isfinite(unit_mass[_EXCESS_MZ - 1])] - 1
    total = unit_mass[index].sum()
    if not total > 3 * np.sqrt(variance[index].sum()):
        return Reading(np.nan, UNKNOWN_ERROR)
    # An ion lands within a peak's width of its mass, and the ions of one nominal mass spread over about 0.03 Th.
    spread = np.hypot((index + 1) / (2.355 * resolving_power), 0.03)
    return counted(float(moment[index].sum() / total), float(np.sqrt(variance[index] @ spread**2) / total))


@cache
def oxidation_state_line() -> tuple[float, float]:
    """Slope and intercept of 2 O:C - H:C against the mass excess.

    Stark et al. (2015) found such a line, but we do not have their coefficients. This one is ours: a fit to every
    CxHyOz+ of these nominal masses that has at least as many carbons as oxygens and is not nearly bare of hydrogen.
    """
    points = []
    for carbons in range(2, 9):
        for oxygens in range(min(carbons, 3) + 1):
            for hydrogens in range(carbons // 2, 2 * carbons + 2):
                mz = parse_ion(f"C{carbons}H{hydrogens}{'O' * oxygens}+").mz
                if round(mz) in _EXCESS_MZ:
                    points.append((mz - round(mz), (2 * oxygens - hydrogens) / carbons))
    excess, oxidation_state = np.transpose(points)
    slope, intercept = np.polyfit(excess, oxidation_state, 1)
    return float(slope), float(intercept)


@dataclass(frozen=True, eq=False)
class SavedHoaConstant:
    sums: Floats


class HoaConstant:
    """The slope of C3H5O+ against organic CO2+ over about the last week: how much of m/z 57 is not HOA."""

    _MEMORY_SECONDS = 7 * 86400.0

    def __init__(self) -> None:
        self._sums = np.zeros(4)

    def save(self) -> SavedHoaConstant:
        return SavedHoaConstant(self._sums)

    def restore(self, saved: SavedHoaConstant) -> None:
        self._sums = saved.sums

    def update(
        self, co2: float, c3h5o: float, counting_variance: float, model_variance: float, seconds: float
    ) -> Reading:
        """The usual constant, with no error, until the slope is known to 0.02."""
        if np.isfinite(co2 + c3h5o + counting_variance + model_variance) and co2 > 0:
            kept = np.exp(-seconds / self._MEMORY_SECONDS)
            self._sums *= [kept, kept, kept**2, kept]
            self._sums += [co2**2, co2 * c3h5o, co2**2 * counting_variance, co2 * np.sqrt(model_variance)]
        squares, products, variance, systematic = self._sums
        sigma = float(np.sqrt(variance + systematic**2) / squares) if squares else np.inf
        if sigma < 0.02:
            # Every interval of the week shares this error.
            return Reading(max(float(products / squares), 0.0), np.full(2, sigma))
        return Reading(_USUAL_HOA_CONSTANT, UNKNOWN_ERROR)
