"""The forward model: from true ion rates to a noisy spectrum."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

import numpy as np
from scipy.signal import lfilter

from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.isotopes import IonTable, tie_isotopes
from tofstream.analysis.vocabulary.records import CalibrationHint, Floats, Singles, Spectrum, State, Transmission

from .shapes import REACH_FWHM, area_below

# Most isotopologues are this faint, and their far tails hold under a hundredth of an ion.
_FAINT_IONS = 0.2
_FAINT_REACH_FWHM = 3.0
_FEWEST_IONS = 1e-4
_AFTERGLOW_SECONDS = 2e-7
# Peaks are drawn a few at a time, so that the arrays stay in the processor's cache.
_BINS_AT_A_TIME = 8000


@dataclass(frozen=True, eq=False)
class Moment:
    """What is in the instrument."""

    rates: Floats  # ions/s in each ion's own peak
    state: State = State.SAMPLE
    species: dict[str, float] = field(default_factory=dict)
    aux: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Truth:
    """What one spectrum was made from."""

    moment: Moment
    calibration: tuple[float, float, float]  # p1, p2, p3 in bin = p1 * m**p3 + p2, with the drift


def daily_drift_ppm(seconds: float) -> float:
    """A room that warms by day, with an air conditioner."""
    return float(80 * np.sin(2 * np.pi * seconds / 86400) + 20 * np.sin(2 * np.pi * seconds / 1500))


@dataclass(frozen=True, eq=False)
class Instrument:
    """A mass spectrometer whose truth is known. The functions of time take the seconds since the run began."""

    ions: Sequence[str]
    contents: Callable[[float], Moment]
    bins: int
    calibration: tuple[float, float, float]  # p1, p2, p3 before drift
    resolving_power: Callable[[Floats], Floats]  # at each m/z
    shape: str = "tailed"  # one of SHAPES
    duration: float = 1.0  # seconds, of each spectrum
    bin_width: float = 1e-9  # seconds
    baseline_per_bin_second: float = 0.02
    afterglow: float = 0.002  # share of each peak that trails behind it as baseline
    pulse_height_spread: float = 0.66  # relative; gives Hings's factor of 1.2 on counting errors
    drift_ppm: Callable[[float], float] = daily_drift_ppm  # of apparent m/z
    gain: Callable[[float], float] = lambda seconds: 1.0
    hint_error_ppm: float | None = 300.0
    transmission: Transmission | None = None  # only stated; the rates already include it
    polarity: str = "+"

    def run(self, seed: int = 0, start_time: float = 0.0, name: str = "simulation") -> Iterator[tuple[Spectrum, Truth]]:
        """Spectra without end, in ions for each bin, from `start_time` in Unix seconds. A seed repeats them."""
        random = np.random.default_rng(seed)
        p1, p2, p3 = self.calibration
        hint = None
        if self.hint_error_ppm is not None:
            hint = CalibrationHint(2, (p1 * (1 + 1e-6 * self.hint_error_ppm) ** p3, p2, p3))
        for seq in count():
            seconds = (seq + 0.5) * self.duration
            moment = self.contents(seconds)
            drifted = p1 * (1 + 1e-6 * self.drift_ppm(seconds)) ** p3
            spectrum = Spectrum(
                run=name,
                seq=seq,
                time=start_time + seq * self.duration,
                duration=self.duration,
                samples=self.record(moment, drifted, seconds, random),
                state=moment.state,
                hint=hint,
                bin_width=self.bin_width,
                polarity=self.polarity,
                aux=moment.aux,
                transmission=self.transmission,
            )
            yield spectrum, Truth(moment, (drifted, p2, p3))

    def record(self, moment: Moment, p1: float, seconds: float, random: np.random.Generator) -> Singles:
        """One spectrum's samples, in ions for each bin."""
        return self.detect(self.expected_spectrum(moment, p1), seconds, random)

    @cached_property
    def ion_table(self) -> IonTable:
        """The m/z of `ions`, and their isotopes."""
        return tie_isotopes([parse_ion(label) for label in self.ions])

    def expected_spectrum(self, moment: Moment, p1: float) -> Floats:
        """Mean ions in each bin of one spectrum, with the isotopes."""
        table = self.ion_table
        areas = np.concatenate([moment.rates, moment.rates[table.tied_parent] * table.tied_ratio]) * self.duration
        return self.expected_counts(np.concatenate([table.mz, table.tied_mz]), areas, p1)

    def detect(self, expected: Floats, seconds: float, random: np.random.Generator) -> Singles:
        """Mean ions in each bin, with the noise of counting and of the pulse heights."""
        counts = random.poisson(expected).astype(np.float64)
        if self.pulse_height_spread:
            hit = counts > 0
            variance = self.pulse_height_spread**2
            counts[hit] = random.gamma(counts[hit] / variance, variance)
        return (counts * self.gain(seconds)).astype(np.float32)

    def expected_counts(self, mz: Floats, areas: Floats, p1: float) -> Floats:
        """Mean ions in each bin, with the baseline, for peaks at `mz` that hold `areas` ions."""
        _, p2, p3 = self.calibration
        order = np.argsort(mz)
        order = order[areas[order] > _FEWEST_IONS]
        flight = p1 * mz[order] ** p3
        fwhm = flight * p3 / self.resolving_power(mz[order])
        counts = draw_peaks(self.shape, flight + p2, fwhm, areas[order], self.bins)
        return self.with_baseline(counts)

    def with_baseline(self, counts: Floats) -> Floats:
        """The peaks' ions in each bin, with their afterglow and the flat baseline."""
        if self.afterglow:
            decay = np.exp(-self.bin_width / _AFTERGLOW_SECONDS)
            counts = counts + lfilter([self.afterglow * (1 - decay)], [1, -decay], counts)
        return counts + self.baseline_per_bin_second * self.duration


def draw_peaks(shape: str, centre: Floats, fwhm: Floats, areas: Floats, bins: int) -> Floats:
    """Ions in each of `bins`. Each peak has its centre and width in bins, and its area in ions."""
    reach = np.where(areas > _FAINT_IONS, REACH_FWHM, _FAINT_REACH_FWHM) * fwhm
    first = np.clip(centre - reach, 0, bins).astype(np.int64)
    size = np.clip(centre + reach + 2, 0, bins).astype(np.int64) - first
    batch_starts = np.flatnonzero(np.diff(np.cumsum(size) // _BINS_AT_A_TIME)) + 1
    counts = np.zeros(bins + 1)
    for batch in np.split(np.arange(centre.size), batch_starts):
        # The bin edges of all the batch's peaks lie end to end in one array.
        edge_count = size[batch] + 1
        starts = np.cumsum(edge_count) - edge_count
        peak = np.repeat(batch, edge_count)
        edge = np.arange(peak.size) + np.repeat(first[batch] - starts, edge_count)
        share = np.diff(area_below(shape, (edge - 0.5 - centre[peak]) / fwhm[peak]))
        is_one_peak = peak[1:] == peak[:-1]
        np.add.at(counts, edge[:-1], np.where(is_one_peak, share * areas[peak[1:]], 0.0))
    return counts[:-1]
