"""Completes the model for a sum: guests join, move and leave, and the blends that cannot be split widen the errors."""

from dataclasses import replace

import numpy as np

from tofstream.analysis.peaks.blends import blend_variance
from tofstream.analysis.peaks.echoes import are_echoes, find_echoes
from tofstream.analysis.peaks.examination import Examination, Leeway, examine
from tofstream.analysis.peaks.guests import ISOTOPE_STEPS_TH, NONE_UNLISTED, Guests, new_guests, usual_isotopes
from tofstream.analysis.peaks.references import SummedFit
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.fitting.judgement import DOMINANT_SHARE
from tofstream.kernels.jit import Indices, Mask

from .axis import CLEAR_OF_LISTED_FWHM
from .sum_fit import SumFitter

# Any nearer to a listed ion, a guest could as well be that ion out of place, so the ion's error covers it instead.
_CLOSEST_FWHM = 0.3
_CLOSEST_GUESTS_FWHM = 0.3
_OWN_SHAPE_FWHM = 1.2
_ON_AN_ISOTOPE_FWHM = 0.2
_RINGING_REACH_FWHM = 12.0
_RINGING_SHARE = 0.05
_MOST_GUESTS = 2000
_MOST_ROUNDS = 5
_PASSING_SIGMAS = 4.0
_SETTLED_FWHM = 0.02
_NUMBERS_PER_TH = 1e4


def with_echoes(sums: SumFitter, summed: SummedFit, leeway: Leeway) -> tuple[SummedFit, Examination]:
    """The fit of the rolling sum with a model that knows of any ringing, and its examination."""
    found = examine(summed, sums.summed.seconds, leeway)
    echoes = find_echoes(summed, *found.unlisted_peaks(summed))
    if not echoes:
        return summed, found
    summed = sums.refit(replace(summed.fitter.model, echoes=echoes), summed)
    return summed, examine(summed, sums.summed.seconds, leeway)


def complete(sums: SumFitter, summed: SummedFit, leeway: Leeway) -> tuple[SummedFit, Examination]:
    """The same, with the guests that it needs."""
    summed, found = with_echoes(sums, summed, leeway)
    for _ in range(_MOST_ROUNDS):
        staying, have_changed = _staying(summed, found)
        joining = _joining(summed, found, staying)
        if not have_changed and not joining.mz.size:
            break
        numbers = np.round(_NUMBERS_PER_TH * joining.mz).astype(np.int64)
        is_free = ~np.isin(numbers, staying.number)
        guests = staying + replace(joining, number=numbers)[is_free]
        summed = sums.refit(replace(summed.fitter.model, guests=guests), summed)
        found = examine(summed, sums.summed.seconds, leeway)
    return summed, found


def without_false_own_shapes(sums: SumFitter, summed: SummedFit, leeway: Leeway, lone_ions: Indices) -> SummedFit:
    """A dominant peak keeps a shape of its own only if no plain neighbour explains it. A lone ion has none."""
    model = summed.fitter.model
    dominant = list(model.own_shapes.keys() - model.surface_shapes.keys() - set(lone_ions.tolist()))
    if not dominant:
        return summed
    plain = sums.refit(replace(model, own_shapes=model.surface_shapes), summed)
    found = examine(plain, sums.summed.seconds, leeway)
    centre, area = found.unlisted_peaks(plain)
    placed = plain.fitter.placed
    own_shapes = dict(model.own_shapes)
    for k in np.flatnonzero(np.isin(placed.ion, dominant) & (found.ions.area_sigma > 0)):
        distance_fwhm = np.abs(centre - placed.centre[k]) / placed.fwhm[k]
        beside = distance_fwhm[(distance_fwhm < 2.5) & (area > _RINGING_SHARE * found.ions.area[k])]
        fits_well = found.excess_chi2[found.mass_at(placed.centre[k])] < 3
        is_certain = found.ions.hidden_variance[k] < (0.1 * found.ions.area[k]) ** 2
        if 1 <= beside.size <= 2 and beside.min() > _CLOSEST_FWHM and fits_well and is_certain:
            del own_shapes[int(placed.ion[k])]
    if len(own_shapes) == len(model.own_shapes):
        return summed
    return sums.refit(replace(model, own_shapes=own_shapes), plain)


def admit_passing_guests(
    sums: SumFitter, summed: SummedFit, found: Examination, leeway: Leeway
) -> tuple[SummedFit, Examination]:
    """The same for an interval, whose plume the rolling sum has not seen. The model's own guests stay as they are."""
    for _ in range(2):
        guests = summed.fitter.model.guests
        joining = _joining(summed, found, guests)
        if not joining.mz.size:
            break
        summed = sums.refit(replace(summed.fitter.model, guests=guests + joining), summed)
        found = examine(summed, sums.summed.seconds, leeway, guests_may_change=False)
    # The baseline under a plume is wrong until that is fitted, which can raise ghosts.
    fitter = summed.fitter
    is_real = fitter.model.guests.number > 0
    is_guest = fitter.placed.ion >= fitter.first_guest
    is_clear = summed.fit.area > _PASSING_SIGMAS * np.sqrt(summed.fit.counting_variance)
    is_real[fitter.placed.ion[is_guest & is_clear] - fitter.first_guest] = True
    if not is_real.all():
        summed = sums.refit(replace(fitter.model, guests=fitter.model.guests[is_real]), summed)
        found = examine(summed, sums.summed.seconds, leeway, guests_may_change=False)
    return summed, found


