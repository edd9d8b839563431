"""From the rows of a list to its ions."""

import logging
import re
from collections.abc import Iterable
from dataclasses import replace

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.ions import WRITTEN_MZ_ERROR, Ion, is_ion, is_written_for, parse_ion
from tofstream.analysis.vocabulary.slips import refuse_slips
from tofstream.sources.tables.columns import SENSITIVITY_UNIT
from tofstream.sources.tables.row import Row
from tofstream.station.peak_lists import PeakList, some_of

log = logging.getLogger(__name__)

_MEASURED_MZ_SHARE = 1e-4  # a measured m/z may lie this far from its formula's
_SAME_PEAK_TH = 0.0006  # a forgotten electron


def ions_of_labels(labels: Iterable[str], place: str, charge: int) -> tuple[Ion, ...]:
    """For a list in the station file. `place` names it in messages."""
    return ions_of(PeakList([Row(place, {"ion": label}) for label in labels]), charge)


def ions_of(peaks: PeakList, charge: int, is_cims: bool = False) -> tuple[Ion, ...]:
    """Each ion once, in the list's order. `charge` is that of a bare formula."""
    ions: dict[object, Ion] = {}
    labels = set()
    repeats = []
    for row in peaks.rows:
        mz = row.optional_number("mz")
        try:
            ion = _vendors_ion(row, mz, charge) if peaks.is_vendors else _own_ion(row, mz, charge, peaks)
        except UserError as error:
            raise UserError(f"{row.place}: {error}") from None
        ion = replace(_with_sensitivity(ion, row, is_cims), name=row["name"], rate_constant=row.rate_constant())
        earlier = ions.get(ion.identity) or (_at_the_same_place(ion, ions.values()) if peaks.is_vendors else None)
        if earlier:
            ions[earlier.identity] = _merged(earlier, ion, row.place)
            repeats.append(f"{ion.label!r} with {earlier.label!r}")
            continue
        if ion.label in labels and not peaks.is_vendors:
            raise UserError(f"{row.place}: {ion.label!r} is already the label of another m/z; give each its own")
        ions[ion.identity] = replace(ion, label=f"{ion.label} {ion.mz:.4f}") if ion.label in labels else ion
        labels.add(ion.label)
    if repeats:
        log.warning(f"{re.sub(r', (line|peak|sheet) .*', '', row.place)}: repeated ions are merged: {some_of(repeats)}")
    return tuple(ions.values())


def _own_ion(row: Row, mz: float | None, charge: int, peaks: PeakList) -> Ion:
    label = row["ion"]
    if not label:
        raise UserError("the ion is missing; give a formula or a label, or empty the row")
    if label.casefold() in ("total", "sum"):
        raise UserError("a row of totals is no ion; remove it")
    refuse_slips(label, mz)
    if mz is not None and peaks.mz_may_be_neutral and is_ion(label):
        ion = parse_ion(label, charge)
        if not is_written_for(mz, ion.mz):
            log.warning(f"{row.place}: {label!r} is fitted at {ion.mz:.4f}, and its exact mass of {mz:g} is not used")
        return ion
    ion = parse_ion(label, charge, mz)
    if mz is not None and ion.atoms:
        _check_mz(row, ion, mz)
    elif not ion.atoms and mz is None and is_ion(formula := label.rpartition(" ")[0]):
        exact = parse_ion(formula, charge).mz
        if formula.endswith(("+", "-")):
            log.warning(f"{row.place}: {formula} has m/z {exact:.4f}, so {label!r} is fitted as an unknown peak")
    return ion


def _check_mz(row: Row, ion: Ion, mz: float) -> None:
    """It may be rounded, cut short, or measured."""
    decimals = len(f"{mz:.6f}".rstrip("0").partition(".")[2])
    miss = abs(mz - ion.mz)
    allowed = max(WRITTEN_MZ_ERROR, _MEASURED_MZ_SHARE * mz, 10.0**-decimals)
    if miss > 2 * allowed:
        raise UserError(f"{mz!r} is not the m/z of {ion.label}, which is {ion.mz:.4f}; correct one of the two")
    if miss > allowed:
        log.warning(f"{row.place}: {mz!r} is not quite the m/z of {ion.label}, which is fitted at {ion.mz:.4f}")


def _vendors_ion(row: Row, mz: float | None, charge: int) -> Ion:
    """The vendor's program fits the m/z, whatever the label says."""
    label = row["ion"]
    if mz is None:
        return parse_ion(label, charge)
    peak = parse_ion("unknown", charge, mz)
    if not is_ion(label) or not parse_ion(label).atoms:
        return replace(peak, label=label or f"unknown {mz:.4f}")
    ion = parse_ion(label, charge)
    if is_written_for(mz, ion.mz) or mz == round(ion.mz):
        return ion
    log.warning(f"{row.place}: {label!r} has m/z {ion.mz:.4f}, but is fitted at the list's {mz:.4f}, without isotopes")
    return replace(peak, label=f"{label} {mz:.4f}")


def _at_the_same_place(ion: Ion, others: Iterable[Ion]) -> Ion | None:
    """A name, and a formula or another name at its m/z, are one peak."""
    alike = (other for other in others if abs(other.mz - ion.mz) < _SAME_PEAK_TH and not (ion.atoms and other.atoms))
    return next(alike, None)


def _merged(earlier: Ion, ion: Ion, place: str) -> Ion:
    for constant in ("rate_constant", "sensitivity"):
        if len({getattr(one, constant) for one in (earlier, ion)} - {None}) > 1:
            raise UserError(f"{place}: {ion.label!r} repeats {earlier.label!r} with another {constant}; keep one")
    calibrated = earlier if earlier.sensitivity else ion
    return replace(
        earlier,
        name=", ".join(dict.fromkeys(filter(None, (earlier.name, ion.name)))),
        rate_constant=earlier.rate_constant or ion.rate_constant,
        sensitivity=calibrated.sensitivity,
        is_normalised=calibrated.is_normalised,
    )


def _with_sensitivity(ion: Ion, row: Row, is_cims: bool) -> Ion:
    sensitivity = row.optional_number("sensitivity")
    if sensitivity is None:
        return ion
    if not sensitivity > 0:
        raise UserError(f"{row.place}: sensitivity is {sensitivity:g}; give ions/s for each ppb, or leave it empty")
    unit = SENSITIVITY_UNIT.fullmatch(row.units.get("sensitivity", ""))
    if not unit:
        return replace(ion, sensitivity=sensitivity)
    per_ppb = sensitivity * (1000 if unit[2] == "ppt" else 1)
    return replace(ion, sensitivity=per_ppb / 1000 if is_cims else per_ppb, is_normalised=bool(unit[1]))
