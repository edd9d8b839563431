"""Elemental ratios and ion families of the organic ions of a high-resolution spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tofstream.analysis.method.method import elements_of
from tofstream.analysis.vocabulary.ions import Ion, commonest_isotope, parse_ion
from tofstream.analysis.vocabulary.records import Floats

FAMILIES = ("Cx", "CH", "CHO1", "CHOgt1", "CHN", "CHO1N", "CHOgt1N", "CS", "CSi", "HO")
# These lie under air and water, so they are taken from organic CO2+ (Aiken et al. 2008).
SHARES_OF_CO2 = {"CO+": 1.0, "H2O+": 0.225, "HO+": 0.225 * 0.25, "O+": 0.225 * 0.04}


def family_of(ion: Ion) -> str | None:
    """None for an ion that is not organic, is doubly charged, or has a rare isotope."""
    elements = elements_of(ion)
    if abs(ion.charge) != 1 or any(a != commonest_isotope(element) for (element, a), _ in ion.atoms):
        return None
    if not elements["C"]:
        return "HO" if ion.identity in {parse_ion(formula).identity for formula in SHARES_OF_CO2} else None
    if elements["Si"]:
        return "CSi"
    if elements["S"]:
        return "CS"
    if set(elements) - set("CHNO"):
        return None
    if set(elements) == {"C"}:
        return "Cx"
    family = "CH"
    if elements["O"] == 1:
        family += "O1"
    elif elements["O"] > 1:
        family += "Ogt1"
    if elements["N"]:
        family += "N"
    return family


@dataclass(frozen=True)
class ElementalRatios:
    """Atomic ratios."""

    oxygen_to_carbon: float
    hydrogen_to_carbon: float


class ElementalAnalysis:
    """`signals` are the organic signals of `ions`, corrected for the duty cycle."""

    def __init__(self, ions: Sequence[Ion]) -> None:
        families = [family_of(ion) for ion in ions]
        self.family_matrix = np.array([[family == name for family in families] for name in FAMILIES], np.float64)
        is_organic = self.family_matrix.sum(axis=0)
        # A signal is proportional to mass, so signal over m/z counts moles of ions.
        moles = [is_organic * [elements_of(ion)[element] / ion.mz for ion in ions] for element in "CHO"]
        named = [[ion.identity == parse_ion(formula).identity for ion in ions] for formula in ("CO2+", "CHO+")]
        self.sum_matrix = np.array([*moles, is_organic, *named], np.float64)  # gives the sums of `improved_ambient`

    def aiken_ambient(self, signals: Floats) -> ElementalRatios:
        """Aiken et al. 2008."""
        return ElementalRatios(*_aiken_ambient(*self.sum_matrix[:3] @ signals))

    def improved_ambient(self, signals: Floats) -> ElementalRatios:
        """Canagaratna et al. 2015."""
        return ElementalRatios(*improved_ambient(self.sum_matrix @ signals))


def _aiken_ambient(carbon: float, hydrogen: float, oxygen: float) -> tuple[float, float]:
    return oxygen / carbon / 0.75, hydrogen / carbon / 0.91


def improved_ambient(sums: Floats) -> Floats:
    """O:C and H:C, from the moles of C, H and O, and the signals of all organics, of CO2+ and of CHO+."""
    oxygen_to_carbon, hydrogen_to_carbon = _aiken_ambient(*sums[:3])
    co2, cho = sums[4:] / sums[3]
    return np.array([oxygen_to_carbon * (1.26 - 0.623 * co2 + 2.28 * cho), hydrogen_to_carbon * (1.07 + 1.07 * cho)])