def with_blend_errors(summed: SummedFit, found: Examination) -> SummedFit:
    """The same fit, by a fitter whose errors cover what the examination left in doubt."""
    return summed.doubted_by(summed.fitter.with_blend_errors(summed.fit, blend_variance(summed, found)))


def distant_guests(summed: SummedFit) -> Guests:
    """Those that cannot stand in for an error of the axis or the shape. Only they stay while these are learned."""
    fitter = summed.fitter
    placed = fitter.placed
    area = summed.fit.area
    is_guest = placed.ion >= fitter.first_guest
    listed = np.flatnonzero(~is_guest)
    is_distant = []
    for guest in np.flatnonzero(is_guest):
        reach = 6 * placed.fwhm[guest]
        first, stop = np.searchsorted(
            placed.centre[listed], (placed.centre[guest] - reach, placed.centre[guest] + reach)
        )
        near = listed[first:stop]
        distance = np.abs(placed.centre[near] - placed.centre[guest]) / placed.fwhm[near]
        on_a_flank = area[guest] < np.where(distance < 1.5, 1.0, 0.1) * area[near]
        is_distant.append(not ((distance < CLEAR_OF_LISTED_FWHM) | on_a_flank).any())
    return fitter.model.guests[np.sort(placed.ion[is_guest][np.array(is_distant, bool)]) - fitter.first_guest]


def _staying(summed: SummedFit, found: Examination) -> tuple[Guests, bool]:
    """The guests as they were found, and whether that differs enough from the model for another round."""
    fitter = summed.fitter
    placed = fitter.placed
    calibration = fitter.model.calibration
    place = np.flatnonzero(placed.ion >= fitter.first_guest)
    guests = fitter.model.guests[placed.ion[place] - fitter.first_guest]
    centre = found.ions.centre[place]
    centre_sigma = found.ions.centre_sigma[place]
    area = np.maximum(found.ions.area[place], 1e-30)
    fwhm = placed.fwhm[place]

    mz = calibration.mz(centre)
    usual_ratio, usual_error = usual_isotopes(mz)
    is_measured = np.isfinite(found.guest_isotope_area[place])
    ratio = np.where(is_measured, found.guest_isotope_area[place] / area[:, None], usual_ratio)
    ratio = np.clip(ratio, 1e-6, usual_ratio + 4 * usual_error)
    # An isotope that seems absent has no measured error.
    measured_error = np.fmax(found.guest_isotope_sigma[place, 0] / area, 0.05 * usual_error[:, 0])
    error = np.where(is_measured[:, 0], np.minimum(measured_error, usual_error[:, 0]), usual_error[:, 0])
    mz_sigma = centre_sigma / calibration.law.bins_per_th(mz)
    refitted = Guests(guests.number, mz, mz_sigma, ratio, np.minimum(error / ratio[:, 0], 3.0))

    stays = ~found.ions.is_dropped[place] & (found.ions.area_sigma[place] > 0) & _may_be_guests(summed, centre, area)
    stays &= _stand_apart(centre, np.where(stays, area, 0.0), fwhm)
    has_moved = np.abs(centre - placed.centre[place]) > np.maximum(_SETTLED_FWHM * fwhm, centre_sigma)
    has_other_isotopes = np.abs(ratio[:, 0] - guests.isotope_ratio[:, 0]) > 2 * error
    have_changed = stays.sum() < fitter.model.guests.mz.size or (has_moved | has_other_isotopes).any()
    return refitted[np.flatnonzero(stays)[np.argsort(mz[stays])]], bool(have_changed)


def _joining(summed: SummedFit, found: Examination, staying: Guests) -> Guests:
    """The new peaks that become guests, with the number 0."""
    model = summed.fitter.model
    new = found.new
    if not new.centre.size:
        return NONE_UNLISTED
    mz = model.calibration.mz(new.centre)
    fwhm = model.width.fwhm_bins(mz)
    per_th = model.calibration.law.bins_per_th(mz)
    joins = _may_be_guests(summed, new.centre, new.area) & _stand_apart(new.centre, new.area, fwhm)
    joins &= _distance(new.centre, model.calibration.bin(staying.mz)) > _CLOSEST_GUESTS_FWHM * fwhm
    joins &= _show_in_residual(summed, new.centre, new.area, fwhm)
    # What may be the isotope of another new peak waits until that has joined.
    ratio, error = usual_isotopes(mz)
    parents = np.flatnonzero(joins)
    for step, largest in zip(ISOTOPE_STEPS_TH, (ratio + 3 * error).T, strict=True):
        is_in_place = np.abs(mz[:, None] - mz[parents] - step) < (0.5 * fwhm / per_th)[:, None]
        joins &= ~(is_in_place & (new.area[:, None] < (largest * new.area)[parents] + 3 * new.area_sigma[:, None])).any(
            axis=1
        )
    strongest = np.flatnonzero(joins)[np.argsort(-new.area[joins], kind="stable")]
    chosen = np.sort(strongest[: max(_MOST_GUESTS - staying.mz.size, 0)])
    return new_guests(np.zeros(chosen.size, np.int64), mz[chosen], (new.centre_sigma / per_th)[chosen])


