"""The ways in which a real instrument leaves the fit's model, and the range from which each is drawn.

The ranges are our own choice: from a flaw that an operator would not notice to one that would be put up with.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy.ndimage import uniform_filter1d

from tofstream.analysis.vocabulary.records import Floats

_EXTRACTIONS_PER_SECOND = 25_000.0
_PULSE_SECONDS = 2e-9  # the length of one ion's pulse


def _either_sign(random: Generator, smallest: float, largest: float) -> float:
    return float(random.choice([-1, 1]) * random.uniform(smallest, largest))


def crowding(rates: Floats, bin_width: float) -> Floats:
    """From ions/s in each bin, the mean number of ions within one pulse's length in one extraction."""
    pulse_bins = _PULSE_SECONDS / bin_width
    smoothed: Floats = uniform_filter1d(rates, 2 * int(pulse_bins / 2) + 1)
    return np.maximum(smoothed, 0.0) * pulse_bins / _EXTRACTIONS_PER_SECOND


@dataclass(frozen=True)
class BentAxis:
    """Peaks lie off the law by a smooth wave in the flight time: 20 to 60 ppm at most, in 0.75 to 2 periods."""

    largest_ppm: float
    periods: float  # from the lightest ion to the heaviest
    phase: float

    @classmethod
    def draw(cls, random: Generator) -> Self:
        return cls(random.uniform(20, 60), random.uniform(0.75, 2.0), random.uniform(0, 2 * np.pi))

    def shift_ppm(self, mz: Floats, lightest_mz: float, heaviest_mz: float) -> Floats:
        roots = np.sqrt(np.linspace(lightest_mz, heaviest_mz, 500))
        wave = np.sin(2 * np.pi * self.periods * (roots - roots[0]) / np.ptp(roots) + self.phase)
        # What another p1 and p2 would take up is no bend.
        law = np.column_stack([np.ones(roots.size), 1 / roots])
        bend = wave - law @ np.linalg.lstsq(law, wave)[0]
        shift: Floats = np.interp(np.sqrt(mz), roots, self.largest_ppm * bend / np.abs(bend).max())
        return shift


@dataclass(frozen=True)
class AxisJump:
    """All peaks jump by 30 to 150 ppm, either way, 70 to 110 s after the run began."""

    ppm: float
    at_seconds: float

    @classmethod
    def draw(cls, random: Generator) -> Self:
        return cls(_either_sign(random, 30, 150), random.uniform(70, 110))


@dataclass(frozen=True)
class Threshold:
    """An ion that arrives alone loses 10 to 35 % of its area. One that meets another's pulse loses nothing."""

    lone_loss: float

    @classmethod
    def draw(cls, random: Generator) -> Self:
        return cls(random.uniform(0.1, 0.35))

    def response(self, ions_per_pulse: Floats) -> Floats:
        return 1 - self.lone_loss * np.exp(-ions_per_pulse)


@dataclass(frozen=True)
class Compression:
    """The gain halves at 4 to 20 ions in one pulse. A peak of 100,000 ions/s loses 10 to 40 %."""

    halving_ions_per_pulse: float

    @classmethod
    def draw(cls, random: Generator) -> Self:
        return cls(1 / random.uniform(1 / 20, 1 / 4))

    def response(self, ions_per_pulse: Floats) -> Floats:
        return 1 / (1 + ions_per_pulse / self.halving_ions_per_pulse)


@dataclass(frozen=True)
class Ringing:
    """Three echoes, 4 to 15 ns apart. The first has 0.5 to 3 % of the signal, and each next one half as much.

    A lone ion's echo stays under the digitizer's threshold, so only strong peaks ring.
    """

    share: float
    delay_seconds: float

    @classmethod
    def draw(cls, random: Generator) -> Self:
        return cls(random.uniform(0.005, 0.03), random.uniform(4e-9, 15e-9))

    def echoes(self, counts: Floats, ions_per_pulse: Floats, bin_width: float) -> Floats:
        crowded = counts * (1 - np.exp(-ions_per_pulse))
        bins = np.arange(counts.size)
        echoes = np.zeros(counts.size)
        for echo in range(3):
            delay_bins = (echo + 1) * self.delay_seconds / bin_width
            echoes += self.share / 2**echo * np.interp(bins - delay_bins, bins, crowded, left=0.0)
        return echoes


