"""What `process` has done, in a few lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter
from pathlib import Path

import numpy as np

from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.records import (
    CalibrantState,
    Flag,
    IntervalResult,
    IonFlag,
    ModelReport,
    NewPeak,
    Result,
    SpectrumResult,
    flag_names,
)

_CURES = {
    "units_unknown": ": the file does not state its units, so rates are not in ions/s; "
    "set bin_width and single_ion_signal under [digitizer] in a station file",
    "no_calibration": ": the calibrants were not found; check the profile, or name them under [calibration]",
    "bad_samples": ": they hold too many NaN to mask, or absurd numbers",
    "polarity_doubtful": ": the file states the other polarity than the profile's",
    "uncalibrated": ": the concentrations rest on a default, not on your instrument's calibration",
    "no_background": ": no background was there to subtract; see [state] in the station file",
}
_CURES_FOR_PARTICLES = {"no_calibration": ": they hold too few reference ions; check particles.pool"}
_MOST_FILES_NAMED = 10
UNCALIBRATED = Flag.NO_CALIBRATION | Flag.BAD_SAMPLES


@dataclass
class Summary:
    """Counts and messages of one part, or of a whole run."""

    spectra: int = 0
    good_spectra: int = 0
    calibrated_spectra: int = 0
    intervals: int = 0
    new_peaks: int = 0
    flags: Counter[str] = field(default_factory=Counter)
    interval_flags: Counter[str] = field(default_factory=Counter)
    model: ModelReport | None = None
    notes: list[str] = field(default_factory=list)
    # By the words of each kind of note, without its numbers: the first such note, and in how many intervals.
    interval_notes: dict[str, tuple[str, int]] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    written: list[Path] = field(default_factory=list)

    def count(self, results: Sequence[Result]) -> None:
        rows = []
        for result in results:
            if isinstance(result, SpectrumResult):
                rows.append(result)
            elif isinstance(result, IntervalResult):
                self.intervals += 1
                self.interval_flags.update(flag_names(result.flags))
                for note in result.note.split("; ") if result.note else ():
                    self._count_note(note)
            elif isinstance(result, NewPeak):
                self.new_peaks += 1
            else:
                self.model = result
        self._count_rows(rows)

    def _count_rows(self, rows: Sequence[SpectrumResult]) -> None:
        self.spectra += len(rows)
        for flags, alike in groupby(rows, attrgetter("flags")):
            same = list(alike)
            if not flags:
                self.good_spectra += len(same)
            if flags & UNCALIBRATED:
                # A particle keeps the ions of its one good polarity.
                self.calibrated_spectra += sum(bool(np.isfinite(row.ions.rate).any()) for row in same)
            else:
                self.calibrated_spectra += len(same)
            self.flags.update(dict.fromkeys(flag_names(flags), len(same)))

    def _count_note(self, note: str, intervals: int = 1) -> None:
        kind = re.sub(r"\b\d[\d.]*", "", note)
        first, earlier = self.interval_notes.get(kind, (note, 0))
        self.interval_notes[kind] = first, earlier + intervals

    def add(self, later: "Summary") -> None:
        self.spectra += later.spectra
        self.good_spectra += later.good_spectra
        self.calibrated_spectra += later.calibrated_spectra
        self.intervals += later.intervals
        self.flags += later.flags
        self.interval_flags += later.interval_flags
        self.errors += later.errors
        self.written += later.written
        self.new_peaks = max(self.new_peaks, later.new_peaks)  # each part reports the same peaks
        self.model = later.model or self.model
        self.notes += [note for note in later.notes if note not in self.notes]
        for note, intervals in later.interval_notes.values():
            self._count_note(note, intervals)

    def interval_lines(self) -> list[str]:
        """Each kind of note that the intervals had."""
        return [
            f"Note: {note}" if intervals == 1 else f"Note, in {intervals} intervals: {note}"
            for note, intervals in self.interval_notes.values()
        ]

    def lines(self, method: Method) -> list[str]:
        """What `process` prints at its end."""
        lines = [f"{self.spectra} spectra, {self.good_spectra} of them without a flag; {self.intervals} interval(s)"]
        cures = _CURES | (_CURES_FOR_PARTICLES if method.settings.species.quantifier == "particles" else {})
        lines += [f"  {count} flagged {name}{cures.get(name, '')}" for name, count in self.flags.most_common()]
        for name, count in self.interval_flags.most_common():
            cure = "" if name in self.flags else cures.get(name, "")
            lines.append(f"  {count} interval(s) flagged {name}{cure}")
        if self.model is not None:
            lines += _model_lines(self.model, method)
        if self.new_peaks:
            lines.append(f"{self.new_peaks} peaks are on no list; see peaks/ in the archive, or `tofstream discover`")
        lines += [f"Note: {note}" for note in self.notes]
        lines += self.interval_lines()
        if len(self.written) > _MOST_FILES_NAMED:
            return [*lines, f"Wrote {len(self.written)} files to {self.written[0].parent}"]
        return [*lines, *(f"Wrote {path}" for path in self.written)]


def _model_lines(model: ModelReport, method: Method) -> list[str]:
    used = [k for k, state in enumerate(model.calibrant_state) if state == CalibrantState.USED]
    lines = [f"Calibrants in use at the end: {', '.join(method.calibrants[k].label for k in used) or 'none'}"]
    if used:
        residual_ppm = np.sqrt(np.mean(model.calibrant_residual_ppm[used] ** 2))
        power = model.calibrant_resolving_power[used]
        lines.append(f"  residuals {residual_ppm:.1f} ppm rms; resolving power {power.min():.0f} to {power.max():.0f}")
    if method.pins.size and len(used) <= len(method.pins):
        lines.append("  no further calibrant confirms your pins, so every name rests on them; add a third")
    measured = model.ions.flags[model.ion_group >= 0]
    doubtful = np.count_nonzero(measured & (IonFlag.UNRESOLVED | IonFlag.POOR_FIT))
    lines.append(f"{measured.size} of {len(method.ions)} ions are in range; {doubtful} are unresolved or poorly fitted")
    return lines
