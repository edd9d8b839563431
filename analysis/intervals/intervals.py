"""Sums spectra over intervals of the UTC clock."""

import math
from dataclasses import dataclass, field

import numpy as np

from tofstream.analysis.intake.signal import Signal
from tofstream.analysis.model.tuning import Tuning
from tofstream.analysis.vocabulary.records import Flag, Floats, IonFlag, Spectrum, SpectrumResult, State, Transmission
from tofstream.analysis.vocabulary.settings import SpeciesSettings
from tofstream.kernels.jit import Indices

from .background import Background, CellSum
from .means import Means, fit_means, join_means
from .particle_flights import ParticleFlights, add_flights

_CALIBRATION_DOUBTS = Flag.CALIBRATION_HELD | Flag.CALIBRATION_POOR
_ROW_FLAGS_KEPT = (
    _CALIBRATION_DOUBTS | Flag.RETUNED | Flag.SATURATED | Flag.UNITS_UNKNOWN | Flag.MISSING_INPUT | Flag.OUT_OF_ORDER
)
COMPLETE_SHARE = 0.75
_MOST_TRACES = 1000


@dataclass(frozen=True, eq=False)
class Interval:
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


@dataclass
class OpenInterval:
    number: int
    first: Spectrum
    last: Spectrum
    category: str
    start: float
    spectra: int = 0
    flags: Flag = field(default=Flag(0))
    usable_seconds: float = 0.0
    background_seconds: float = 0.0
    parts: list[Means] = field(default_factory=list)
    saturated_ions: set[int] = field(default_factory=set)
    aux: dict[str, list[float]] = field(default_factory=dict)
    particle_flights: ParticleFlights | None = None


class Intervals:
    """An interval ends by the clock, or when the category changes."""

    SAVED = ("_open", "_tuning", "_cut_at", "_sample", "_own_background", "_background")

    def __init__(self, settings: SpeciesSettings) -> None:
        self._settings = settings
        self._open: OpenInterval | None = None
        self._tuning: Tuning | None = None
        self._cut_at: float | None = None
        self._sample = self._own_background = CellSum.empty(0)
        self._background = Background(0, settings.background_lifetime)

    def close_before(self, row: SpectrumResult) -> list[Interval]:
        """The open interval, if this spectrum lies outside it. Call this before `add`."""
        number = row.interval_number(self._settings.interval)
        if self._open is None or (self._open.number, self._open.category) == (number, row.category):
            return []
        if self._open.number == number and row.time > self._open.start:
            self._cut_at = row.time
        return self.close()

    def add(
        self, signal: Signal, row: SpectrumResult, tuning: Tuning | None, cells: Floats | None, saturated: Indices
    ) -> list[Interval]:
        """`cells` is None for a spectrum that could not be used. Returns the interval that it completes, if any."""
        spectrum, number = signal.spectrum, row.interval_number(self._settings.interval)
        length, middle = self._settings.interval, spectrum.time + spectrum.duration / 2
        start, self._cut_at = self._cut_at or number * length, None
        current = self._open = self._open or OpenInterval(number, spectrum, spectrum, row.category, start)
        current.last = spectrum
        current.spectra += 1
        # PToF spectra hold too few ions for their own calibration, and need none better than whole masses.
        if row.flags:
            current.flags |= (
                row.flags & _ROW_FLAGS_KEPT & ~(_CALIBRATION_DOUBTS if row.state == State.PTOF else Flag(0))
            )
        if row.state == State.SAMPLE:
            for name, value in spectrum.aux.items():
                if math.isfinite(value) and (name in current.aux or len(current.aux) < _MOST_TRACES):
                    total = current.aux.setdefault(name, [0.0, 0.0])
                    total[0] += value
                    total[1] += 1
        if tuning is not None and cells is not None:
            if tuning is not self._tuning:
                self._close_part(current)
                self._tuning = tuning
                self._sample, self._own_background = CellSum.empty(cells.size), CellSum.empty(cells.size)
                self._background = Background(cells.size, self._settings.background_lifetime)
            current.usable_seconds += spectrum.duration
            current.saturated_ions.update(saturated.tolist())
            if row.state == State.SAMPLE:
                self._sample.add(cells, middle, spectrum.duration)
                self._background.add_sample(middle, spectrum.duration)
            elif row.state == State.BACKGROUND:
                self._own_background.add(cells, middle, spectrum.duration)
                self._background.add_background(cells, middle, spectrum.duration)
                current.background_seconds += spectrum.duration
            elif row.state == State.PTOF:
                current.particle_flights = add_flights(current.particle_flights, signal, tuning)
        # No need to wait for the next spectrum if its middle cannot fall in this interval.
        return self.close() if middle + 0.9 * spectrum.duration >= (number + 1) * length else []

    def close(self, input_has_ended: bool = False) -> list[Interval]:
        current, self._open = self._open, None
        if current is None:
            return []
        self._close_part(current)
        means = join_means(current.parts)
        for rates in (means.sample, means.difference):
            if rates is not None:
                rates.ion_flags[list(current.saturated_ions)] |= np.uint8(IonFlag.SATURATED)
        flags, start, end = current.flags, current.start, current.last.time + current.last.duration
        length = (self._cut_at or (current.number + 1) * self._settings.interval) - start
        span = end - current.first.time
        if span < 0.98 * length - span / current.spectra * 0.99 or current.usable_seconds < COMPLETE_SHARE * length:
            flags |= Flag.PARTIAL_INTERVAL
        if input_has_ended and end < start + length - current.last.duration:
            flags, length = flags | Flag.PARTIAL_INTERVAL, end - start
        if not current.usable_seconds:
            flags |= Flag.NO_CALIBRATION
        if means.sample is None:
            flags |= Flag.NO_SAMPLE
        aux = {name: total / count for name, (total, count) in current.aux.items()}
        return [
            Interval(
                current.last.run,
                current.last.seq,
                start,
                length,
                flags,
                means,
                current.background_seconds,
                aux,
                current.particle_flights,
                current.category,
                current.last.transmission,
                current.first.time,
            )
        ]

    def _close_part(self, current: OpenInterval) -> None:
        matched, own = self._background.close_interval(), self._own_background
        if self._tuning is not None and (self._sample.seconds or own.seconds):
            current.parts.append(fit_means(self._tuning, self._sample, matched or (own if own.seconds else None)))
            if not self._tuning.settled:
                current.flags |= Flag.MODEL_SETTLING
            self._sample, self._own_background = CellSum.empty(own.cells.size), CellSum.empty(own.cells.size)
