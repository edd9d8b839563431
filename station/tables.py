"""The ion lists and tables that a station file names."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from tofstream.analysis.method.fragmentation import FragmentationTable
from tofstream.analysis.method.method import Method, spans_a_range
from tofstream.analysis.method.reagents import always_fitted
from tofstream.analysis.particles.calibration import POOLS
from tofstream.analysis.profiles import DEFAULT_FRAGMENTATION_TABLE
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.ions import Ion, name_alike, parse_ion
from tofstream.analysis.vocabulary.peak_shape import PeakShape
from tofstream.analysis.vocabulary.settings import AnalysisSettings
from tofstream.sources.tables.row import Row
from tofstream.sources.tables.table import read_table
from tofstream.station.peak_lists import PeakList, read_peak_list

from .chemistry import check_chemistry, check_sensitivities
from .ion_list import ions_of, ions_of_labels

log = logging.getLogger(__name__)


def station_path(folder: Path, written: str) -> Path:
    """Either kind of slash works on every system."""
    return folder / Path(written.replace("\\", "/")).expanduser()


def optional_path(folder: Path, written: str | None) -> Path | None:
    return station_path(folder, written) if written else None


def load_method(settings: AnalysisSettings, origin: str, folder: Path) -> Method:
    """The settings with the tables that they name. `origin` names them in messages."""
    quantifier = settings.species.quantifier
    calibrants = _load_calibrants(settings, origin)
    fragmentation = None
    if quantifier in ("aerosol", "ams"):
        if settings.ions.unit_masses < 100:
            raise UserError(f"{origin}: ions.unit_masses is too low for the aerosol species; give 100 or more")
        own_table = optional_path(folder, settings.aerosol.fragmentation_table)
        fragmentation = _load_fragmentation(own_table or DEFAULT_FRAGMENTATION_TABLE)
    check_chemistry(settings, origin)
    primaries = always_fitted(settings)
    ions = _load_ions(settings, origin, folder)
    calibrants = name_alike(calibrants, [*primaries, *(ion for ion in ions if ion.atoms)])
    ions = name_alike(ions, [*calibrants, *primaries])
    method = Method(settings, ions, calibrants, _load_shape(settings.peaks.shape, folder), fragmentation)
    _check_categories(method, origin)
    check_sensitivities(method, origin)
    _check_surface_ions(settings, origin)
    return method


def _check_categories(method: Method, origin: str) -> None:
    """Each ion that a category names must be on the list."""
    try:
        for category in method.settings.species.categories:
            for condition in category.when:
                if condition.ion:
                    method.listed_index(condition.ion)
    except UserError as error:
        raise UserError(f"{origin}: species.categories: {error}") from None


def _check_surface_ions(settings: AnalysisSettings, origin: str) -> None:
    """Each must be a formula. It need not be on the list, since a profile names them for any list."""
    for label in settings.peaks.surface_ions:
        try:
            is_formula = bool(parse_ion(label).atoms)
        except UserError:
            is_formula = False
        if not is_formula:
            raise UserError(f"{origin}: peaks.surface_ions: {label!r} is not a formula; write one such as K+")


def _load_calibrants(settings: AnalysisSettings, origin: str) -> tuple[Ion, ...]:
    place = f"{origin}: calibration.ions"
    labels = settings.calibration.ions
    if not labels and settings.species.quantifier == "particles":
        labels = POOLS[settings.particles.pool]
    calibrants = ions_of_labels(labels, place, settings.ions.charge)
    pinned = _load_pins(settings, origin)
    calibrants = name_alike(calibrants, [ion for ion in pinned if ion.atoms])
    named = {ion.identity for ion in calibrants}
    calibrants += tuple(ion for ion in name_alike(pinned, calibrants) if ion.identity not in named)
    if not spans_a_range(np.array([ion.mz for ion in calibrants])):
        raise UserError(f"{place}: name two or more, spread over the mass range")
    return calibrants


def _load_pins(settings: AnalysisSettings, origin: str) -> tuple[Ion, ...]:
    """The pinned ions, which are calibrants too."""
    place = f"{origin}: calibration.pins"
    pins = sorted(settings.calibration.pins, key=lambda pin: pin.bin)
    if not pins:
        return ()
    if settings.species.quantifier == "particles":
        raise UserError(f"{place}: each particle has an axis of its own, so none can be pinned; leave them out")
    ions = ions_of_labels([pin.ion for pin in pins], place, settings.ions.charge)
    if not spans_a_range(np.array([ion.mz for ion in ions])):
        raise UserError(f"{place}: name two ions that lie far apart")
    if ions[0].mz > ions[1].mz or pins[0].bin == pins[1].bin:
        raise UserError(f"{place}: the heavier ion must have the higher bin; check the two")
    return ions


def _load_ions(settings: AnalysisSettings, origin: str, folder: Path) -> tuple[Ion, ...]:
    given = settings.ions
    if given.file:
        peaks = read_peak_list(station_path(folder, given.file))
        ions = ions_of(peaks, given.charge, settings.species.quantifier == "cims")
    else:
        ions = ions_of_labels(given.list, f"{origin}: ions.list", given.charge)
    if not ions:
        raise UserError(f"{origin}: {'ions.file' if given.file else 'ions.list'} is empty; name at least one ion")
    rows = [Row(f"{origin}: ions.names", {"ion": label, "name": name}) for label, name in given.names.items()]
    names = {ion.identity: ion.name for ion in ions_of(PeakList(rows), given.charge)}
    return tuple(replace(ion, name=ion.name or names.get(ion.identity, "")) for ion in ions)


def _load_fragmentation(path: Path) -> FragmentationTable:
    rows = read_table(path, ["species", "mz", "expression"], unused=["status"])
    table = FragmentationTable.parse(
        [(row.place, row["species"], row.number("mz"), row["expression"]) for row in rows], str(path)
    )
    for species, nearest in table.idle_species().items():
        place = next(row.place for row in rows if row["species"].lower() == species)
        log.warning(f"{place}: the rows of {species!r} count for no published species; the nearest is {nearest}")
    return table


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
