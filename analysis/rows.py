"""The result of one spectrum."""

import numpy as np

from ..kernels.jit import Indices
from ..kernels.resample import find_flat_tops
from .calibration.drift import Sighting
from .method import Method
from .peaks.fitter import Fit
from .records import Flag, Floats, IonFlag, IonRates, Spectrum, SpectrumResult
from .signal import Signal
from .tuning import Tuning

# Three equal bins at the top of a peak are no accident above this many ions in each.
_FLAT_TOP_IONS = 2000.0
_POOR_CALIBRATION_FWHM = 0.25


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
    tall = np.flatnonzero(fit.area > 0.3 * floor * signal.scale * placed.fwhm)
    centres = placed.centre[tall] * tuning.drift.stretch + tuning.drift.offset_bins
    clipped = tall[find_flat_tops(signal.samples, centres, placed.fwhm[tall] / 2, floor, float(ceiling))]
    if signal.saturated_bins.size:
        centres = placed.centre * tuning.drift.stretch + tuning.drift.offset_bins
        first, stop = (np.searchsorted(signal.saturated_bins, centres + side * 1.5 * placed.fwhm) for side in (-1, 1))
        clipped = np.union1d(clipped, np.flatnonzero(stop > first))
    return placed.ion[clipped]


def fitted_row(
    method: Method,
    signal: Signal,
    flags: Flag,
    tuning: Tuning,
    sighting: Sighting | None,
    cells: Floats,
    fit: Fit,
    saturated: Indices,
    model_version: int,
) -> SpectrumResult:
    spectrum, fitter, drift = signal.spectrum, tuning.fitter, tuning.drift
    listed, calibration = len(method.ions), tuning.calibration
    noise, drift_variance = tuning.noise.over(spectrum.duration), drift.variance_bins(fitter.placed.centre)
    ions = fitter.ion_rates(fit, noise, spectrum.duration, listed, drift_variance, drift.lasting_width_change)
    if saturated.size or signal.saturated_bins.size:
        flags |= Flag.SATURATED
        ions.flags[saturated[saturated < listed]] |= np.uint8(IonFlag.SATURATED)
    if (lost := tuning.drifted_out_of_range()).size:
        lost = lost[lost < listed]
        ions.rate[lost], ions.sigma[lost], ions.flags[lost] = np.nan, np.nan, IonFlag.NOT_MEASURED

    anchors, residual = tuning.lesson.anchor_set, np.full(len(method.calibrants), np.nan, np.float32)
    if sighting is not None:
        residual[anchors.calibrant] = (anchors.law_residual_bins + sighting.residual_bins) / anchors.bins_per_ppm
    sigma_bins = np.sqrt(anchors.law_variance + drift.variance_bins(anchors.anchors.centre))
    if (sigma_bins > _POOR_CALIBRATION_FWHM * anchors.anchors.fwhm).all() or anchors.trusted.sum() < 2:
        flags |= Flag.CALIBRATION_POOR
    return SpectrumResult(
        run=spectrum.run,
        seq=spectrum.seq,
        time=spectrum.time,
        duration=spectrum.duration,
        state=spectrum.state,
        flags=flags if tuning.settled else flags | Flag.MODEL_SETTLING,
        calibration=(calibration.p1, calibration.p2, calibration.p3),
        calibration_sigma_ppm=float((sigma_bins / anchors.bins_per_ppm).min(initial=np.inf)),
        calibrant_residual_ppm=residual,
        model_version=model_version,
        ions=ions,
        unit_mass_rate=(tuning.unit_masses.sums(cells, fit) / spectrum.duration).astype(np.float32),
        aux=spectrum.aux,
    )
