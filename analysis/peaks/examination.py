"""A fitted sum, examined one nominal mass at a time for what the model gets wrong there.

The constrained fit holds positions and widths fixed. Here they are set free within their errors, and peaks are added
where the signal still asks for them.
"""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.ions import MZ_PER_NOMINAL_MASS, largest_defect_th
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.examination import blends, free_fit
from tofstream.kernels.examination.free_weights import Search
from tofstream.kernels.jit import Indices, Mask
from tofstream.kernels.resample import sum_between

from .guests import ISOTOPE_STEPS_TH, usual_isotopes
from .references import SummedFit
from .ripple import ripple_per_bin

# A mass's cells reach this far beyond the places where its peaks may lie.
_MARGIN_FWHM = 2.0
_FEWEST_CELLS = 10
_CELLS_FOR_A_PEAK = 1.7
# No peak is taken to follow the common shape better than this.
_SMALLEST_CORE_ERROR = 0.003
_LISTED_ISOTOPE_ERROR = 0.03
_ISOTOPE_PLACE_ERROR_TH = 0.001
_NO_ISOTOPE = -1


@dataclass(frozen=True, eq=False)
class Leeway:
    """How far the peaks of one mass may stray from the model, beyond the stated errors of axis and width.

    The arrays go by the log of the ions/s at that mass, since strong peaks often have ways of their own.
    """

    log_rate: Floats
    strongest_shift_fwhm: Floats  # of the strongest peak, and of the others by their share of it
    strongest_width: Floats  # relative
    common_shift_fwhm: float = 0.0  # of all alike
    common_width: float = 0.0

    @classmethod
    def even(cls, shift_fwhm: float, width: float) -> "Leeway":
        """The same for every peak."""
        return cls(np.zeros(1), np.array([1e-3]), np.array([1e-3]), shift_fwhm, width)


@dataclass(frozen=True, eq=False)
class FreePeaks:
    """Peaks as the examination found them, in bins and ions."""

    centre: Floats
    centre_sigma: Floats
    area: Floats
    area_sigma: Floats  # 0 for a peak that could not be examined
    hidden_variance: Floats  # what a neighbour too faint to be admitted adds to the area's
    unlisted_distance: Floats  # to the nearest unlisted peak or isotope of one, in widths
    is_dropped: Mask  # a guest that is no longer needed

    @classmethod
    def of(cls, table: Floats) -> "FreePeaks":
        return cls(
            centre=table[free_fit.CENTRE],
            centre_sigma=np.sqrt(np.abs(table[free_fit.CENTRE_VARIANCE])),
            area=np.maximum(table[free_fit.AREA], 0.0),
            area_sigma=np.sqrt(np.abs(table[free_fit.AREA_VARIANCE])),
            hidden_variance=table[blends.HIDDEN_VARIANCE],
            unlisted_distance=table[blends.UNLISTED_DISTANCE],
            is_dropped=table[blends.IS_DROPPED] > 0,
        )


@dataclass(frozen=True, eq=False)
class Examination:
    ions: FreePeaks  # for each placed ion
    new: FreePeaks
    guest_isotope_area: Floats  # (placed ion, 2); NaN but for the guests' isotopes that were examined
    guest_isotope_sigma: Floats
    ripple_per_bin: float  # of the baseline, in ions
    peaks_per_fwhm: float  # how thickly unlisted peaks lie
    # For each nominal mass that was examined:
    low_border: Floats  # bins
    log_rate: Floats
    fwhm: Floats
    shift: Floats  # of its strongest listed ion, in bins
    shift_sigma: Floats
    expected_shift_sigma: Floats  # before these cells were seen
    log_width: Floats  # of its strongest peak, against the model
    width_sigma: Floats
    excess_chi2: Floats  # 1 where the fit is as good as its errors allow

    def mass_at(self, bins: Floats) -> Indices:
        """The place, among the masses that were examined, of the one that holds each of these positions."""
        return np.maximum(np.searchsorted(self.low_border, bins, "right") - 1, 0)

    def unlisted_peaks(self, summed: SummedFit) -> tuple[Floats, Floats]:
        """The centres and areas of the guests that stay and of the new peaks, in order of position."""
        is_guest = (summed.fitter.placed.ion >= summed.fitter.first_guest) & ~self.ions.is_dropped
        centre = np.concatenate([self.ions.centre[is_guest], self.new.centre])
        order = np.argsort(centre)
        return centre[order], np.concatenate([self.ions.area[is_guest], self.new.area])[order]

    def strongest_at_each_mass(self, ions: Indices) -> tuple[Indices, Indices]:
        """The masses that hold any of these placed ions, and the strongest of them at each."""
        ions = ions[self.ions.area_sigma[ions] > 0]
        ions = ions[np.argsort(-self.ions.area[ions], kind="stable")]
        masses, strongest = np.unique(self.mass_at(self.ions.centre[ions]), return_index=True)
        return masses, ions[strongest]


