"""One particle's two spectra, calibrated and summed over fixed m/z."""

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
    IonFlag,
    IonRates,
    Spectrum,
    SpectrumResult,
)
from tofstream.kernels.jit import Indices

from .calibration import ParticleCalibration, calibrate_particle

AVERAGE_STEP_TH = 0.02
# Five steps make one feature: fine enough to tell a metal from an organic ion, coarse enough for a stable peak.
_STEPS_IN_A_FEATURE = 5
_WINDOW_FWHM = 1.5
_RESOLVED_FWHM = 1.2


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


@dataclass(frozen=True, eq=False)
class _Calibrated:
    """One polarity's spectrum on its own mass axis."""

    line: ParticleCalibration
    first_bin: int
    edges_mz: Floats  # of the bins from the first on
    running: Floats  # the signal above the baseline, summed up to each edge

    def signal_below(self, mz: Floats) -> Floats:
        """NaN outside the spectrum."""
        return np.interp(mz, self.edges_mz, self.running, left=np.nan, right=np.nan)


class ParticleReader:
    """Turns spectra into Particles. It keeps nothing from one to the next."""

    def __init__(self, method: Method) -> None:
        self._method = method
        steps = round(method.settings.ions.unit_masses / AVERAGE_STEP_TH)
        # Offset so that metals, just below whole masses, and organic ions, just above, fall in different features.
        self.edges_mz = 0.49 + AVERAGE_STEP_TH * np.arange(steps + 1)
        self.features = 2 * steps // _STEPS_IN_A_FEATURE
        self._ion_mz = np.array([ion.mz for ion in method.ions])
        self._ion_is_negative = np.array([ion.charge < 0 for ion in method.ions])
        self._reference_mz = np.array([ion.mz for ion in method.calibrants])
        self._reference_is_negative = np.array([ion.charge < 0 for ion in method.calibrants])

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
        polarities = [(False, spectrum.samples[0], spectrum.hint), (True, spectrum.samples[1], spectrum.negative_hint)]
        for is_negative, samples, hint in polarities:
            references = self._reference_is_negative == is_negative
            reference_mz = self._reference_mz[references]
            calibrated = self._calibrate(samples.astype(np.float64), hint, reference_mz)
            if calibrated is None:
                row = replace(row, flags=row.flags | Flag.NO_CALIBRATION)
                continue
            row.calibrant_residual_ppm[references] = 1e6 * calibrated.line.residual_th / reference_mz
            self._sum_ions(row.ions, np.flatnonzero(self._ion_is_negative == is_negative), calibrated)
            spectra.append(np.diff(np.interp(self.edges_mz, calibrated.edges_mz, calibrated.running)))
            # A row has room for the unit masses and the calibration of one polarity only.
            if not is_negative:
                between_masses = np.arange(0.5, row.unit_mass_rate.size + 1, dtype=np.float64)
                row.unit_mass_rate[:] = np.diff(calibrated.signal_below(between_masses))
                law = _square_root_law(calibrated, reference_mz)
                error_ppm = float(np.sqrt(np.nanmean(row.calibrant_residual_ppm[references] ** 2)))
                row = replace(row, calibration=law, calibration_sigma_ppm=error_ppm)
        return Particle(row, np.array(spectra) if len(spectra) == 2 else None)

    def _calibrate(self, signal: Floats, hint: CalibrationHint, reference_mz: Floats) -> _Calibrated | None:
        edges = mz_from_hint(hint, np.arange(-0.5, signal.size, dtype=np.float64))
        # Before its zero, a time-of-flight axis runs backward or stands still.
        first_bin = int(np.flatnonzero(~(np.diff(edges) > 0)).max(initial=-1)) + 1
        edges = edges[first_bin:]
        signal = signal[first_bin:]
        if signal.size <= 8:
            return None
        centres = (edges[1:] + edges[:-1]) / 2
        line = calibrate_particle(centres, signal, reference_mz, self._method.settings.particles)
        if line is None:
            return None
        running = np.append(0.0, np.cumsum(signal - np.median(signal)))
        return _Calibrated(line, first_bin, line.slope * edges + line.intercept, running)

    def _sum_ions(self, ions: IonRates, index: Indices, calibrated: _Calibrated) -> None:
        """Windows, cut half way to the next listed ion: a laser's peaks have no shape to fit."""
        index = index[np.argsort(self._ion_mz[index])]
        mz = self._ion_mz[index]
        gaps = np.diff(mz, prepend=-np.inf, append=np.inf)
        bin_width_th = np.interp(mz, calibrated.edges_mz[1:], np.diff(calibrated.edges_mz))
        fwhm = np.maximum(mz / calibrated.line.resolving_power, 1.5 * bin_width_th)
        low = mz - np.minimum(_WINDOW_FWHM * fwhm, gaps[:-1] / 2)
        high = mz + np.minimum(_WINDOW_FWHM * fwhm, gaps[1:] / 2)
        area = calibrated.signal_below(high) - calibrated.signal_below(low)
        ions.rate[index] = area
        ions.sigma[index] = np.sqrt(np.maximum(area, 0.0) + 1)
        unresolved = np.minimum(gaps[:-1], gaps[1:]) < _RESOLVED_FWHM * fwhm
        flags = np.where(unresolved, IonFlag.UNRESOLVED, 0)
        ions.flags[index] = np.where(np.isnan(area), IonFlag.NOT_MEASURED, flags)


def _square_root_law(calibrated: _Calibrated, reference_mz: Floats) -> tuple[float, float, float]:
    """The p1, p2 and p3 that come closest to the calibrated axis at the references."""
    root = np.sqrt(reference_mz)
    edge_bins = calibrated.first_bin - 0.5 + np.arange(calibrated.edges_mz.size)
    p1, p2 = np.polyfit(root, np.interp(root**2, calibrated.edges_mz, edge_bins), 1)
    return float(p1), float(p2), 0.5
