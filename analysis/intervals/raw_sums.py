"""The raw spectra of an interval, summed for each state after allowing for drift."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from tofstream.analysis.intake.dead_bins import mask_dead_bins
from tofstream.analysis.intake.signal import read_only_singles
from tofstream.analysis.vocabulary.mass_axis import Calibration, hint_from
from tofstream.analysis.vocabulary.records import Flag, Floats, Spectrum, SpectrumResult, State
from tofstream.kernels.resample import resample

_MOST_SUMS = 8
# A bin that was dead for more of the time is dead in the sum too, so that its ions are flagged when that is analysed.
_LARGEST_DEAD_SHARE = 0.02


@dataclass
class RawSum:
    first: Spectrum  # without its samples
    state: State
    calibration: Calibration
    samples: Floats
    last_seq: int = 0
    spectra: int = 0
    seconds: float = 0.0
    extractions: int = 0
    saturated: bool = False
    aux: dict[str, float] = field(default_factory=dict)  # times seconds
    dead_seconds: dict[int, float] = field(default_factory=dict)  # by bin

    def add(self, spectrum: Spectrum, row: SpectrumResult) -> None:
        gain = (spectrum.scale or 1.0) / (self.first.scale or 1.0)
        samples, dead_bins = mask_dead_bins(spectrum.samples)
        if samples.ndim == 2:
            self.samples += gain * samples
        else:
            bins = self.samples.size
            mz = self.calibration.mz(np.array([0.3, 0.9]) * bins)
            low, high = self.calibration.bin(mz)
            low_now, high_now = Calibration(*row.calibration).bin(mz)
            stretch = (high_now - low_now) / (high - low)
            shifted = np.empty(bins)
            edges = np.linspace(-0.5, bins - 0.5, bins + 1)
            resample(read_only_singles(samples), edges, stretch, low_now - stretch * low, gain, shifted)
            self.samples += shifted
            dead_bins = np.clip(np.round((dead_bins - low_now) / stretch + low), 0, bins - 1).astype(np.int64)
        for dead_bin in dead_bins.tolist():
            self.dead_seconds[dead_bin] = self.dead_seconds.get(dead_bin, 0.0) + spectrum.duration
        self.last_seq = spectrum.seq
        self.spectra += 1
        self.seconds += spectrum.duration
        self.extractions += spectrum.extractions or 0
        self.saturated |= Flag.SATURATED in row.flags
        for name in self.first.aux:
            self.aux[name] = self.aux.get(name, 0.0) + spectrum.aux.get(name, math.nan) * spectrum.duration

    def as_spectrum(self, start: float) -> Spectrum:
        samples = self.samples.astype(np.float32)
        dead = [one for one, seconds in self.dead_seconds.items() if seconds > _LARGEST_DEAD_SHARE * self.seconds]
        samples[..., dead] = np.nan
        return replace(
            self.first,
            seq=self.last_seq,
            time=start,
            duration=self.seconds,
            samples=samples,
            state=self.state,
            hint=hint_from(self.calibration),
            extractions=self.extractions or None,
            saturated=self.saturated,
            aux={name: total / self.seconds for name, total in self.aux.items()},
            summed=self.spectra,
        )


@dataclass(frozen=True, eq=False)
class SavedRawSums:
    interval_and_category: tuple[int, str] | None
    sums: list[RawSum]


def _kind(spectrum: Spectrum, state: State, shape: tuple[int, ...]) -> object:
    """Only spectra of one kind can be summed."""
    return state, shape, spectrum.recorded, spectrum.polarity, spectrum.particle_timing


class RawSums:
    """Spectra without a calibration, and transitions, are left out."""

    def __init__(self, interval_seconds: float) -> None:
        self._interval_seconds = interval_seconds
        self._period: tuple[int, str] | None = None
        self._sums: dict[object, RawSum] = {}

    def save(self) -> SavedRawSums:
        return SavedRawSums(self._period, list(self._sums.values()))

    def restore(self, saved: SavedRawSums) -> None:
        self._period = saved.interval_and_category
        self._sums = {_kind(one.first, one.state, one.samples.shape): one for one in saved.sums}

    def add(self, spectrum: Spectrum, row: SpectrumResult) -> list[Spectrum]:
        """Returns the sums that this spectrum comes after."""
        if row.flags & (Flag.NO_CALIBRATION | Flag.BAD_SAMPLES | Flag.OUT_OF_ORDER) or row.state == State.TRANSITION:
            return []
        period = row.interval_number(self._interval_seconds), row.category
        closed = self.close() if period != self._period or len(self._sums) >= _MOST_SUMS else []
        self._period = period
        kind = _kind(spectrum, row.state, spectrum.samples.shape)
        if kind not in self._sums:
            header = replace(spectrum, samples=np.empty(0))
            self._sums[kind] = RawSum(
                header, row.state, Calibration(*row.calibration), np.zeros(spectrum.samples.shape)
            )
        self._sums[kind].add(spectrum, row)
        return closed

    def close(self) -> list[Spectrum]:
        """Laid end to end, with the longest last, so that they make one interval again."""
        sums = sorted(self._sums.values(), key=lambda one: one.seconds)
        self._sums = {}
        start = min((one.first.time for one in sums), default=0.0)
        spectra = []
        for one in sums:
            spectra.append(one.as_spectrum(start))
            start += one.seconds
        return spectra
