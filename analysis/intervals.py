"""Sums spectra over intervals of the UTC clock."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..kernels.jit import Indices
from .background import Background, CellSum
from .follower import Signal
from .means import Means, fit_means, join_means
from .particle_flights import ParticleFlights, add_flights
from .records import Flag, Floats, IonFlag, Spectrum, State
from .settings import SpeciesSettings
from .tuning import Tuning

_CALIBRATION_DOUBTS = Flag.CALIBRATION_HELD | Flag.CALIBRATION_POOR
_ROW_FLAGS_KEPT = _CALIBRATION_DOUBTS | Flag.RETUNED | Flag.SATURATED | Flag.UNITS_UNKNOWN
_COMPLETE_SHARE = 0.75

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


@dataclass
class _Open:
    number: int
    first: Spectrum
    last: Spectrum
    spectra: int = 0
    flags: Flag = field(default=Flag(0))
    usable_seconds: float = 0.0
    background_seconds: float = 0.0
    parts: list[Means] = field(default_factory=list)
    saturated_ions: set[int] = field(default_factory=set)
    aux: dict[str, list[float]] = field(default_factory=dict)
    particle_flights: ParticleFlights | None = None


class Intervals:
    """A spectrum belongs to the interval that holds its middle."""

    def __init__(self, settings: SpeciesSettings) -> None:
        self._settings = settings
        self._open: _Open | None = None
        self._tuning: Tuning | None = None
        self._sample = self._own_background = CellSum.empty(0)
        self._background = Background(0, settings.background_lifetime)

    def _number(self, spectrum: Spectrum) -> int:
        return math.floor((spectrum.time + spectrum.duration / 2) / self._settings.interval)

    def close_before(self, spectrum: Spectrum) -> list[Interval]:
        """The open interval, if this spectrum lies outside it. Call this before `add`."""
        return self.close() if self._open is not None and self._open.number != self._number(spectrum) else []

    def add(
        self, signal: Signal, flags: Flag, tuning: Tuning | None, cells: Floats | None, saturated: Indices
    ) -> list[Interval]:
        """`cells` is None for a spectrum that could not be used. Returns the interval that it completes, if any."""
        spectrum = signal.spectrum
        length, middle = self._settings.interval, spectrum.time + spectrum.duration / 2
        number = self._number(spectrum)
        current = self._open = self._open or _Open(number, spectrum, spectrum)
        current.last = spectrum
        current.spectra += 1
        # PToF spectra hold too few ions for their own calibration, and need none better than whole masses.
        current.flags |= flags & _ROW_FLAGS_KEPT & ~(_CALIBRATION_DOUBTS if spectrum.state == State.PTOF else Flag(0))
        if spectrum.state == State.SAMPLE:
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
            if spectrum.state == State.SAMPLE:
                self._sample.add(cells, middle, spectrum.duration)
                self._background.add_sample(middle, spectrum.duration)
            elif spectrum.state == State.BACKGROUND:
                self._own_background.add(cells, middle, spectrum.duration)
                self._background.add_background(cells, middle, spectrum.duration)
                current.background_seconds += spectrum.duration
            elif spectrum.state == State.PTOF:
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
        flags, length = current.flags, self._settings.interval
        start, end = current.number * length, current.last.time + current.last.duration
        span = end - current.first.time
        if span < 0.98 * length - span / current.spectra * 0.99 or current.usable_seconds < _COMPLETE_SHARE * length:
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
            )
        ]

    def _close_part(self, current: _Open) -> None:
        matched, own = self._background.close_interval(), self._own_background
        if self._tuning is not None and (self._sample.seconds or own.seconds):
            current.parts.append(fit_means(self._tuning, self._sample, matched or (own if own.seconds else None)))
            if not self._tuning.settled:
                current.flags |= Flag.MODEL_SETTLING
            self._sample, self._own_background = CellSum.empty(own.cells.size), CellSum.empty(own.cells.size)
