"""Sums spectra over intervals of the UTC clock."""

import math
from dataclasses import dataclass, field

import numpy as np

from tofstream.analysis.intake.dead_bins import note_on_dead_bins
from tofstream.analysis.method.method import Method
from tofstream.analysis.model.polarity import contradicts, note_on_polarity
from tofstream.analysis.model.rows import Fitted
from tofstream.analysis.model.tuning import SavedTuning, Tuning
from tofstream.analysis.vocabulary.records import (
    GOOD,
    Flag,
    Interpolation,
    IonFlag,
    PrimaryIonTable,
    Spectrum,
    SpectrumResult,
    State,
    Transmission,
)

from .background import Background, CellSum, SavedBackground
from .empty_spectra import EmptySpectra, SavedEmptySpectra
from .means import Means, fit_means, join_means
from .particle_flights import ParticleFlights, add_flights

_CALIBRATION_DOUBTS = Flag.CALIBRATION_HELD | Flag.CALIBRATION_POOR
_ROW_FLAGS_KEPT = (
    _CALIBRATION_DOUBTS | Flag.RETUNED | Flag.SATURATED | Flag.UNITS_UNKNOWN | Flag.MISSING_INPUT | Flag.OUT_OF_ORDER
)
COMPLETE_SHARE = 0.75
_MOST_TRACES = 1000
# A peak this clear in one interval will stand out of the rolling sum too.
_PLUME_SIGMAS = 20.0


@dataclass(frozen=True, eq=False)
class Interval:
    """An interval that has ended, as a quantifier takes it. Times are in seconds."""

    run: str
    seq: int
    time: float
    duration: float
    flags: Flag
    means: Means
    background_seconds: float
    aux: dict[str, float]  # the mean of each auxiliary trace
    particle_flights: ParticleFlights | None
    category: str
    transmission: Transmission | None
    first_time: float
    interpolation: Interpolation | None = None
    primary_ions: PrimaryIonTable | None = None
    notes: tuple[str, ...] = ()  # on what was odd about its spectra


@dataclass
class OpenInterval:
    number: int
    category: str
    start: float
    first_time: float  # of its first spectrum
    last_run: str = ""
    last_seq: int = 0
    last_time: float = 0.0
    last_duration: float = 0.0
    transmission: Transmission | None = None
    interpolation: Interpolation | None = None
    primary_ions: PrimaryIonTable | None = None
    spectra: int = 0
    flags: Flag = GOOD
    usable_seconds: float = 0.0
    background_seconds: float = 0.0
    parts: list[Means] = field(default_factory=list)  # one for each tuning that has ended
    saturated_ions: set[int] = field(default_factory=set)
    aux: dict[str, list[float]] = field(default_factory=dict)  # each trace's sum and count
    particle_flights: ParticleFlights | None = None
    masked_spectra: int = 0  # those that had dead bins
    most_dead_bins: int = 0
    odd_polarity: str | None = None  # as its spectra state it, if that is not the calibrants'
    polarity_is_doubtful: bool = False  # by the latest of those spectra

    def note_odd_polarity(self, stated: str | None, row: SpectrumResult) -> None:
        """The sum is fitted by the latest model, so the doubt of one that had seen too little does not last."""
        self.odd_polarity = stated
        self.polarity_is_doubtful = Flag.POLARITY_DOUBTFUL in row.flags
        if not row.flags & (Flag.NO_CALIBRATION | Flag.MODEL_SETTLING):
            self.flags |= row.flags & Flag.POLARITY_DOUBTFUL

    def notes(self) -> tuple[str, ...]:
        notes = []
        if self.odd_polarity:
            notes.append(note_on_polarity(self.odd_polarity, Flag.POLARITY_DOUBTFUL in self.flags))
        if self.masked_spectra:
            notes.append(note_on_dead_bins(self.masked_spectra, self.most_dead_bins))
        return tuple(notes)

    def note(self, spectrum: Spectrum, row: SpectrumResult) -> None:
        """All but the spectrum's signal."""
        self.last_run = spectrum.run
        self.last_seq = spectrum.seq
        self.last_time = spectrum.time
        self.last_duration = spectrum.duration
        if _has_changed(self.transmission, spectrum.transmission) or _has_changed(
            self.primary_ions, spectrum.primary_ions
        ):
            self.flags |= Flag.RETUNED
        self.transmission = spectrum.transmission
        self.interpolation = spectrum.interpolation
        self.primary_ions = spectrum.primary_ions
        self.spectra += 1
        if row.dead_bins:
            self.masked_spectra += 1
            self.most_dead_bins = max(self.most_dead_bins, row.dead_bins)
        if row.flags and row.state == State.PTOF:
            # PToF spectra hold too few ions for their own calibration, and need none better than whole masses.
            self.flags |= row.flags & _ROW_FLAGS_KEPT & ~_CALIBRATION_DOUBTS
        elif row.flags:
            self.flags |= row.flags & _ROW_FLAGS_KEPT
        if row.state == State.SAMPLE:
            for name, value in spectrum.aux.items():
                if math.isfinite(value) and (name in self.aux or len(self.aux) < _MOST_TRACES):
                    total = self.aux.setdefault(name, [0.0, 0.0])
                    total[0] += value
                    total[1] += 1


