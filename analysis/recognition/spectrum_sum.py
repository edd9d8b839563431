"""One sum of spectra, with its peaks. It needs no profile and no calibration."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tofstream.analysis.calibration.peak_search import FoundPeaks, find_peaks, rough_noise
from tofstream.analysis.calibration.search import recorded_bins
from tofstream.analysis.intake.signal import ABSURD_SIGNAL, Signal, make_signal
from tofstream.analysis.vocabulary.records import Floats, Spectrum
from tofstream.analysis.vocabulary.settings import DigitizerSettings
from tofstream.kernels.baseline import Noise
from tofstream.kernels.jit import Mask

# As in the search for a lock: drift would blur a longer sum.
SUM_SECONDS = 120.0
SUM_SPECTRA = 1024


@dataclass(frozen=True, eq=False)
class SpectrumSum:
    """Spectra of one format that follow each other."""

    counts: Floats  # (bin), in ions if the units are known, and else in the samples' own unit
    ranges: Floats  # (stretch, 2): the bins that hold data
    units_known: bool
    spectra: int
    seconds: float
    first: Spectrum  # for what the source states
    end_time: float

    @cached_property
    def recorded(self) -> Mask:
        return recorded_bins(self.ranges, self.counts.size)

    @cached_property
    def noise(self) -> Noise:
        return rough_noise(self.counts, self.recorded, self.units_known)

    @cached_property
    def peaks(self) -> FoundPeaks:
        return find_peaks(self.counts, self.recorded, self.noise)


def usable_signal(spectrum: Spectrum, digitizer: DigitizerSettings) -> Signal | None:
    """With its dead bins filled in. None for a single particle, and for samples that are no numbers."""
    if spectrum.negative_hint:
        return None
    signal = make_signal(spectrum, digitizer).masked()
    with np.errstate(all="ignore"):
        return signal if abs(signal.samples.sum(dtype=np.float64)) < ABSURD_SIGNAL else None


def sum_spectra(spectra: Iterable[Spectrum], digitizer: DigitizerSettings) -> SpectrumSum | None:
    """The first two minutes of them. None if none is usable."""
    first = None
    counts = np.empty(0)
    count = 0
    seconds = end_time = 0.0
    for spectrum in spectra:
        signal = usable_signal(spectrum, digitizer)
        if signal is None:
            continue
        if first is None:
            first = signal
            counts = np.zeros(signal.samples.size)
        elif signal.format != first.format or spectrum.time - first.spectrum.time > 5 * SUM_SECONDS:
            break
        counts += signal.samples * np.float64(signal.scale)
        count += 1
        seconds += spectrum.duration
        end_time = spectrum.time + spectrum.duration
        if seconds >= SUM_SECONDS or count == SUM_SPECTRA:
            break
    if first is None:
        return None
    return SpectrumSum(counts, first.ranges, first.units_known, count, seconds, first.spectrum, end_time)
