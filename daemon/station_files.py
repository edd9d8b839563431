"""The ion lists and tables that a station file names."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..analysis.errors import UserError
from ..analysis.ions import Ion, parse_ion
from ..analysis.method import Method
from ..analysis.peaks.shape import PeakShape
from ..analysis.profiles import DEFAULT_FRAGMENTATION_TABLE
from ..analysis.settings import AnalysisSettings
from ..analysis.species.fragmentation import FragmentationTable
from ..sources.tables import read_table


def station_path(folder: Path, written: str) -> Path:
    """Either kind of slash works on every system."""
    return folder / Path(written.replace("\\", "/")).expanduser()


def load_method(settings: AnalysisSettings, origin: str, folder: Path) -> Method:
    charge = 1 if settings.ions.polarity == "+" else -1
    if settings.ions.file:
        path = station_path(folder, settings.ions.file)
        rows = read_table(path, ["ion"], ["mz"], {"ions": "ion", "mass": "mz"})
        if nameless := [row for row in rows if not row["ion"]]:
            raise UserError(f"{nameless[0].place}: the ion is missing; give a formula or a label, or empty the row")
        ions = _parse_ions(((row.place, row["ion"], row.optional_number("mz")) for row in rows), charge)
    else:
        ions = _parse_ions(((f"{origin}: ions.list", label, None) for label in settings.ions.list), charge)
    if not ions:
        raise UserError(f"{origin}: ions.list is empty; name at least one ion")
    place = f"{origin}: calibration.ions"
    calibrants = _parse_ions(((place, label, None) for label in settings.calibration.ions), charge)
    if max(ion.mz for ion in calibrants) < 1.11 * min(ion.mz for ion in calibrants):
        raise UserError(f"{place}: these lie too close together; add a lighter or a heavier one")
    fragmentation = None
    if settings.species.quantifier != "ions":
        if settings.ions.unit_masses < 100:
            raise UserError(f"{origin}: ions.unit_masses is too low for the aerosol species; give 100 or more")
        named = settings.aerosol.fragmentation_table
        fragmentation = _load_fragmentation(station_path(folder, named) if named else DEFAULT_FRAGMENTATION_TABLE)
    return Method(settings, ions, calibrants, _load_shape(settings.peaks.shape, folder), fragmentation)


def _parse_ions(entries: Iterable[tuple[str, str, float | None]], charge: int) -> tuple[Ion, ...]:
    ions: list[Ion] = []
    seen: dict[object, str] = {}
    for place, label, mz in entries:
        try:
            ion = parse_ion(label, charge, mz)
        except UserError as error:
            raise UserError(f"{place}: {error}") from None
        if earlier := seen.get(ion.identity) or seen.get(ion.label):
            raise UserError(f"{place}: {ion.label!r} repeats {earlier!r}; list each ion once")
        seen[ion.identity] = seen[ion.label] = ion.label
        ions.append(ion)
    return tuple(ions)


def _load_fragmentation(path: Path) -> FragmentationTable:
    rows = read_table(path, ["species", "mz", "expression"], aliases={"mass": "mz"})
    return FragmentationTable.parse(
        [(row.place, row["species"], row.number("mz"), row["expression"]) for row in rows], str(path)
    )


def _load_shape(shape: str | None, folder: Path) -> PeakShape | None:
    if shape is None:
        return None
    if shape.lower() == "gaussian":
        return PeakShape.gaussian()
    path = station_path(folder, shape)
    points = sorted((row.number("offset"), row.number("height")) for row in read_table(path, ["offset", "height"]))
    try:
        return PeakShape.normalised(*np.array(points).T)
    except ValueError:
        raise UserError(f"{path}: the heights must rise to one peak and fall below half of it on both sides") from None
