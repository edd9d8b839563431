"""Species as an ICARTT 1001 file, version 2."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TextIO

import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Flag, Floats, IonFlag
from tofstream.analysis.vocabulary.version import SOFTWARE_VERSION

from .ebas_metadata import Metadata
from .means import by_option, means_of
from .selection import Selection
from .series import read_species
from .text import ascii_line, minute, moment

log = logging.getLogger(__name__)

_MISSING = "-9999"
_NOT_GIVEN = "N/A"
_LONGEST_NAME = 31
_SUFFIXES = ("", "_sigma", "_LOD", "_flags")
_TIMES = ("Time_Start", "Time_Stop", "Time_Mid")
_FILE_NAME = re.compile(r"[A-Za-z0-9-]+_[A-Za-z0-9-]+_(\d{8})\d{0,6}_(R[A-Z0-9]{1,2})(_[\w.-]+)?\.ict", re.ASCII)


class _Variable(NamedTuple):
    name: str
    unit: str
    meaning: str
    values: Floats

    @property
    def line(self) -> str:
        """The standard name comes third. We have no list of those, and repeat the short one."""
        cells = (self.name, "none" if self.unit in ("", "1") else self.unit, self.name, self.meaning)
        return ", ".join(ascii_line(cell).replace(",", ";") for cell in cells)


class IcarttFile:
    """What cannot be exported is refused at once. `now` is in Unix seconds."""

    def __init__(
        self, selection: Selection, metadata: Metadata, file_name: str, average_seconds: float | None, now: float
    ) -> None:
        self._selection = selection
        self._metadata = metadata
        self._now = now
        series = read_species(selection)
        self._remarks = series.remarks()
        for remark in self._remarks:
            log.warning(remark)
        if not series.is_valid.any():
            raise UserError(f"{selection.archive.path}: this period has no valid value; `export --csv` shows the flags")
        slots = by_option(series, average_seconds)
        means = means_of(series, slots, series.is_valid)
        self._span = (float(slots.start[0]), float(slots.end[-1]))
        midnight = 86400 * math.floor(slots.start[0] / 86400)
        start, end = slots.start - midnight, slots.end - midnight
        has_values = np.asarray(series.is_valid.any(axis=1))
        # A row without values keeps its flags, since they say why.
        counted = has_values | (slots.shares.T @ slots.has_any(has_values).astype(float) == 0)
        self._variables = [
            _Variable(_TIMES[0], "seconds", "start in seconds from 00:00 UTC", start),
            _Variable(_TIMES[1], "seconds", "end in seconds from 00:00 UTC", end),
            _Variable(_TIMES[2], "seconds", "middle in seconds from 00:00 UTC", (start + end) / 2),
            _Variable(
                "Flags", "", "doubts about the row; 0 for none", slots.united(series.flags, counted).astype(float)
            ),
            _Variable("Coverage", "", "share of the row's time with valid values", means.coverage.max(axis=1)),
        ]
        value_flags = np.where(np.isnan(means.value), np.nan, slots.united(series.value_flags, series.is_valid))
        names = short_names(series.names, [variable.name for variable in self._variables])
        for k, (name, (label, unit)) in enumerate(zip(names, series.keys, strict=True)):
            self._variables += [
                _Variable(name, unit, label, means.value[:, k]),
                _Variable(f"{name}_sigma", unit, f"one standard deviation of {label}", means.sigma[:, k]),
                _Variable(f"{name}_LOD", unit, f"detection limit of {label}", means.detection_limit[:, k]),
                _Variable(f"{name}_flags", "", f"doubts about {label}; 0 for none", value_flags[:, k]),
            ]
        self._revision = self._revision_in(file_name)
        if not (metadata.originators and metadata.organisation and metadata.projects):
            log.warning("the header has N/A for what --config lacks of ebas.originators, organisation and projects")

    def _revision_in(self, file_name: str) -> str:
        day = f"{moment(self._span[0]):%Y%m%d}"
        match = _FILE_NAME.fullmatch(file_name)
        if not match or match[1] != day:
            log.warning(f"a campaign's archive will want this file named like dataID_locationID_{day}_R0.ict")
        return match[2] if match else "R0"

    def write(self, file: TextIO) -> int:
        """Returns the number of rows."""
        metadata = self._metadata
        time, *others = self._variables
        special = list(self._special_comments())
        normal = [f"{keyword}: {text or _NOT_GIVEN}" for keyword, text in self._keywords().items()]
        normal.append(", ".join(variable.name for variable in self._variables))
        header = [
            ", ".join(metadata.originators[0][:2]) if metadata.originators else _NOT_GIVEN,
            metadata.organisation[0] if metadata.organisation else _NOT_GIVEN,
            self._instrument(),
            " ".join(metadata.projects) or _NOT_GIVEN,
            "1, 1",
            f"{moment(self._span[0]):%Y, %m, %d}, {moment(self._now):%Y, %m, %d}",
            "0",
            time.line,
            str(len(others)),
            ", ".join("1" for _ in others),
            ", ".join(_MISSING for _ in others),
            *(variable.line for variable in others),
            str(len(special)),
            *special,
            str(len(normal)),
            *normal,
        ]
        file.writelines(f"{ascii_line(line)}\n" for line in [f"{len(header) + 1}, 1001, V02_2016", *header])
        for row in np.column_stack([variable.values for variable in self._variables]):
            cells = [f"{round(seconds, 4):.15g}" for seconds in row[: len(_TIMES)].tolist()]
            cells += [f"{value:.7g}" if math.isfinite(value) else _MISSING for value in row[len(_TIMES) :].tolist()]
            file.write(", ".join(cells) + "\n")
        return time.values.size

    def _instrument(self) -> str:
        instrument = self._selection.archive.settings()["instrument"]
        return f"Time-of-flight mass spectrometer {instrument['name']} (profile {instrument['profile']})"

    def _special_comments(self) -> Iterator[str]:
        yield from (f"Applied: {line}" for line in self._selection.applied)
        yield from self._remarks
        for note in self._selection.notes_within(*self._span):
            if note.invalid:
                until = "on" if note.end is None else f"to {minute(note.end)}"
                yield f"Invalid from {minute(note.start)} {until}: {note.text}"

    def _keywords(self) -> dict[str, str]:
        """All that the standard asks for, in its order."""
        metadata = self._metadata
        lines = metadata.lines
        place = {what: lines.get(f"Measurement {what}") for what in ("latitude", "longitude", "altitude")}
        of_row, of_value = (
            " ".join(f"{flag.value}={str(flag.name).lower()}" for flag in kind) for kind in (Flag, IonFlag)
        )
        return {
            "PI_CONTACT_INFO": _contact(metadata.originators),
            "PLATFORM": lines.get("Station name", ""),
            "LOCATION": ", ".join(f"{what} {text}" for what, text in place.items() if text),
            "ASSOCIATED_DATA": "",
            "INSTRUMENT_INFO": self._instrument(),
            "DATA_INFO": "Not converted to standard conditions. Invalid values are written as missing. "
            f"Flags is a sum of {of_row}. Each _flags column is a sum of {of_value}.",
            "UNCERTAINTY": "The _sigma columns give the precision, without the errors of the calibration.",
            "ULOD_FLAG": "-7777",
            "ULOD_VALUE": "",
            "LLOD_FLAG": "-8888",
            "LLOD_VALUE": "",
            "DM_CONTACT_INFO": _contact(metadata.submitters),
            "PROJECT_INFO": " ".join(metadata.projects),
            "STIPULATIONS_ON_USE": lines.get("Acknowledgement", ""),
            "OTHER_COMMENTS": "Values below the _LOD columns are kept, since leaving them out would bias a mean.",
            "REVISION": self._revision,
            self._revision: f"Written by tofstream {SOFTWARE_VERSION}",
        }


def _contact(people: Sequence[Sequence[str]]) -> str:
    return ", ".join(filter(None, people[0])) if people else ""


def short_names(labels: Sequence[str], taken: Sequence[str]) -> list[str]:
    """Of letters, digits and underscores. They differ in more than their case, with any suffix too."""
    used = {name.lower() for name in taken}
    names = []
    for label in labels:
        stem = re.sub(r"[^A-Za-z0-9]+", "_", ascii_line(label)).strip("_")
        stem = stem if stem[:1].isalpha() else f"x{stem}"
        room = _LONGEST_NAME - max(map(len, _SUFFIXES))
        name, number = stem[:room], 1
        while any((name + suffix).lower() in used for suffix in _SUFFIXES):
            number += 1
            name = f"{stem[: room - len(str(number)) - 1]}_{number}"
        used |= {(name + suffix).lower() for suffix in _SUFFIXES}
        names.append(name)
    return names
