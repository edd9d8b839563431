"""The isotope peaks that an unknown compound must have, and whether a peak is one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tofstream.analysis.vocabulary.isotopes import CARBON_13_RATIO, CARBON_13_STEP_TH
from tofstream.analysis.vocabulary.records import Floats

from .formulas import FormulaLibrary, isotope_pattern
from .found_ion import FoundIon, nominal_mass

_MOST_PATTERNS = 8
# Before its formula is known, a peak's place is trusted to this share of its width.
_PLACE_FWHM = 0.03
PLAUSIBLE_SUPPORT = 0.02
# 34S, and one to three 37Cl, or 81Br: all lie near 1.997 Th above their parent.
_HEAVY_STEP_TH = 1.9968
_HEAVY_RATIOS = (0.0447, 0.089, 0.32, 0.64, 0.97)


class _Isotope(NamedTuple):
    step_th: float  # above its parent
    share_per_th: float  # the largest share of its parent that it reaches, for each Th of the parent


_CARBON_13 = _Isotope(CARBON_13_STEP_TH, CARBON_13_RATIO / 12)
_OXYGEN_18 = _Isotope(2.0055, 0.00205 / 16)
_DEUTERIUM = _Isotope(1.00628, 4e-5)


def support_of_formulas(ion: FoundIon, library: FormulaLibrary) -> Floats:
    """For each formula of its nominal mass: its weight, lessened by its distance from the peak."""
    formulas = library.at(nominal_mass(ion.mz))
    sigma_th = np.hypot(ion.mz_sigma, _PLACE_FWHM * ion.fwhm_th)
    return np.asarray(formulas.weight * np.exp(-0.5 * ((formulas.mz - ion.mz) / sigma_th) ** 2))


def expected_isotopes(ion: FoundIon, library: FormulaLibrary) -> list[tuple[float, float, float]]:
    """M/z, area and its error, from the formulas that fit, or else from a typical organic ion."""
    support = support_of_formulas(ion, library)
    likeliest = np.argsort(-support)[:_MOST_PATTERNS]
    if support.sum() > 0.01 * PLAUSIBLE_SUPPORT:
        atoms = library.at(nominal_mass(ion.mz)).atoms
        patterns = np.array([isotope_pattern(atoms[k]) for k in likeliest])
        weights = support[likeliest]
        doubt = 0.1 if support.sum() > PLAUSIBLE_SUPPORT else 0.4
    else:
        one_higher = _CARBON_13.share_per_th * 0.7 * ion.mz
        two_higher = one_higher**2 / 2 + 0.25 * _OXYGEN_18.share_per_th * ion.mz
        patterns = np.array([[(_CARBON_13.step_th, one_higher), (_OXYGEN_18.step_th, two_higher)]])
        weights = np.ones(1)
        doubt = 0.4
    shares = weights / weights.sum()
    steps, ratios = patterns.T @ shares
    spreads = np.sqrt(shares @ (patterns[:, :, 1] - ratios) ** 2 + (doubt * ratios) ** 2)
    errors = np.hypot(spreads * ion.area, ratios * ion.area_sigma)
    peaks = zip(ion.mz + steps, ratios * ion.area, errors, strict=True)
    return [(float(mz), float(area), float(error)) for mz, area, error in peaks if area > 0.02 * ion.area_sigma]


def is_isotope(ion: FoundIon, lighter: Sequence[FoundIon], reach_fwhm: float) -> bool:
    """Whether a peak beyond the expected isotopes still has the very place and a possible size of one."""
    for step_th, share_per_th in (_CARBON_13, _OXYGEN_18, _DEUTERIUM):
        for parent in ion.beside(lighter, -step_th, reach_fwhm):
            if ion.area < 0.6 * share_per_th * parent.mz * parent.area:
                return True
    for parent in ion.beside(lighter, -_HEAVY_STEP_TH, 0.02):
        # Two compounds that differ by two hydrogens lie 0.019 Th further apart, which must be told from this.
        if np.hypot(ion.mz_sigma, parent.mz_sigma) < 0.002:
            for ratio in _HEAVY_RATIOS:
                if abs(ion.area - ratio * parent.area) < 0.08 * ratio * parent.area + 2 * ion.area_sigma:
                    return True
    return False
