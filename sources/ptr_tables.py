"""The transmission and primary-ion tables of an Ionicon PTR-MS, and which of them it marks as active."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from tofstream.analysis.vocabulary.records import PrimaryIonTable, Transmission

Table = tuple[tuple[float, float], ...]

# The trace that holds the active table's number: its name's letters, and its usual column in the group PTR-Reaction.
_PRIMARY_ION_INDEX = (re.compile(r"primion(idx|index)(idx|act)?"), 4)
_TRANSMISSION_INDEX = (re.compile(r"transmission(idx|index)(idx|act)?"), 5)


@dataclass(frozen=True)
class PtrTables:
    """In the instrument's own order, with None for a place that is not in use."""

    transmissions: Sequence[Transmission | None] = ()
    primary_ions: Sequence[PrimaryIonTable | None] = ()

    def active_transmission(self, aux: Mapping[str, float]) -> Transmission | None:
        """`aux` holds one spectrum's traces."""
        return _active(self.transmissions, aux, *_TRANSMISSION_INDEX)

    def active_primary_ions(self, aux: Mapping[str, float]) -> PrimaryIonTable | None:
        """`aux` holds one spectrum's traces."""
        return _active(self.primary_ions, aux, *_PRIMARY_ION_INDEX)

    def doubts(self, aux: Mapping[str, float]) -> list[str]:
        """Words for the user, where the traces do not choose among several tables."""
        words = []
        for kind, tables, trace, cure in (
            ("transmission", self.transmissions, _TRANSMISSION_INDEX, "ptr.transmission"),
            ("primary-ion", self.primary_ions, _PRIMARY_ION_INDEX, "ptr.isotope_factor"),
        ):
            if sum(table is not None for table in tables) < 2:
                continue
            if _index(aux, *trace) is None:
                words.append(f"it marks none of its {kind} tables as active, so the first is used; see {cure}")
            elif _active(tables, aux, *trace) is None:
                words.append(f"the {kind} table that it marks as active is empty; see {cure}")
        return words


def _active(
    tables: Sequence[Table | None], aux: Mapping[str, float], name: re.Pattern[str], column: int
) -> Table | None:
    if not tables:
        return None
    in_use = [table for table in tables if table is not None]
    if len(in_use) < 2:
        return next(iter(in_use), None)
    index = _index(aux, name, column)
    if index is None:
        return in_use[0]
    return tables[index] if index < len(tables) else None


def _index(aux: Mapping[str, float], name: re.Pattern[str], column: int) -> int | None:
    """Counted from 0. None if no trace gives it."""
    readings = [value for key, value in aux.items() if name.fullmatch(_letters(key))]
    if not readings:
        reaction = [value for key, value in aux.items() if "PTR-Reaction/" in key]
        # A longer group is laid out in another way.
        readings = reaction[column : column + 1] if len(reaction) <= 6 else []
    if readings and 0 <= readings[0] < 1000 and readings[0] == round(readings[0]):
        return round(readings[0])
    return None


@lru_cache(maxsize=4096)
def _letters(trace: str) -> str:
    return re.sub(r"[^a-z]", "", trace.rpartition("/")[2].lower())
