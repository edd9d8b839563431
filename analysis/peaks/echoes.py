"""Ringing: small peaks that follow every strong one after the same delay, and are no ions."""

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Mask

from .model import Echo
from .references import SummedFit

_STRONGEST = 8
_FEWEST_PARENTS = 4
_LARGEST_SHARE = 0.05
# Any sooner, an echo is part of the peak shape.
_DELAYS_FWHM = (1.0, 60.0)
_SAME_PLACE_FWHM = 0.25
# A peak is taken for an echo up to this many times the size that it should have.
_SIZE_MARGIN = 2.5


def find_echoes(summed: SummedFit, centre: Floats, area: Floats) -> tuple[Echo, ...]:
    """The delays after which most of the strongest ions have one of these unlisted peaks, given in bins and ions."""
    placed = summed.fitter.placed
    parents = np.argsort(-summed.fit.area, kind="stable")[:_STRONGEST]
    parents = parents[summed.fit.area[parents] > 0]
    delay = centre - placed.centre[parents, None]
    share = area / summed.fit.area[parents, None]
    fwhm = placed.fwhm[parents, None]
    may_be_echo = (delay > _DELAYS_FWHM[0] * fwhm) & (delay < _DELAYS_FWHM[1] * fwhm) & (share < _LARGEST_SHARE)
    parent, peak = np.nonzero(may_be_echo)
    delays = delay[parent, peak]
    agree = np.abs(delays[:, None] - delays) < _SAME_PLACE_FWHM * fwhm[parent]
    echoes = []
    while agree.any():
        members = agree[:, agree.sum(axis=0).argmax()].copy()
        if np.unique(parent[members]).size < _FEWEST_PARENTS:
            break
        echoes.append(Echo(float(np.median(delays[members])), float(np.median(share[parent, peak][members]))))
        agree[members] = False
        agree[:, members] = False
    return tuple(echoes)


def are_echoes(summed: SummedFit, centre: Floats, area: Floats) -> Mask:
    """Which of these peaks lie where the model's echoes do, and are no larger than those may be."""
    return area < _SIZE_MARGIN * _echoes_near(summed, centre, 2 * _SAME_PLACE_FWHM)


def echo_areas(summed: SummedFit) -> Floats:
    """For each placed ion: the area of the echoes that it may be taking for its own."""
    return _echoes_near(summed, summed.fitter.placed.centre, 0.8)


def _echoes_near(summed: SummedFit, centre: Floats, reach_fwhm: float) -> Floats:
    placed = summed.fitter.placed
    running_area = np.concatenate([[0.0], np.cumsum(summed.fit.area)])
    total = np.zeros(centre.size)
    for echo in summed.fitter.model.echoes:
        reach = reach_fwhm * np.interp(centre, placed.centre, placed.fwhm)
        first = np.searchsorted(placed.centre, centre - echo.delay_bins - reach)
        stop = np.searchsorted(placed.centre, centre - echo.delay_bins + reach)
        total += echo.share * (running_area[stop] - running_area[first])
    return total