def examine(
    summed: SummedFit, seconds: float, leeway: Leeway, closest_fwhm: float = 0.0, guests_may_change: bool = True
) -> Examination:
    """No peak is added nearer than `closest_fwhm` to a listed ion. `seconds` is the length of the sum.

    Unless `guests_may_change`, the guests stay, and near the places that the model has for them.
    """
    fitter = summed.fitter
    model = fitter.model
    table, owner, isotope = _known_peaks(summed, guests_may_change)
    order = np.argsort(table[free_fit.CENTRE], kind="stable")
    table = np.ascontiguousarray(table[:, order])
    masses, log_rate = _masses(summed, seconds, table[free_fit.CENTRE], leeway)
    present = int(np.count_nonzero(summed.fit.area > 5 * summed.sigma))
    ripple = ripple_per_bin(summed)
    search = Search(
        tail_error=float(np.clip(10 * model.shape_error, 0.05, 0.3)),
        hump_error=float(np.clip(4 * model.shape_error, 0.005, 0.05)),
        ripple_per_bin=ripple,
        closest_fwhm=closest_fwhm,
        peaks_per_fwhm=float(np.clip(0.4 * model.guests.mz.size / max(present, 1), 0.01, 0.3)),
        may_drop=guests_may_change,
    )
    fit = summed.fit
    refitted, new, by_mass = blends.examine_masses(
        model.shape.tables,
        fitter.grid.edges,
        summed.cells,
        fit.baseline,
        fit.peaks,
        summed.noise,
        table,
        masses,
        search,
    )
    refitted = refitted[:, np.argsort(order)]
    count = fitter.placed.ion.size
    isotope_area, isotope_sigma = np.full((2, count, ISOTOPE_STEPS_TH.size), np.nan)
    every = FreePeaks.of(refitted)
    seen = (isotope != _NO_ISOTOPE) & (refitted[free_fit.AREA_VARIANCE] > 0)
    isotope_area[owner[seen], isotope[seen]] = every.area[seen]
    isotope_sigma[owner[seen], isotope[seen]] = every.area_sigma[seen]
    return Examination(
        ions=FreePeaks.of(refitted[:, :count]),
        new=FreePeaks.of(new[:, np.argsort(new[free_fit.CENTRE])]),
        guest_isotope_area=isotope_area,
        guest_isotope_sigma=isotope_sigma,
        ripple_per_bin=ripple,
        peaks_per_fwhm=search.peaks_per_fwhm,
        expected_shift_sigma=np.hypot(masses.errors[:, free_fit.SHIFT], masses.errors[:, free_fit.ODD_SHIFT]),
        low_border=masses.low_border,
        excess_chi2=by_mass[blends.MASS_EXCESS_CHI2],
        log_rate=log_rate,
        fwhm=masses.fwhm,
        shift=by_mass[blends.MASS_SHIFT],
        shift_sigma=np.sqrt(np.abs(by_mass[blends.MASS_SHIFT_VARIANCE])),
        log_width=by_mass[blends.MASS_LOG_WIDTH],
        width_sigma=np.sqrt(np.abs(by_mass[blends.MASS_WIDTH_VARIANCE])),
    )


