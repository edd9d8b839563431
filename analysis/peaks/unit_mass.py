"""The signal at each nominal mass, listed or not (Hings 3.1.3)."""

import numpy as np

from tofstream.analysis.vocabulary.ions import MZ_PER_NOMINAL_MASS
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.fitting.unit_masses import Unmixing, Windows, unit_mass_sums
from tofstream.kernels.jit import Mask, Samples
from tofstream.kernels.resample import resample, sum_between

from .baseline import borrowing_cells
from .fitter import Fit, Fitter
from .geometry import geometry_of
from .overlap import is_crowded, own_shares, shares_in_windows
from .spoiled import HIDING_DEAD_FWHM

# With less of a peak in its own window, the masses cannot be told apart.
_SMALLEST_OWN_SHARE = 0.6
# Dead bins spoil a window if more than this share of its signal was filled in.
_LARGEST_FILLED_SHARE = 0.002
_LOST_IN_ROUNDING = 1e-16
_NO_UNMIXING = Unmixing(np.empty(0, np.int64), np.empty((0, 0)), 0)


class UnitMasses:
    """Windows around m/z 1, 2, ... Results are NaN where a window is not wholly recorded."""

    def __init__(self, fitter: Fitter, count: int) -> None:
        grid = fitter.grid
        law = fitter.model.calibration.law
        placed = fitter.placed
        self._nominal = np.arange(1.0, count + 1)
        centre = self._nominal * MZ_PER_NOMINAL_MASS
        fwhm_th = fitter.model.width.fwhm_bins(centre) / law.bins_per_th(centre)
        reach = np.minimum(0.1 + 0.001 * centre + 3 * fwhm_th, 0.5 * MZ_PER_NOMINAL_MASS)
        self._first = np.searchsorted(grid.centres, law.bin(centre - reach))
        self._stop = np.searchsorted(grid.centres, law.bin(centre + reach))
        holes = sum_between(np.where(grid.recorded, 0.0, 1.0), self._first, self._stop, 1.0)
        is_recorded = (holes == 0) & (self._first > 0) & (self._stop < grid.bins.size)
        self._nan_if_unrecorded: Floats = np.where(is_recorded, 0.0, np.nan)
        self._bins: Floats = grid.edges[self._stop] - grid.edges[self._first]
        self._cell_bins = grid.bins
        self._fwhm_bins = fwhm_th * law.bins_per_th(centre)
        self._cell_mz = geometry_of(grid, fitter.model).mz
        middle = np.minimum((self._first + self._stop) // 2, grid.bins.size - 1)
        self._baseline_share: Floats = self._bins / fitter.plan.node_bins[fitter.plan.left_node[middle]] / 1.5
        # Windows that borrow one baseline err together. Each takes so much of that error that their sum has it all.
        is_borrowing = borrowing_cells(fitter.plan)[middle] & is_recorded
        if is_borrowing.any():
            borrowed_bins = fitter.plan.node_bins[fitter.plan.left_node[middle[is_borrowing]]].max()
            self._baseline_share[is_borrowing] = self._bins[is_borrowing].sum() / borrowed_bins

        # Unlisted peaks that are this wide spill into the next windows.
        crowded = np.flatnonzero(is_crowded(fitter.model, centre) & is_recorded)
        borders = grid.edges[self._first[crowded]], grid.edges[self._stop[crowded]]
        own = own_shares(fitter.model, self._nominal[crowded], *borders)
        is_distinct = np.logical_and.accumulate(own > _SMALLEST_OWN_SHARE)
        self._crowded = crowded[is_distinct]
        low_bins, high_bins = (border[is_distinct] for border in borders)
        shares = shares_in_windows(fitter.model, self._nominal[self._crowded], low_bins, high_bins)
        matrix = np.ascontiguousarray(np.linalg.inv(shares / shares.sum(axis=0)))
        row, column = np.nonzero(~(np.abs(matrix) < _LOST_IN_ROUNDING))
        self.unmixing = Unmixing(self._crowded, matrix, int(np.abs(row - column).max(initial=0)))

        # The modelled peaks, isotopes included, that lie in a window.
        index = np.clip(np.round(placed.segment_mz / MZ_PER_NOMINAL_MASS).astype(np.int64) - 1, 0, count - 1)
        inside = np.abs(placed.segment_mz - centre[index]) < reach[index]
        self._index = index[inside]
        self._ion = placed.segment_ion[inside]
        self._ratio = placed.segment_ratio[inside]
        self._mz = placed.segment_mz[inside]
        self.windows = Windows(self._first, self._stop, self._nan_if_unrecorded, self._index, self._ion, self._ratio)

        self._edges = grid.edges[np.stack([self._first, self._stop], axis=1).ravel()]

    def plain_sums(self, samples: Samples, stretch: float, offset_bins: float, scale: float) -> Floats:
        """Ions in each window, straight from one row of bins, with the baseline left in."""
        windows_and_gaps = np.empty(self._edges.size - 1)
        resample(samples, self._edges, stretch, offset_bins, scale, windows_and_gaps)
        return windows_and_gaps[::2] + self._nan_if_unrecorded

    def sums(self, cells: Floats, fit: Fit) -> Floats:
        """Ions in each window, above the baseline.

        Modelled peaks count whole at their own mass, so that the air beam's tails do not pass for its neighbours.
        """
        return unit_mass_sums(cells, fit.peaks, fit.baseline, fit.area_in_peaks, self.windows, self.unmixing)

    def excess_moments(self, cells: Floats, fit: Fit) -> Floats:
        """For each window, the sum of signal times (m/z - nominal mass), in ions Th."""
        moments = self._sum((cells - fit.baseline - fit.peaks) * self._cell_mz)
        moments += np.bincount(self._index, fit.area_in_peaks[self._ion] * self._ratio * self._mz, self._nominal.size)
        mixed = unit_mass_sums(cells, fit.peaks, fit.baseline, fit.area_in_peaks, self.windows, _NO_UNMIXING)
        return moments - self._nominal * mixed

    def variances(self, cells: Floats, fit: Fit) -> Floats:
        """The counting variance of `sums`, in ions squared."""
        noise = fit.noise

        def variance_of(signal: Floats) -> Floats:
            ions: Floats = np.maximum(signal - noise.quiet_level_per_bin * self._bins, 0.0)
            return noise.factor * ions + noise.quiet_variance_per_bin * self._bins

        of_signal = variance_of(self._sum(cells))
        if self._crowded.size:
            of_signal[self._crowded] = self.unmixing.matrix**2 @ of_signal[self._crowded]
        of_baseline = self._baseline_share * variance_of(self._sum(fit.baseline))
        return of_signal + of_baseline + self._nan_if_unrecorded

    def spoiled_by(self, dead: Floats, cells: Floats, fit: Fit) -> Mask:
        """The windows in which dead bins lie on a peak, or could hide one. `dead` is their mean number in each cell."""
        net = cells - fit.baseline
        # Where the fit knows of no peak, only a clear signal is one.
        is_clear = net > 3 * np.sqrt(fit.noise.factor * (np.abs(fit.baseline) + fit.noise.factor))
        filled = self._sum(dead / self._cell_bins * np.where(is_clear, np.maximum(net, fit.peaks), fit.peaks))
        is_on_peak = filled > _LARGEST_FILLED_SHARE * np.maximum(self._sum(net), np.sqrt(self.variances(cells, fit)))
        spoiled: Mask = (is_on_peak & (filled > 0)) | (self._sum(dead) > HIDING_DEAD_FWHM * self._fwhm_bins)
        return spoiled

    def _sum(self, cells: Floats) -> Floats:
        return sum_between(cells, self._first, self._stop, 1.0)
