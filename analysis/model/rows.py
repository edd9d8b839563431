"""The result of one spectrum."""

import numpy as np

from tofstream.analysis.calibration.drift import CalibrantReading
from tofstream.analysis.intake.signal import Signal
from tofstream.analysis.method.method import Method
from tofstream.analysis.peaks.fitter import Fit
from tofstream.analysis.vocabulary.records import Flag, Floats, IonFlag, IonRates, Spectrum, SpectrumResult
from tofstream.kernels.drift import judge_calibration
from tofstream.kernels.jit import Indices
from tofstream.kernels.resample import find_flat_tops

from .tuning import Tuning

# Three equal bins at the top of a peak are no accident above this many ions in each.
_FLAT_TOP_IONS = 2000.0
_NONE_SEEN = np.empty(0)


def withheld_row(method: Method, spectrum: Spectrum, flags: Flag) -> SpectrumResult:
    return SpectrumResult(
        run=spectrum.run,
        seq=spectrum.seq,
        time=spectrum.time,
        duration=spectrum.duration,
        state=spectrum.state,
        flags=flags,
        calibration=(np.nan, np.nan, np.nan),
        calibration_sigma_ppm=np.nan,
        calibrant_residual_ppm=np.full(len(method.calibrants), np.nan, np.float32),
        model_version=0,
        ions=IonRates.withheld(len(method.ions)),
        unit_mass_rate=np.full(method.settings.ions.unit_masses, np.nan, np.float32),
        aux=spectrum.aux,
    )


def saturated_ions(method: Method, signal: Signal, tuning: Tuning, fit: Fit) -> Indices:
    """Those with a flat top, and those that a counter could not follow."""
    placed, raw = tuning.fitter.placed, signal.spectrum.samples
    ceiling = method.settings.digitizer.saturation or (np.iinfo(raw.dtype).max if raw.dtype.kind == "u" else np.inf)
    floor = min(_FLAT_TOP_IONS * tuning.noise.factor / signal.scale, 0.999 * ceiling)
    drift = tuning.drift.stretch, tuning.drift.offset_bins, signal.scale
    clipped = find_flat_tops(signal.samples, fit.area, placed.centre, placed.fwhm, *drift, floor, float(ceiling))
    if signal.saturated_bins.size:
        centres = placed.centre * tuning.drift.stretch + tuning.drift.offset_bins
        first, stop = (np.searchsorted(signal.saturated_bins, centres + side * 1.5 * placed.fwhm) for side in (-1, 1))
        clipped = np.union1d(clipped, np.flatnonzero(stop > first))
    return placed.ion[clipped] if clipped.size else clipped


def fitted_row(
    method: Method,
    signal: Signal,
    flags: Flag,
    tuning: Tuning,
    sighting: CalibrantReading | None,
    cells: Floats,
    fit: Fit,
    saturated: Indices,
    model_version: int,
) -> SpectrumResult:
    spectrum, fitter, drift = signal.spectrum, tuning.fitter, tuning.drift
    listed, calibration = len(method.ions), tuning.calibration
    unsteadiness = drift.unsteadiness
    ions = fitter.ion_rates(fit, spectrum.duration, listed, unsteadiness)
    if saturated.size or signal.saturated_bins.size:
        flags |= Flag.SATURATED
        ions.flags[saturated[saturated < listed]] |= np.uint8(IonFlag.SATURATED)
    if (lost := tuning.drifted_out_of_range()).size:
        lost = lost[lost < listed]
        ions.rate[lost], ions.sigma[lost], ions.flags[lost] = np.nan, np.nan, IonFlag.NOT_MEASURED

    residual_bins = _NONE_SEEN if sighting is None else sighting.residual_bins
    residual, sigma_ppm, is_poor = judge_calibration(
        tuning.lesson.anchors, residual_bins, unsteadiness, len(method.calibrants)
    )
    if is_poor:
        flags |= Flag.CALIBRATION_POOR
    return SpectrumResult(
        run=spectrum.run,
        seq=spectrum.seq,
        time=spectrum.time,
        duration=spectrum.duration,
        state=spectrum.state,
        flags=flags if tuning.settled else flags | Flag.MODEL_SETTLING,
        calibration=(calibration.p1, calibration.p2, calibration.p3),
        calibration_sigma_ppm=sigma_ppm,
        calibrant_residual_ppm=residual,
        model_version=model_version,
        ions=ions,
        unit_mass_rate=(tuning.unit_masses.sums(cells, fit) / spectrum.duration).astype(np.float32),
        aux=spectrum.aux,
    )
