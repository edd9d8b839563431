"""One particle's two spectra, calibrated and summed over fixed m/z."""

from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.intake.signal import ABSURD_SIGNAL
from tofstream.analysis.method.method import Method
from tofstream.analysis.model.rows import withheld_row
from tofstream.analysis.vocabulary.mass_axis import mz_from_hint
from tofstream.analysis.vocabulary.records import Flag, Floats, IonFlag, IonRates, Spectrum, SpectrumResult
from tofstream.kernels.jit import Indices

from .calibration import calibrate_particle

AVERAGE_STEP_TH = 0.02
# Five steps make one feature: fine enough to tell a metal from an organic ion, coarse enough for a stable peak.
_STEPS_IN_A_FEATURE = 5
_WINDOW_FWHM = 1.5
_RESOLVED_FWHM = 1.2


@dataclass(frozen=True, eq=False)
class Particle:
    row: SpectrumResult
    spectra: Floats | None  # (polarity, step); None unless both polarities are calibrated

    @property
    def features(self) -> Floats | None:
        if self.spectra is None:
            return None
        features: Floats = np.maximum(self.spectra, 0.0).reshape(-1, _STEPS_IN_A_FEATURE).sum(axis=1)
        return features


class ParticleReader:
    def __init__(self, method: Method) -> None:
        self._method = method
        # Offset so that metals, just below whole masses, and organic ions, just above, fall in different features.
        self.edges_mz = 0.49 + AVERAGE_STEP_TH * np.arange(
            round(method.settings.ions.unit_masses / AVERAGE_STEP_TH) + 1
        )
        self.features = 2 * (self.edges_mz.size - 1) // _STEPS_IN_A_FEATURE
        self._ion_mz, self._reference_mz = (
            np.array([ion.mz for ion in ions]) for ions in (method.ions, method.calibrants)
        )
        self._ion_is_negative, self._reference_is_negative = (
            np.array([ion.charge < 0 for ion in ions]) for ions in (method.ions, method.calibrants)
        )

    def read(self, spectrum: Spectrum) -> Particle:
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
        for negative, hint in enumerate((spectrum.hint, spectrum.negative_hint)):
            signal = spectrum.samples[negative].astype(np.float64)
            edges = mz_from_hint(hint, np.arange(signal.size + 1) - 0.5)
            # Before its zero, a time-of-flight axis runs backward or stands still.
            start = int(np.flatnonzero(~(np.diff(edges) > 0)).max(initial=-1)) + 1
            edges, signal, references = edges[start:], signal[start:], self._reference_is_negative == negative
            centres, settings = (edges[1:] + edges[:-1]) / 2, self._method.settings.particles
            line = (
                calibrate_particle(centres, signal, self._reference_mz[references], settings)
                if signal.size > 8
                else None
            )
            if line is None:
                row = replace(row, flags=row.flags | Flag.NO_CALIBRATION)
                continue
            edges, running = line.slope * edges + line.intercept, np.append(0.0, np.cumsum(signal - np.median(signal)))
            row.calibrant_residual_ppm[references] = 1e6 * line.residual_th / self._reference_mz[references]
            self._sum_ions(
                row.ions, np.flatnonzero(self._ion_is_negative == negative), edges, running, line.resolving_power
            )
            spectra.append(np.diff(np.interp(self.edges_mz, edges, running)))
            if not negative:
                whole = np.arange(row.unit_mass_rate.size + 1) + 0.5
                row.unit_mass_rate[:] = np.diff(np.interp(whole, edges, running, left=np.nan, right=np.nan))
                root = np.sqrt(self._reference_mz[references])
                p1, p2 = np.polyfit(root, np.interp(root**2, edges, start - 0.5 + np.arange(edges.size)), 1)
                error_ppm = float(np.sqrt(np.nanmean(row.calibrant_residual_ppm[references] ** 2)))
                row = replace(row, calibration=(float(p1), float(p2), 0.5), calibration_sigma_ppm=error_ppm)
        return Particle(row, np.array(spectra) if len(spectra) == 2 else None)

    def _sum_ions(self, ions: IonRates, index: Indices, edges: Floats, running: Floats, resolving_power: float) -> None:
        """Windows, cut half way to the next listed ion: a laser's peaks have no shape to fit."""
        index = index[np.argsort(self._ion_mz[index])]
        mz = self._ion_mz[index]
        gaps = np.diff(mz, prepend=-np.inf, append=np.inf)
        fwhm = np.maximum(mz / resolving_power, 1.5 * np.interp(mz, edges[1:], np.diff(edges)))
        low, high = (
            mz - np.minimum(_WINDOW_FWHM * fwhm, gaps[:-1] / 2),
            mz + np.minimum(_WINDOW_FWHM * fwhm, gaps[1:] / 2),
        )
        below, above = (np.interp(ends, edges, running, left=np.nan, right=np.nan) for ends in (low, high))
        ions.rate[index], ions.sigma[index] = above - below, np.sqrt(np.maximum(above - below, 0.0) + 1)
        unresolved = np.minimum(gaps[:-1], gaps[1:]) < _RESOLVED_FWHM * fwhm
        ions.flags[index] = np.where(np.isnan(above - below), IonFlag.NOT_MEASURED, unresolved * IonFlag.UNRESOLVED)
