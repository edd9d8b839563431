"""The isotope peaks that are tied to each fitted ion."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from molmass import ELEMENTS

from tofstream.kernels.jit import Floats, Indices

from .ions import Atoms, Ion, commonest_isotope, mz_of

# Keeps 15N2+, which lies under NO+ at 1.3e-5 of the air beam.
_SMALLEST_RATIO = 1e-5
# Natural isotope ratios vary by about this much.
_NATURAL_RATIO_ERROR = 0.01
# For estimates that need no whole pattern: 13C over 12C for each carbon atom, and their difference in mass.
CARBON_13_RATIO = 0.0108
CARBON_13_STEP_TH = 1.00335


@dataclass(frozen=True, eq=False)
class IonTable:
    """Every ion that is fitted, and the peaks that follow from them."""

    mz: Floats
    tied_parent: Indices
    tied_mz: Floats
    tied_ratio: Floats  # to the parent's own peak
    isotope_error: Floats  # for each ion: the relative error of its tied ratios


def tie_isotopes(ions: Sequence[Ion]) -> IonTable:
    """Tie each unlisted isotopologue to one listed ion. A listed isotopologue is fitted on its own."""
    claimed = {ion.identity for ion in ions}
    tied: list[tuple[int, float, float]] = []
    # An ion with named isotopes is the closer relative of its heavier forms, so it claims them first.
    for index in sorted(range(len(ions)), key=lambda i: -len(_fixed_elements(ions[i].atoms))):
        ion = ions[index]
        for atoms, ratio in _isotopologues(ion.atoms):
            if atoms and (atoms, ion.charge) not in claimed:
                claimed.add((atoms, ion.charge))
                tied.append((index, mz_of(atoms, ion.charge), ratio))
    parent, tied_mz, tied_ratio = np.array(sorted(tied)).reshape(-1, 3).T
    mz = np.array([ion.mz for ion in ions])
    return IonTable(mz, parent.astype(np.int64), tied_mz, tied_ratio, np.full(mz.size, _NATURAL_RATIO_ERROR))


def _fixed_elements(atoms: Atoms) -> set[str]:
    return {element for (element, mass_number), _ in atoms if mass_number != commonest_isotope(element)}


def _isotopologues(atoms: Atoms) -> list[tuple[Atoms, float]]:
    """All forms of the ion with their abundance relative to it. An element with a rare isotope named stays as it is."""
    fixed = _fixed_elements(atoms)
    forms: list[tuple[Atoms, float]] = [(tuple(atom for atom in atoms if atom[0][0] in fixed), 1.0)]
    for (element, _), count in atoms:
        if element not in fixed:
            forms = [
                (known + part, ratio * part_ratio)
                for known, ratio in forms
                for part, part_ratio in _element_forms(element, count)
                if ratio * part_ratio >= _SMALLEST_RATIO
            ]
    return [(tuple(sorted(form)), ratio) for form, ratio in forms]


@cache
def _element_forms(element: str, count: int) -> list[tuple[Atoms, float]]:
    """The ways to make `count` atoms from an element's isotopes, with their abundance relative to the commonest's."""
    isotopes = ELEMENTS[element].isotopes
    commonest = isotopes[commonest_isotope(element)].abundance
    ratios: dict[tuple[int, ...], float] = {(): 1.0}
    for _ in range(count):
        grown: dict[tuple[int, ...], float] = {}
        for form, ratio in ratios.items():
            for mass_number, isotope in isotopes.items():
                key = tuple(sorted((*form, mass_number)))
                grown[key] = grown.get(key, 0.0) + ratio * isotope.abundance / commonest
        ratios = {form: ratio for form, ratio in grown.items() if ratio >= 1e-3 * _SMALLEST_RATIO}
    return [
        (tuple(((element, mass_number), n) for mass_number, n in Counter(form).items()), ratio)
        for form, ratio in ratios.items()
    ]
