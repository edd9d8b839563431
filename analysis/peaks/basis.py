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
    centre: Floats  # bins
    fwhm: Floats  # bins
    group: Indices
    beside_cut: Mask  # near a place where too large a group was split
    basis: Basis
    segment_ion: Indices  # a segment is one nominal mass of one placed ion's isotope pattern
    segment_mz: Floats
    segment_ratio: Floats  # area of each segment for unit area of its ion's own peak

    def own_peaks(self, placed: Indices, cells: slice) -> Floats:
        """As (ion, cell): the own peak of each of these placed ions, of unit area."""
        return own_peaks(self.basis, placed, cells.start, cells.stop)


@dataclass(frozen=True, eq=False)
class _Windows:
    """The ions whose fit windows are wholly recorded, in order of position."""

    ion: Indices  # place in the IonTable
    centre: Floats
    fwhm: Floats
    window_fwhm: Floats  # never narrower than the width law says
    first_cell: Indices
    stop_cell: Indices
    is_of_surface: Mask


@dataclass(frozen=True, eq=False)
class _Groups:
    """Ions that are fitted together, and the cells that they are fitted on."""

    of_ion: Indices  # for each placed ion, its group
    beside_cut: Mask  # for each placed ion
    ion_start: Indices  # with a closing entry
    first_cell: Indices
    stop_cell: Indices


@dataclass(frozen=True, eq=False)
class _Peaks:
    """Every placed ion's own peak, and then the isotope peaks that are tied to them."""

    owner: Indices  # the placed ion
    is_isotope: Mask
    mz: Floats
    ratio: Floats  # to the owner's own peak
    centre: Floats
    fwhm: Floats
    first_cell: Indices
    stop_cell: Indices


@dataclass(frozen=True, eq=False)
class _Segments:
    """The peaks of one ion at one nominal mass, on whole blocks of cells. An ion's first is its own peak."""

    of_peak: Indices  # for each peak, its segment
    ion_start: Indices  # for each placed ion, its first segment; with a closing entry
    ion: Indices
    first_cell: Indices
    stop_cell: Indices
    value_start: Indices  # into Basis.values; with a closing entry
    shift: Indices  # from a cell to its place in Basis.values


def place_ions(table: IonTable, model: PeakModel, grid: Grid, prominence: Floats) -> PlacedIons:
    """Lay the table's ions on the grid.

    `prominence` is each ion's usual area over the noise around it; it decides how much tail is worth modelling.
    """
    windows = _find_windows(table, model, grid)
    groups = _form_groups(windows, grid)
    peaks = _list_peaks(table, model, grid, prominence, windows, groups)
    segments = _form_segments(peaks, grid, windows.ion.size)
    segment_ratio = np.bincount(segments.of_peak, peaks.ratio, segments.ion.size).astype(np.float64)
    return PlacedIons(
        ion=windows.ion,
        centre=windows.centre,
        fwhm=windows.fwhm,
        group=groups.of_ion,
        beside_cut=groups.beside_cut,
        basis=_make_basis(model, grid, groups, peaks, segments, table.isotope_error[windows.ion]),
        segment_ion=segments.ion,
        segment_mz=np.bincount(segments.of_peak, peaks.ratio * peaks.mz, segments.ion.size) / segment_ratio,
        segment_ratio=segment_ratio,
    )


def _find_windows(table: IonTable, model: PeakModel, grid: Grid) -> _Windows:
    before, after = model.shape.fit_window_fwhm
    centre, fwhm = model.place(table.mz)
    window_fwhm = np.maximum(fwhm, model.width.fwhm_bins(table.mz))
    first = np.searchsorted(grid.edges, centre - before * window_fwhm, side="right") - 1
    stop = grid.edges_below(centre + after * window_fwhm)
    # A running count of the cells that are not recorded, with one beyond each end of the grid.
    missing = _starts(np.concatenate([[1], np.where(grid.recorded, 0, 1), [1]]))
    # The derivatives reach two cells beyond the window.
    inside = missing[np.clip(stop + 3, 0, missing.size - 1)] == missing[np.maximum(first - 1, 0)]
    ion = np.flatnonzero(inside)[np.argsort(centre[inside], kind="stable")]
    is_of_surface = np.isin(ion, list(model.surface_shapes))
    return _Windows(ion, centre[ion], fwhm[ion], window_fwhm[ion], first[ion], stop[ion], is_of_surface)