def _known_peaks(summed: SummedFit, guests_may_move: bool) -> tuple[Floats, Indices, Indices]:
    """The kernel's table: the placed ions, then their isotopes that matter.

    With it come each peak's placed ion, and which of a guest's isotopes it is.
    """
    fitter = summed.fitter
    model = fitter.model
    placed = fitter.placed
    area = summed.fit.area_in_peaks
    is_guest = placed.ion >= fitter.first_guest
    mz = fitter.table.mz[placed.ion]
    per_th = model.calibration.law.bins_per_th(mz)
    guest_sigma_bins = np.zeros(mz.size)
    guest_sigma_bins[is_guest] = model.guests.mz_sigma[placed.ion[is_guest] - fitter.first_guest] * per_th[is_guest]

    own = np.zeros((free_fit.PEAK_ROWS, mz.size))
    own[free_fit.CENTRE] = placed.centre
    own[free_fit.FWHM] = placed.fwhm
    own[free_fit.AREA] = area
    own[free_fit.AREA_ERROR] = np.inf
    own[free_fit.IS_HELD] = area <= 0
    freedom = blends.FREE_CENTRE_FWHM * placed.fwhm if guests_may_move else guest_sigma_bins + 0.01 * placed.fwhm
    own[free_fit.CENTRE_ERROR] = np.where(is_guest, freedom, 0.0)

    parent = placed.segment_ion
    step = np.round(placed.segment_mz - mz[parent]).astype(np.int64)
    ratio = placed.segment_ratio.copy()
    ratio_error = _LISTED_ISOTOPE_ERROR * ratio
    of_guest = is_guest[parent] & (step > 0)
    usual_ratio, usual_error = usual_isotopes(mz[parent[of_guest]])
    rows = np.arange(len(usual_ratio))
    ratio[of_guest] = usual_ratio[rows, step[of_guest] - 1]
    ratio_error[of_guest] = usual_error[rows, step[of_guest] - 1]
    tied = np.zeros((free_fit.PEAK_ROWS, parent.size))
    tied[[free_fit.CENTRE, free_fit.FWHM]] = model.place_isotopes(
        fitter.table.mz, placed.ion[parent], placed.segment_mz
    )
    tied[free_fit.AREA] = area[parent] * placed.segment_ratio
    tied[free_fit.EXPECTED_AREA] = area[parent] * ratio
    # A clipped area cannot be wrong by more than its whole group holds, however poorly it is resolved.
    parent_sigma = np.minimum(summed.sigma, np.bincount(placed.group, area)[placed.group])[parent]
    tied[free_fit.AREA_ERROR] = np.hypot(area[parent] * ratio_error, parent_sigma * ratio)
    place_error = np.hypot(guest_sigma_bins, _ISOTOPE_PLACE_ERROR_TH * per_th)[parent]
    tied[free_fit.CENTRE_ERROR] = np.where(of_guest, place_error, 0.0)
    cell = fitter.grid.cells_at(tied[free_fit.CENTRE])
    under_it = np.abs(summed.cells[cell]) * tied[free_fit.FWHM] / fitter.grid.bins[cell]
    noise = np.sqrt(summed.noise.factor * (under_it + summed.noise.factor))
    is_isotope = np.diff(parent, prepend=-1) == 0
    matters = is_isotope & ((tied[free_fit.AREA_ERROR] > 0.3 * noise) | (tied[free_fit.AREA] > 5 * noise))

    table = np.hstack([own, tied[:, matters]])
    table[free_fit.EXPECTED_CENTRE] = table[free_fit.CENTRE]
    owner = np.concatenate([np.arange(mz.size), parent[matters]])
    isotope = np.concatenate([np.full(mz.size, _NO_ISOTOPE), np.where(of_guest, step - 1, _NO_ISOTOPE)[matters]])
    return table, owner, isotope


