"""An archive as it would be with a station's present calibration. No file is changed."""

import json
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.method.method import Method
from tofstream.analysis.recalibration.aerosol import AerosolRecalibration
from tofstream.analysis.recalibration.gases import CimsRecalibration, PtrRecalibration
from tofstream.analysis.recalibration.stored import Columns, StoredIntervals
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats, IonFlag, State
from tofstream.analysis.vocabulary.settings import AerosolPeriod, CimsPeriod, Period, PtrPeriod

from .reader import Archive, labels, open_archive, read_rows

Recalibration = AerosolRecalibration | PtrRecalibration | CimsRecalibration
# By quantifier: the section of the station file, its kind of period, and what applies it.
_KINDS: dict[str, tuple[str, type[Period], type[Recalibration]]] = {
    "aerosol": ("aerosol", AerosolPeriod, AerosolRecalibration),
    "ams": ("aerosol", AerosolPeriod, AerosolRecalibration),
    "ptr": ("ptr", PtrPeriod, PtrRecalibration),
    "cims": ("cims", CimsPeriod, CimsRecalibration),
}
_OF_SPECTRA = {"ppb", "ppb_sigma", "ppb_value_flags"}
_FOLLOWED_TOO = ("periods", "interpolate", "flow_trace", "pressure_trace", "humidity_trace")
_OTHER_USUAL_VALUES = {"drift_length": 9.2, "extra_voltage": 0.0, "clusters": True}  # as the first release recorded


class StationCalibration:
    """Applies a station's calibration to the rows of open archive files."""

    def __init__(self, method: Method) -> None:
        self._quantifier = method.settings.species.quantifier
        self._settings = method.settings
        kind = _KINDS.get(self._quantifier)
        self._section = kind[0] if kind else ""
        self._keys = [key for key in kind[1].model_fields if key != "start"] if kind else []
        self._recalibration = None
        if kind:
            section = getattr(method.settings, kind[0])
            # A station file that only describes the station must not undo the archive's calibration.
            gives_one = section.periods or section.model_fields_set.intersection(self._keys)
            self._recalibration = kind[2](method) if gives_one else None

    def given(self) -> dict[str, Any]:
        """The station's section, or nothing if it gives no calibration."""
        return dict(getattr(self._settings, self._section).model_dump(mode="json")) if self._recalibration else {}

    def applied(self) -> list[str]:
        """In words, for an export to record."""
        given = self.given()
        if not given:
            return []
        spans = [("", given), *((f" from {period['start']}", period) for period in given["periods"])]
        lines = []
        for span, values in spans:
            settings = "; ".join(f"{key} = {json.dumps(values[key])}" for key in self._keys if values[key])
            lines.append(f"Calibration{span}: {settings or 'as archived'}")
        return lines + ["Calibrations are interpolated between their starts"] * given["interpolate"]

    def check(self, path: Path, settings_json: str) -> list[str]:
        """Refuses a file of another kind of instrument. Returns words for what differs, but needs the raw spectra."""
        stored = json.loads(settings_json)
        if stored["species"]["quantifier"] != self._quantifier:
            raise UserError(
                f"{path}: written with the profile {stored['instrument']['profile']}, "
                "and the station file has another; give the station file of this instrument"
            )
        was = stored.get(self._section, {})
        given = self.given()
        keys = [
            key
            for key in given.keys() & was.keys() - {*self._keys, *_FOLLOWED_TOO}
            if given[key] != was[key] and (given[key], was[key]) != (None, _OTHER_USUAL_VALUES.get(key))
        ]
        if given and self._section == "ptr" and was.get("sensitivities", {}).keys() - given["sensitivities"].keys():
            keys.append("sensitivities, where the archive has one and the station none,")
        notes = [f"{self._section}.{key} differs from the archive's, and only `process` can apply it" for key in keys]
        for key in ("ionisation_efficiency", "airbeam_reference", "coefficient"):
            if given and was.get(key) and not any(one[key] for one in (given, *given["periods"])):
                notes.append(f"the archive's {self._section}.{key} is undone, since the station file gives none")
        return notes

    def units(self, names: list[str], units: list[str]) -> list[str]:
        """Of a file's species, from those that it has."""
        return self._recalibration.units(names, units) if self._recalibration else units

    def changes(self, name: str) -> bool:
        """Whether a dataset may differ from what the file holds."""
        group, _, column = name.rpartition("/")
        if group == "species":
            return self._recalibration is not None and column in self._recalibration.changed
        return isinstance(self._recalibration, PtrRecalibration) and name in _OF_SPECTRA

    def column(self, file: Any, name: str, rows: slice) -> NDArray[Any]:
        """Some rows of a dataset for which `changes` holds."""
        first = max(rows.start - 1, 0)  # an interval's ACTRIS flag looks back
        group, _, column = name.rpartition("/")
        block = {"row": np.arange(first, rows.stop), column: file[name][first : rows.stop]}
        return (self.of_intervals if group else self.of_spectra)(file, block)[column][rows.start - first :]

    def of_intervals(self, file: Any, block: Columns) -> Columns:
        """`block` holds some datasets of `species/`, and "row" for their places, ascending."""
        return {name: column for name, column in self._intervals(file, block).items() if name in block}

    def _intervals(self, file: Any, block: Columns) -> Columns:
        if self._recalibration is None:
            return block
        group = file["species"]
        lacking = [name for name in ("time", "duration", *self._recalibration.needed) if name not in block]
        columns = block | {name: read_rows(group[name], block["row"]) for name in lacking if name in group}
        stored = StoredIntervals(
            columns=columns,
            names=labels(group["name"]),
            units=labels(group["unit"]),
            ions=labels(file["ion"]),
            ion_mz=file["ion_mz"][...],
            settings=json.loads(file.attrs["settings"]),
            is_first_release="check" not in group,
            trace_means=cache(partial(_trace_means, file, columns["time"], columns["duration"])),
        )
        return self._recalibration.apply(stored)

    def of_spectra(self, file: Any, block: Columns) -> Columns:
        """A spectrum's ppb change as those of the nearest interval with a sample do. With none, they are withheld."""
        if not isinstance(self._recalibration, PtrRecalibration) or not block.keys() & _OF_SPECTRA:
            return block
        times = file["species/time"][...]
        rows = np.flatnonzero(np.isfinite(times) & (file["species/sample_duration"][: times.size] > 0))
        names = labels(file["species/name"])
        factor = np.ones((block["row"].size, len(file["ion"])))
        of_species = np.isin(labels(file["ion"]), names)
        if rows.size:
            rows = rows[np.argsort(times[rows], kind="stable")]
            place = np.searchsorted(times[rows], read_rows(file["time"], block["row"]), "right") - 1
            needed, places = np.unique(rows[np.maximum(place, 0)], return_inverse=True)
            factor[:, of_species] = self._intervals(file, {"row": needed})["recalibration_factor"][places]
        else:
            factor[:] = np.nan
        changed: Columns = {
            name: (block[name] * factor).astype(np.float32) for name in block.keys() & {"ppb", "ppb_sigma"}
        }
        if "ppb_value_flags" in block:
            changed["ppb_value_flags"] = block["ppb_value_flags"] | np.isnan(factor) * np.uint8(IonFlag.NOT_MEASURED)
        return block | changed


