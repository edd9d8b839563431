"""The formulas that an instrument's ion chemistry can give, each with a weight for how usual it is.

An ordinary compound in its usual form has a weight of 1. The weights are a chemist's judgement, not a measurement;
`naming.py` adjusts them to what a spectrum holds.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from molmass import ELECTRON

from tofstream.analysis.method.adducts import Adduct, parse_adduct
from tofstream.analysis.method.library import element_ions
from tofstream.analysis.method.method import Method
from tofstream.analysis.method.reagents import always_fitted
from tofstream.analysis.vocabulary.ions import MZ_PER_NOMINAL_MASS, Atoms, Ion, commonest_isotope, mz_of, parse_ion
from tofstream.analysis.vocabulary.isotopes import tie_isotopes
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Indices

from .found_ion import nominal_mass

_NUCLIDES = (("C", 12), ("H", 1), ("N", 14), ("O", 16), ("S", 32))
_MASSES = np.array([mz_of(((nuclide, 1),), 1) + ELECTRON.mass for nuclide in _NUCLIDES])
_BY_NITROGENS = np.array([1.0, 0.25, 0.03, 0.004])
_SULPHUR = 0.02
_RADICAL = 0.02  # where the ionisation is soft
_LATER_ADDUCT = 0.2  # beside the first that a chemistry names
_LISTED = 3.0
_OF_THE_SOURCE = 30.0
_ELEMENT = 3.0
_FAINTEST = 1e-6
# What a formula's weight depends on, and how many values each has. A spectrum shows which are common in it.
TRAITS = {"origin": 8, "nitrogens": 4, "sulphur": 2, "radical": 2, "oxygen": 5, "listed": 2}
_KNOWN = 7  # the origin of an ion that is named outright, and not built from a molecule and an adduct


@dataclass(frozen=True, eq=False)
class Formulas:
    """Those of one nominal mass."""

    atoms: list[Atoms]
    mz: Floats
    weight: Floats
    traits: Indices  # (formula, trait)


@lru_cache(maxsize=20_000)
def _isotope_terms(atoms: Atoms) -> tuple[Floats, Floats]:
    """For none to three masses higher: the ratio to the ion's own peak, and that times the distance in Th."""
    if len(atoms) > 1:
        # Formulas share their first elements, so the cache mostly has these.
        ratio, moment = _isotope_terms(atoms[:-1])
        own_ratio, own_moment = _isotope_terms(atoms[-1:])
        moment = np.convolve(moment, own_ratio) + np.convolve(ratio, own_moment)
        return np.convolve(ratio, own_ratio)[:4], moment[:4]
    table = tie_isotopes([Ion("", mz_of(atoms, 1), atoms)])
    steps = table.tied_mz - table.mz[0]
    ratios = np.array([np.where(np.round(steps) == step, table.tied_ratio, 0.0) for step in (1, 2, 3)])
    return np.append(1.0, ratios.sum(axis=1)), np.append(0.0, ratios @ steps)


@lru_cache(maxsize=20_000)
def isotope_pattern(atoms: Atoms) -> Floats:
    """For one to three masses higher: the mean distance in Th, and the ratio to the ion's own peak."""
    is_natural = atoms and all(mass_number == commonest_isotope(element) for (element, mass_number), _ in atoms)
    ratio, moment = _isotope_terms(atoms) if is_natural else np.zeros((2, 4))
    # The tiny terms put a mass without isotopes at its whole step.
    return np.array([((moment[step] + 1e-12 * step) / (ratio[step] + 1e-12), ratio[step]) for step in (1, 2, 3)])


@cache
def _skeletons() -> tuple[Indices, Floats]:
    """The counts of C, H, N, O and S of molecules that have no hydrogen yet, and their masses."""
    counts = np.indices((41, 1, _BY_NITROGENS.size, 25, 2)).reshape(5, -1).T
    carbons, _, nitrogens, oxygens, sulphurs = counts.T
    is_possible = (oxygens <= 2 * carbons + 2 + 3 * (nitrogens + sulphurs)) & (nitrogens <= carbons + 2)
    counts = counts[is_possible & counts.any(axis=1)]
    return counts, counts @ _MASSES


def _weights(molecules: Indices, is_soft: bool) -> tuple[Floats, Indices]:
    """With the traits that the molecule decides. Hard ionisation makes radicals, and strips off hydrogen."""
    carbons, hydrogens, nitrogens, oxygens, sulphurs = molecules.T
    unsaturation = 1 + carbons + (nitrogens - hydrogens) / 2  # rings and double bonds
    is_radical = unsaturation % 1 > 0
    weight = _BY_NITROGENS[nitrogens] * _SULPHUR**sulphurs
    # Each carbon holds one oxygen with ease, and nitrogen and sulphur hold more.
    weight *= 0.4 ** np.maximum(oxygens - carbons - 2 * (nitrogens + sulphurs), 0)
    if is_soft:
        # An aromatic has one ring or double bond for every two carbons, and a carbonyl or a nitro group adds one.
        beyond_aromatic = np.maximum(unsaturation - 1 - nitrogens - 0.5 * carbons, 0)
        weight *= 0.85**unsaturation * 0.3**beyond_aromatic * np.where(is_radical, _RADICAL, 1.0)
    else:
        weight *= 0.5 ** np.maximum(carbons / 4 - hydrogens, 0)
    weight[(hydrogens < 0) | (unsaturation < (0 if is_soft else -0.5))] = 0.0
    oxygen_class = np.digitize(oxygens / np.maximum(carbons, 1), [0.01, 0.3, 0.7, 1.2])
    return weight, np.stack([nitrogens, sulphurs, is_radical, oxygen_class], axis=1)


