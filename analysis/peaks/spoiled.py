"""The ions whose fits a clipped peak or a dead bin spoils."""

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Indices
from tofstream.kernels.resample import sum_between

from .fitter import Fit, Fitter

_SPOILING_SHARE = 0.05
_PEAK_REACH_FWHM = 1.5
# Dead bins that cover less of a peak's width, on average over a sum, cannot move its area by more than this.
_NEGLIGIBLE_DEAD_FWHM = 0.002
# Under more, the neighbouring bins no longer tell how much signal there was.
HIDING_DEAD_FWHM = 0.5
_SMALLEST_ISOTOPE = 1e-3


def ions_under(fitter: Fitter, fit: Fit, faulty: Indices) -> Indices:
    """A faulty peak's area is wrong, and so is what is taken off the ions under it and under its isotopes.

    Both the argument and the result are places among the placed ions.
    """
    placed = fitter.placed
    segments = np.flatnonzero(np.isin(placed.segment_ion, faulty))
    area = fit.area[placed.segment_ion[segments]] * placed.segment_ratio[segments]
    overlap = np.exp(-(_distance_fwhm(fitter, segments) ** 2) / 0.7) @ area
    return np.flatnonzero(overlap > _SPOILING_SHARE * fit.area + 3 * np.sqrt(fit.counting_variance))


def ions_on_dead_bins(fitter: Fitter, fit: Fit, dead: Floats) -> tuple[Indices, Indices]:
    """The placed ions whose own peaks hold dead bins; and those together with all that they spoil.

    `dead` is the number of dead bins in each cell, as a mean over the spectra of a sum.
    """
    placed = fitter.placed
    edges = fitter.grid.edges
    first = np.maximum(np.searchsorted(edges, placed.centre - _PEAK_REACH_FWHM * placed.fwhm) - 1, 0)
    stop = np.minimum(np.searchsorted(edges, placed.centre + _PEAK_REACH_FWHM * placed.fwhm), dead.size)
    dead_fwhm = sum_between(dead, first, stop, 1.0) / placed.fwhm
    own = np.flatnonzero(dead_fwhm > _NEGLIGIBLE_DEAD_FWHM)
    # A hidden peak may have had any area, so its fit does not tell whether its isotopes matter.
    is_of_hidden = (dead_fwhm > HIDING_DEAD_FWHM)[placed.segment_ion] & (placed.segment_ratio > _SMALLEST_ISOTOPE)
    is_near_hidden = (np.abs(_distance_fwhm(fitter, np.flatnonzero(is_of_hidden))) < _PEAK_REACH_FWHM).any(axis=1)
    return own, np.unique(np.concatenate([own, ions_under(fitter, fit, own), np.flatnonzero(is_near_hidden)]))


def _distance_fwhm(fitter: Fitter, segments: Indices) -> Floats:
    """As (placed ion, segment)."""
    placed = fitter.placed
    distance_bins = placed.centre[:, None] - fitter.model.calibration.bin(placed.segment_mz[segments])
    return distance_bins / placed.fwhm[:, None]
