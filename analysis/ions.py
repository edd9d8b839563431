"""Ions from the formulas that people write."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache

from molmass import ELECTRON, ELEMENTS, Formula, FormulaError

from .errors import UserError

Nuclide = tuple[str, int]  # element and mass number
Atoms = tuple[tuple[Nuclide, int], ...]

_LABEL_WITH_MZ = re.compile(r"(?:.*[\s@=:_]|m/?z)?(\d+\.\d+)", re.IGNORECASE)
_CHARGE = re.compile(r"(?:(\++|-+)|([+-])([1-9])|(plus|minus)([1-9]))$")
_PLAIN_TYPE = str.maketrans("₀₁₂₃₄₅₆₇₈₉⁺⁻−\u2013", "0123456789+---")
_MOST_ATOMS = 2000


@dataclass(frozen=True)
class Ion:
    label: str
    mz: float
    atoms: Atoms = ()  # empty for a label with an m/z
    charge: int = 1
    name: str = ""
    rate_constant: float | None = None  # cm3/s
    sensitivity: float | None = None  # ions/s for each ppb

    @property
    def identity(self) -> object:
        """Equal for two spellings of the same ion."""
        return (self.atoms, self.charge) if self.atoms else (self.mz, self.charge)


def commonest_isotope(element: str) -> int:
    isotopes = ELEMENTS[element].isotopes
    return max(isotopes, key=lambda mass_number: isotopes[mass_number].abundance)


def mz_of(atoms: Atoms, charge: int) -> float:
    mass = sum(ELEMENTS[element].isotopes[mass_number].mass * count for (element, mass_number), count in atoms)
    return (mass - charge * ELECTRON.mass) / abs(charge)


@lru_cache(maxsize=4096)
def parse_ion(label: str, default_charge: int = 1, mz: float | None = None) -> Ion:
    """Read `C3H7O+`, `Ar++`, `[13C]O2+`, `(C3H6O)H+`, `j13CO2`, a bare formula, or `anything 59.049`.

    A label that is no formula takes its m/z from `mz`. A formula must agree with it.
    """
    label = label.strip()
    if mz is None and (match := _LABEL_WITH_MZ.fullmatch(label)):
        mz = float(match[1])
    if mz is not None and not 0.5 <= mz <= 1e5:
        raise UserError(f"the m/z of {label!r} is {mz:g}; give one between 0.5 and 100000")
    try:
        atoms, charge = _parse_formula(label, default_charge)
    except (FormulaError, KeyError, ValueError):
        if mz is not None:
            return Ion(label, mz, (), default_charge)
        raise UserError(
            f"{label!r} is not an ion; write a formula such as C3H7O+ or [13C]O2+, or a label with an m/z "
            "such as 'unknown 59.049'"
        ) from None
    exact = mz_of(atoms, charge)
    if mz is not None and abs(mz - exact) > 0.5:
        raise UserError(f"{label!r} has m/z {exact:.4f}, not {mz:g}; write the formula of the ion, not of the molecule")
    return Ion(label, exact, atoms, charge)


def _parse_formula(label: str, charge: int) -> tuple[Atoms, int]:
    text = re.sub(r"\s", "", label.translate(_PLAIN_TYPE))
    if match := _CHARGE.search(text):
        signs, sign, size, word, word_size = match.groups()
        positive = (signs or sign or word)[0] in "+p"
        charge = (len(signs) if signs else int(size or word_size)) * (1 if positive else -1)
        text = text[: match.start()]
    text = re.sub(r"j(\d+[A-Z][a-ik-z]?)", r"[\1]", text)
    text = re.sub(r"\[(\d+)\]([A-Z][a-z]?)", r"[\1\2]", text)
    text = re.sub(r"^(\d+[A-Z][a-z]?)", r"[\1]", text)
    if not re.fullmatch(r"[A-Za-z0-9()\[\]]+", text):
        raise ValueError(label)
    formula = Formula(text, parse_groups=False, parse_oligos=False, parse_fractions=False, parse_arithmetic=False)
    counts: Counter[Nuclide] = Counter()
    for symbol, item in formula.composition().items():
        element = symbol.lstrip("0123456789")
        counts[element, int(symbol.removesuffix(element) or commonest_isotope(element))] += item.count
    if not 0 < counts.total() <= _MOST_ATOMS:
        raise ValueError(label)
    return tuple(sorted(counts.items())), charge
