"""Isotope peaks of strong ions, fitted freely in the rolling sum and compared with their natural share."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tofstream.analysis.peaks.references import SummedFit
from tofstream.analysis.vocabulary.ions import Ion, Nuclide, commonest_isotope
from tofstream.analysis.vocabulary.isotopes import tie_isotopes
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Indices, Mask
from tofstream.kernels.matrices import invert_each

from .model_peaks import Heights, ModelPeaks, model_peaks

# An isotope that is nearly as strong as its parent meets the same detector, and tells nothing.
_LARGEST_SHARE = 0.4
_NATURAL_SCATTER = 0.03
# The duty cycle of an orthogonal extraction grows with this power of the mass.
_MASS_BIAS_POWER = 0.5
# Only metals and argon have lighter rare isotopes, and a plasma's space charge works hard against those.
_LIGHTER_MASS_BIAS_POWER = 2.0
_LARGEST_ERROR = 0.15
# Beyond this factor the formula is wrong, or a mass is attenuated on purpose.
_LARGEST_DEPARTURE = 3.0
_MOST_PARENTS = 48
_MOST_OF_ONE_PARENT = 2
_WINDOW_FWHM = 2.0
_SUM_REACH_FWHM = 2.5
_SUM_ERROR = 0.02
_FLANK_FWHM = 1.2
_CELLS_EACH_SIDE = 12
_PEAKS_EACH_SIDE = 8
_INSEPARABLE_FWHM = 0.25
# The other isotope peaks in a window are under the same suspicion.
_OTHER_ISOTOPE_ERROR = 0.15
_SHIFT_ERROR_FWHM = 0.03
_WIDTH_ERROR = 0.05
_BASELINE_ERROR = 0.3


@dataclass(frozen=True)
class ListedIsotope:
    """An isotopologue that is fitted on its own. Both numbers are places among the fitted ions."""

    ion: int
    parent: int
    natural_share: float


@dataclass(frozen=True, eq=False)
class IsotopeRatios:
    """One entry for each isotope peak, those of one parent together."""

    parent: Indices  # place among the fitted ions
    mz: Floats
    log_ratio: Floats  # of the found share to the natural one
    sigma: Floats
    is_upper_limit: Mask  # a listed ion that cannot be told from the isotope is counted with it
    height: Floats  # as Heights gives them
    parent_height: Floats


def listed_isotopes(fitted: Sequence[Ion]) -> list[ListedIsotope]:
    """Those of the ions whose commonest isotopologue is among them too."""
    places = {ion.identity: place for place, ion in enumerate(fitted)}
    found = []
    for place, ion in enumerate(fitted):
        atoms: Counter[Nuclide] = Counter()
        for (element, _), count in ion.atoms:
            atoms[element, commonest_isotope(element)] += count
        parent = places.get((tuple(sorted(atoms.items())), ion.charge))
        if parent is None or parent == place:
            continue
        pattern = tie_isotopes([fitted[parent]])
        share = pattern.tied_ratio[np.abs(pattern.tied_mz - ion.mz) < 1e-6].sum()
        if share:
            found.append(ListedIsotope(place, parent, float(share)))
    return found


def measure_ratios(
    summed: SummedFit, heights: Heights, listed: Sequence[ListedIsotope], is_saturated: Mask
) -> IsotopeRatios:
    """Those that the sum gives well. `is_saturated` is for each fitted ion."""
    placed = summed.fitter.placed
    peaks = model_peaks(summed)
    parent_area, parent_error = _parent_areas(summed)
    is_parent = (parent_error < _LARGEST_ERROR) & (placed.ion < summed.fitter.first_guest)
    is_parent &= ~np.isin(placed.ion, np.flatnonzero(is_saturated))
    peak, parent, share = _candidates(summed, peaks, listed, is_parent)
    area, area_sigma, is_upper_limit = _fit_freely(summed, peaks, peak)

    expected = share * parent_area[parent]
    mass_step = peaks.mz[peak] / summed.fitter.table.mz[placed.ion[parent]] - 1
    log_ratio = np.log(np.maximum(area / expected, 1e-9))
    variance = area_sigma**2 / (expected**2 * np.exp(np.minimum(log_ratio, 0.0))) + parent_error[parent] ** 2
    mass_bias = mass_step * np.where(mass_step > 0, _MASS_BIAS_POWER, _LIGHTER_MASS_BIAS_POWER)
    sigma = np.sqrt(variance + _NATURAL_SCATTER**2 + mass_bias**2)
    usable = np.flatnonzero((sigma < _LARGEST_ERROR) & (np.abs(log_ratio) < np.log(_LARGEST_DEPARTURE)))
    kept = usable[_best_of_each_parent(parent[usable], sigma[usable])]
    return IsotopeRatios(
        parent=placed.ion[parent[kept]],
        mz=peaks.mz[peak[kept]],
        log_ratio=log_ratio[kept],
        sigma=sigma[kept],
        is_upper_limit=is_upper_limit[kept],
        height=heights.in_sum(peaks.centre[peak[kept]]),
        parent_height=heights.in_sum(placed.centre[parent[kept]]),
    )


def _parent_areas(summed: SummedFit) -> tuple[Floats, Floats]:
    """Each placed ion's area in ions, and its relative error.

    Strong peaks are often deformed, so that the fit misses some of their signal or gives it to guests. A plain sum
    over the peak does not depend on the shape.
    """
    fitter = summed.fitter
    placed = fitter.placed
    fit = summed.fit
    fwhm = fitter.model.width.fwhm_bins(fitter.table.mz[placed.ion])

    def sum_around(cells: Floats) -> Floats:
        ends = [placed.centre - _SUM_REACH_FWHM * fwhm, placed.centre + _SUM_REACH_FWHM * fwhm]
        before, after = np.interp(ends, fitter.grid.edges, np.append(0.0, np.cumsum(cells)))
        return np.asarray(after - before)

    signal = sum_around(summed.cells - fit.baseline)
    modelled = sum_around(fit.peaks)
    own_share = np.minimum(fit.area_in_peaks / np.maximum(modelled, summed.noise.factor), 1.0)
    area = np.maximum(fit.area_in_peaks + own_share * (signal - modelled), 1e-9)
    of_sum = np.sqrt((signal - area) ** 2 + (_SUM_ERROR * area) ** 2 + fit.counting_variance)

    guests_before = np.append(0.0, np.cumsum(np.where(placed.ion >= fitter.first_guest, fit.area, 0.0)))
    first = np.searchsorted(placed.centre, placed.centre - _FLANK_FWHM * fwhm)
    stop = np.searchsorted(placed.centre, placed.centre + _FLANK_FWHM * fwhm)
    in_flanks = guests_before[stop] - guests_before[first]
    return area, np.hypot(np.minimum(summed.sigma, of_sum), in_flanks) / area


def _candidates(
    summed: SummedFit, peaks: ModelPeaks, listed: Sequence[ListedIsotope], is_parent: Mask
) -> tuple[Indices, Indices, Floats]:
    """The isotope peaks that are worth a fit: each one's place in `peaks`, its placed parent and its natural share."""
    placed = summed.fitter.placed
    place = np.full(summed.fitter.table.mz.size, -1)
    place[placed.ion] = np.arange(placed.ion.size)
    parent = np.where(peaks.is_own, -1, peaks.owner)
    share = placed.segment_ratio.copy()
    own_peak = np.flatnonzero(peaks.is_own)
    for isotope in listed:
        if place[isotope.ion] < 0:
            continue
        # What is left tied to the parent at that mass lies under the listed isotope.
        is_beside = np.abs(peaks.mz - summed.fitter.table.mz[isotope.ion]) < 0.25
        parent[is_beside & (peaks.owner == place[isotope.parent])] = -1
        parent[own_peak[place[isotope.ion]]] = place[isotope.parent]
        share[own_peak[place[isotope.ion]]] = isotope.natural_share

    peak = np.flatnonzero((parent >= 0) & (share < _LARGEST_SHARE))
    parent_area = summed.fit.area[parent[peak]]
    has_enough_ions = share[peak] * parent_area > summed.noise.factor / _LARGEST_ERROR**2
    peak = peak[has_enough_ions & is_parent[parent[peak]]]

    # The strongest parents, and as many again from all the weaker ones.
    parents = np.unique(parent[peak])
    ranked = parents[np.argsort(-summed.fit.area[parents] / placed.fwhm[parents], kind="stable")]
    strongest, weaker = np.split(ranked, [_MOST_PARENTS // 2])
    step = max(2 * weaker.size // _MOST_PARENTS, 1)
    peak = peak[np.isin(parent[peak], np.concatenate([strongest, weaker[::step]]))]
    return peak, parent[peak], share[peak]


def _fit_freely(summed: SummedFit, peaks: ModelPeaks, wanted: Indices) -> tuple[Floats, Floats, Mask]:
    """The area and its error of each wanted peak, in ions, and whether a listed ion is counted with it.

    Each is one linear fit to the residual around it. The neighbouring ions are free, and their isotopes, the
    baseline, and a common shift and width are held loosely. The error is infinite where the cells are not recorded.
    """
    fitter = summed.fitter
    grid = fitter.grid
    fit = summed.fit
    centre = peaks.centre[wanted, None]
    fwhm = peaks.fwhm[wanted, None]

    # All arrays from here on are (wanted, cell), (wanted, neighbour) or (wanted, column, cell).
    around = np.searchsorted(grid.edges, centre) - 1 + np.arange(-_CELLS_EACH_SIDE, _CELLS_EACH_SIDE + 1)
    cell = np.clip(around, 0, grid.bins.size - 1)
    in_window = np.abs(grid.centres[cell] - centre) < _WINDOW_FWHM * fwhm + 0.5
    is_recorded = grid.recorded[cell] & (cell == around)
    modelled = fit.baseline + fit.peaks
    variance = summed.counting_variance(slice(None), np.maximum(modelled, summed.cells))[cell]
    variance += (fitter.model.shape_error * fit.peaks[cell]) ** 2
    weight = np.where(in_window & is_recorded, 1 / variance, 0.0)

    neighbour, exists = _neighbours(summed, peaks, wanted)
    # An isotope that reads high gets a guest on top of it, and that guest's isotope lands on the next one.
    is_inseparable = exists & (peaks.is_own | peaks.is_guest)[neighbour]
    is_inseparable &= np.abs(peaks.centre[neighbour] - centre) < _INSEPARABLE_FWHM * fwhm
    members = np.column_stack([wanted, neighbour])
    free_error = np.abs(summed.cells[cell]).sum(axis=1, keepdims=True) + 10 * peaks.area[members] + summed.noise.factor
    errors = np.where(peaks.is_own[members], 10 * free_error, _OTHER_ISOTOPE_ERROR * peaks.area[members])
    errors[:, 0] = 10 * free_error[:, 0]
    errors[:, 1:] *= exists & ~is_inseparable

    def shares(shift_bins: Floats | float, widening: float) -> Floats:
        middle = (peaks.centre[members] + shift_bins)[:, :, None]
        width = (peaks.fwhm[members] * (1 + widening))[:, :, None]
        edges = grid.edges[np.column_stack([cell, cell[:, -1] + 1])][:, None, :]
        return np.diff(fitter.model.shape.area_below((edges - middle) / width), axis=2)

    # Each column is scaled to its error beforehand, so that all have the same prior.
    in_place = shares(0.0, 0.0)
    areas = (peaks.area[members] * np.column_stack([np.ones(wanted.size), exists]))[:, :, None]
    shift_error = np.hypot(fitter.position_sigma_bins(peaks.mz[wanted])[:, None], _SHIFT_ERROR_FWHM * fwhm)
    shifted = np.sum(areas * (shares(shift_error, 0.0) - shares(-shift_error, 0.0)), axis=1) / 2
    widened = np.sum(areas * (shares(0.0, _WIDTH_ERROR) - in_place), axis=1)
    raised = _BASELINE_ERROR * np.abs(fit.baseline[cell])
    columns = np.concatenate([errors[:, :, None] * in_place, np.stack([shifted, widened, raised], axis=1)], axis=1)

    weighted = columns * weight[:, None, :]
    covariance, _ = invert_each(weighted @ columns.transpose(0, 2, 1) + np.eye(columns.shape[1]))
    residual = (summed.cells - modelled)[cell]
    change = (covariance @ (weighted @ residual[:, :, None]))[:, :, 0]
    left = residual - np.sum(change[:, :, None] * columns, axis=1)
    freedom = np.maximum(np.count_nonzero(weight, axis=1) - 3, 1)
    excess_chi2 = np.maximum(np.sum(weight * left**2, axis=1) / freedom, 1.0)

    area = peaks.area[wanted] + change[:, 0] * errors[:, 0] + np.sum(peaks.area[neighbour] * is_inseparable, axis=1)
    sigma = errors[:, 0] * np.sqrt(np.abs(covariance[:, 0, 0]) * excess_chi2)
    sigma[np.any(in_window & ~is_recorded, axis=1)] = np.inf
    return area, sigma, np.any(is_inseparable & ~peaks.is_guest[neighbour], axis=1)


def _neighbours(summed: SummedFit, peaks: ModelPeaks, wanted: Indices) -> tuple[Indices, Mask]:
    """As (wanted, neighbour): the nearest peaks that can matter, and whether each is there and within reach."""
    matters = peaks.is_own | (_OTHER_ISOTOPE_ERROR**2 * peaks.area > summed.noise.factor)
    matters[wanted] = True
    in_order = np.flatnonzero(matters)[np.argsort(peaks.centre[matters], kind="stable")]
    rank = np.zeros(matters.size, np.int64)
    rank[in_order] = np.arange(in_order.size)
    steps = np.arange(1, _PEAKS_EACH_SIDE + 1)
    near = rank[wanted, None] + np.concatenate([-steps, steps])
    neighbour = in_order[np.clip(near, 0, in_order.size - 1)]
    distance = np.abs(peaks.centre[neighbour] - peaks.centre[wanted, None])
    exists = (near >= 0) & (near < in_order.size) & (distance < (_WINDOW_FWHM + 1.5) * peaks.fwhm[neighbour])
    return neighbour, exists


def _best_of_each_parent(parent: Indices, sigma: Floats) -> Indices:
    """The places of each parent's most precise peaks, in order of the parents."""
    order = np.lexsort((sigma, parent))
    rank = np.arange(order.size) - np.searchsorted(parent[order], parent[order])
    best: Indices = order[rank < _MOST_OF_ONE_PARENT]
    return best