def _form_groups(windows: _Windows, grid: Grid) -> _Groups:
    centre = windows.centre
    gap_fwhm = np.diff(centre, prepend=-np.inf) / windows.window_fwhm
    # A wide peak reaches the next one sooner.
    after_wide = np.flatnonzero(windows.is_of_surface[:-1]) + 1
    gap_fwhm[after_wide] *= np.minimum(windows.window_fwhm[after_wide] / windows.window_fwhm[after_wide - 1], 1.0)
    opens_group = gap_fwhm > _GROUP_GAP_FWHM
    cuts = _cuts(opens_group, gap_fwhm)
    opens_group[cuts] = True
    reach = 2 * _GROUP_GAP_FWHM * windows.fwhm
    beside_cut = np.searchsorted(centre[cuts], centre - reach) != np.searchsorted(centre[cuts], centre + reach)

    ion_start = np.append(np.flatnonzero(opens_group), centre.size)
    first = np.minimum.reduceat(windows.first_cell, ion_start[:-1])
    stop = np.maximum.reduceat(windows.stop_cell, ion_start[:-1])
    # Where windows overlap they meet half way, so that no cell is fitted twice.
    border = grid.edges_below((centre[ion_start[1:-1]] + centre[ion_start[1:-1] - 1]) / 2)
    first[1:] = np.maximum(first[1:], border)
    stop[:-1] = np.minimum(stop[:-1], border)
    return _Groups(np.cumsum(opens_group) - 1, beside_cut, ion_start, first, np.maximum(stop, first + 1))


def _cuts(opens_group: Mask, gap_fwhm: Floats) -> Indices:
    """Where the groups that are too large are cut: at a wide gap, since the two sides are then fitted in turn."""
    cuts = []
    for first, stop in pairwise([*np.flatnonzero(opens_group).tolist(), opens_group.size]):
        while stop - first > _MOST_IN_A_GROUP:
            earliest = first + _MOST_IN_A_GROUP // 2
            first = earliest + int(gap_fwhm[earliest : first + _MOST_IN_A_GROUP].argmax())
            cuts.append(first)
    return np.array(cuts, np.int64)


def _list_peaks(
    table: IonTable, model: PeakModel, grid: Grid, prominence: Floats, windows: _Windows, groups: _Groups
) -> _Peaks:
    ion = windows.ion
    placed_of = np.full(table.mz.size, -1)
    placed_of[ion] = np.arange(ion.size)
    worthwhile = (table.tied_ratio >= _SMALLEST_USUAL_RATIO) | (table.tied_ratio * prominence[table.tied_parent] > 0.02)
    tied = np.flatnonzero(worthwhile & (placed_of[table.tied_parent] >= 0))
    tied_mz = table.tied_mz[tied]
    owner = np.concatenate([np.arange(ion.size), placed_of[table.tied_parent[tied]]])
    ratio = np.concatenate([np.ones(ion.size), table.tied_ratio[tied]])
    tied_centre, tied_fwhm = model.place_isotopes(table.mz, table.tied_parent[tied], tied_mz)
    centre = np.concatenate([windows.centre, tied_centre])
    fwhm = np.concatenate([windows.fwhm, tied_fwhm])

    reach_before, reach_after = _reaches(model, ratio, ratio * prominence[ion[owner]])
    first = np.clip(grid.edges_below(centre - reach_before * fwhm) - 1, 0, grid.bins.size)
    stop = np.clip(grid.edges_below(centre + reach_after * fwhm), first, grid.bins.size)
    # An ion's own peak covers the whole of its group's window.
    first[: ion.size] = np.minimum(first[: ion.size], groups.first_cell[groups.of_ion])
    stop[: ion.size] = np.maximum(stop[: ion.size], groups.stop_cell[groups.of_ion])
    is_isotope = np.arange(owner.size) >= ion.size
    return _Peaks(owner, is_isotope, np.concatenate([table.mz[ion], tied_mz]), ratio, centre, fwhm, first, stop)


def _form_segments(peaks: _Peaks, grid: Grid, ion_count: int) -> _Segments:
    # In half masses, for doubly charged ions. The own peak gets 0, which sorts it first.
    mass = np.where(peaks.is_isotope, 1 + np.round(2 * peaks.mz), 0).astype(np.int64)
    masses = mass.max(initial=0) + 1
    keys, of_peak = np.unique(peaks.owner * masses + mass, return_inverse=True)
    ion = keys // masses
    first = np.full(keys.size, grid.bins.size)
    stop = np.zeros(keys.size, np.int64)
    np.minimum.at(first, of_peak, peaks.first_cell)
    np.maximum.at(stop, of_peak, peaks.stop_cell)
    first = first // LANES * LANES
    stop = (stop + LANES - 1) // LANES * LANES
    value_start = _starts(stop - first)
    ion_start = np.searchsorted(ion, np.arange(ion_count + 1))
    return _Segments(of_peak, ion_start, ion, first, stop, value_start, shift=value_start[:-1] - first)