def _trace_means(file: Any, starts: Floats, durations: Floats, trace: str) -> Floats:
    """Over the sample spectra of each interval, as the analysis takes them."""
    traces = labels(file["aux"])
    times = file["time"][...]
    rows = np.flatnonzero((times >= starts.min() - durations.max()) & (times < (starts + durations).max()))
    if trace not in traces or not rows.size:
        return np.full(starts.size, np.nan)
    span = slice(rows[0], rows[-1] + 1)
    readings = file["aux_value"][span, traces.index(trace)]
    is_used = np.isfinite(readings) & (file["state"][span] == State.SAMPLE)
    middles = (times[span] + file["duration"][span] / 2)[is_used]
    order = np.argsort(middles)
    sums = np.append(0.0, np.cumsum(readings[is_used][order], dtype=np.float64))
    first, last = np.searchsorted(middles[order], [starts, starts + durations])
    return np.asarray((sums[last] - sums[first]) / np.where(last > first, last - first, np.nan))


class RecalibratedArchive(Archive):
    """`notes` says what the station file changes that cannot be applied."""

    def __init__(self, path: Path, method: Method) -> None:
        super().__init__(path)
        self.calibration = StationCalibration(method)
        notes = []
        for one in self.files:
            with open_archive(one) as file:
                notes += self.calibration.check(one, file.attrs["settings"])
        self.notes = sorted(set(notes))

    def units(self, file: Any) -> list[str]:
        return self.calibration.units(labels(file["species/name"]), labels(file["species/unit"]))

    def aerosol_of(self, file: Any) -> dict[str, Any]:
        return self.calibration.given() or super().aerosol_of(file)

    def blocks(
        self, table: str, names: Sequence[str], start: float, end: float, optional: Sequence[str] = ()
    ) -> Iterator[tuple[Any, Columns]]:
        change = self.calibration.of_intervals if table else self.calibration.of_spectra
        for file, block in super().blocks(table, names, start, end, optional):
            yield file, change(file, block)
