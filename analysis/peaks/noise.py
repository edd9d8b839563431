"""How noisy the signal is, measured from one spectrum to the next.

Sums over whole peaks are compared, since a single ion's pulse spans several bins and makes them look calmer than
they are.
"""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.records import Floats, State
from tofstream.kernels.baseline import Noise
from tofstream.kernels.jit import Indices
from tofstream.kernels.noise import add_unless_burst
from tofstream.kernels.resample import sum_between

_LONGEST_BURST = 12
_PRIOR_DIFFERENCES = 100
# Pulse-height spread alone cannot raise the variance of ion counts further than this.
_HIGHEST_PLAUSIBLE_FACTOR = 2.5


@dataclass(frozen=True)
class NoiseRates:
    """The noise of one second of spectra, in ions."""

    factor: float  # the variance of one ion
    quiet_level_per_bin_second: float
    quiet_variance_per_bin_second: float

    def over(self, seconds: float) -> Noise:
        """That of a sum of this length."""
        return Noise(
            float(self.factor), self.quiet_level_per_bin_second * seconds, self.quiet_variance_per_bin_second * seconds
        )


@dataclass(frozen=True, eq=False)
class SavedNoiseMeter:
    first_cells: Indices  # (window)
    stop_cells: Indices
    window_bins: Floats
    recent_rates: list[Floats]
    recent_state: State
    recent_duration: float
    level: Floats
    squares: Floats
    differences: float
    seconds: float
    bursts: int


class NoiseMeter:
    """Watches fixed windows of cells: one around each group of peaks, and some without any."""

    def __init__(self, starts: Indices, stops: Indices, window_bins: Floats) -> None:
        self._starts = starts
        self._stops = stops
        self._bins = window_bins
        self._recent: list[Floats] = []
        self._state = State.SAMPLE
        self._duration = 0.0
        self._level = np.zeros(starts.size)
        self._squares = np.zeros(starts.size)
        self._count = 0.0
        self._seconds = 0.0
        self._bursts = 0

    def save(self) -> SavedNoiseMeter:
        return SavedNoiseMeter(
            first_cells=self._starts,
            stop_cells=self._stops,
            window_bins=self._bins,
            recent_rates=self._recent,
            recent_state=self._state,
            recent_duration=self._duration,
            level=self._level,
            squares=self._squares,
            differences=self._count,
            seconds=self._seconds,
            bursts=self._bursts,
        )

    @classmethod
    def restored(cls, saved: SavedNoiseMeter) -> "NoiseMeter":
        meter = cls(saved.first_cells, saved.stop_cells, saved.window_bins)
        meter._recent = saved.recent_rates
        meter._state = saved.recent_state
        meter._duration = saved.recent_duration
        meter._level = saved.level
        meter._squares = saved.squares
        meter._count = saved.differences
        meter._seconds = saved.seconds
        meter._bursts = saved.bursts
        return meter

    def add(self, cells: Floats, state: State, duration: float) -> None:
        """One spectrum's cells, in ions, and its length in seconds."""
        duration = float(duration)
        if state != self._state or abs(duration - self._duration) > 0.01 * duration:
            self._recent = []
            self._state = state
            self._duration = duration
        self._recent = [*self._recent[-2:], sum_between(cells, self._starts, self._stops, 1 / duration)]
        if len(self._recent) < 3 or state == State.TRANSITION:
            return
        first, middle, last = self._recent
        # An arc or a glitch is no measure of the noise. A change that lasts is, and starts the measure anew.
        while not add_unless_burst(first, middle, last, duration, self._squares, self._level, self._count):
            self._bursts += 1
            if self._bursts <= _LONGEST_BURST:
                return
            self.fade(0.0)
        self._bursts = 0
        self._count += 1
        self._seconds += duration

    def fade(self, share_kept: float) -> None:
        self._level *= share_kept
        self._squares *= share_kept
        self._count *= share_kept
        self._seconds *= share_kept

    def measure(self, known: NoiseRates, units_known: bool) -> NoiseRates:
        """`known` stands where the spectra so far do not tell."""
        if self._count < 3 or self._bins.size < 3:
            return known
        density = self._level / self._bins
        quiet = density <= np.quantile(density, 0.35)
        quiet_bins = self._bins[quiet].sum()
        level = self._level[quiet].sum() / quiet_bins
        variance = self._squares[quiet].sum() / quiet_bins
        signal = self._level - level * self._bins
        clear = np.flatnonzero(
            known.factor * signal > np.maximum(2 * variance * self._bins, 3 * known.factor**2 * self._count)
        )
        factor = known.factor
        if clear.size >= 2:
            # Real changes of the signal add least to the weakest peaks.
            weakest = clear[np.argsort(signal[clear])[: max(clear.size // 2, min(clear.size, 8))]]
            ratio = (self._squares - variance * self._bins)[weakest] / signal[weakest]
            usual = np.median(ratio)
            factor = float(ratio[ratio <= usual + abs(usual) * 4 * np.sqrt(4 / self._count)].mean())
            from_baseline = variance / level if level > 0 else np.inf
            if factor > 1.5 * from_baseline and from_baseline > 0.8 * (1.0 if units_known else known.factor):
                factor = from_baseline  # the peaks really change, but the baseline's ions show the noise
            elif factor > max(_HIGHEST_PLAUSIBLE_FACTOR, 0.0 if units_known else 2 * known.factor, 1.5 * from_baseline):
                factor = known.factor
            # A few differences, or peaks on a noisy baseline, say little.
            weight = self._count * np.sum((1 + variance * self._bins[weakest] / (known.factor * signal[weakest])) ** -2)
            factor += (known.factor - factor) * _PRIOR_DIFFERENCES / (_PRIOR_DIFFERENCES + weight)
            factor = max(factor, 1.0) if units_known else max(factor, 0.2 * known.factor)
        return NoiseRates(factor, level / self._seconds, variance / self._seconds)
