"""The station's part of an EBAS header: from `[ebas]`, and from the earlier submission that it names."""

import csv
import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sources.tables.text import read_text
from tofstream.station.ebas_settings import EbasSettings, Organisation, Person

if TYPE_CHECKING:  # it brings the whole analysis, which is slow to load
    from tofstream.station.station import Station

from .text import one_line

log = logging.getLogger(__name__)

_TAG_OF_KEY = {
    "station_code": "Station code",
    "platform_code": "Platform code",
    "station_name": "Station name",
    "latitude": "Measurement latitude",
    "longitude": "Measurement longitude",
    "altitude": "Measurement altitude",
    "height": "Measurement height",
    "laboratory_code": "Laboratory code",
    "instrument_name": "Instrument name",
    "instrument_manufacturer": "Instrument manufacturer",
    "instrument_model": "Instrument model",
    "instrument_serial_number": "Instrument serial number",
    "method_ref": "Method ref",
    "matrix": "Matrix",
    "inlet_type": "Inlet type",
    "inlet_description": "Inlet description",
    "acknowledgement": "Acknowledgement",
}
# Those that must be given, with their form. Some go into the file's name.
_FORMS = {
    "station_code": (r"[A-Z]{2}\d{4}[A-Z]", "such as CH0001G"),
    "platform_code": (r"[A-Z]{2}\d{4}[A-Z]", "such as CH0001S"),
    "laboratory_code": (r"[A-Z]{2}\d\d[LO]", "such as CH02L"),
    "instrument_name": (r"[\w+.-]+", "of letters, digits and _ + . -"),
    "instrument_manufacturer": (r".+", ""),
    "instrument_model": (r".+", ""),
    "method_ref": (r"[A-Z]{2}\d\d[LO]_[\w+.-]+", "such as CH02L_ACSM, without spaces"),
    "matrix": (r"pm(1|25)_non_refractory", "pm1_non_refractory or pm25_non_refractory"),
}
# The lines that hold from one year to the next. No other is taken over: it may speak of the old data.
_LASTING = (
    *_TAG_OF_KEY.values(),
    *(f"Station {what}" for what in ("WDCA-ID", "WDCA-Name", "GAW-ID", "GAW-Name", "AIRS-ID", "other IDs")),
    *(f"Station {what}" for what in ("state/province", "land use", "setting", "GAW type", "WMO region")),
    *(f"Station {what}" for what in ("latitude", "longitude", "altitude")),
    *(f"Inlet tube {what}" for what in ("material", "outer diameter", "inner diameter", "length")),
    "Humidity/temperature control",
    "Humidity/temperature control description",
    "Instrument PID",
    "Standard method",
    "Data license",
)
# Those that we write from the data, so that leaving out the old ones needs no word.
OURS = re.compile(
    r"data definition|set type code|timezone|timeref|startdate|revision date|component|unit|period code|resolution code"
    r"|sample duration|instrument type|orig\. time res\.|file name|data level|version( description)?|statistics|comment"
    r"|volume std\. .*|(measurement uncertainty|detection limit)( expl\.)?|zero/negative values( code)?|regime",
    re.IGNORECASE,
)
_LONGEST_CELLS = (70, 70, 255, 255, 16, 255, 255, 255, 10, 60, 60)  # of a person; an ORCID may follow
_PERSON_CELLS = len(_LONGEST_CELLS)


@dataclass
class Metadata:
    """People and the organisation are lists of cells, in the order of EBAS."""

    originators: list[list[str]] = field(default_factory=list)
    submitters: list[list[str]] = field(default_factory=list)
    organisation: list[str] = field(default_factory=list)  # without the laboratory's code
    projects: list[str] = field(default_factory=list)
    lines: dict[str, str] = field(default_factory=dict)  # by EBAS name
    passed_over: list[str] = field(default_factory=list)  # the names of lines of `like`


def station_metadata(station: "Station") -> Metadata:
    """A key of `[ebas]` wins over the earlier submission. It may still be incomplete."""
    ebas = station.settings.ebas
    like = station.path(ebas.like)
    found = _read_submission(like) if like else Metadata()
    if ebas.organisation:
        found.organisation = _organisation_cells(ebas.organisation)
    found.originators = [_person_cells(one, found.organisation) for one in ebas.originators] or found.originators
    found.submitters = [_person_cells(one, found.organisation) for one in ebas.submitters] or found.submitters
    found.projects = " ".join(ebas.projects).replace(",", " ").split() or found.projects
    for tag, text in ebas.more.items():
        tag = _usual_spelling(tag)
        if OURS.fullmatch(tag) or re.search('[:"]', tag) or tag.casefold() in ("", "originator", "submitter"):
            raise UserError(f"{station.origin}: ebas.more cannot set {tag!r}; leave it out")
        found.lines[tag] = one_line(text)
    for key, tag in _TAG_OF_KEY.items():
        if (given := getattr(ebas, key)) is not None:
            found.lines[tag] = f"{given:g} m" if key in ("altitude", "height") else one_line(str(given))
    return found