def _has_changed(earlier: Transmission | None, now: Transmission | None) -> bool:
    """An interval has one set of tables, the last."""
    return earlier is not None and now is not None and earlier != now


@dataclass(frozen=True, eq=False)
class SavedIntervals:
    open_interval: OpenInterval | None
    cut_time: float | None
    sample: CellSum
    own_background: CellSum
    background: SavedBackground
    # The sums are on the cells of the calibrator's tuning, or on those of an earlier one.
    on_current_tuning: bool
    earlier_tuning: SavedTuning | None
    empty_spectra: SavedEmptySpectra


class Intervals:
    """An interval ends by the clock, or when the category changes."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self._settings = method.settings.species
        self._open: OpenInterval | None = None
        self._cut_at: float | None = None
        self._empty_spectra = EmptySpectra()
        self._start_sums(None, 0)

    def save(self, current_tuning: Tuning | None) -> SavedIntervals:
        is_current = self._tuning is current_tuning
        return SavedIntervals(
            open_interval=self._open,
            cut_time=self._cut_at,
            sample=self._sample,
            own_background=self._own_background,
            background=self._background.save(),
            on_current_tuning=is_current,
            earlier_tuning=None if is_current or self._tuning is None else self._tuning.save(),
            empty_spectra=self._empty_spectra.save(),
        )

    def restore(self, saved: SavedIntervals, current_tuning: Tuning | None) -> None:
        self._open = saved.open_interval
        self._cut_at = saved.cut_time
        self._sample = saved.sample
        self._own_background = saved.own_background
        self._background.restore(saved.background)
        self._empty_spectra.restore(saved.empty_spectra)
        if saved.on_current_tuning:
            self._tuning = current_tuning
        elif saved.earlier_tuning is not None:
            self._tuning = Tuning.restored(self._method, saved.earlier_tuning)

    def close_before(self, row: SpectrumResult) -> list[Interval]:
        """The open interval, if this spectrum lies outside it. Call this before `add`."""
        number = row.interval_number(self._settings.interval)
        if self._open is None or (self._open.number, self._open.category) == (number, row.category):
            return []
        if self._open.number == number and row.time > self._open.start:
            self._cut_at = row.time
        return self.close()

    def add(self, fitted: Fitted) -> list[Interval]:
        """Returns the interval that this spectrum completes, if any."""
        row = fitted.row
        length = self._settings.interval
        number = row.interval_number(length)
        if self._open is None:
            self._open = OpenInterval(number, row.category, self._cut_at or number * length, row.time)
        self._cut_at = None
        self._open.note(fitted.signal.spectrum, row)
        if contradicts(self._method, fitted.signal.spectrum.polarity):
            self._open.note_odd_polarity(fitted.signal.spectrum.polarity, row)
        if not self._empty_spectra.is_empty(fitted):
            self._add_signal(self._open, fitted)
        return self.close() if self.ends_with(row) else []

    def ends_with(self, row: SpectrumResult) -> bool:
        """No need to wait for the next spectrum if its middle cannot fall in this one's interval."""
        length = self._settings.interval
        middle = row.time + row.duration / 2
        return middle + 0.9 * row.duration >= (row.interval_number(length) + 1) * length

    def close(self, input_has_ended: bool = False) -> list[Interval]:
        """The open interval, if there is one."""
        current = self._open
        if current is None:
            return []
        self._open = None
        self._close_part(current)
        means = join_means(current.parts)
        for rates in (means.sample, means.difference):
            if rates is not None:
                rates.ion_flags[list(current.saturated_ions)] |= np.uint8(IonFlag.SATURATED)
        if current.polarity_is_doubtful:
            current.flags |= Flag.POLARITY_DOUBTFUL
        flags = current.flags
        end = current.last_time + current.last_duration
        length = (self._cut_at or (current.number + 1) * self._settings.interval) - current.start
        span = end - current.first_time
        if span < 0.98 * length - span / current.spectra * 0.99 or current.usable_seconds < COMPLETE_SHARE * length:
            flags |= Flag.PARTIAL_INTERVAL
        if input_has_ended and end < current.start + length - current.last_duration:
            flags |= Flag.PARTIAL_INTERVAL
            length = end - current.start
        if not current.usable_seconds:
            flags |= Flag.NO_CALIBRATION
        if means.sample is None:
            flags |= Flag.NO_SAMPLE
        interval = Interval(
            run=current.last_run,
            seq=current.last_seq,
            time=current.start,
            duration=length,
            flags=flags,
            means=means,
            background_seconds=current.background_seconds,
            aux={name: total / count for name, (total, count) in current.aux.items()},
            particle_flights=current.particle_flights,
            category=current.category,
            transmission=current.transmission,
            first_time=current.first_time,
            interpolation=current.interpolation,
            primary_ions=current.primary_ions,
            notes=current.notes(),
        )
        return [interval]

    def _start_sums(self, tuning: Tuning | None, cells: int) -> None:
        self._tuning = tuning
        self._sample = CellSum.empty(cells)
        self._own_background = CellSum.empty(cells)
        self._background: Background = Background(cells, self._settings.background_lifetime)

    def _add_signal(self, current: OpenInterval, fitted: Fitted) -> None:
        if fitted.tuning is None or fitted.cells is None:
            return
        if fitted.tuning is not self._tuning:
            self._close_part(current)
            self._start_sums(fitted.tuning, fitted.cells.size)
        seconds = fitted.row.duration
        middle = fitted.row.time + seconds / 2
        current.usable_seconds += seconds
        current.saturated_ions.update(fitted.spoiled.tolist())
        if fitted.row.state == State.SAMPLE:
            self._sample.add(fitted.cells, middle, seconds, fitted.dead)
            self._background.add_sample(middle, seconds)
        elif fitted.row.state == State.BACKGROUND:
            self._own_background.add(fitted.cells, middle, seconds, fitted.dead)
            self._background.add_background(fitted.cells, middle, seconds, fitted.dead)
            current.background_seconds += seconds
        elif fitted.row.state == State.PTOF:
            current.particle_flights = add_flights(current.particle_flights, fitted.signal, fitted.tuning)

    def _close_part(self, current: OpenInterval) -> None:
        background = self._background.close_interval()
        if self._tuning is None or not (self._sample.seconds or self._own_background.seconds):
            return
        if background is None and self._own_background.seconds:
            background = self._own_background
        means = fit_means(self._method, self._tuning, self._sample, background)
        current.parts.append(means)
        is_passing = means.guests.number == 0
        if (means.guests.rate[is_passing] > _PLUME_SIGMAS * means.guests.sigma[is_passing]).any():
            self._tuning.learner.hurry()
        if not self._tuning.learner.settled:
            current.flags |= Flag.MODEL_SETTLING
        self._sample = CellSum.empty(self._sample.cells.size)
        self._own_background = CellSum.empty(self._sample.cells.size)
