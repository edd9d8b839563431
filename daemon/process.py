"""The analysis over recorded files, into an archive."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..analysis.analyser import make_analyser
from ..analysis.method import Method
from ..analysis.records import (
    CalibrantState,
    IntervalResult,
    IonFlag,
    ModelReport,
    NewPeak,
    Result,
    SpectrumResult,
    flag_names,
)
from ..sources.recordings import Recording, in_series, read_all
from .station import Station

_CURES = {
    "units_unknown": ": the file does not state its units, so rates are not in ions/s; "
    "set bin_width and single_ion_signal under [digitizer] in a station file",
    "no_calibration": ": the calibrants were not found; check the profile, or name them under [calibration]",
}
_BATCH_RESULTS = 256


@dataclass
class Summary:
    spectra: int = 0
    good_spectra: int = 0
    intervals: int = 0
    new_peaks: int = 0
    flags: Counter[str] = field(default_factory=Counter)
    model: ModelReport | None = None
    notes: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    written: list[Path] = field(default_factory=list)

    def count(self, result: Result) -> None:
        if isinstance(result, SpectrumResult):
            self.spectra += 1
            self.good_spectra += not result.flags
            self.flags.update(flag_names(result.flags))
        elif isinstance(result, IntervalResult):
            self.intervals += 1
            self.notes += [result.note] if result.note and result.note not in self.notes else []
        elif isinstance(result, NewPeak):
            self.new_peaks += 1
        else:
            self.model = result

    def lines(self, method: Method) -> list[str]:
        lines = [f"{self.spectra} spectra, {self.good_spectra} of them without a flag; {self.intervals} interval(s)"]
        lines += [f"  {count} flagged {name}{_CURES.get(name, '')}" for name, count in self.flags.most_common()]
        if (model := self.model) is not None:
            used = [k for k, state in enumerate(model.calibrant_state) if state == CalibrantState.USED]
            lines.append(
                f"Calibrants in use at the end: {', '.join(method.calibrants[k].label for k in used) or 'none'}"
            )
            if used:
                residual, power = (
                    np.sqrt(np.mean(model.calibrant_residual_ppm[used] ** 2)),
                    model.calibrant_resolving_power[used],
                )
                lines.append(
                    f"  residuals {residual:.1f} ppm rms; resolving power {power.min():.0f} to {power.max():.0f}"
                )
            measured = model.ions.flags[model.ion_group >= 0]
            doubtful = np.count_nonzero(measured & (IonFlag.UNRESOLVED | IonFlag.POOR_FIT))
            lines.append(
                f"{measured.size} of {len(method.ions)} ions are in range; {doubtful} are unresolved or poorly fitted"
            )
        if self.new_peaks:
            lines.append(f"{self.new_peaks} peaks are on no list; see peaks/ in the archive, or `tofstream discover`")
        return [*lines, *(f"Note: {note}" for note in self.notes), *(f"Wrote {path}" for path in self.written)]


def process(
    recordings: Sequence[Recording], station: Station, as_live: bool, summary: Summary, advance: Callable[[], None]
) -> None:
    for files in [list(recordings)] if as_live else in_series(recordings):
        analysis = make_analyser(station.method)
        writer = station.archive_writer(analysis.layout)
        if not as_live:
            analysis.preview(read_all(files, []))
        batch: list[Result] = []
        try:
            for spectrum in read_all(files, summary.errors):
                batch += analysis.analyse(spectrum)
                advance()
                if len(batch) >= _BATCH_RESULTS:
                    full, batch = batch, []
                    writer.write(_counted(full, summary))
        finally:
            writer.write(_counted(batch + analysis.finish(), summary))
            writer.close()
            summary.written += writer.paths


def _counted(results: list[Result], summary: Summary) -> list[Result]:
    for result in results:
        summary.count(result)
    return results
