"""Slips of the finger that still leave a formula, though not the one that was meant."""

import itertools
import re
from collections import Counter

from .errors import UserError
from .ions import Atoms, parse_ion

# The most hydrogens that one more atom of each element can bring, in a molecule or a cluster. Others bring four.
_HYDROGENS = {"H": 0, "C": 2, "N": 3, "O": 2, "S": 2}
_MOST_LOOKALIKES = 8


def _atoms(formula: str) -> Atoms:
    try:
        return parse_ion(formula).atoms
    except UserError:
        return ()


def _is_absurd(atoms: Atoms) -> bool:
    counts: Counter[str] = Counter()
    for (element, _), count in atoms:
        counts[element] += count
    # Clusters of several molecules, or with several ligands, hold a few more.
    most = 4 + sum(_HYDROGENS.get(element, 4) * count for element, count in counts.items())
    if counts["H"] > max(most + counts["C"] / 2, 9):
        return True
    return set(counts) == {"N"} and counts["N"] >= 20


def _has_leading_zero(formula: str) -> bool:
    """As in N03 and C02, but not in C03H07O01, where every count has two digits."""
    counts = re.findall(r"[A-Z][a-z]?(\d*)", formula)
    is_padded = len(counts) > 1 and all(len(count) == 2 for count in counts)
    return any(count.startswith("0") and count.strip("0") for count in counts) and not is_padded


def meant_instead(formula: str) -> str | None:
    """The sensible formula with the fewest zeros exchanged for the letter O, or the other way round."""
    places = [k for k, sign in enumerate(formula[:60]) if sign in "0O"][:_MOST_LOOKALIKES]
    for count in (1, 2):
        for chosen in itertools.combinations(reversed(places), count):
            other = "".join("0O".replace(sign, "") if k in chosen else sign for k, sign in enumerate(formula))
            if (atoms := _atoms(other)) and not _is_absurd(atoms) and not _has_leading_zero(other):
                return other
    return None


def refuse_slips(label: str, written_mz: float | None = None) -> None:
    """Raises UserError for a formula that no ion can have. One that `written_mz` bears out is let be."""
    atoms = _atoms(label)
    if atoms and written_mz is not None and abs(parse_ion(label).mz - written_mz) < 0.5:
        return
    is_absurd = bool(atoms) and _is_absurd(atoms)
    is_unreadable = not atoms and written_mz is None and not re.search(r"\d\.\d", label)
    if is_absurd or is_unreadable or (atoms and _has_leading_zero(label.split()[0])):
        meant = meant_instead(label)
        if meant:
            raise UserError(f"{label!r} seems to mix up the digit 0 and the letter O; write {meant}")
    if is_absurd:
        raise UserError(f"{label!r} has more atoms than any such ion; correct it, or give its m/z to confirm it")
