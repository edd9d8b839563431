"""Peaks that are no ions: a strong peak's ringing and shoulders, and electrical pick-up."""

from collections.abc import Mapping, Sequence

from .formulas import FormulaLibrary
from .found_ion import FoundIon, nominal_mass
from .isotope_peaks import PLAUSIBLE_SUPPORT, support_of_formulas

# Ringing is a peak this close to a dominant one, and with less than this share of its area.
_RINGING_REACH_FWHM = 12.0
_RINGING_SHARE = 0.05
_DOMINANT_SHARE = 0.03  # of all the signal
# Beside a peak that is so much stronger, one is a shoulder if no formula fits it, or if that has its own shape.
_SHOULDER_REACH_FWHM = 5.0
_SHOULDER_SHARE = 0.1
# No matter has less mass for each nucleon than iron, or more than hydrogen.
_MASS_PER_NUCLEON = (0.9988, 1.0079)


def without_ghosts(
    found: Sequence[FoundIon],
    listed: Sequence[tuple[float, float]],
    library: FormulaLibrary,
    width_ratios: Mapping[int, float],
) -> list[FoundIon]:
    """`listed` has the m/z and area of the fitted ions, and `width_ratios` the own widths by nominal mass."""
    peaks = [*((ion.mz, ion.area) for ion in found), *listed]
    total = sum(area for _, area in peaks)
    dominant = [(mz, area) for mz, area in peaks if area > _DOMINANT_SHARE * total]
    misshapen = [(mz, area) for mz, area in peaks if nominal_mass(mz) in width_ratios]

    def is_beside(ion: FoundIon, strong: Sequence[tuple[float, float]], reach_fwhm: float, share: float) -> bool:
        return any(
            ion.area < share * area
            and abs(ion.mz - mz) < reach_fwhm * ion.fwhm_th / width_ratios.get(nominal_mass(mz), 1.0)
            for mz, area in strong
        )

    def is_ghost(ion: FoundIon) -> bool:
        lightest, heaviest = (nominal_mass(ion.mz) * mass for mass in _MASS_PER_NUCLEON)
        if not lightest - 3 * ion.mz_sigma < ion.mz < heaviest + 3 * ion.mz_sigma:
            return True
        if is_beside(ion, dominant, _RINGING_REACH_FWHM, _RINGING_SHARE):
            return True
        if is_beside(ion, misshapen, _SHOULDER_REACH_FWHM, _SHOULDER_SHARE):
            return True
        has_formula = support_of_formulas(ion, library).sum() > 0.01 * PLAUSIBLE_SUPPORT
        return not has_formula and is_beside(ion, peaks, _SHOULDER_REACH_FWHM, _SHOULDER_SHARE)

    return [ion for ion in found if not is_ghost(ion)]
