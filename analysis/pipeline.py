"""The analysis: a spectrum in, results out. The same spectra in the same order always give the same numbers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from tofstream.analysis.checks.self_checks import SelfChecks
from tofstream.analysis.discovery.watch import PeakWatch, SavedPeakWatch
from tofstream.analysis.intake.intake import Intake, SavedIntake
from tofstream.analysis.intervals.categories import Categories, SavedCategories
from tofstream.analysis.intervals.intervals import Interval, Intervals, SavedIntervals
from tofstream.analysis.method.method import Method
from tofstream.analysis.model.calibrator import Calibrator, SavedCalibrator
from tofstream.analysis.model.latest import LatestSpectrum, keep_latest
from tofstream.analysis.model.preview import preview, show_to_valve
from tofstream.analysis.model.rows import fit_spectrum
from tofstream.analysis.model.updates import ModelUpdates, SavedModelUpdates
from tofstream.analysis.vocabulary.records import IntervalResult, Result, Spectrum, SpectrumResult

from .species_stage import SavedSpecies, Species


@dataclass(frozen=True, eq=False)
class SavedAnalysis:
    intake: SavedIntake
    calibrator: SavedCalibrator
    model: SavedModelUpdates
    peak_watch: SavedPeakWatch
    categories: SavedCategories
    intervals: SavedIntervals
    species: SavedSpecies


class Analysis:
    """For every profile whose spectra share a model."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self._intake = Intake(method.settings)
        self._calibrator = Calibrator(method)
        self._model = ModelUpdates(method)
        self._peak_watch = PeakWatch(method)
        self._checks = SelfChecks(method)
        self._categories = Categories(method)
        self._intervals = Intervals(method)
        self._species = Species(method)
        self._new_peaks: list[Result] = []
        self.layout = replace(self._species.layout, checks=self._checks.listed + self._species.layout.checks)
        self.latest_spectra: dict[str, LatestSpectrum] = {}

    def analyse(self, spectrum: Spectrum, show_early: Callable[[SpectrumResult], None] | None = None) -> list[Result]:
        """The spectrum's row, with any interval that has ended and any new model or peak, in order of time.

        An interval takes ten times as long as a row, so `show_early` sees the row first if this spectrum ends one.
        """
        self.learn_if_due()
        signal = self._intake.take(spectrum)
        calibrated = self._calibrator.calibrate(signal)
        news = [*self._take_new_peaks(), *self._model.report_if_new(calibrated)]
        self._checks.judge_if_new(calibrated.tuning)
        fitted = self._checks.widen_row(fit_spectrum(self._method, calibrated, self._model.version))
        self._model.add(fitted)
        self._peak_watch.add(fitted)
        if signal.is_straggler:
            return [*news, self._species.with_mixing_ratios(fitted, self._checks.losses)]
        show_to_valve(self._intake, fitted)
        fitted = self._categories.label(fitted)
        keep_latest(self.latest_spectra, fitted)
        ended_before = self._quantify(self._intervals.close_before(fitted.row))
        row = self._species.with_mixing_ratios(fitted, self._checks.losses)
        if show_early and self._intervals.ends_with(row):
            show_early(row)
        ended_with = self._quantify(self._intervals.add(fitted))
        return [*ended_before, *news, row, *ended_with]

    def learn_if_due(self) -> None:
        """The slow learning. `analyse` does it first; a caller who does it in an idle moment gets the same numbers."""
        if not self._model.learn_if_due(self._calibrator.tuning):
            self.start_over()
        self._new_peaks += self._peak_watch.search_if_due()

    def preview(self, spectra: Iterable[Spectrum]) -> None:
        """Learn from the first of `spectra`, which must then be given to `analyse` from their start."""
        intake = Intake(self._method.settings)
        self._calibrator, self._model.previewed_spectra = preview(self._method, spectra, intake)
        if self._intake.valve is not None and intake.valve is not None:
            self._intake.valve.start_from(intake.valve)

    def start_over(self) -> None:
        """Forget the calibration and the model, and learn them again."""
        self._calibrator.start_over()
        self._model.previewed_spectra = 0

    def finish(self) -> list[Result]:
        """The interval that is still open."""
        news = [*self._take_new_peaks(), *self._peak_watch.search_if_due()]
        self._checks.judge_if_new(self._calibrator.tuning)
        return [*news, *self._quantify(self._intervals.close(input_has_ended=True))]

    def save(self) -> SavedAnalysis:
        """The record shares its arrays with the analysis, so copy it before the next spectrum."""
        return SavedAnalysis(
            intake=self._intake.save(),
            calibrator=self._calibrator.save(),
            model=self._model.save(),
            peak_watch=self._peak_watch.save(),
            categories=self._categories.save(),
            intervals=self._intervals.save(self._calibrator.tuning),
            species=self._species.save(),
        )

    def restore(self, saved: SavedAnalysis) -> None:
        """Into an analysis that has seen no spectrum."""
        self._intake.restore(saved.intake)
        self._calibrator.restore(saved.calibrator)
        self._model.restore(saved.model)
        self._peak_watch.restore(saved.peak_watch)
        self._categories.restore(saved.categories)
        self._intervals.restore(saved.intervals, self._calibrator.tuning)
        self._species.restore(saved.species)

    def _quantify(self, intervals: list[Interval]) -> list[IntervalResult]:
        if not intervals:
            return []
        results = self._species.quantify([self._checks.with_losses(interval) for interval in intervals])
        return [self._checks.with_verdicts(result, self._intake.report_on_valve()) for result in results]

    def _take_new_peaks(self) -> list[Result]:
        peaks = self._new_peaks
        self._new_peaks = []
        return peaks
