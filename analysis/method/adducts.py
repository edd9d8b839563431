"""How a molecule M becomes an ion, as chemists write it: [M+H]+, [M-H]-, [M+I]- or [M+NH4]+."""

import re
from collections import Counter
from dataclasses import dataclass

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.ions import Atoms, Nuclide, parse_ion

_ADDUCT = re.compile(r"\[M((?:[+-][^+-]+)*)\]([+-])")


@dataclass(frozen=True)
class Adduct:
    """The atoms that the molecule gains; one that it loses has a negative count."""

    atoms: Atoms
    charge: int


def parse_adduct(text: str) -> Adduct:
    """Raises UserError."""
    match = _ADDUCT.fullmatch(re.sub(r"\s", "", text).replace("−", "-"))
    if not match:
        raise UserError(f"{text!r} is not an adduct; write one such as [M+H]+, [M-H]- or [M+I]-")
    counts: Counter[Nuclide] = Counter()
    for sign, times, formula in re.findall(r"([+-])(\d*)([^+-]+)", match[1]):
        for nuclide, count in parse_ion(formula).atoms:
            counts[nuclide] += int(sign + (times or "1")) * count
    return Adduct(tuple(sorted(item for item in counts.items() if item[1])), 1 if match[2] == "+" else -1)