def _masses(summed: SummedFit, seconds: float, centres: Floats, leeway: Leeway) -> tuple[blends.Masses, Floats]:
    """The nominal masses whose cells are recorded, and the log of the ions/s at each."""
    fitter = summed.fitter
    model = fitter.model
    grid = fitter.grid
    calibration = model.calibration
    nominal = np.arange(1.0, float(calibration.law.mz(grid.edges[-1])) + 1)
    mz = nominal * MZ_PER_NOMINAL_MASS
    fwhm = model.width.fwhm_bins(mz)
    low_border = calibration.bin(mz - MZ_PER_NOMINAL_MASS / 2)
    high_border = calibration.bin(mz + MZ_PER_NOMINAL_MASS / 2)
    low = calibration.bin(mz - largest_defect_th(nominal))
    high = calibration.bin(mz + largest_defect_th(nominal))
    core_error = np.full(mz.size, max(model.shape_error, _SMALLEST_CORE_ERROR))
    # A listed ion may lie anywhere, as a doubly charged one does.
    placed = fitter.placed
    mass = np.clip(np.searchsorted(low_border, placed.centre, "right") - 1, 0, mz.size - 1)
    np.minimum.at(low, mass, placed.centre - placed.fwhm)
    np.maximum.at(high, mass, placed.centre + placed.fwhm)
    for ion, own in model.own_shapes.items():
        np.maximum.at(core_error, mass[placed.ion == ion], 2 * own.misfit)

    # Each mass keeps to the recorded stretch that holds its strongest ion, or else its middle.
    heart = calibration.bin(mz)
    by_area = np.argsort(summed.fit.area, kind="stable")
    heart[mass[by_area]] = placed.centre[by_area]
    middle = grid.cells_at(heart)
    holes = np.concatenate([[-1], np.flatnonzero(~grid.recorded), [grid.bins.size]])
    next_hole = np.searchsorted(holes, middle)
    first = np.maximum(grid.edges_below(low - _MARGIN_FWHM * fwhm) - 1, holes[next_hole - 1] + 3)
    stop = np.minimum(grid.edges_below(high + _MARGIN_FWHM * fwhm), holes[next_hole] - 2)
    # Where the known peaks can take up any signal, nothing more can be found, and their own errors are large.
    peaks = np.diff(np.searchsorted(centres, grid.edges[np.clip([first, stop], 0, grid.bins.size)]), axis=0)[0]
    usable = np.flatnonzero(
        grid.recorded[middle] & (stop - first >= np.maximum(_FEWEST_CELLS, _CELLS_FOR_A_PEAK * peaks))
    )
    first = first[usable]
    stop = stop[usable]
    mz = mz[usable]
    fwhm = fwhm[usable]

    signal = sum_between(summed.cells - summed.fit.baseline, first, stop, 1.0)
    log_rate = np.log(np.maximum(signal, summed.noise.factor) / seconds)
    errors = np.empty((mz.size, 4))
    errors[:, free_fit.SHIFT] = np.hypot(fitter.position_sigma_bins(mz), max(leeway.common_shift_fwhm, 1e-3) * fwhm)
    errors[:, free_fit.LOG_WIDTH] = np.hypot(fitter.width_error(mz), max(leeway.common_width, 1e-3))
    errors[:, free_fit.ODD_SHIFT] = fwhm * np.interp(log_rate, leeway.log_rate, leeway.strongest_shift_fwhm)
    errors[:, free_fit.ODD_LOG_WIDTH] = np.interp(log_rate, leeway.log_rate, leeway.strongest_width)
    masses = blends.Masses(
        first_cell=first,
        stop_cell=stop,
        first_peak=np.searchsorted(centres, grid.edges[first] - 0.5 * fwhm),
        stop_peak=np.searchsorted(centres, grid.edges[stop] + 0.5 * fwhm),
        low_border=np.maximum(low_border[usable], grid.edges[first] + 0.5 * fwhm),
        high_border=np.minimum(high_border[usable], grid.edges[stop] - 0.5 * fwhm),
        fwhm=fwhm,
        errors=errors,
        core_error=core_error[usable],
    )
    return masses, log_rate