def with_atoms(atoms: Atoms, more: Atoms) -> Atoms | None:
    """None if `more` takes away what is not there."""
    counts = dict(atoms)
    for nuclide, count in more:
        counts[nuclide] = counts.get(nuclide, 0) + count
    if min(counts.values()) < 0:
        return None
    return tuple(sorted(item for item in counts.items() if item[1])) or None


class FormulaLibrary:
    """Molecules of C, H, N, O and S in each of the chemistry's adducts, and the ions that the station names."""

    def __init__(self, method: Method) -> None:
        settings = method.settings
        charges = {np.sign(ion.charge) for ion in method.calibrants}
        # The calibrants are in the spectra, so they tell the polarity better than a default does.
        self.charge = int(charges.pop()) if len(charges) == 1 else settings.ions.charge
        adducts = [one for one in map(parse_adduct, settings.chemistry.adducts) if one.charge == self.charge]
        self._is_soft = bool(adducts) or settings.calibration.library == "protonated" or self.charge < 0
        usual = ["[M+H]+", "[M+H3O]+"] if self.charge > 0 else ["[M-H]-"]
        self._adducts = adducts or ([*map(parse_adduct, usual)] if self._is_soft else [Adduct((), self.charge)])

        source = [parse_ion(label, self.charge) for label in settings.chemistry.source_ions] + always_fitted(settings)
        elements = [parse_ion(label) for label, _ in element_ions() if settings.calibration.library == "elements"]
        self._known: dict[int, dict[Atoms, float]] = {}
        self._labels: dict[Atoms, str] = {}
        for ions, weight in ((elements, _ELEMENT), (method.fitted, _LISTED), (source, _OF_THE_SOURCE)):
            for ion in (ion for ion in ions if ion.atoms and ion.charge == self.charge):
                self._known.setdefault(nominal_mass(ion.mz), {})[ion.atoms] = weight
                if "(" not in ion.label and ion.label.endswith(("+", "-")):
                    self._labels[ion.atoms] = ion.label
        self.at = lru_cache(maxsize=2000)(self._at)

    def label(self, atoms: Atoms) -> str:
        """The sum formula and the charge, in the station's own spelling if it has one."""
        if atoms in self._labels:
            return self._labels[atoms]
        order = {element: place for place, (element, _) in enumerate(_NUCLIDES)}
        label = ""
        for (element, mass_number), count in sorted(atoms, key=lambda atom: order.get(atom[0][0], len(order))):
            label += element if mass_number == commonest_isotope(element) else f"[{mass_number}{element}]"
            label += str(count) if count > 1 else ""
        return label + ("+" if self.charge > 0 else "-")

    def _at(self, mass: int) -> Formulas:
        found: dict[Atoms, tuple[float, float, list[int]]] = {}  # m/z, weight, traits
        skeletons, skeleton_masses = _skeletons()
        for place, adduct in enumerate(self._adducts):
            added = mz_of(adduct.atoms, self.charge)
            molecules = skeletons.copy()
            molecules[:, 1] = np.round((mass * MZ_PER_NOMINAL_MASS - added - skeleton_masses) / _MASSES[1])
            molecules = molecules[(molecules[:, 1] >= 0) & (molecules[:, 1] <= 2 * molecules[:, 0] + 6)]
            weights, traits = _weights(molecules, self._is_soft)
            weights *= _LATER_ADDUCT if place else 1.0
            mz = molecules @ _MASSES + added
            for k in np.flatnonzero((weights > _FAINTEST) & (np.round(mz / MZ_PER_NOMINAL_MASS) == mass)):
                atoms = with_atoms(tuple(zip(_NUCLIDES, molecules[k].tolist(), strict=True)), adduct.atoms)
                # Two adducts may give one formula, which then counts in the likelier way.
                if atoms and weights[k] > found.get(atoms, (0.0, 0.0))[1]:
                    found[atoms] = mz[k], weights[k], [min(place, _KNOWN - 1), *traits[k], 0]
        for atoms, weight in self._known.get(mass, {}).items():
            if atoms in found and weight == _LISTED:
                found[atoms] = found[atoms][0], weight * max(found[atoms][1], 0.3), [*found[atoms][2][:-1], 1]
            else:
                found[atoms] = mz_of(atoms, self.charge), weight, [_KNOWN, 0, 0, 0, 0, 1]
        return Formulas(
            atoms=list(found),
            mz=np.array([one[0] for one in found.values()]),
            weight=np.array([one[1] for one in found.values()]),
            traits=np.array([one[2] for one in found.values()], np.int64).reshape(-1, len(TRAITS)),
        )
