"""One particle's two spectra, calibrated and summed over fixed m/z."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.intake.signal import ABSURD_SIGNAL
from tofstream.analysis.method.method import Method
from tofstream.analysis.model.rows import withheld_row
from tofstream.analysis.vocabulary.mass_axis import mz_from_hint
from tofstream.analysis.vocabulary.records import (
    CalibrationHint,
    Flag,
    Floats,
    IonRates,
    Spectrum,
    SpectrumResult,
)

from .baseline import find_baseline
from .calibration import calibrate_particle
from .clipping import Ceilings
from .known_ions import KnownIons, known_ions
from .peaks import Trace, find_peaks
from .windows import Calibrated, sum_ions

AVERAGE_STEP_TH = 0.02
# Five steps make one feature: fine enough to tell a metal from an organic ion, coarse enough for a stable peak.
_STEPS_IN_A_FEATURE = 5
_FEWEST_BINS = 9
_SQUARE_ROOT_LAW_TH = 0.05


@dataclass(frozen=True, eq=False)
class Particle:
    """One particle's result, and its signal between the reader's `edges_mz`."""

    row: SpectrumResult
    spectra: Floats | None  # (polarity, step); None unless both polarities are calibrated

    @property
    def features(self) -> Floats | None:
        """What it is classed by: both polarities end to end, in coarser steps."""
        if self.spectra is None:
            return None
        features: Floats = np.maximum(self.spectra, 0.0).reshape(-1, _STEPS_IN_A_FEATURE).sum(axis=1)
        return features


class ParticleReader:
    """Turns spectra into Particles. From one to the next it keeps only the level at which they clip."""

    def __init__(self, method: Method) -> None:
        self._method = method
        steps = round(method.settings.ions.unit_masses / AVERAGE_STEP_TH)
        # Offset so that metals, just below whole masses, and organic ions, just above, fall in different features.
        self.edges_mz = 0.49 + AVERAGE_STEP_TH * np.arange(steps + 1)
        self.features = 2 * steps // _STEPS_IN_A_FEATURE
        self._ion_mz = np.array([ion.mz for ion in method.ions])
        self._ion_is_negative = np.array([ion.charge < 0 for ion in method.ions])
        self._reference_is_negative = np.array([ion.charge < 0 for ion in method.calibrants])
        self._known = [known_ions(method, sign) for sign in (1, -1)]
        self.ceilings = Ceilings(method.settings.digitizer.saturation)

    def read(self, spectrum: Spectrum) -> Particle:
        """The samples are (polarity, bin). A polarity that cannot be calibrated has its ions withheld."""
        row = withheld_row(self._method, spectrum, Flag.SATURATED if spectrum.saturated else Flag(0))
        if (
            spectrum.negative_hint is None
            or spectrum.hint is None
            or not np.abs(spectrum.samples).max() < ABSURD_SIGNAL
        ):
            return Particle(replace(row, flags=row.flags | Flag.BAD_SAMPLES), None)
        rate, sigma, missing = np.full((3, self._ion_mz.size), np.nan, np.float32)
        row = replace(row, ions=IonRates(rate, sigma, row.ions.flags, missing, missing))
        spectra = []
        for polarity, hint in enumerate((spectrum.hint, spectrum.negative_hint)):
            is_negative = polarity == 1
            references = self._reference_is_negative == is_negative
            reference_mz = self._known[polarity].reference_mz
            trace = self._trace(spectrum, polarity, hint)
            if trace is not None and trace.is_clipped.any():
                row = replace(row, flags=row.flags | Flag.SATURATED)
            calibrated = None if trace is None else self._calibrate(trace, self._known[polarity])
            if calibrated is None:
                row = replace(row, flags=row.flags | Flag.NO_CALIBRATION)
                continue
            if calibrated.is_poor:
                row = replace(row, flags=row.flags | Flag.CALIBRATION_POOR)
            row.calibrant_residual_ppm[references] = 1e6 * calibrated.line.residual_th / reference_mz
            listed = self._ion_is_negative == is_negative
            rate[listed], sigma[listed], row.ions.flags[listed] = sum_ions(calibrated, self._ion_mz[listed])
            spectra.append(np.diff(np.interp(self.edges_mz, calibrated.edges_mz, calibrated.trace.running)))
            # A row has room for the unit masses and the calibration of one polarity only.
            if not is_negative:
                between_masses = np.arange(0.5, row.unit_mass_rate.size + 1, dtype=np.float64)
                row.unit_mass_rate[:] = np.diff(calibrated.signal_below(between_masses))
                law = _power_law(calibrated.edges_mz, spectrum.samples.shape[1], reference_mz)
                error_ppm = float(np.sqrt(np.nanmean(row.calibrant_residual_ppm[references] ** 2)))
                row = replace(row, calibration=law, calibration_sigma_ppm=error_ppm)
        return Particle(row, np.array(spectra) if len(spectra) == 2 else None)

    def _trace(self, spectrum: Spectrum, polarity: int, hint: CalibrationHint) -> Trace | None:
        edges = mz_from_hint(hint, np.arange(-0.5, spectrum.samples.shape[1], dtype=np.float64))
        # Before its zero, a time-of-flight axis runs backward or stands still.
        first_bin = int(np.flatnonzero(~(np.diff(edges) > 0)).max(initial=-1)) + 1
        samples = spectrum.samples[polarity, first_bin:].astype(np.float64)
        if samples.size < _FEWEST_BINS:
            return None
        baseline = find_baseline(samples)
        dtype = spectrum.samples.dtype
        largest_sample = np.iinfo(dtype).max if dtype.kind in "iu" else math.inf
        is_clipped = self.ceilings.clipped(polarity, samples, baseline, largest_sample)
        running = np.append(0.0, np.cumsum(samples - baseline.level))
        return Trace(edges[first_bin:], samples, baseline, is_clipped, running)

    def _calibrate(self, trace: Trace, known: KnownIons) -> Calibrated | None:
        settings = self._method.settings.particles
        peaks, widths = find_peaks(trace, settings.threshold)
        line = calibrate_particle(peaks, widths, known, settings)
        return None if line is None else Calibrated(trace, peaks, widths, line, line.true_mz(trace.edges_mz))


def _power_law(edges_mz: Floats, bins: int, reference_mz: Floats) -> tuple[float, float, float]:
    """The p1, p2 and p3 that come closest to the calibrated edges of the last bins, over the references' range.

    p3 is a half, unless that cannot follow the axis.
    """
    mz = np.linspace(max(reference_mz.min(), edges_mz[0]), min(reference_mz.max(), edges_mz[-1]), 12)
    place = np.interp(mz, edges_mz, bins + 0.5 - np.arange(edges_mz.size, 0, -1))
    bin_th = np.gradient(mz, place)
    p3 = 0.5
    p1, p2 = np.polyfit(mz**p3, place, 1, w=bin_th)
    if np.abs((p1 * mz**p3 + p2 - place) * bin_th).max() > _SQUARE_ROOT_LAW_TH:
        for _ in range(5):
            design = np.stack([mz**p3, np.ones(mz.size), p1 * mz**p3 * np.log(mz)], axis=1)
            p3 += np.clip(np.linalg.lstsq(design * bin_th[:, None], place * bin_th, rcond=None)[0][2], -0.09, 0.3)
            p1, p2 = np.polyfit(mz**p3, place, 1, w=bin_th)
    return float(p1), float(p2), float(p3)
