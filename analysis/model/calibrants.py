"""Which calibrants can be trusted, judged on the rolling sum (Timonen 3.2)."""

from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.calibration.regression import CalibrationFit, Positions, fit_calibration
from tofstream.analysis.peaks.references import SIGNIFICANCE_NEEDED, Reference, SummedFit
from tofstream.analysis.peaks.width import WidthLaw
from tofstream.analysis.vocabulary.ions import MZ_PER_NOMINAL_MASS
from tofstream.analysis.vocabulary.records import CalibrantState, Floats
from tofstream.analysis.vocabulary.settings import CalibrationSettings
from tofstream.kernels.jit import Mask

_BROADENED = 0.05
MISSHAPEN = 0.15
_SURROUNDING_TH = 20
FAR_BEYOND = 1.5


@dataclass(frozen=True, eq=False)
class Judgement:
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
    area, modelled = np.bincount(nominal, unlisted), np.bincount(nominal, summed.fit.peaks)
    moment = np.bincount(nominal, unlisted * (mz - nominal))
    own = round(reference.mz)
    around = (np.abs(np.arange(area.size) - own) <= _SURROUNDING_TH) & (modelled < 0.2 * area)
    if around.sum() < _SURROUNDING_TH:
        return reference
    background_area, background_mz = float(np.median(area[around])), own + moment[around].sum() / area[around].sum()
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
) -> Judgement:
    """The calibration stays as it was if fewer than two calibrants are measured."""
    states = np.where(in_range, CalibrantState.WEAK, CalibrantState.OUT_OF_RANGE)
    table = np.full((4, len(references)), np.nan)
    for k, measured in enumerate(references):
        if saturated[k]:
            states[k] = CalibrantState.SATURATED
        if measured is None or measured.significance < SIGNIFICANCE_NEEDED / 2:
            continue
        reference = _compensate(summed, measured) if settings.compensate else measured
        mz = np.array(reference.mz)
        excess = reference.fwhm / float(width.fwhm_bins(mz)) - 1
        # A peak of an odd width or shape has no well-defined apex.
        doubt = 0.25 * reference.fwhm * max(abs(excess) - _BROADENED, reference.misfit - 0.02, 0.0)
        doubt += 0.3 * abs(reference.mz - measured.mz) * float(summed.fitter.model.calibration.law.bins_per_th(mz))
        table[:, k] = reference.mz, reference.centre, np.hypot(reference.centre_sigma, doubt), reference.fwhm
        tolerance = _BROADENED + 3 * np.hypot(reference.fwhm_relative_sigma, min(float(width.error(mz)), 0.03))
        if saturated[k] or reference.significance < SIGNIFICANCE_NEEDED:
            continue
        if excess > tolerance * (4 if reference is not measured else 1) or reference.misfit > MISSHAPEN:
            states[k] = CalibrantState.BROADENED
        else:
            states[k] = CalibrantState.USED if reference.share > 0.5 else CalibrantState.SHIFTED

    points = Positions(*table)
    used = states == CalibrantState.USED
    fit = summed.fitter.model.calibration
    # Where there are no others, doubtful calibrants, with errors to match, are better than none.
    sigma = np.where(used, points.sigma_bins, np.hypot(points.sigma_bins, 0.15 * points.fwhm_bins))
    doubted = replace(points, sigma_bins=sigma)
    if _spans_a_range(points.mz[used]):
        beyond = (points.mz < points.mz[used].min() / FAR_BEYOND) | (points.mz > points.mz[used].max() * FAR_BEYOND)
        fit = fit_calibration(
            points[used], support + doubted[beyond & (states == CalibrantState.BROADENED)], settings.law
        )
        states[np.flatnonzero(used)[~fit.accepted]] = CalibrantState.SHIFTED
    elif _spans_a_range(points.mz[found := np.isfinite(points.mz)]):
        fit = fit_calibration(doubted[found], support, settings.law)
    residual_ppm = (points.bin - fit.law.bin(points.mz)) / fit.law.bins_per_ppm(points.mz)
    return Judgement(fit, tuple(CalibrantState(state) for state in states), residual_ppm)


def _spans_a_range(mz: Floats) -> bool:
    return mz.size >= 2 and bool(mz.max() > 1.1 * mz.min())