@dataclass(frozen=True)
class ShapeWithIntensity:
    """The strongest peaks are 10 to 30 % wider, and lie 5 to 25 ppm off. At 50,000 ions/s it is half of that."""

    widening: float
    shift_ppm: float

    @classmethod
    def draw(cls, random: Generator) -> Self:
        return cls(random.uniform(0.1, 0.3), _either_sign(random, 5, 25))

    def extent(self, rates: Floats) -> Floats:
        return rates / (rates + 5e4)


@dataclass(frozen=True)
class ShapeWithMass:
    """From the lightest ion to the heaviest, 50 to 100 % of a peak turns into another shape of the same width."""

    heavy_shape: str
    heaviest_share: float

    @classmethod
    def draw(cls, random: Generator) -> Self:
        return cls(str(random.choice(["gaussian", "fronted", "split", "lorentzian-wings"])), random.uniform(0.5, 1.0))


@dataclass(frozen=True)
class OddIons:
    """One ion in twenty is born elsewhere in the source: it is up to 10 to 40 % wider, and up to 20 to 80 ppm off."""

    most_widening: float
    most_shift_ppm: float
    seed: int

    @classmethod
    def draw(cls, random: Generator) -> Self:
        return cls(random.uniform(0.1, 0.4), random.uniform(20, 80), int(random.integers(2**32)))

    def widening_and_shift_ppm(self, ions: int) -> tuple[Floats, Floats]:
        random = np.random.default_rng(self.seed)
        is_odd = random.random(ions) < 0.05
        widening = random.uniform(0, self.most_widening, ions)
        shift_ppm = random.uniform(-self.most_shift_ppm, self.most_shift_ppm, ions)
        return np.where(is_odd, widening, 0.0), np.where(is_odd, shift_ppm, 0.0)


@dataclass(frozen=True)
class WidthDrift:
    """The widths swing by 5 to 20 % either way, with a period of 5 to 20 minutes."""

    swing: float
    period_seconds: float

    @classmethod
    def draw(cls, random: Generator) -> Self:
        return cls(_either_sign(random, 0.05, 0.2), random.uniform(300, 1200))

    def factor(self, seconds: float) -> float:
        return float(1 + self.swing * np.sin(2 * np.pi * seconds / self.period_seconds))


@dataclass(frozen=True)
class IsotopeRatios:
    """Each ion's isotopes are off their natural share by a factor of its own, with a scatter of 2 to 5 %."""

    scatter: float
    seed: int

    @classmethod
    def draw(cls, random: Generator) -> Self:
        return cls(random.uniform(0.02, 0.05), int(random.integers(2**32)))

    def factors(self, ions: int) -> Floats:
        return np.random.default_rng(self.seed).lognormal(0, self.scatter, ions)


@dataclass(frozen=True)
class WavyBaseline:
    """Pick-up in step with the extraction: a wave from 0 to 1 to 6 ions/s in a bin, with a period of 10 to 100 ns."""

    crest_per_bin_second: float
    period_seconds: float

    @classmethod
    def draw(cls, random: Generator) -> Self:
        return cls(random.uniform(1, 6), 10 ** random.uniform(-8, -7))

    def rates(self, bins: int, bin_width: float) -> Floats:
        wave: Floats = np.sin(np.pi * np.arange(bins) * bin_width / self.period_seconds) ** 2
        return self.crest_per_bin_second * wave


@dataclass(frozen=True)
class SteppedBaseline:
    """Each peak is followed by a flat shelf that holds 1 to 5 % of its area, and ends after 20 to 100 ns."""

    share: float
    length_seconds: float

    @classmethod
    def draw(cls, random: Generator) -> Self:
        return cls(random.uniform(0.01, 0.05), random.uniform(2e-8, 1e-7))

    def shelves(self, counts: Floats, bin_width: float) -> Floats:
        length = round(self.length_seconds / bin_width)
        shelves: Floats = np.convolve(counts, np.full(length, self.share / length))[: counts.size]
        return shelves


@dataclass(frozen=True)
class Spikes:
    """Discharges: 0.2 to 2 each second, each in one bin anywhere, and as large as 100 to 10,000 ions."""

    per_second: float

    @classmethod
    def draw(cls, random: Generator) -> Self:
        return cls(random.uniform(0.2, 2.0))

    def counts(self, bins: int, seconds: float, random: Generator) -> Floats:
        number = random.poisson(self.per_second * seconds)
        counts = np.zeros(bins)
        counts[random.integers(bins, size=number)] = 10 ** random.uniform(2, 4, number)
        return counts
