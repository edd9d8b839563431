"""The fit stage: one spectrum's cells, their fit, and its row of results."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tofstream.analysis.intake.signal import Signal
from tofstream.analysis.method.method import Method
from tofstream.analysis.peaks.fitter import Fit
from tofstream.analysis.peaks.spoiled import ions_on_dead_bins, ions_under
from tofstream.analysis.vocabulary.records import Flag, Floats, IonFlag, IonRates, Spectrum, SpectrumResult
from tofstream.kernels.fitting.row import make_row
from tofstream.kernels.jit import Indices
from tofstream.kernels.resample import find_flat_tops

from .calibrator import Calibrated
from .polarity import polarity_flag
from .tuning import NO_IONS, Tuning

# Three equal bins at the top of a peak are no accident above this many ions in each.
_FLAT_TOP_IONS = 2000.0
_NONE_SEEN = np.empty(0)


class Fitted(NamedTuple):
    """One spectrum after its fit. Without a lock, or with unusable samples, there are no cells and no fit."""

    signal: Signal
    tuning: Tuning | None
    calibrants_seen: bool
    row: SpectrumResult
    cells: Floats | None = None  # (cell), in ions
    fit: Fit | None = None
    # Places among the fitted ions.
    misshapen: Indices = NO_IONS  # clipped, or with a dead bin in the peak: the model must not learn from them
    spoiled: Indices = NO_IONS  # clipped, or under a clipped peak or its isotopes
    on_dead_bins: Indices = NO_IONS  # or under such a peak or its isotopes
    dead: Floats | None = None  # (cell): how many dead bins each holds, if any does


def fit_spectrum(method: Method, calibrated: Calibrated, model_version: int) -> Fitted:
    """Changes nothing. `model_version` is the number that the row is to carry."""
    signal, flags, tuning, reading = calibrated
    doubt = polarity_flag(method, signal.spectrum.polarity, tuning)
    if doubt:
        flags |= doubt
        calibrated = calibrated._replace(flags=flags)
    if tuning is None:
        signal = signal.masked()
        if not np.isfinite(signal.samples).all():
            flags |= Flag.BAD_SAMPLES  # that, and not the calibrants, is why there is no lock
        return Fitted(signal, None, False, withheld_row(method, signal.spectrum, flags))
    cells = tuning.cells_of(signal)
    if cells is None:
        signal = signal.masked()
        cells = tuning.cells_of(signal)
    if cells is None:
        return Fitted(signal, tuning, False, withheld_row(method, signal.spectrum, flags | Flag.BAD_SAMPLES))
    fit = tuning.fitter.fit(cells, tuning.learner.noise.over(signal.spectrum.duration))
    clipped = _clipped_peaks(method, signal, tuning, fit)
    saturated = NO_IONS
    spoiled = NO_IONS
    if clipped.size:
        # A clipped guest is most often a reagent ion, which casts no doubt on the whole spectrum.
        ions = tuning.fitter.placed.ion[clipped]
        saturated = ions[ions < tuning.fitter.first_guest]
        under = tuning.fitter.placed.ion[ions_under(tuning.fitter, fit, clipped)]
        spoiled = np.union1d(saturated, under[under < tuning.fitter.first_guest])
    row = _fitted_row(method, calibrated, tuning, cells, fit, saturated, model_version)
    if spoiled.size:
        row.ions.flags[spoiled[spoiled < len(method.ions)]] |= np.uint8(IonFlag.SATURATED)
    fitted = Fitted(signal, tuning, reading is not None, row, cells, fit, saturated, spoiled)
    return _with_dead_bins(fitted, tuning, cells, fit)


def withheld_row(method: Method, spectrum: Spectrum, flags: Flag) -> SpectrumResult:
    """A row in which every value is NaN."""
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


def _clipped_peaks(method: Method, signal: Signal, tuning: Tuning, fit: Fit) -> Indices:
    """The placed ions with a flat top, and those that a counter could not follow."""
    placed = tuning.fitter.placed
    dtype = signal.spectrum.samples.dtype
    ceiling = method.settings.digitizer.saturation or (np.iinfo(dtype).max if dtype.kind == "u" else np.inf)
    floor = min(_FLAT_TOP_IONS * fit.noise.factor / signal.scale, 0.999 * ceiling)
    drift = tuning.drift.stretch, tuning.drift.offset_bins, signal.scale
    clipped = find_flat_tops(signal.samples, fit.area, placed.centre, placed.fwhm, *drift, floor, float(ceiling))
    if signal.saturated_bins.size:
        centres = placed.centre * tuning.drift.stretch + tuning.drift.offset_bins
        first = np.searchsorted(signal.saturated_bins, centres - 1.5 * placed.fwhm)
        stop = np.searchsorted(signal.saturated_bins, centres + 1.5 * placed.fwhm)
        clipped = np.union1d(clipped, np.flatnonzero(stop > first))
    return clipped


def _with_dead_bins(fitted: Fitted, tuning: Tuning, cells: Floats, fit: Fit) -> Fitted:
    """Flags the ions on them. Guests and unit masses have no flags, so those that they spoil are withheld."""
    dead = tuning.dead_bins_by_cell(fitted.signal)
    if dead is None:
        return fitted
    fitter = tuning.fitter
    own, spoiled = (fitter.placed.ion[places] for places in ions_on_dead_bins(fitter, fit, dead))
    row = fitted.row
    row.ions.flags[spoiled[spoiled < row.ions.flags.size]] |= np.uint8(IonFlag.DEAD_BINS)
    guests = spoiled[spoiled >= fitter.first_guest] - fitter.first_guest
    row.guests.rate[guests] = np.nan
    row.guests.sigma[guests] = np.nan
    row.unit_mass_rate[tuning.learner.version.unit_masses.spoiled_by(dead, cells, fit)] = np.nan
    return fitted._replace(
        row=replace(row, dead_bins=fitted.signal.dead_bins.size),
        misshapen=np.union1d(fitted.misshapen, own[own < fitter.first_guest]),
        dead=dead,
        on_dead_bins=spoiled[spoiled < fitter.first_guest],
    )


def _fitted_row(
    method: Method,
    calibrated: Calibrated,
    tuning: Tuning,
    cells: Floats,
    fit: Fit,
    saturated: Indices,
    model_version: int,
) -> SpectrumResult:
    signal, flags, _, reading = calibrated
    spectrum = signal.spectrum
    version = tuning.learner.version
    listed = len(method.ions)
    table, ion_flags, unit_mass_rate, residual_ppm, sigma_ppm, is_poor = make_row(
        version.row_plan,
        cells,
        fit.ions,
        fit.flags,
        fit.peaks,
        fit.baseline,
        fit.noise,
        tuning.drift.unsteadiness,
        _NONE_SEEN if reading is None else reading.residual_bins,
        float(spectrum.duration),
    )
    ions, guests = version.fitter.split_rates(table, ion_flags, listed)
    if saturated.size or signal.saturated_bins.size:
        flags |= Flag.SATURATED
    lost = tuning.drifted_out_of_range()
    if lost.size:
        lost_guests = lost[lost >= version.fitter.first_guest] - version.fitter.first_guest
        guests.rate[lost_guests] = np.nan
        guests.sigma[lost_guests] = np.nan
        lost = lost[lost < listed]
        ions.rate[lost] = np.nan
        ions.sigma[lost] = np.nan
        ions.flags[lost] = IonFlag.NOT_MEASURED
    if is_poor:
        flags |= Flag.CALIBRATION_POOR
    if not tuning.learner.settled:
        flags |= Flag.MODEL_SETTLING
    calibration = tuning.calibration
    return SpectrumResult(
        run=spectrum.run,
        seq=spectrum.seq,
        time=spectrum.time,
        duration=spectrum.duration,
        state=spectrum.state,
        flags=flags,
        calibration=(calibration.p1, calibration.p2, calibration.p3),
        calibration_sigma_ppm=sigma_ppm,
        calibrant_residual_ppm=residual_ppm,
        model_version=model_version,
        ions=ions,
        unit_mass_rate=unit_mass_rate,
        aux=spectrum.aux,
        guests=guests,
    )
