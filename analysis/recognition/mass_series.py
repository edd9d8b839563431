"""The signal at whole masses, spectrum by spectrum, with the labels and traces that came with it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tofstream.analysis.calibration.peak_search import DEFAULT_NOISE_FACTOR
from tofstream.analysis.vocabulary.ions import MZ_PER_NOMINAL_MASS
from tofstream.analysis.vocabulary.mass_axis import Calibration
from tofstream.analysis.vocabulary.records import Floats, Spectrum
from tofstream.analysis.vocabulary.settings import DigitizerSettings
from tofstream.kernels.jit import Indices

from .spectrum_sum import SpectrumSum, usable_signal

_HIGHEST_MZ = 150
_LONGEST_SECONDS = 900.0
_MOST_SPECTRA = 3000
_FEWEST_FOR_A_SCATTER = 10


@dataclass(frozen=True, eq=False)
class MassSeries:
    """Without PToF spectra, which are only counted."""

    time: Floats  # Unix seconds
    duration: Floats
    seq: Floats
    state: Indices
    counts: Floats  # (time, m/z from 1), with the baseline
    traces: dict[str, Floats]
    ptof_spectra: int

    @property
    def ion_size(self) -> float:
        """One ion in the unit of the counts, from the scatter of the calmer masses. Rough; NaN if it cannot be told."""
        if self.time.size < _FEWEST_FOR_A_SCATTER:
            return np.nan
        mean = self.counts.mean(axis=0)
        variance = (np.diff(self.counts, axis=0) ** 2).mean(axis=0) / 2
        seen = (mean > 0) & (variance > 0)
        # A changing sample only adds to the scatter.
        return float(np.quantile(variance[seen] / mean[seen], 0.3)) / DEFAULT_NOISE_FACTOR if seen.any() else np.nan


def mass_series(
    spectra: Iterable[Spectrum], summed: SpectrumSum, law: Calibration, digitizer: DigitizerSettings
) -> MassSeries:
    """Up to a quarter of an hour of the spectra that began with `summed`."""
    edges_mz = MZ_PER_NOMINAL_MASS * np.arange(0.5, _HIGHEST_MZ + 1)
    edges = np.clip(np.round(law.bin(edges_mz)), 0, summed.counts.size).astype(np.int64)
    rows: list[tuple[float, float, int, int]] = []
    counts = []
    readings = []
    ptof_spectra = 0
    for spectrum in spectra:
        if spectrum.time - summed.first.time > _LONGEST_SECONDS or len(rows) + ptof_spectra == _MOST_SPECTRA:
            break
        signal = usable_signal(spectrum, digitizer)
        if signal is None or signal.samples.size != summed.counts.size or (rows and spectrum.time <= rows[-1][0]):
            continue
        if spectrum.particle_timing:
            ptof_spectra += 1
            continue
        running = np.append(0.0, np.cumsum(signal.samples[: edges[-1]], dtype=np.float64))
        counts.append(signal.scale * np.diff(running[edges]))
        rows.append((spectrum.time, spectrum.duration, spectrum.seq, spectrum.state))
        readings.append(spectrum.aux)
    time, duration, seq, state = np.array(rows, np.float64).reshape(-1, 4).T
    names = dict.fromkeys(name for aux in readings for name in aux)
    traces = {name: np.array([aux.get(name, np.nan) for aux in readings], np.float64) for name in names}
    table = np.array(counts).reshape(-1, _HIGHEST_MZ)
    return MassSeries(time, duration, seq, state.astype(np.int64), table, traces, ptof_spectra)
