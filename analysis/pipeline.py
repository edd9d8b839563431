"""The analysis: a spectrum in, results out. The same spectra in the same order always give the same numbers."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from tofstream.analysis.discovery.watch import PeakWatch
from tofstream.analysis.intake.order import Order
from tofstream.analysis.intake.signal import Signal, make_signal
from tofstream.analysis.intake.states import StateLabeller
from tofstream.analysis.intervals.categories import Categories
from tofstream.analysis.intervals.intervals import Interval, Intervals
from tofstream.analysis.method.method import Method
from tofstream.analysis.model.calibrator import Follower
from tofstream.analysis.model.latest import FittedCells, LatestSpectrum
from tofstream.analysis.model.report import report_model
from tofstream.analysis.model.rows import fitted_row, saturated_ions, withheld_row
from tofstream.analysis.model.tuning import NO_IONS, Tuning
from tofstream.analysis.peaks.fitter import Fit
from tofstream.analysis.species.aerosol.ams import AmsQuantifier
from tofstream.analysis.species.aerosol.quantifier import AerosolQuantifier
from tofstream.analysis.species.ptr import PtrQuantifier
from tofstream.analysis.species.quantifier import IonQuantifier, Quantifier
from tofstream.analysis.vocabulary.records import Flag, Floats, IntervalResult, Result, Spectrum, SpectrumResult, State
from tofstream.kernels.jit import Indices

_QUANTIFIERS: dict[str, Callable[[Method], Quantifier]] = {
    "ions": IonQuantifier,
    "aerosol": AerosolQuantifier,
    "ams": AmsQuantifier,
    "ptr": PtrQuantifier,
}
_GLIMPSED = {State.SAMPLE: "sample", State.CALIBRATION: "sample", State.BACKGROUND: "background"}
_EMPTY_SHARE = 0.05
PREVIEW_SECONDS = 300.0
PREVIEW_SPECTRA = 3000


def _usable_cells(tuning: Tuning | None, signal: Signal) -> Floats | None:
    return tuning.cells_of(signal.samples, signal.scale) if tuning else None


class Analysis:
    SAVED = (
        "_follower",
        "_intervals",
        "_quantifier",
        "_states",
        "_categories",
        "_watch",
        "_model_version",
        "_usual_rate",
        "_order",
    )

    def __init__(self, method: Method) -> None:
        self._method = method
        self._follower = Follower(method)
        self._intervals = Intervals(method.settings.species)
        self._quantifier = quantifier = _QUANTIFIERS[method.settings.species.quantifier](method)
        self._states, self._categories, self._watch = (
            StateLabeller(method.settings.state),
            Categories(method),
            PeakWatch(method),
        )
        self._model_version = 0
        self._reported: object = None
        self._news: list[Result] = []
        self.latest_spectra: dict[str, LatestSpectrum] = {}
        self._previewed = 0
        self._order = Order()
        self._usual_rate: dict[State, float] = {}
        self.layout = method.layout(quantifier.names, quantifier.units, quantifier.extras, quantifier.axes)

    def analyse(self, spectrum: Spectrum) -> list[Result]:
        """The spectrum's row, with any interval that has ended and any new model or peak, in order of time."""
        self.learn_if_due()
        signal = make_signal(self._states.label(spectrum), self._method.settings.digitizer)
        flags, sighting = (Flag.BAD_SAMPLES, None) if spectrum.negative_hint else self._follower.follow(signal)
        flags |= self._order.flags_of(spectrum) | signal.flags
        tuning = None if spectrum.negative_hint else self._follower.tuning
        news, self._news = self._news + self._new_model(tuning, spectrum.time), []
        cells, saturated, fitted = _usable_cells(tuning, signal), NO_IONS, None
        if tuning is None or cells is None:
            row = withheld_row(self._method, signal.spectrum, flags | (Flag.BAD_SAMPLES if tuning else Flag(0)))
        else:
            fit, saturated = self._fit(tuning, signal, cells, remember=sighting is not None and not self._previewed)
            fitted = FittedCells(tuning.fitter, cells, fit, spectrum.duration)
            row = fitted_row(self._method, signal, flags, tuning, sighting, cells, fit, saturated, self._model_version)
            if self._is_empty(row, fit.total_area, sighting is not None):
                cells = None
            if sighting is not None and row.state == State.SAMPLE:
                self._watch.add(tuning, signal)
        self._previewed = max(self._previewed - 1, 0)
        if self._order.is_straggler:
            return [*news, row]
        row = self._categories.label(row)
        if kind := _GLIMPSED.get(row.state):
            rolling = tuning.rolling if tuning else None
            self.latest_spectra[kind] = LatestSpectrum(
                row.time, signal.samples, signal.scale / row.duration, row.calibration, fitted, rolling
            )
        before = self._intervals.close_before(row)
        after = self._intervals.add(signal, row, tuning, cells, saturated)
        return [*map(self._quantify, before), *news, row, *map(self._quantify, after)]

    def _fit(self, tuning: Tuning, signal: Signal, cells: Floats, remember: bool) -> tuple[Fit, Indices]:
        """With the ions that are saturated."""
        state, seconds = signal.spectrum.state, signal.spectrum.duration
        fit = tuning.fitter.fit(cells, tuning.noise.over(seconds))
        saturated = saturated_ions(self._method, signal, tuning, fit)
        if remember:
            tuning.remember(cells, state, seconds, fit.total_area, saturated)
        return fit, saturated

    def _is_empty(self, row: SpectrumResult, ions: float, calibrants_seen: bool) -> bool:
        """With the high voltage off, a spectrum measures nothing, and would dilute its interval."""
        if calibrants_seen:
            self._usual_rate[row.state] = ions / row.duration
        return not calibrants_seen and ions / row.duration < _EMPTY_SHARE * self._usual_rate.get(row.state, 0.0)

    def learn_if_due(self) -> None:
        """The slow learning. `analyse` does it first; a caller who does it in an idle moment gets the same numbers."""
        tuning = self._follower.tuning
        if tuning is not None and not self._previewed and tuning.learning_is_due:
            tuning.refresh()
            if tuning.grid_is_outgrown():
                self.start_over()
        self._news += self._watch.search_if_due()

    def _learn_from(self, tuning: Tuning, signal: Signal) -> bool:
        """Add a spectrum whose calibrants were seen to the rolling sum. False if its samples are unusable."""
        if (cells := _usable_cells(tuning, signal)) is not None:
            self._fit(tuning, signal, cells, remember=True)
        return cells is not None

    def _signals(self, spectra: Iterable[Spectrum]) -> Iterator[Signal]:
        states, digitizer = StateLabeller(self._method.settings.state), self._method.settings.digitizer
        return (make_signal(states.label(spectrum), digitizer) for spectrum in spectra if not spectrum.negative_hint)

    def follow(self, spectra: Iterable[Spectrum]) -> Iterator[tuple[Tuning, Signal]]:
        """Only calibrate and learn. Yields each spectrum whose calibration is sure, while the tuning describes it."""
        for signal in self._signals(spectra):
            self.learn_if_due()
            _, sighting = self._follower.follow(signal)
            tuning, previewed, self._previewed = self._follower.tuning, self._previewed, max(self._previewed - 1, 0)
            if tuning is not None and sighting is not None:
                usable = _usable_cells(tuning, signal) is not None if previewed else self._learn_from(tuning, signal)
                if usable and tuning.settled:
                    yield tuning, signal

    def preview(self, spectra: Iterable[Spectrum]) -> None:
        """Learn from the first of `spectra`, which must then be given to `analyse` from their start."""
        follower = Follower(self._method)
        first: Tuning | None = None
        start: tuple[float, float] | None = None
        first_format, seconds, count = None, 0.0, 0
        for signal in self._signals(spectra):
            _, sighting = follower.follow(signal)
            if first is None and follower.tuning is not None:
                first, first_format = follower.tuning, signal.format
            if follower.tuning is not first or count == PREVIEW_SPECTRA:
                break
            count += 1
            seconds += signal.spectrum.duration
            if first is None or sighting is None or not self._learn_from(first, signal):
                continue
            start = start or (first.drift.stretch, first.drift.offset_bins)
            if first.settled and seconds >= PREVIEW_SECONDS:
                break
            if first.learning_is_due and not first.settled:
                first.refresh()
        self._follower, self._previewed = Follower(self._method, first, first_format), 0
        if first is not None:
            first.refresh(thorough=True)
            first.vouch()
            first.drift.restart(*start or (1.0, 0.0))
            self._previewed = count

    def start_over(self) -> None:
        """Forget the calibration and the model, and learn them again."""
        self._follower.start_over()
        self._previewed = 0

    def finish(self) -> list[Result]:
        """The interval that is still open."""
        news, self._news = [*self._news, *self._watch.search_if_due()], []
        return [*news, *map(self._quantify, self._intervals.close(input_has_ended=True))]

    def _new_model(self, tuning: Tuning | None, time: float) -> list[Result]:
        if tuning is None or tuning.lesson is self._reported:
            return []
        self._reported = tuning.lesson
        self._model_version += 1
        return [
            report_model(self._method, tuning.lesson, self._model_version, time, tuning.rolling.seconds, tuning.settled)
        ]

    def _quantify(self, interval: Interval) -> IntervalResult:
        quantities, listed = self._quantifier.quantify(interval), len(self.layout.ions)
        sample, background = interval.means.sample, interval.means.background
        missing = np.full(listed, np.nan)
        return IntervalResult(
            run=interval.run,
            seq=interval.seq,
            time=interval.time,
            duration=interval.duration,
            flags=interval.flags | quantities.flags,
            value=quantities.value,
            sigma=quantities.sigma,
            systematic_sigma=quantities.systematic_sigma,
            extras=quantities.extras,
            category=interval.category,
            first_time=interval.first_time,
            note=quantities.note,
            detection_limit=quantities.detection_limit,
            value_flags=quantities.value_flags,
            sample_seconds=sample.seconds if sample else 0.0,
            background_seconds=interval.background_seconds,
            ion_rate=sample.ion[:listed] if sample else missing,
            ion_rate_sigma=sample.ion_sigma[:listed] if sample else missing,
            ion_rate_systematic_sigma=np.sqrt(sample.ion_model_variance[:listed]) if sample else missing,
            ion_background=background.ion[:listed] if background else missing,
            ion_background_sigma=background.ion_sigma[:listed] if background else missing,
        )
