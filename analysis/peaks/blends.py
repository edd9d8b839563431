"""What neighbours leave in doubt about each area, beyond what the constrained fit knows of."""

import numpy as np

from tofstream.analysis.vocabulary.records import Floats

from .echoes import echo_areas
from .examination import Examination
from .references import SummedFit

_BESIDE_FWHM = 2.5
# A neighbour that only shows by moving a peak lies about this far from it, and moves it by up to the second.
_HIDDEN_NEIGHBOUR_FWHM = 0.2
_USUAL_PULL_FWHM = 0.1
# Unlisted peaks this close on both sides may as well be the flanks of one deformed peak.
_FLANK_FWHM = 1.1
_SHARE_OF_FLANKS = 0.6
# A misfit of the shape is smooth, so a weak neighbour takes up this share of it.
_MISFIT_TAKEN_UP = 0.6
_MISFIT_REACH_FWHM = 1.5
# An area takes up the baseline of about this many widths.
_RIPPLE_TAKEN_UP_FWHM = 2.0


def blend_variance(summed: SummedFit, found: Examination) -> Floats:
    """For each placed ion, in ions squared."""
    ions = found.ions
    # The constrained fit takes a guest's place for certain.
    from_guests = np.maximum(ions.area_sigma**2 - summed.sigma**2, 0.0)
    from_guests[ions.unlisted_distance > _BESIDE_FWHM] = 0.0
    # The two fits weigh the cells differently, and one holds areas at zero, so they may differ within the errors.
    disagreement = np.maximum((ions.area - summed.fit.unclipped) ** 2 - (2 * summed.sigma) ** 2, 0.0)
    from_hidden = np.max([ions.hidden_variance, _from_shifts(summed, found), _from_flanks(summed, found)], axis=0)
    # The examination knows nothing of a peak's own shape, and would cut it into several.
    has_own_shape = np.isin(summed.fitter.placed.ion, list(summed.fitter.model.own_shapes))
    is_examined = (ions.area_sigma > 0) & ~ions.is_dropped & ~has_own_shape
    from_others = _from_misfits(summed) + _from_surface_ions(summed) + echo_areas(summed) ** 2
    from_others += (_RIPPLE_TAKEN_UP_FWHM * summed.fitter.placed.fwhm * found.ripple_per_bin) ** 2
    return np.where(is_examined, from_guests + disagreement + from_hidden, 0.0) + from_others


def _from_shifts(summed: SummedFit, found: Examination) -> Floats:
    """A peak that lies off the axis may hold a neighbour too close to show in any other way."""
    mass, ion = found.strongest_at_each_mass(np.flatnonzero(summed.fitter.placed.ion < summed.fitter.first_guest))
    # The examination has drawn each shift toward zero, by its expected size. This undoes that.
    expected_variance = found.expected_shift_sigma[mass] ** 2
    share_kept = np.clip(1 - found.shift_sigma[mass] ** 2 / expected_variance, 1e-6, 1.0)
    shift_fwhm = found.shift[mass] / share_kept / found.fwhm[mass]
    sigma_fwhm = np.sqrt(expected_variance / share_kept) / found.fwhm[mass]
    pulled_sigma_fwhm = np.hypot(sigma_fwhm, _USUAL_PULL_FWHM)
    log_ratio = ((shift_fwhm / sigma_fwhm) ** 2 - (shift_fwhm / pulled_sigma_fwhm) ** 2) / 2
    odds = found.peaks_per_fwhm * sigma_fwhm / pulled_sigma_fwhm * np.exp(np.minimum(log_ratio, 50.0))
    pull_fwhm = shift_fwhm * (_USUAL_PULL_FWHM / pulled_sigma_fwhm) ** 2
    variance = np.zeros(found.ions.area.size)
    variance[ion] = odds / (1 + odds) * (found.ions.area[ion] * pull_fwhm / _HIDDEN_NEIGHBOUR_FWHM) ** 2
    return variance


def _from_flanks(summed: SummedFit, found: Examination) -> Floats:
    placed = summed.fitter.placed
    centre, area = found.unlisted_peaks(summed)
    running_area = np.concatenate([[0.0], np.cumsum(area)])
    places = placed.centre + np.outer([-_FLANK_FWHM, 0.0, _FLANK_FWHM], placed.fwhm)
    before, after = np.diff(running_area[np.searchsorted(centre, places)], axis=0)
    is_listed = placed.ion < summed.fitter.first_guest
    return np.where(is_listed, (2 * _SHARE_OF_FLANKS * np.minimum(before, after)) ** 2, 0.0)


def _from_surface_ions(summed: SummedFit) -> Floats:
    """Their position and width are measured on the same cells as their areas and their neighbours'."""
    placed = summed.fitter.placed
    variance = np.zeros(placed.ion.size)
    for ion, own in summed.fitter.model.surface_shapes.items():
        for k in np.flatnonzero(placed.ion == ion):
            nearness = np.exp(-(((placed.centre - placed.centre[k]) / (_MISFIT_REACH_FWHM * placed.fwhm[k])) ** 2))
            error = np.hypot(own.area_error, _MISFIT_TAKEN_UP * own.misfit)
            variance += (nearness * error * summed.fit.area[k]) ** 2
    return variance


def _from_misfits(summed: SummedFit) -> Floats:
    placed = summed.fitter.placed
    area = summed.fit.area_in_peaks
    beside = np.zeros(area.size)
    for step in range(1, 5):
        gap_fwhm = (placed.centre[step:] - placed.centre[:-step]) / placed.fwhm[step:]
        nearness = np.exp(-((gap_fwhm / _MISFIT_REACH_FWHM) ** 2))
        beside[step:] += nearness * area[:-step]
        beside[:-step] += nearness * area[step:]
    return (_MISFIT_TAKEN_UP * summed.fitter.model.usual_misfit * beside) ** 2
