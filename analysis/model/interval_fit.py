"""The fit of an interval's summed spectra, for which the model is adjusted to what only that sum shows."""

from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.method.method import Method
from tofstream.analysis.peaks.blends import blend_variance
from tofstream.analysis.peaks.examination import Leeway, examine
from tofstream.analysis.peaks.fitter import Fit, Fitter
from tofstream.analysis.peaks.references import SummedFit, measure_reference
from tofstream.analysis.peaks.surface_fit import mixed_ions, with_two_peaks
from tofstream.analysis.peaks.unit_mass import UnitMasses
from tofstream.analysis.vocabulary.records import CalibrantState, Floats

from .completion import admit_passing_guests
from .learning import ModelVersion
from .sum_fit import SumFitter, SummedCells, distrust_misfits, fit_sum

# Building a fitter takes too long for every one of many short intervals. What they show only widens the errors.
_SHORTEST_FOR_OWN_MODEL_SECONDS = 10.0
# Below this even the examination would take too much of the time, and an interval is judged as a spectrum is.
_SHORTEST_EXAMINED_SECONDS = 0.9
_SMALLEST_WIDTH_CHANGE = 0.005


@dataclass(frozen=True, eq=False)
class IntervalFits:
    """Both have the same ions, in the same order."""

    sample: SummedFit | None
    background: SummedFit | None
    unit_masses: UnitMasses
    width_error: float  # relative, beyond the model's own
    # For each placed ion, in ions squared: the doubt from the blends that each sum shows by itself.
    sample_blends: Floats
    background_blends: Floats


def fit_interval(
    method: Method,
    version: ModelVersion,
    sample: SummedCells | None,
    background: SummedCells | None,
    width_change: float,
) -> IntervalFits:
    """Each sum is judged by its own residual. The sample's own widths, and a plume's peaks, serve for both.

    `width_change` is by how much single spectra have lately differed from the model.
    """
    fitter = version.fitter
    if method.settings.species.interval < _SHORTEST_EXAMINED_SECONDS:
        of_sample = fit_sum(fitter, sample) if sample else None
        of_background = fit_sum(fitter, background) if background else None
        none = np.zeros(fitter.placed.ion.size)
        return IntervalFits(of_sample, of_background, version.unit_masses, width_change, none, none)
    leeway = replace(version.leeway, common_width=width_change)
    of_sample = None
    sample_blends = np.empty(0)
    if sample is not None:
        sums = SumFitter(method.table, method.settings.uncertainty, sample)
        as_learned = fit_sum(fitter.without_blend_errors(), sample)
        summed = as_learned
        is_long = sample.seconds >= _SHORTEST_FOR_OWN_MODEL_SECONDS
        if is_long and method.settings.peaks.resolving_power is None:
            summed, leeway = _with_own_widths(version, sums, summed, leeway)
        found = examine(summed, sample.seconds, leeway, guests_may_change=False)
        if is_long and method.settings.peaks.guests:
            summed, found = admit_passing_guests(sums, summed, found, leeway)
        if summed is not as_learned:
            summed = distrust_misfits(summed, sample)
            fitter = _with_learned_blends(summed, fitter, as_learned.fit)
        sample_blends = blend_variance(summed, found)
        of_sample = summed.doubted_by(fitter.with_blend_errors(summed.fit, sample_blends))
    of_background = None
    background_blends = np.empty(0)
    if background is not None:
        summed = fit_sum(fitter.without_blend_errors(), background)
        found = examine(summed, background.seconds, leeway, guests_may_change=False)
        background_blends = blend_variance(summed, found)
        of_background = summed.doubted_by(fitter.with_blend_errors(summed.fit, background_blends))
    if method.settings.species.interval >= _SHORTEST_FOR_OWN_MODEL_SECONDS:
        mixed = {placed for one in (of_sample, of_background) if one is not None for placed in mixed_ions(one)}
        of_sample = with_two_peaks(of_sample, mixed) if of_sample else None
        of_background = with_two_peaks(of_background, mixed) if of_background else None
    unit_masses = version.unit_masses
    if fitter is not version.fitter:
        unit_masses = UnitMasses(fitter, method.settings.ions.unit_masses)
    return IntervalFits(of_sample, of_background, unit_masses, leeway.common_width, sample_blends, background_blends)


def _with_learned_blends(summed: SummedFit, earlier: Fitter, its_fit: Fit) -> Fitter:
    """The rolling sum shows fainter blends than an interval does, so a new fitter must keep its doubts."""
    placed = earlier.placed
    group_area = np.bincount(placed.group, its_fit.area_in_peaks)[placed.group]
    variance = np.zeros(max(earlier.table.mz.size, summed.fitter.table.mz.size))
    variance[placed.ion] = (earlier.blend_error * group_area) ** 2
    variance[earlier.first_guest :] = 0.0
    return summed.fitter.with_blend_errors(summed.fit, variance[summed.fitter.placed.ion])


def _with_own_widths(
    version: ModelVersion, sums: SumFitter, summed: SummedFit, leeway: Leeway
) -> tuple[SummedFit, Leeway]:
    """All widths follow those of the calibrants, if these agree on a change since the model was learned."""
    model = summed.fitter.model
    changes = []
    sigmas = []
    for usual, state in zip(version.calibrant_references, version.judgement.states, strict=True):
        if usual is not None and state == CalibrantState.USED and usual.ion not in model.own_shapes:
            now = measure_reference(summed, usual.placed, model.shape, is_calibrant=True)
            if now is not None:
                changes.append(np.log(now.fwhm / usual.fwhm))
                sigmas.append(now.fwhm_relative_sigma)
    if len(changes) < 3:
        return summed, leeway
    change = float(np.median(changes))
    scatter = max(1.48 * float(np.median(np.abs(np.array(changes) - change))), float(np.median(sigmas)))
    error = 1.25 * scatter / len(changes) ** 0.5
    if abs(change) < max(_SMALLEST_WIDTH_CHANGE, 3 * error):
        return summed, replace(leeway, common_width=max(leeway.common_width, abs(change) - error))
    width = replace(model.width, log_fwhm_bins=model.width.log_fwhm_bins + change)
    # The widths may not have changed alike at all masses.
    return sums.refit(replace(model, width=width), summed), replace(leeway, common_width=error + 0.2 * abs(change))
