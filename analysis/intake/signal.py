"""A spectrum in the form that the kernels take, with its units settled and a counter's losses made good."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tofstream.analysis.vocabulary.records import GOOD, Flag, Floats, Spectrum, ions_per_millivolt
from tofstream.analysis.vocabulary.settings import DigitizerSettings
from tofstream.kernels.dead_time import correct_dead_time
from tofstream.kernels.jit import Indices, Samples

from .dead_bins import NO_BINS, mask_dead_bins

# Holzinger corrects bins above one count in 1000 extractions for each 0.1 ns.
_THRESHOLD_PER_EXTRACTION_SECOND = 1e-3 / 1e-10
# Above this, a sample or a sum of them is garbage.
ABSURD_SIGNAL = 1e25


class SpectrumFormat(NamedTuple):
    """Spectra of different formats cannot share a model."""

    bins: int
    recorded: tuple[tuple[int, int], ...] | None
    units_known: bool
    polarity: str | None


class Signal(NamedTuple):
    """A spectrum as the later stages take it."""

    spectrum: Spectrum
    samples: Samples  # (bin), read-only singles
    scale: float  # ions for each unit of sample; 1 if that is unknown
    flags: Flag = GOOD
    saturated_bins: Floats = np.empty(0)  # where a counter could not follow
    is_straggler: bool = False  # it comes after its successors, and joins no interval
    dead_bins: Indices = NO_BINS  # they were NaN, and are filled in

    @property
    def units_known(self) -> bool:
        return Flag.UNITS_UNKNOWN not in self.flags

    @property
    def format(self) -> SpectrumFormat:
        return SpectrumFormat(self.samples.size, self.spectrum.recorded, self.units_known, self.spectrum.polarity)

    @property
    def ranges(self) -> Floats:
        """(stretch, 2): the start and stop of the bins that hold data."""
        return np.array(self.spectrum.recorded or [(0, self.samples.size)], np.float64)

    def masked(self) -> "Signal":
        """With its dead bins filled in, or itself. Looking costs a fifth of a fit, so stages ask when they fail."""
        samples, dead_bins = mask_dead_bins(self.samples)
        return self._replace(samples=read_only_singles(samples), dead_bins=dead_bins) if dead_bins.size else self


def read_only_singles(samples: Samples) -> Samples:
    """One type, so that each kernel is compiled once. Its 24 bits are far finer than any counting noise."""
    if samples.dtype != np.float32 or not (samples.flags.c_contiguous and samples.flags.aligned):
        with np.errstate(over="ignore"):
            samples = np.array(samples, np.float32, order="C")
    singles = samples.view()
    singles.flags.writeable = False
    return singles


def make_signal(spectrum: Spectrum, digitizer: DigitizerSettings) -> Signal:
    """The steps of a PToF spectrum are summed."""
    bin_width = spectrum.bin_width or digitizer.bin_width
    scale = spectrum.scale
    if scale is None and digitizer.counting:
        scale = 1.0
    elif scale is None:
        scale = ions_per_millivolt(bin_width, digitizer.single_ion_signal)
    flags = Flag.UNITS_UNKNOWN if scale is None else GOOD
    if spectrum.saturated:
        flags |= Flag.SATURATED
    dead_bins = NO_BINS
    # The steps of PToF and a counter's correction are taken from the spectrum itself, so they cannot wait.
    if spectrum.samples.ndim == 2 or digitizer.counting:
        filled, dead_bins = mask_dead_bins(spectrum.samples)
        if dead_bins.size:
            spectrum = replace(spectrum, samples=filled)
    samples = spectrum.samples
    if samples.ndim == 2:
        with np.errstate(all="ignore"):
            samples = samples.sum(axis=0, dtype=np.float64)
    signal = Signal(spectrum, read_only_singles(samples), float(scale or 1.0), flags, dead_bins=dead_bins)
    if not digitizer.counting or spectrum.particle_timing:
        return signal
    extractions = spectrum.extractions or digitizer.extractions
    if not extractions or not bin_width:
        return signal._replace(flags=flags | Flag.MISSING_INPUT)
    return _without_dead_time(signal, digitizer, extractions, bin_width)


def _without_dead_time(signal: Signal, digitizer: DigitizerSettings, extractions: int, bin_width: float) -> Signal:
    # The allowance keeps 1.3 ns from being 12.999 bins of 0.1 ns.
    extending_bins = int(digitizer.extending_dead_time / bin_width + 1e-3)
    blind_bins = int(digitizer.dead_time / bin_width + 1e-3)
    # The correction is the same in any unit, if the extractions are counted in that unit too.
    full = extractions / signal.scale
    threshold = full * bin_width * _THRESHOLD_PER_EXTRACTION_SECOND
    corrected = np.empty(signal.samples.size, np.float32)
    saturated = np.zeros(signal.samples.size, bool)
    correct_dead_time(signal.samples, full, extending_bins, blind_bins, threshold, corrected, saturated)
    saturated_bins = np.flatnonzero(saturated).astype(np.float64)
    return signal._replace(samples=read_only_singles(corrected), saturated_bins=saturated_bins)
