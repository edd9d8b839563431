"""Ions from the formulas that people write."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from molmass import ELECTRON, ELEMENTS, Formula, FormulaError

from .errors import UserError
from .records import Floats

Nuclide = tuple[str, int]  # element and mass number
Atoms = tuple[tuple[Nuclide, int], ...]

_LABEL_WITH_MZ = re.compile(r"(?:.*[\s@=:_]|m/?z)?(\d+\.\d+)", re.IGNORECASE)
_CHARGE = re.compile(r"(?:(\++|-+)|([+-])([1-9])|(plus|minus)([1-9]))$")
_LAST_NUMBER_APART = re.compile(r"(.*[A-Za-z])\s+(\d\d+)[\s+-]*")
_PLAIN_TYPE = str.maketrans("₀₁₂₃₄₅₆₇₈₉⁺⁻−\u2013", "0123456789+---")
_MOST_ATOMS = 2000
WRITTEN_MZ_ERROR = 0.01  # Th
# Rounding, a forgotten electron, and the error of a measured m/z.
_ALIKE_TH = 0.0011
_ALIKE_SHARE = 2e-5
# Organic ions lie this far above whole masses, on average.
MZ_PER_NOMINAL_MASS = 1.0004


@dataclass(frozen=True)
class Ion:
    """One entry of an ion list, under the label that the user wrote."""

    label: str
    mz: float
    atoms: Atoms = ()  # empty for a label with an m/z
    charge: int = 1
    name: str = ""
    rate_constant: float | None = None  # cm3/s
    sensitivity: float | None = None  # ions/s for each ppb
    is_normalised: bool = False  # whether the sensitivity is that for 1e6 primary ions/s

    @property
    def identity(self) -> object:
        """Equal for two spellings of the same ion."""
        return (self.atoms, self.charge) if self.atoms else (self.mz, self.charge)


def largest_defect_th(nominal_mass: Floats) -> Floats:
    """No singly charged ion lies further from `nominal_mass * MZ_PER_NOMINAL_MASS` than this."""
    return np.minimum(0.03 + 0.0014 * nominal_mass, 0.5)


def name_alike(ions: Sequence[Ion], known: Iterable[Ion]) -> tuple[Ion, ...]:
    """A label such as `acetone 59.049` becomes the known ion at its m/z. Fitted as two, they would share its signal."""
    named = list(ions)
    for other in known:
        alike = [k for k, ion in enumerate(named) if not ion.atoms and is_written_for(ion.mz, other.mz)]
        if alike and all(ion.identity != other.identity for ion in named):
            k = min(alike, key=lambda k: abs(named[k].mz - other.mz))
            named[k] = replace(named[k], mz=other.mz, atoms=other.atoms, charge=other.charge)
    return tuple(named)


def is_written_for(written_mz: float, exact_mz: float) -> bool:
    """Whether the two differ by no more than rounding and measuring explain."""
    return written_mz == round(exact_mz, 2) or abs(written_mz - exact_mz) < max(_ALIKE_TH, _ALIKE_SHARE * exact_mz)


def commonest_isotope(element: str) -> int:
    """Its mass number."""
    isotopes = ELEMENTS[element].isotopes
    return max(isotopes, key=lambda mass_number: isotopes[mass_number].abundance)


def mz_of(atoms: Atoms, charge: int) -> float:
    """The exact m/z in Th, with the electrons' mass allowed for."""
    mass = sum(ELEMENTS[element].isotopes[mass_number].mass * count for (element, mass_number), count in atoms)
    return (mass - charge * ELECTRON.mass) / abs(charge)


@lru_cache(maxsize=4096)
def parse_ion(label: str, default_charge: int = 1, mz: float | None = None) -> Ion:
    """Read `C3H7O+`, `Ar++`, `[13C]O2+`, `(C3H6O)H+`, `j13CO2`, a bare formula, or `anything 59.049`.

    A label that is no formula takes its m/z from `mz`. A formula must agree with it.
    """
    label = label.strip()
    with_mz = _LABEL_WITH_MZ.fullmatch(label)
    if mz is None and with_mz:
        mz = float(with_mz[1])
        before_mz = label[: with_mz.start(1)].rstrip(" @=:_")
        with contextlib.suppress(UserError):
            ion = parse_ion(before_mz, default_charge)
            if abs(ion.mz - mz) < WRITTEN_MZ_ERROR:
                return replace(ion, label=label)
    if mz is not None and not 0.5 <= mz <= 1e5:
        raise UserError(f"the m/z of {label!r} is {mz:g}; give one between 0.5 and 100000")
    try:
        atoms, charge = _parse_formula(label, default_charge)
    except (FormulaError, KeyError, ValueError, OverflowError):
        if mz is not None:
            return Ion(label, mz, (), default_charge)
        raise UserError(
            f"{label[:60]!r} is not an ion; write a formula such as C3H7O+ or [13C]O2+, or a label with an m/z "
            "such as 'unknown 59.049'"
        ) from None
    exact = mz_of(atoms, charge)
    if mz is not None and abs(mz - exact) > 0.5:
        raise UserError(f"{label!r} has m/z {exact:.4f}, not {mz:g}; write the formula of the ion, not of the molecule")
    return Ion(label, exact, atoms, charge)


def is_ion(label: str) -> bool:
    """Whether `parse_ion` takes it without an m/z."""
    try:
        parse_ion(label)
    except UserError:
        return False
    return True


def _has_loose_number(text: str) -> bool:
    """In "H3 18O+", "CO2 2+" and "NO 30" the last number is no count of atoms. In "C 10 H 17+" it is."""
    match = _LAST_NUMBER_APART.fullmatch(text)
    if match:
        return abs(int(match[2]) - mz_of(*_parse_formula(match[1], 1))) < 1.5
    return bool(re.search(r"\d\s+\d", text))


def _split_charge(text: str, default_charge: int) -> tuple[str, int]:
    """The formula, and the charge that is written after it as `++`, `+2` or `plus2`."""
    match = _CHARGE.search(text)
    if not match:
        return text, default_charge
    signs, sign, digit, word, word_digit = match.groups()
    size = len(signs) if signs else int(digit or word_digit)
    is_positive = (signs or sign or word).startswith(("+", "plus"))
    return text[: match.start()], size if is_positive else -size


def _parse_formula(label: str, default_charge: int) -> tuple[Atoms, int]:
    text = label.translate(_PLAIN_TYPE)
    if _has_loose_number(text):
        raise ValueError(label)
    text, charge = _split_charge(re.sub(r"\s", "", text), default_charge)
    # j13C, [13]C and a leading 13C all become [13C].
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
