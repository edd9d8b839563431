"""Groups of overlapping peaks, and each ion's footprint on the cells."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tofstream.analysis.vocabulary.isotopes import IonTable
from tofstream.analysis.vocabulary.peak_shape import REACH_FWHM
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.basis import Basis, lay_designs, own_peaks
from tofstream.kernels.jit import Indices, Mask
from tofstream.kernels.lanes import LANES
from tofstream.kernels.shape import lay_peaks

from .grid import Grid
from .model import PeakModel

# Peaks further apart than this are fitted one after the other, each on the other's known tail.
_GROUP_GAP_FWHM = 2.6
# The work grows with the cube of this.
_MOST_IN_A_GROUP = 64
_SMALLEST_USUAL_RATIO = 1e-3


@dataclass(frozen=True, eq=False)
class PlacedIons:
    """The ions that lie inside the spectrum, in order of position, and their basis."""

    ion: Indices  # place in the IonTable
    centre: Floats
    fwhm: Floats
    group: Indices
    beside_cut: Mask
    basis: Basis
    segment_ion: Indices
    segment_mz: Floats
    segment_ratio: Floats  # area of each segment for unit area of its ion's own peak

    def own_peaks(self, placed: Indices, cells: slice) -> Floats:
        """A row for each of the ions: its own peak, of unit area."""
        return own_peaks(self.basis, placed, cells.start, cells.stop)


def _starts(counts: Indices) -> Indices:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def _spans(first: Indices, count: Indices) -> Indices:
    """arange(first[k], first[k] + count[k]) for every k, joined."""
    return np.arange(count.sum()) + np.repeat(first - _starts(count)[:-1], count)


def _cuts(opens_group: Mask, gap_fwhm: Floats) -> Indices:
    """Where the groups that are too large are cut: at a wide gap, since the two sides are then fitted in turn."""
    cuts = []
    for first, stop in pairwise([*np.flatnonzero(opens_group).tolist(), opens_group.size]):
        while stop - first > _MOST_IN_A_GROUP:
            first += _MOST_IN_A_GROUP // 2 + int(
                gap_fwhm[first + _MOST_IN_A_GROUP // 2 : first + _MOST_IN_A_GROUP].argmax()
            )
            cuts.append(first)
    return np.array(cuts, np.int64)


def place_ions(table: IonTable, model: PeakModel, grid: Grid, prominence: Floats) -> PlacedIons:
    """`prominence` is each ion's usual area over the noise around it; it decides how much tail is worth modelling."""
    before, after = model.shape.fit_window_fwhm
    centre, fwhm = model.place(table.mz)
    window_fwhm = np.maximum(fwhm, model.width.fwhm_bins(table.mz))
    first = np.searchsorted(grid.edges, centre - before * window_fwhm, side="right") - 1
    stop = np.searchsorted(grid.edges, centre + after * window_fwhm)
    # The derivatives reach two cells beyond the window.
    missing = _starts(~np.concatenate([[False], grid.recorded, [False]]).astype(bool))
    inside = missing[np.clip(stop + 3, 0, missing.size - 1)] == missing[np.maximum(first - 1, 0)]
    ion = np.flatnonzero(inside)[np.argsort(centre[inside], kind="stable")]
    centre, fwhm, first, stop = centre[ion], fwhm[ion], first[ion], stop[ion]

    gap_fwhm = np.diff(centre, prepend=-np.inf) / window_fwhm[ion]
    opens_group = gap_fwhm > _GROUP_GAP_FWHM
    cuts = _cuts(opens_group, gap_fwhm)
    opens_group[cuts] = True
    beside_cut = np.searchsorted(centre[cuts], centre - 2 * _GROUP_GAP_FWHM * fwhm) != np.searchsorted(
        centre[cuts], centre + 2 * _GROUP_GAP_FWHM * fwhm
    )
    group = np.cumsum(opens_group) - 1
    group_ion_start = np.append(np.flatnonzero(opens_group), ion.size)
    group_first = np.minimum.reduceat(first, group_ion_start[:-1])
    group_stop = np.maximum.reduceat(stop, group_ion_start[:-1])
    # Where windows overlap they meet half way, so that no cell is fitted twice.
    border = np.searchsorted(grid.edges, (centre[group_ion_start[1:-1]] + centre[group_ion_start[1:-1] - 1]) / 2)
    group_first[1:], group_stop[:-1] = np.maximum(group_first[1:], border), np.minimum(group_stop[:-1], border)
    group_stop = np.maximum(group_stop, group_first + 1)

    placed_of = np.full(table.mz.size, -1)
    placed_of[ion] = np.arange(ion.size)
    worthwhile = (table.tied_ratio >= _SMALLEST_USUAL_RATIO) | (table.tied_ratio * prominence[table.tied_parent] > 0.02)
    tied = np.flatnonzero(worthwhile & (placed_of[table.tied_parent] >= 0))
    tied_mz = table.tied_mz[tied]
    owner = np.concatenate([np.arange(ion.size), placed_of[table.tied_parent[tied]]])
    ratio = np.concatenate([np.ones(ion.size), table.tied_ratio[tied]])
    peak_centre = np.concatenate([centre, model.calibration.law.bin(tied_mz)])
    peak_fwhm = np.concatenate([fwhm, model.width.fwhm_bins(tied_mz)])
    nominal = np.concatenate([np.zeros(ion.size), 1 + np.round(2 * tied_mz)]).astype(np.int64)

    reach_before, reach_after = _reaches(model, ratio, ratio * prominence[ion[owner]])
    peak_first = np.clip(np.searchsorted(grid.edges, peak_centre - reach_before * peak_fwhm) - 1, 0, grid.bins.size)
    peak_stop = np.clip(np.searchsorted(grid.edges, peak_centre + reach_after * peak_fwhm), peak_first, grid.bins.size)
    peak_first[: ion.size] = np.minimum(peak_first[: ion.size], group_first[group])
    peak_stop[: ion.size] = np.maximum(peak_stop[: ion.size], group_stop[group])

    keys, segment = np.unique(owner * (nominal.max(initial=0) + 1) + nominal, return_inverse=True)
    segment_ion = keys // (nominal.max(initial=0) + 1)
    segment_cell, segment_stop = np.full(keys.size, grid.bins.size), np.zeros(keys.size, np.int64)
    np.minimum.at(segment_cell, segment, peak_first)
    np.maximum.at(segment_stop, segment, peak_stop)
    segment_cell, segment_stop = segment_cell & -LANES, (segment_stop + LANES - 1) & -LANES
    segment_start = _starts(segment_stop - segment_cell)
    values, shift = np.zeros(segment_start[-1], np.float32), (segment_start[:-1] - segment_cell)[segment]
    lay_peaks(model.shape.tables, grid.edges, peak_centre, peak_fwhm, ratio, peak_first, peak_stop, shift, values)

    # A group is linked to the peaks of other groups, and to all isotopes, whose core reaches into its window.
    core_first = np.searchsorted(grid.edges, peak_centre - 1.5 * peak_fwhm)
    core_stop = np.searchsorted(grid.edges, peak_centre + 1.5 * peak_fwhm)
    first_group = np.searchsorted(group_stop, core_first, side="right")
    touched = np.maximum(np.searchsorted(group_first, core_stop) - first_group, 0)
    link_group, link_peak = _spans(first_group, touched), np.repeat(np.arange(touched.size), touched)
    foreign = (link_peak >= ion.size) | (group[owner[link_peak]] != link_group)
    links = np.unique(link_group[foreign] * keys.size + segment[link_peak[foreign]])

    link_group, link_segment = np.divmod(links, max(keys.size, 1))
    own_segment, segment_shift = (
        np.searchsorted(segment_ion, np.arange(ion.size + 1)),
        segment_start[:-1] - segment_cell,
    )
    link_columns = (
        segment_ion[link_segment],
        link_segment != own_segment[segment_ion[link_segment]],
        np.maximum(segment_cell[link_segment], group_first[link_group]),
        np.minimum(segment_stop[link_segment], group_stop[link_group]),
        segment_shift[link_segment],
    )
    blocks, cell_bins = (
        (segment_stop - segment_cell) // LANES,
        np.append(grid.bins, np.ones(-grid.bins.size % LANES + LANES)),
    )
    basis = Basis(
        cell_bins=cell_bins.astype(np.float32),
        relative_variance=np.full(cell_bins.size, model.shape_error**2, np.float32),
        values=values,
        block_cell=(LANES * _spans(segment_cell // LANES, blocks)).astype(np.uint32),
        ion_value_start=segment_start[own_segment],
        ion_shift=segment_shift[own_segment[:-1]],
        ion_stop_cell=segment_stop[own_segment[:-1]],
        group_ion_start=group_ion_start,
        group_first_cell=group_first,
        group_stop_cell=group_stop,
        group_link_start=np.searchsorted(link_group, np.arange(group_first.size + 1)),
        links=np.stack(link_columns, axis=1).astype(np.int32),
        designs=np.empty(np.diff(group_ion_start) @ (group_stop - group_first), np.float32),
    )
    lay_designs(basis)
    segment_ratio = np.bincount(segment, ratio, keys.size).astype(np.float64)
    segment_mz = np.bincount(segment, ratio * np.concatenate([table.mz[ion], tied_mz]), keys.size) / segment_ratio
    return PlacedIons(ion, centre, fwhm, group, beside_cut, basis, segment_ion, segment_mz, segment_ratio)


def _reaches(model: PeakModel, ratio: Floats, prominence: Floats) -> tuple[Floats, Floats]:
    """How far to model each peak: until it is negligible both beside its parent and beside the noise."""
    offsets = np.linspace(1.25, REACH_FWHM, 44)
    negligible = np.minimum(5e-4 / ratio, 0.02 / np.maximum(prominence, 1e-9))
    reaches = []
    for side in (-1.0, 1.0):
        envelope = np.maximum.accumulate(model.shape.height(side * offsets)[::-1])[::-1]
        reaches.append(offsets[np.minimum(np.searchsorted(-envelope, -negligible), offsets.size - 1)])
    return reaches[0], reaches[1]
