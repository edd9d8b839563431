"""The cells into which every spectrum is summed once its drift is known.

Cells are fixed in m/z, so sums over time do not broaden and peak shapes need not be evaluated again. They are fine
near the listed peaks, just fine enough for a fit wherever an unlisted one may lie, and coarse between the masses.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tofstream.analysis.vocabulary.ions import MZ_PER_NOMINAL_MASS, largest_defect_th
from tofstream.analysis.vocabulary.mass_axis import Calibration
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Indices, Mask
from tofstream.kernels.ordered import count_below

from .width import WidthLaw

# Cells this fine cost under 2 % of precision against single bins.
_CELLS_PER_FWHM = 4.0
_CELLS_PER_FWHM_FOR_GUESTS = 2.2
FINE_REACH_FWHM = 3.5
_LOWEST_MZ = 0.9


@dataclass(frozen=True, eq=False)
class Grid:
    """Adjoining cells along the flight time. There is one edge more than there are cells."""

    edges: Floats  # in the bins of the spectrum that the grid was made for
    recorded: Mask  # for each cell

    @cached_property
    def bins(self) -> Floats:
        """Each cell's width, in bins."""
        return np.diff(self.edges)

    @cached_property
    def centres(self) -> Floats:
        """Each cell's middle, in bins."""
        return self.edges[:-1] + self.bins / 2

    def edges_below(self, positions: Floats) -> Indices:
        """How many edges lie below each of these bins, which is one more than the cell that holds it."""
        return count_below(self.edges, positions)

    def cells_at(self, positions: Floats) -> Indices:
        """The cell that holds each of these bins, or else the nearest."""
        return count_below(self.edges[1:-1], positions)

    def window(self, centre: float, reach: float) -> slice:
        """The cells within `reach` of `centre`, both in bins."""
        first, stop = self.edges.searchsorted((centre - reach, centre + reach))
        return slice(max(int(first) - 1, 0), min(int(stop), self.bins.size))

    def is_coarse_for(self, centres: Floats, fwhm: Floats) -> Mask:
        """For each peak, whether its cells are too wide to show its shape. Both arguments are in bins."""
        before = self.cells_at(centres - fwhm)
        after = self.cells_at(centres + fwhm)
        return np.maximum(self.bins[before], self.bins[after]) > np.maximum(0.6 * fwhm, 1.5)

    def near(self, positions: Floats, reaches: Floats) -> Mask:
        """The cells within reach of any of the positions, all in bins."""
        size = self.bins.size + 1
        opened = np.bincount(count_below(self.centres, positions - reaches), minlength=size)
        closed = np.bincount(count_below(self.centres, positions + reaches), minlength=size)
        return np.cumsum(opened - closed)[:-1] > 0


def _support(ranges: Floats, law: Calibration, width: WidthLaw) -> Floats:
    """Bins half a width apart, which is enough to describe how the cells' size varies."""
    coarse = np.linspace(ranges[0, 0] - 0.5, ranges[-1, 1] - 0.5, 2048)
    widths_passed = _running_integral(coarse, 1 / width.fwhm_bins(law.mz(coarse)))
    return np.interp(np.linspace(0, widths_passed[-1], int(2 * widths_passed[-1]) + 2), widths_passed, coarse)


def even_grid(ranges: Floats, law: Calibration, width: WidthLaw) -> Grid:
    """A grid that is fine wherever an ion can be. `ranges` is (stretch, 2): start and stop of the recorded bins."""
    x = _support(ranges, law, width)
    fwhm = width.fwhm_bins(law.mz(x))
    before_any_ion = np.maximum(law.bin(_LOWEST_MZ) - x, 0.0)
    finest = np.maximum(fwhm / _CELLS_PER_FWHM, 1.0)
    return _grid_with(ranges, x, np.clip(0.1 * before_any_ion - 4 * fwhm, finest, 8 * fwhm))


def make_grid(ranges: Floats, law: Calibration, width: WidthLaw, peak_bins: Floats, margin_bins: Floats) -> Grid:
    """A grid that is fine near the peaks, each of which may yet turn out to lie its margin away.

    `ranges` is (stretch, 2): start and stop of the recorded bins.
    """
    x = _support(ranges, law, width)
    mz = np.maximum(law.mz(x), 1.0)
    fwhm = width.fwhm_bins(mz)
    order = np.argsort(peak_bins)
    centres = np.append(peak_bins[order], np.inf)
    margins = np.append(margin_bins[order], 0.0)
    after = np.searchsorted(centres, x)
    to_next_peak = np.abs(centres[after] - x) - margins[after]
    to_last_peak = np.abs(x - centres[after - 1]) - margins[after - 1]
    distance = np.minimum(to_next_peak, to_last_peak)
    size = fwhm / _CELLS_PER_FWHM + 0.4 * np.maximum(distance - FINE_REACH_FWHM * fwhm, 0.0)
    coarsest = np.maximum(fwhm / 2, 0.08 * law.bins_per_th(mz))
    nominal = np.round(mz / MZ_PER_NOMINAL_MASS)
    beyond_ions = (np.abs(mz - nominal * MZ_PER_NOMINAL_MASS) - largest_defect_th(nominal)) * law.bins_per_th(mz)
    for_guests = fwhm / _CELLS_PER_FWHM_FOR_GUESTS + 0.4 * np.maximum(beyond_ions - fwhm, 0.0)
    coarsest = np.where(mz > 1.0, np.minimum(coarsest, for_guests), coarsest)
    size = np.maximum(np.minimum(size, coarsest), 1.0)
    return _grid_with(ranges, x, size)


def _grid_with(ranges: Floats, x: Floats, size: Floats) -> Grid:
    """Cells that are `size` bins wide at the bins `x`."""
    cells_passed = _running_integral(x, 1 / size)
    edges = np.interp(np.linspace(0, cells_passed[-1], max(int(cells_passed[-1]), 1) + 1), cells_passed, x)
    # A cell is recorded if both its ends lie after the same start, and before the next stop.
    range_ends = ranges.ravel() - 0.5
    first = np.searchsorted(range_ends, edges[:-1] + 1e-6)
    last = np.searchsorted(range_ends, edges[1:] - 1e-6)
    return Grid(edges, (first == last) & (first % 2 == 1))


def _running_integral(x: Floats, y: Floats) -> Floats:
    return np.concatenate([[0.0], np.cumsum(np.diff(x) * (y[1:] + y[:-1]) / 2)])