def _may_be_guests(summed: SummedFit, centre: Floats, area: Floats) -> Mask:
    """Not a part of a listed ion or of its isotope, no echo, and not where a dominant peak may ring."""
    fitter = summed.fitter
    placed = fitter.placed
    fwhm = fitter.model.width.fwhm_bins(fitter.model.calibration.law.mz(centre))
    is_apart = _distance(centre, placed.centre[placed.ion < fitter.first_guest]) > _CLOSEST_FWHM * fwhm
    is_apart &= (
        _distance(centre, placed.centre[np.isin(placed.ion, list(fitter.model.own_shapes))]) > _OWN_SHAPE_FWHM * fwhm
    )
    is_apart &= ~_on_a_surface_peak(summed, centre, area)
    is_apart &= area > 0.5 * _isotope_area_at(summed, centre, _ON_AN_ISOTOPE_FWHM * fwhm)
    dominant = np.flatnonzero(summed.fit.area > DOMINANT_SHARE * summed.fit.total_area)
    offset_fwhm = (centre[:, None] - placed.centre[dominant]) / np.maximum(placed.fwhm[dominant], fwhm[:, None])
    is_small = area[:, None] < _RINGING_SHARE * summed.fit.area[dominant]
    rings = ((np.abs(offset_fwhm) < _RINGING_REACH_FWHM) & is_small).any(axis=1)
    possible: Mask = is_apart & ~rings & ~are_echoes(summed, centre, area) & (area > 0)
    return possible


def _show_in_residual(summed: SummedFit, centre: Floats, area: Floats, fwhm: Floats) -> Mask:
    """A peak that stands alone must lie above the common baseline too, and not only above the examination's line."""
    running = np.concatenate([[0.0], np.cumsum(summed.cells - summed.fit.baseline - summed.fit.peaks)])
    edges = summed.fitter.grid.edges
    residual = np.interp(centre + fwhm, edges, running) - np.interp(centre - fwhm, edges, running)
    shows: Mask = (residual > 0.3 * area) | (_distance(centre, summed.fitter.placed.centre) < 2.5 * fwhm)
    return shows


def _on_a_surface_peak(summed: SummedFit, centre: Floats, area: Floats) -> Mask:
    """Within the width of a surface ion's peak or of its isotope's, and smaller than that."""
    fitter = summed.fitter
    placed = fitter.placed
    segment = np.flatnonzero(np.isin(placed.ion[placed.segment_ion], list(fitter.model.surface_shapes)))
    parent = placed.segment_ion[segment]
    place, fwhm = fitter.model.place_isotopes(fitter.table.mz, placed.ion[parent], placed.segment_mz[segment])
    is_near = np.abs(centre[:, None] - place) < _OWN_SHAPE_FWHM * fwhm
    is_smaller = area[:, None] < summed.fit.area[parent] * placed.segment_ratio[segment]
    return np.asarray((is_near & is_smaller).any(axis=1))


def _isotope_area_at(summed: SummedFit, centre: Floats, reach: Floats) -> Floats:
    """Of the listed ions' isotope peaks within reach of each place, all in bins."""
    placed = summed.fitter.placed
    parent = placed.segment_ion
    isotope = np.flatnonzero((np.diff(parent, prepend=-1) == 0) & (placed.ion[parent] < summed.fitter.first_guest))
    isotope = isotope[np.argsort(placed.segment_mz[isotope])]
    places = summed.fitter.model.calibration.bin(placed.segment_mz[isotope])
    running_area = np.concatenate([[0.0], np.cumsum((summed.fit.area[parent] * placed.segment_ratio)[isotope])])
    area: Floats = (
        running_area[np.searchsorted(places, centre + reach)] - running_area[np.searchsorted(places, centre - reach)]
    )
    return area


def _stand_apart(centre: Floats, area: Floats, fwhm: Floats) -> Mask:
    """Of two peaks that lie too close together, only the larger."""
    order = np.argsort(centre)
    is_close = np.diff(centre[order]) < _CLOSEST_GUESTS_FWHM * fwhm[order[1:]]
    smaller = np.where(area[order[1:]] < area[order[:-1]], order[1:], order[:-1])
    apart = np.ones(centre.size, bool)
    apart[smaller[is_close]] = False
    return apart


def _distance(places: Floats, ordered: Floats) -> Floats:
    """From each place to the nearest of `ordered`."""
    padded = np.concatenate([[-np.inf], ordered, [np.inf]])
    after = np.searchsorted(padded, places)
    distance: Floats = np.minimum(padded[after] - places, places - padded[after - 1])
    return distance
