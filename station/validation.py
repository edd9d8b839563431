"""What we understood of a station file, in words."""

import json
import os
from collections.abc import Iterator
from typing import Any

from tofstream.analysis.analyser import make_analyser
from tofstream.analysis.method.method import Method
from tofstream.analysis.method.periods import Periods
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.ions import Ion
from tofstream.analysis.vocabulary.records import Layout
from tofstream.sinks.archive.daily_size import daily_size

from .credentials import read_credentials
from .station import Station, make_station


def check_station(station: Station) -> Layout:
    """Refuses what a daemon would refuse at its start, and creates nothing."""
    layout = make_analyser(station.method).layout
    station.check_species(layout)
    read_credentials(station.settings, station.folder)
    archive = station.archive_directory.absolute()
    existing = next(folder for folder in (archive, *archive.parents) if os.access(folder, os.F_OK))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise UserError(f"{station.archive_directory}: cannot be written; choose another folder")
    return layout


def describe_station(station: Station, layout: Layout) -> list[str]:
    """Lines for the terminal."""
    settings = station.settings
    method = station.method
    profile = settings.instrument.profile
    changed = list(
        _changed(settings.model_dump(mode="json"), make_station({}, profile).settings.model_dump(mode="json"))
    )
    lines = [f"{settings.instrument.name}, with the profile {profile}", "", f"Ions ({len(method.ions)}):"]
    width = min(max(len(ion.label) for ion in (*method.ions, *method.calibrants)), 30)
    lines += [f"  {ion.label:{width}}  {ion.mz:10.5f}  {_constants(ion, method)}".rstrip() for ion in method.ions]
    lines += ["", "Calibrants:", *(f"  {ion.label:{width}}  {ion.mz:10.5f}" for ion in method.calibrants)]
    if method.fragmentation and settings.aerosol.fragmentation_table:
        lines += ["", "Fragmentation table:", *_fragmentation(method)]
    for title, entries in (
        ("Settings that differ from the profile", changed),
        ("Defaults that must be calibrated", list(_uncalibrated(method, layout))),
        ("A day of the archive, roughly, without raw spectra", list(_daily_sizes(station, layout))),
    ):
        lines += ["", f"{title}:", *(f"  {entry}" for entry in entries or ["none"])]
    return lines


def _changed(given: dict[str, Any], usual: dict[str, Any]) -> Iterator[str]:
    for section, keys in given.items():
        for key, value in keys.items():
            if value != usual[section][key]:
                before = json.dumps(usual[section][key], ensure_ascii=False).replace("null", "none")
                instead = f"  (the profile has {before})" if len(before) < 60 else ""
                yield f"{section}.{key} = {json.dumps(value, ensure_ascii=False)}{instead}"


def _daily_sizes(station: Station, layout: Layout) -> Iterator[str]:
    """The station file does not say how often the instrument gives a spectrum."""
    settings = station.settings
    for seconds in (0.1, 1.0, 10.0):
        size = daily_size(layout, seconds, settings.species.interval, settings.peaks.refresh)
        compressed = f", or {size.compressed_megabytes:.0f} MB once compressed" if settings.archive.compress else ""
        yield f"with a spectrum every {seconds:g} s: {size.written_megabytes:.0f} MB{compressed}"


def _constants(ion: Ion, method: Method) -> str:
    quantifier = method.settings.species.quantifier
    words = [ion.name, "" if ion.atoms else "no formula"]
    if ion.rate_constant:
        words.append(f"k = {ion.rate_constant:.6g} cm3/s")
    if ion.sensitivity:
        unit = "ncps/ppt" if quantifier == "cims" else "ncps/ppb" if ion.is_normalised else "ions/s per ppb"
        words.append(f"sensitivity = {ion.sensitivity:.6g} {unit}")
    return "; ".join(filter(None, words))


def _fragmentation(method: Method) -> Iterator[str]:
    assert method.fragmentation is not None
    for (species, mz), terms in sorted(method.fragmentation.rows.items()):
        expression = " ".join(f"{weight:+.6g}*{name}[{key}]" for (name, key), weight in terms.items())
        yield f"  {species}[{mz}] = {expression or 0}"


def _uncalibrated(method: Method, layout: Layout) -> Iterator[str]:
    settings = method.settings
    quantifier = settings.species.quantifier
    aerosol = settings.aerosol
    if quantifier in ("aerosol", "ams"):
        if not all(section.ionisation_efficiency for section in Periods(aerosol).sections):
            yield "aerosol.ionisation_efficiency: an interval without one is flagged; `calibrate ie` gives it"
        aerosol = Periods(aerosol).sections[-1]
        if not aerosol.airbeam_reference:
            yield "aerosol.airbeam_reference: the detector's ageing is not corrected; `calibrate ie` gives it"
        if "flow" not in aerosol.model_fields_set:
            yield f"aerosol.flow: {aerosol.flow:g} cm3/s is assumed; measure it"
        if "NH4" not in aerosol.rie:
            yield "aerosol.rie: that of NH4 varies between instruments; `calibrate ie` gives it"
    if quantifier == "ams" and not settings.size.curves:
        yield "size.curves: diameters rest on another instrument's curve; `calibrate size` gives yours"
    if quantifier == "ptr":
        calibrated = {method.listed_index(label) for label in settings.ptr.sensitivities}
        ions = [ion for k, ion in enumerate(method.ions) if k not in calibrated and ion.label in layout.species]
        kinetic = [ion for ion in ions if not ion.sensitivity]
        if usual := sum(not ion.rate_constant for ion in kinetic):
            yield f"rate_constant: {settings.ptr.rate_constant:g} cm3/s is assumed for {usual} of the ions"
        if kinetic and not settings.ptr.transmission:
            yield "ptr.transmission: there are no ppb unless the instrument gives it; `calibrate gas` does too"
    if quantifier == "cims" and (bare := layout.species_units.count("ncps")):
        yield f"cims.sensitivities: {bare} species stay normalised signals, without a concentration"
