"""An archive's intervals as arrays in order of time, with the verdict on each value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Flag, Floats

from . import validity
from .calibration import calibration_of
from .selection import Block, Mask, Selection, settings_of

MASS = "µg/m³"
_STORED = ("time", "duration", "flags", "category", "sample_duration", "background_duration")
_NUMBERS = ("value", "sigma", "systematic_sigma", "detection_limit")
_CODES = ("value_flags", "actris_flag")
_SPECTRUM = ("organic_spectrum", "organic_spectrum_sigma", "organic_spectrum_systematic_sigma")

Key = tuple[str, str]  # a series' name and unit


class _Part(NamedTuple):
    """One block of the archive."""

    keys: list[Key]
    columns: Block
    calibration: Block
    instrument: str


@dataclass(frozen=True, eq=False)
class Series:
    """Intervals may overlap, as the parts before and after a restart do."""

    keys: list[Key]
    instruments: list[str]
    # By interval:
    start: Floats  # Unix seconds
    end: Floats
    nominal_seconds: Floats  # the station's setting at that time
    sample_seconds: Floats
    measured_seconds: Floats  # its length, unless it is a part
    flags: NDArray[Any]
    calibration: dict[str, Floats]
    # By interval and series:
    value: Floats
    sigma: Floats
    systematic_sigma: Floats
    detection_limit: Floats
    value_flags: NDArray[Any]
    is_doubtful: Mask
    is_valid: Mask  # present, and without an objection
    objections: list[validity.Objection]

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.keys]

    def invalid_counts(self) -> dict[str, int]:
        """By reason: the intervals in which it strikes a value."""
        present = np.isfinite(self.value)
        counts = {one.reason: int((one.values & present).any(axis=1).sum()) for one in self.objections}
        return {reason: count for reason, count in counts.items() if count}

    def remarks(self) -> list[str]:
        """What whoever gets the values must be told."""
        total = self.start.size
        lines = [
            f"{n} of {total} intervals have values that are invalid by {why}"
            for why, n in self.invalid_counts().items()
        ]
        if unscaled := int(((self.flags & validity.UNSCALED.value > 0) & self.is_valid.any(axis=1)).sum()):
            lines.append(f"{unscaled} of {total} intervals are uncalibrated or in unknown units, and are kept")
        if len(self.instruments) > 1:
            lines.append(f"the intervals are of several instruments: {', '.join(self.instruments)}")
        return lines


def read_species(selection: Selection, names: Sequence[str] | None = None, needs_scale: bool = False) -> Series:
    """All species, or the named ones that the archive has. With `needs_scale`, uncalibrated values are invalid."""
    parts = []
    for file, block in selection.blocks("species/", [*_STORED, *_NUMBERS], [*_CODES, "check_failed"]):
        keys = selection.species_of(file)
        places = [k for k, (name, _) in enumerate(keys) if names is None or name in names]
        columns = {name: block[name][:, places] for name in (*_NUMBERS, *_CODES) if name in block}
        parts.append(
            _Part(
                [keys[k] for k in places],
                _of_interval(file, block) | columns,
                calibration_of(selection, file, block),
                file.attrs["instrument"],
            )
        )
    return _joined(selection, parts, "species" if names is None else ", ".join(names), needs_scale)


def read_organic_spectra(selection: Selection) -> Series:
    """Each series is named by its m/z. The spectrum has no flags of its own, and takes those of the organics."""
    parts = []
    optional = [*_CODES, "check_failed"]
    for file, block in selection.blocks("species/", [*_STORED, *_SPECTRUM], optional):
        keys = [(str(mz), MASS) for mz in file["unit_mass"][...]]
        organics = selection.species_of(file).index(("Org", MASS))
        columns = {name: block[stored] for name, stored in zip(_NUMBERS, _SPECTRUM, strict=False)}
        columns |= {name: block[name][:, [organics]] for name in _CODES}
        parts.append(_Part(keys, _of_interval(file, block) | columns, {}, file.attrs["instrument"]))
    return _joined(selection, parts, "organic spectrum", needs_scale=False)


def _of_interval(file: Any, block: Block) -> Block:
    count = block["time"].size
    return {name: block[name] for name in (*_STORED, "invalid")} | {
        "nominal": np.full(count, float(settings_of(file)["species"]["interval"])),
        "failed": np.asarray(block.get("check_failed", np.zeros((count, 0))).any(axis=1)),
    }


def _joined(selection: Selection, parts: list[_Part], content: str, needs_scale: bool) -> Series:
    places = {key: k for k, key in enumerate(dict.fromkeys(key for keys, *_ in parts for key in keys))}
    if not places:
        raise selection.nothing_of(content)
    selection.archive.refuse_doubling(selection.start, selection.end)
    order = np.argsort(np.concatenate([block["time"] for _, block, *_ in parts]), kind="stable")
    rows = {
        name: np.concatenate([block[name] for _, block, *_ in parts])[order]
        for name in (*_STORED, "invalid", "nominal", "failed")
    }

    def table(name: str, absent: Any) -> NDArray[Any]:
        """An ion list may change from one file to the next."""
        whole = np.full((order.size, len(places)), absent)
        first = 0
        for keys, block, *_ in parts:
            if name in block:
                whole[first : first + block["time"].size, [places[key] for key in keys]] = block.pop(name)
            first += block["time"].size
        return whole[order]

    value, sigma, systematic_sigma, detection_limit = (table(name, np.nan) for name in _NUMBERS)
    value_flags, actris = (table(name, np.uint16(0)) for name in _CODES)
    is_valid = np.isfinite(value)
    objections = list(validity.objections(rows["flags"], value_flags, actris, rows["invalid"], needs_scale))
    for objection in objections:
        is_valid &= ~objection.values
    _refuse_blending(rows["category"][is_valid.any(axis=1)])
    is_part = rows["flags"] & Flag.PARTIAL_INTERVAL.value > 0
    of_part = np.minimum(rows["sample_duration"] + rows["background_duration"], rows["duration"])
    return Series(
        keys=list(places),
        instruments=sorted({part.instrument for part in parts}),
        start=rows["time"],
        end=rows["time"] + rows["duration"],
        nominal_seconds=rows["nominal"],
        sample_seconds=rows["sample_duration"],
        measured_seconds=np.where(is_part, of_part, rows["duration"]),
        flags=rows["flags"],
        calibration={
            name: np.concatenate([part.calibration[name] for part in parts])[order]
            for name in parts[0].calibration
            if all(part.calibration for part in parts)
        },
        value=value,
        sigma=sigma,
        systematic_sigma=systematic_sigma,
        detection_limit=detection_limit,
        value_flags=value_flags,
        is_doubtful=validity.is_doubtful(rows["flags"], value_flags, actris, rows["failed"]),
        is_valid=is_valid,
        objections=objections,
    )


def _refuse_blending(categories: NDArray[Any]) -> None:
    """Two inlets, or air and a gas standard, must not pass for one series."""
    found = sorted({label.decode() for label in categories})
    if len(found) > 1:
        raise UserError(
            f"the intervals are of the categories {', '.join(map(repr, found))}; choose one with --category"
        )
