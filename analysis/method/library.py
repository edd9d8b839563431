"""The m/z of common formulas, against which unknown peaks are matched (Holzinger 2.1.2)."""

from functools import cache
from itertools import product

import numpy as np
from molmass import ELECTRON, ELEMENTS

from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import Library


@cache
def element_ions() -> list[tuple[str, float]]:
    """The label and m/z of each isotope that makes up more than 1 % of its element."""
    return [
        (f"[{isotope.massnumber}{element.symbol}]+", isotope.mass - ELECTRON.mass)
        for element in ELEMENTS
        for isotope in element.isotopes.values()
        if isotope.abundance > 0.01
    ]


@cache
def library_mz(kind: Library) -> Floats:
    """Sorted m/z of singly charged positive ions."""
    if kind == "none":
        return np.empty(0)
    if kind == "elements":
        return np.sort([mz for _, mz in element_ions()])
    c = ELEMENTS["C"].isotopes[12].mass
    h = ELEMENTS["H"].isotopes[1].mass
    n = ELEMENTS["N"].isotopes[14].mass
    o = ELEMENTS["O"].isotopes[16].mass
    masses = [
        carbons * c + hydrogens * h + nitrogens * n + oxygens * o
        for carbons, nitrogens, oxygens in product(range(1, 26), range(2), range(6))
        if oxygens + 2 * nitrogens <= min(carbons + 1, 5)
        for hydrogens in range(carbons // 2, 2 * carbons + 4 + nitrogens)
        # A protonated molecule has no unpaired electron.
        if kind == "fragments" or (hydrogens + nitrogens) % 2 == 1
    ]
    return np.sort([mass - ELECTRON.mass for mass in masses])
