"""What the organic spectrum says about the aerosol's origin and age (Timonen 4.7 and 4.8)."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import Floats

from .signals import Signals

FRACTIONS = (43, 44, 57, 60)
USUAL_HOA_CONSTANT = 0.1
# Ng et al. 2011: HOA = 13.4 (C57 - a C44) and OOA = 6.6 C44.
HOA_PER_C57 = 13.4
OOA_PER_C44 = 6.6
# Timonen's range, less the masses that nitrate, sulphate and potassium share.
_EXCESS_MZ = np.setdiff1d(np.arange(41, 101), [46, 48, 50, 64, 65, 66, 80, 81, 82, 98])
_LARGEST_EXCESS_TH = 0.2
# H:C from f43 was fitted to oxygenated aerosol. The lower limits are unverified; the upper is the parabola's top.
_LOWEST_F44 = 0.05
_F43_RANGE = (0.04, 0.19)


def ratios_from_fractions(organics: Floats) -> Floats:
    """O:C and H:C by the parameterisations of Canagaratna et al. 2015, from organics at m/z 43, at 44, and in all."""
    f43, f44 = organics[:2] / organics[2]
    return np.array([0.079 + 4.31 * f44, 1.12 + 6.74 * f43 - 17.77 * f43**2])


def f43_gives_hydrogen(organics: Floats) -> bool:
    """Whether the aerosol is of the kind for which the H:C of `ratios_from_fractions` holds, from the same sums."""
    f43, f44 = organics[:2] / organics[2]
    return bool(f44 >= _LOWEST_F44 and _F43_RANGE[0] <= f43 <= _F43_RANGE[1])


def mean_mass_excess(signals: Signals, difference: Rates) -> Uncertain:
    """The signal-weighted mean of m/z minus nominal mass, in Th."""
    index = _EXCESS_MZ[np.isfinite(difference.unit_mass[_EXCESS_MZ - 1])] - 1
    rates = difference.unit_mass[index]
    variance = difference.unit_mass_variance[index]
    moments = difference.unit_mass_excess_moment[index]
    total = rates.sum()
    if not total > 3 * np.sqrt(variance.sum()):
        return Uncertain.of(np.nan)
    mean = moments.sum() / total
    own_excess = np.clip(moments / np.where(rates > 0, rates, np.inf), -_LARGEST_EXCESS_TH, _LARGEST_EXCESS_TH)
    slopes = np.zeros(signals.values.size)
    slopes[index] = (own_excess - mean) / total
    # An ion lands within a peak's width of its mass, and the ions of one nominal mass spread over about 0.03 Th.
    power = np.nanmedian(difference.ion_resolving_power) if np.isfinite(difference.ion).any() else np.nan
    spread = np.hypot((index + 1) / (2.355 * power), 0.03)
    return replace(signals.linearised(mean, slopes), counting_variance=variance @ spread**2 / total**2)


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

    def add(self, ratio: Uncertain, co2: float, seconds: float) -> None:
        """One interval's C3H5O+ over organic CO2+, and the latter in ions/s."""
        if np.isfinite(ratio.sigma):
            kept = np.exp(-seconds / self._MEMORY_SECONDS)
            self._sums *= [kept, kept, kept**2, kept]
            self._sums += co2**2 * np.array(
                [1.0, ratio.value, co2**2 * ratio.counting_variance, ratio.systematic_sigma]
            )

    def learned(self) -> Uncertain | None:
        """None until the slope is known to 0.02."""
        squares, products, variance, systematic = self._sums
        sigma = float(np.sqrt(variance + systematic**2) / squares) if squares else np.inf
        if not sigma < 0.02:
            return None
        # Every interval of the week shares this error.
        return Uncertain.of(max(float(products / squares), 0.0), model_variance=sigma**2)
