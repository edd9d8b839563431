"""Which calibrants can be trusted, judged on the rolling sum (Timonen 3.2)."""

from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.calibration.regression import CalibrationFit, Positions, fit_calibration
from tofstream.analysis.method.method import spans_a_range
from tofstream.analysis.peaks.references import SIGNIFICANCE_NEEDED, Reference, SummedFit
from tofstream.analysis.peaks.width import WidthLaw
from tofstream.analysis.vocabulary.ions import MZ_PER_NOMINAL_MASS
from tofstream.analysis.vocabulary.records import CalibrantState, Floats
from tofstream.analysis.vocabulary.settings import CalibrationSettings
from tofstream.kernels.jit import Indices, Mask

_BROADENED = 0.05  # relative excess over the width law
MISSHAPEN = 0.15  # relative misfit
_SURROUNDING_TH = 20
FAR_BEYOND = 1.5  # a ratio of m/z


@dataclass(frozen=True, eq=False)
class Judgement:
    """The calibration, and for each calibrant whether it was used and how far it lies from the law."""

    fit: CalibrationFit
    states: tuple[CalibrantState, ...]
    residual_ppm: Floats  # found minus true m/z


def compensated_mz(calibrant_mz: float, calibrant_area: float, background_area: float, background_mz: float) -> float:
    """Timonen's eq. 1: where a calibrant and an unresolved neighbour appear together."""
    share = calibrant_area / (calibrant_area + background_area)
    return share * calibrant_mz + (1 - share) * background_mz


def _compensate(summed: SummedFit, reference: Reference) -> Reference:
    """Assume that the calibrant hides one of the unlisted peaks that the nominal masses around it show."""
    law = summed.fitter.model.calibration.law
    mz = law.mz(summed.fitter.grid.centres)
    nominal = np.round(mz / MZ_PER_NOMINAL_MASS).astype(np.int64)
    unlisted = summed.cells - summed.fit.baseline - summed.fit.peaks
    area = np.bincount(nominal, unlisted)
    modelled = np.bincount(nominal, summed.fit.peaks)
    moment = np.bincount(nominal, unlisted * (mz - nominal))
    own = round(reference.mz)
    around = (np.abs(np.arange(area.size) - own) <= _SURROUNDING_TH) & (modelled < 0.2 * area)
    if around.sum() < _SURROUNDING_TH:
        return reference
    background_area = float(np.median(area[around]))
    background_mz = own + moment[around].sum() / area[around].sum()
    unresolved = abs(law.bin(background_mz) - law.bin(reference.mz)) < reference.fwhm
    if not unresolved or background_area > reference.area / 4:
        return reference
    return replace(
        reference, mz=compensated_mz(reference.mz, reference.area - background_area, background_area, background_mz)
    )


def judge_calibrants(
    summed: SummedFit,
    references: list[Reference | None],
    in_range: Mask,
    saturated: Mask,
    width: WidthLaw,
    support: Positions,
    settings: CalibrationSettings,
    is_surface_ion: Mask,
) -> Judgement:
    """Fit the calibration to the calibrants that deserve it. It stays as it was if too few are measured.

    `references`, `in_range`, `saturated` and `is_surface_ion` have an entry for each calibrant.
    """
    states = np.where(in_range, CalibrantState.WEAK, CalibrantState.OUT_OF_RANGE)
    states[saturated] = CalibrantState.SATURATED
    points = Positions(*np.full((4, len(references)), np.nan))
    for k, measured in enumerate(references):
        if measured is None or measured.significance < SIGNIFICANCE_NEEDED / 2:
            continue
        reference = _compensate(summed, measured) if settings.compensate else measured
        points.mz[k] = reference.mz
        points.bin[k] = reference.centre
        points.sigma_bins[k] = _apex_sigma_bins(summed, reference, measured.mz, width)
        points.fwhm_bins[k] = reference.fwhm
        if not saturated[k] and reference.significance >= SIGNIFICANCE_NEEDED:
            states[k] = _state_of(reference, width, is_compensated=reference is not measured)

    _trust_if_broad_alike(states, references, width)
    is_measured_well = np.isin(states, [CalibrantState.USED, CalibrantState.BROADENED])
    states[is_surface_ion & is_measured_well] = CalibrantState.SHIFTED
    used = states == CalibrantState.USED
    found = np.isfinite(points.mz)
    fit = summed.fitter.model.calibration
    # Where there are no others, doubtful calibrants, with errors to match, are better than none.
    sigma = np.where(used, points.sigma_bins, np.hypot(points.sigma_bins, 0.15 * points.fwhm_bins))
    doubted = replace(points, sigma_bins=sigma)
    if spans_a_range(points.mz[used]):
        beyond = (points.mz < points.mz[used].min() / FAR_BEYOND) | (points.mz > points.mz[used].max() * FAR_BEYOND)
        broad_and_beyond = doubted[beyond & (states == CalibrantState.BROADENED)]
        fit = fit_calibration(points[used], support + broad_and_beyond, settings.law)
        states[np.flatnonzero(used)[~fit.accepted]] = CalibrantState.SHIFTED
    elif spans_a_range(points.mz[found]):
        fit = fit_calibration(doubted[found], support, settings.law)
    residual_ppm = (points.bin - fit.law.bin(points.mz)) / fit.law.bins_per_ppm(points.mz)
    return Judgement(fit, tuple(CalibrantState(state) for state in states), residual_ppm)


def _trust_if_broad_alike(states: Indices, references: list[Reference | None], width: WidthLaw) -> None:
    """Calibrants are strong peaks. If most are broad alike, that comes of their strength and not of neighbours."""
    excess = np.full(states.size, np.nan)
    for k, reference in enumerate(references):
        if reference is not None and states[k] == CalibrantState.BROADENED and reference.misfit <= MISSHAPEN:
            excess[k] = _excess_width(reference, width)
    if np.isfinite(excess).any():
        alike = np.abs(excess - np.nanmedian(excess)) < 2 * _BROADENED
        if alike.sum() > max(2, np.count_nonzero(states == CalibrantState.USED)):
            states[alike] = CalibrantState.USED


def _excess_width(reference: Reference, width: WidthLaw) -> float:
    return reference.fwhm / float(width.fwhm_bins(np.array(reference.mz))) - 1


def _apex_sigma_bins(summed: SummedFit, reference: Reference, exact_mz: float, width: WidthLaw) -> float:
    """A peak of an odd width or shape has no well-defined apex, and a compensation is only an estimate."""
    oddness = max(abs(_excess_width(reference, width)) - _BROADENED, reference.misfit - 0.02, 0.0)
    bins_per_th = float(summed.fitter.model.calibration.law.bins_per_th(np.array(reference.mz)))
    doubt = 0.25 * reference.fwhm * oddness + 0.3 * abs(reference.mz - exact_mz) * bins_per_th
    return float(np.hypot(reference.centre_sigma, doubt))


def _state_of(reference: Reference, width: WidthLaw, is_compensated: bool) -> CalibrantState:
    """For a calibrant that is strong enough and not saturated."""
    law_error = min(float(width.error(np.array(reference.mz))), 0.03)
    tolerance = _BROADENED + 3 * np.hypot(reference.fwhm_relative_sigma, law_error)
    if is_compensated:
        tolerance *= 4
    if _excess_width(reference, width) > tolerance or reference.misfit > MISSHAPEN:
        return CalibrantState.BROADENED
    return CalibrantState.USED if reference.share > 0.5 else CalibrantState.SHIFTED
