"""Carries a saved state over to today's reading of an unchanged ion list.

A state may know a label such as `acetone 59.049` by its written m/z, and hold the calibrant that it stands for as a
second ion. Today the label is that ion, at the exact m/z.
"""

from collections.abc import Iterator
from typing import Any

from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.ions import WRITTEN_MZ_ERROR
from tofstream.analysis.vocabulary.records import Layout

from .snapshot import Snapshot, fingerprint


def adapt(snapshot: Snapshot, method: Method, layout: Layout) -> bool:
    """Whether the snapshot now fits the method."""
    saved, wanted = snapshot.tree["fingerprint"], fingerprint(method, layout)
    if saved == wanted:
        return True
    if saved[1:] != wanted[1:] or (places := _saved_places(saved[0], method)) is None:
        return False
    renumbered = {old: new for new, old in enumerate(places)}
    for kind, parts in _objects(snapshot.tree):
        for name, part in parts.items():
            if (kind, name) == ("Tuning", "clipped_seconds") or (kind == "Rates" and name.startswith("ion")):
                snapshot.arrays[part["value"]] = snapshot.arrays[part["value"]][places]
            elif (kind, name) == ("OpenInterval", "saturated_ions"):
                part["value"] = [renumbered[ion] for ion in part["value"] if ion in renumbered]
            elif (kind, name) == ("PeakModel", "own_shapes"):
                part["value"] = []  # they are relative to the written m/z, and are learned again on restoring
    snapshot.tree["fingerprint"] = wanted
    return True


def _saved_places(saved: list[list[Any]], method: Method) -> list[int] | None:
    """Of each fitted ion among the saved labels and m/z. None if the user has changed the ions."""
    places, calibrant_mz = [], {ion.mz for ion in method.calibrants}
    for ion in method.fitted:
        is_exact = ion.atoms or ion.mz in calibrant_mz
        slack = WRITTEN_MZ_ERROR if is_exact else 0.0
        same = (k for k, (label, mz) in enumerate(saved) if label == ion.label and abs(mz - round(ion.mz, 4)) <= slack)
        if (place := next(same, None)) is None:
            return None
        places.append(place)
    twins = [mz for k, (_, mz) in enumerate(saved) if k not in places]
    if places != sorted(places) or any(abs(method.table.mz - mz).min() > WRITTEN_MZ_ERROR for mz in twins):
        return None
    return places


def _objects(node: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    if isinstance(node, dict) and isinstance(node.get("value"), dict) and "kind" in node:
        yield node["kind"], node["value"]
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from _objects(child)
