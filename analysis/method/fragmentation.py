"""The fragmentation table (Allan et al. 2004): which part of each nominal mass belongs to which species."""

import difflib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.slips import refuse_slips

from .expressions import Linear, Term, parse_expression

# The table's own species that make up each published one.
PARTS = {"Org": ("org",), "NO3": ("no3",), "SO4": ("so3", "h2so4", "so4"), "NH4": ("nh4",), "Chl": ("chl",)}
_ALL_ORGANIC_FROM_MZ = 49
_USUAL_SPECIES = ("org", "NO3", "SO3", "H2SO4", "SO4", "NH4", "Chl", "K", "air", "water", "H2O", "RH", "O16")


@dataclass(frozen=True, eq=False)
class FragmentationTable:
    """For each species and nominal mass, a weighted sum of signals and of other rows."""

    rows: Mapping[Term, Linear]

    @classmethod
    def parse(cls, entries: Iterable[tuple[str, str, float, str]], origin: str) -> "FragmentationTable":
        """Each entry is its place for messages, its species, its m/z and its expression."""
        rows: dict[Term, Linear] = {}
        places: dict[Term, str] = {}
        for place, species, mz, expression in entries:
            name = species.lower()
            mass = round(mz)
            for usual in _USUAL_SPECIES:
                if name != usual.lower() and name.replace("0", "o") == usual.lower():
                    raise UserError(f"{place}: {species!r} has the digit 0 for the letter O; write {usual}")
            if not species.isidentifier() or name in ("s", "i") or mz != mass or mz < 1:
                raise UserError(f"{place}: {species}[{mz:g}] is no row; give a species' name and a whole m/z")
            if (name, mass) in rows:
                raise UserError(f"{place}: {species}[{mass}] has a row already; keep one")
            places[name, mass] = place
            try:
                rows[name, mass] = parse_expression(expression)
                for kind, formula in rows[name, mass]:
                    if kind == "i":
                        refuse_slips(str(formula))
            except ValueError as error:
                raise UserError(
                    f"{place}: in {expression[:80]!r}, {error}; write a sum such as S[30] - 0.1*org[29]"
                ) from None
        names = {species for species, _ in rows}
        for term, linear in rows.items():
            unknown = [name for name, _ in linear if name not in names | {"s"}]
            if unknown:
                raise UserError(
                    f"{places[term]}: there is no species {unknown[0]!r}; use S or one of {', '.join(sorted(names))}"
                )
        missing = [species for species, parts in PARTS.items() if not names & set(parts)]
        if missing:
            raise UserError(f"{origin}: no row is for {missing[0]}; add one, with 0 as its expression if need be")
        table = cls(rows)
        cycle = table.cycle()
        if cycle:
            raise UserError(f"{origin}: these rows depend on each other in a circle: {cycle}; break it")
        return table

    def changed(self, rows: Mapping[Term, Linear]) -> "FragmentationTable":
        """A copy with these rows added or replaced."""
        return FragmentationTable({**self.rows, **rows})

    def idle_species(self) -> dict[str, str]:
        """Those that are not published and that no other species uses, each with the nearest usual name."""
        usual = {name.lower(): name for name in _USUAL_SPECIES}
        used = {name for (species, _), linear in self.rows.items() for name, _ in linear if name != species}
        idle = sorted({species for species, _ in self.rows} - used - set(usual))
        return {name: usual[difflib.get_close_matches(name, usual, n=1, cutoff=0.0)[0]] for name in idle}

    def cycle(self) -> str | None:
        """Rows that depend on each other in a circle, in words; None if there are none."""
        try:
            TopologicalSorter(self.rows).prepare()
        except CycleError as error:
            return " -> ".join(f"{species}[{mz}]" for species, mz in reversed(error.args[1]))
        return None

    def matrices(self, unit_masses: int, inputs: int, ion_index: Callable[[str], int | None]) -> dict[str, Floats]:
        """For each of the table's species, its signal at m/z 1, 2, ... as weights on the inputs: (unit mass, input).

        The inputs are the nominal masses' signals and then the fitted ions'. A row that the table lacks is zero.
        """
        rows: dict[Term, Linear] = {
            ("org", mz): {("s", mz): 1.0} for mz in range(_ALL_ORGANIC_FROM_MZ, unit_masses + 1)
        }
        rows |= self.rows
        matrices = {species: np.zeros((unit_masses, inputs)) for species, _ in rows}
        solved: dict[Term, Floats] = {}
        for term in TopologicalSorter(rows).static_order():
            name, key = term
            weights = np.zeros(inputs)
            if isinstance(key, str):
                index = ion_index(key)
                if index is not None:
                    weights[unit_masses + index] = 1.0
            elif name == "s":
                if 1 <= key <= unit_masses:
                    weights[key - 1] = 1.0
            elif term in rows:
                for other, weight in rows[term].items():
                    weights += weight * solved[other]
                if 1 <= key <= unit_masses:
                    matrices[name][key - 1] = weights
            solved[term] = weights
        return matrices