def complete_metadata(station: "Station") -> Metadata:
    """Raises one UserError that lists all that is missing or malformed."""
    found = station_metadata(station)
    faults = list(_faults(found, station.settings.ebas))
    if faults:
        raise UserError(f"{station.origin}: {'; '.join(faults)}")
    if left := [tag for tag in found.passed_over if tag not in found.lines]:
        log.warning(f"not taken over from ebas.like: {', '.join(left)}; put those that still hold into ebas.more")
    return found


def _faults(found: Metadata, ebas: EbasSettings) -> Iterable[str]:
    missing = [key for key in ("pressure", "temperature") if getattr(ebas, key) is None]
    missing += [key for key in ("originators", "submitters", "organisation", "projects") if not getattr(found, key)]
    missing += [key for key in _FORMS if _TAG_OF_KEY[key] not in found.lines]
    if ebas.version > 1 and not ebas.version_description:
        missing.append("version_description")
    if missing:
        hint = "" if ebas.like else " (ebas.like takes most of these from an earlier submission)"
        yield f"EBAS needs {', '.join(f'ebas.{key}' for key in missing)}{hint}"
    for key, (form, words) in _FORMS.items():
        given = found.lines.get(_TAG_OF_KEY[key])
        if given is not None and not re.fullmatch(form, given, re.ASCII):
            yield f"ebas.{key} is {given!r}, but must be {words}"
    for key, people in (("originators", found.originators), ("submitters", found.submitters)):
        for person in people:
            if person[2] and not re.fullmatch(r"[^@\s]+@[^@\s]+\.[^@\s]+", person[2]):
                yield f"ebas.{key} has {person[2]!r}, which is no mail address"
            for cell, longest in zip(person, _LONGEST_CELLS, strict=False):
                if len(cell) > longest or "=" in cell:
                    yield f"ebas.{key} has {cell!r}, where EBAS takes up to {longest} signs and no ="


def _organisation_cells(organisation: Organisation) -> list[str]:
    return [one_line(cell) for cell in organisation.model_dump().values()]


def _person_cells(person: Person, of_station: list[str]) -> list[str]:
    cells = [one_line(cell) for cell in (person.last_name, person.first_name, person.email)]
    cells += _organisation_cells(person.organisation) if person.organisation else of_station
    return _padded(cells, _PERSON_CELLS) + [f"ORCID={one_line(person.orcid)}"] * bool(person.orcid)


def _padded(cells: list[str], count: int) -> list[str]:
    return cells + [""] * (count - len(cells))


def _cells(line: str, delimiter: str = ",") -> list[str]:
    return [one_line(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _usual_spelling(tag: str) -> str:
    tag = one_line(tag)
    return next((known for known in _LASTING if known.casefold() == tag.casefold()), tag)


def _read_submission(path: Path) -> Metadata:
    """The header is found by its content, since its count of lines is often wrong once it has been edited."""
    lines = [line for line in map(one_line, read_text(path).split("\n")) if line]
    first_tag = next((k for k, line in enumerate(lines) if line.casefold().startswith("data definition:")), None)
    if first_tag is None or first_tag < 5 or not re.fullmatch(r"\d+ 1001", lines[0]):
        raise UserError(f"{path}: this is no EBAS NASA-Ames file; let ebas.like name one as it was submitted")
    organisation = _cells(lines[2])
    if len(organisation) != 9 or not re.fullmatch(r"\d+ \d+", lines[5]):
        raise UserError(f"{path}: its first six lines are not those of EBAS 1.1; let ebas.like name a newer submission")
    found = Metadata(organisation=organisation[1:], projects=lines[4].split())
    for line in lines[first_tag:]:
        if re.match(r"start_?time\b", line, re.IGNORECASE):
            break
        _take_line(found, line, path)
    else:
        raise UserError(f"{path}: it ends within its header; let ebas.like name a whole file")
    # Some files name their people only at the top.
    for people, line in ((found.originators, lines[1]), (found.submitters, lines[3])):
        if not people:
            people += [_padded(_cells(name), _PERSON_CELLS) for name in _cells(line, ";")]
    return found


def _take_line(found: Metadata, line: str, path: Path) -> None:
    tag, colon, text = (part.strip() for part in line.partition(":"))
    tag = _usual_spelling(tag)
    if text.startswith('"'):  # as a text with a colon must be
        text = ":".join(_cells(text, ":"))
    if not colon:
        raise UserError(f"{path}: the header's line {line[:60]!r} has no name before a colon; join it to the one above")
    if not text or OURS.fullmatch(tag):
        return
    if tag.casefold() in ("originator", "submitter"):
        people = found.originators if tag.casefold() == "originator" else found.submitters
        people.append(_padded(_cells(text), _PERSON_CELLS))
    elif tag not in _LASTING:
        found.passed_over.append(tag)
    elif found.lines.setdefault(tag, text) != text:
        raise UserError(f"{path}: has two different lines {tag!r}; keep one")