def _link_groups(grid: Grid, groups: _Groups, peaks: _Peaks, segments: _Segments) -> tuple[Indices, Indices]:
    """Link a group to the peaks of other groups, and to all isotopes, whose core reaches into its window.

    Returns each group's first link, with a closing entry, and the links as the rows of `Basis.links`.
    """
    core_first = grid.edges_below(peaks.centre - 1.5 * peaks.fwhm)
    core_stop = grid.edges_below(peaks.centre + 1.5 * peaks.fwhm)
    first_group = np.searchsorted(groups.stop_cell, core_first, side="right")
    touched = np.maximum(np.searchsorted(groups.first_cell, core_stop) - first_group, 0)
    group = _spans(first_group, touched)
    peak = np.repeat(np.arange(touched.size), touched)
    foreign = peaks.is_isotope[peak] | (groups.of_ion[peaks.owner[peak]] != group)

    # One link for each pair of a group and a segment.
    pairs = np.unique(group[foreign] * segments.ion.size + segments.of_peak[peak[foreign]])
    group, segment = np.divmod(pairs, max(segments.ion.size, 1))
    ion = segments.ion[segment]
    is_isotope = segment != segments.ion_start[ion]
    first_cell = np.maximum(segments.first_cell[segment], groups.first_cell[group])
    stop_cell = np.minimum(segments.stop_cell[segment], groups.stop_cell[group])
    links = np.stack([ion, is_isotope, first_cell, stop_cell, segments.shift[segment]], axis=1)
    return np.searchsorted(group, np.arange(groups.first_cell.size + 1)), links


def _make_basis(
    model: PeakModel, grid: Grid, groups: _Groups, peaks: _Peaks, segments: _Segments, isotope_error: Floats
) -> Basis:
    values = np.zeros(segments.value_start[-1], np.float32)
    lay_peaks(
        model.shape.tables,
        grid.edges,
        peaks.centre,
        peaks.fwhm,
        peaks.ratio,
        peaks.first_cell,
        peaks.stop_cell,
        segments.shift[segments.of_peak],
        values,
    )
    group_link_start, links = _link_groups(grid, groups, peaks, segments)
    blocks = (segments.stop_cell - segments.first_cell) // LANES
    padding = -grid.bins.size % LANES + LANES
    cell_bins = np.append(grid.bins, np.ones(padding))
    own_segment = segments.ion_start[:-1]
    basis = Basis(
        cell_bins=cell_bins.astype(np.float32),
        relative_variance=np.full(cell_bins.size, model.shape_error**2, np.float32),
        values=values,
        block_cell=(LANES * _spans(segments.first_cell // LANES, blocks)).astype(np.uint32),
        ion_value_start=segments.value_start[segments.ion_start],
        ion_shift=segments.shift[own_segment],
        ion_stop_cell=segments.stop_cell[own_segment],
        ion_isotope_error=isotope_error,
        group_ion_start=groups.ion_start,
        group_first_cell=groups.first_cell,
        group_stop_cell=groups.stop_cell,
        group_link_start=group_link_start,
        links=links.astype(np.int32),
        designs=np.empty(np.diff(groups.ion_start) @ (groups.stop_cell - groups.first_cell), np.float32),
    )
    lay_designs(basis)
    return basis


def _starts(counts: Indices) -> Indices:
    """Where runs of these lengths start, with a closing entry."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def _spans(first: Indices, count: Indices) -> Indices:
    """arange(first[k], first[k] + count[k]) for every k, joined."""
    return np.arange(count.sum()) + np.repeat(first - _starts(count)[:-1], count)


def _reaches(model: PeakModel, ratio: Floats, prominence: Floats) -> tuple[Floats, Floats]:
    """How far to model each peak: until it is negligible both beside its parent and beside the noise."""
    offsets = np.linspace(1.25, REACH_FWHM, 44)
    negligible = np.minimum(5e-4 / ratio, 0.02 / np.maximum(prominence, 1e-9))
    reaches = []
    for side in (-1.0, 1.0):
        envelope = np.maximum.accumulate(model.shape.height(side * offsets)[::-1])[::-1]
        reaches.append(offsets[np.minimum(np.searchsorted(-envelope, -negligible), offsets.size - 1)])
    return reaches[0], reaches[1]
