"""Which cells show the baseline, judged on the rolling sum.

Timonen 3.1.1 takes the running minimum of the smoothed spectrum as the baseline. On counts that reads low, and on
sparse data it reads zero. So the minimum only finds the quiet cells here, and each spectrum's baseline is their mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import grey_opening, maximum_filter1d

from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.baseline import LONGEST_RUN, BaselinePlan, Noise, pool_blocks
from tofstream.kernels.jit import Indices, Mask
from tofstream.kernels.lanes import LANES
from tofstream.kernels.resample import sum_between

from .basis import PlacedIons
from .geometry import Geometry, geometry_of
from .grid import Grid
from .hidden_baseline import Nodes, hidden_nodes, highest_flanks, is_on_a_flank, is_overlapped
from .model import PeakModel

_BLOCK_FWHM = 0.75
_BOX_BLOCKS = 13
_HIGHEST_AFTERGLOW = 5e-4  # relative to the peak's height
# A node this wide adds little to the error of a peak that sits on the baseline.
_NODE_FWHM = 16.0
_LONGEST_NODE_FWHM = 60.0
# Drift moves the ends of the recorded range by up to this share of the flight time.
_END_MARGIN = 1e-3


@dataclass(frozen=True, eq=False)
class _Blocks:
    """Runs of cells, each at least most of a peak width long."""

    of_cell: Indices  # for each cell, its block
    bins: Floats
    place_fwhm: Floats  # peak widths from the start of the spectrum
    extent_fwhm: Floats
    tails: Floats  # modelled ions per bin
    level: Floats  # the other ions per bin


@dataclass(frozen=True, eq=False)
class _NodeCells:
    """The cells that each node is measured on."""

    cell: Indices
    node_start: Indices  # into `cell`, with a closing entry

    def sums(self, of_cell: Floats) -> Floats:
        return np.add.reduceat(of_cell[self.cell], self.node_start[:-1])

    def means(self, grid: Grid, of_cell: Floats) -> Floats:
        return self.sums(grid.bins * of_cell) / self.sums(grid.bins)


def plan_baseline(
    grid: Grid,
    model: PeakModel,
    placed: PlacedIons,
    summed: Floats,
    peaks: Floats,
    noise: Noise,
    spectra: float,
) -> BaselinePlan:
    """Where each spectrum's baseline is to be measured.

    For each cell, `summed` holds the ions of about `spectra` spectra, and `peaks` those that are modelled.
    """
    geometry = geometry_of(grid, model)
    blocks = _make_blocks(grid, geometry.fwhm_bins, summed, peaks)
    quiet, sigma = _quiet_blocks(grid, placed, blocks, noise, spectra)
    level = blocks.level[quiet]
    tolerance = np.maximum(4.5 * sigma[quiet], 0.05 * np.abs(level))
    node_of_block = np.full(quiet.size, -1)
    node_of_block[quiet] = pool_blocks(
        level, tolerance, blocks.place_fwhm[quiet], blocks.extent_fwhm[quiet], _NODE_FWHM, _LONGEST_NODE_FWHM
    )
    node_of_cell = node_of_block[blocks.of_cell]
    comb = geometry.comb
    if not comb.is_crowded.any():
        return _plan_from_nodes(grid, _cells_of_nodes(node_of_cell))
    in_valleys = np.where(is_on_a_flank(comb), -1, node_of_cell)
    if in_valleys.max() >= 0:
        node_of_cell = in_valleys
    cells = _cells_of_nodes(node_of_cell)
    variance = sigma**2 * blocks.bins
    nodes = _describe_nodes(geometry, cells, (summed - peaks) / grid.bins, variance[blocks.of_cell])
    return _plan_with_stand_ins(grid, cells, *hidden_nodes(nodes))


def _make_blocks(grid: Grid, cell_fwhm: Floats, summed: Floats, peaks: Floats) -> _Blocks:
    widths_passed = np.cumsum(grid.bins / cell_fwhm)
    opens_block = np.diff((widths_passed / _BLOCK_FWHM).astype(np.int64), prepend=-1) > 0
    borders = np.append(np.flatnonzero(opens_block), grid.bins.size)
    first = borders[:-1]
    stop = borders[1:]
    bins = np.diff(grid.edges[borders])
    tails = sum_between(peaks, first, stop, 1.0) / bins
    return _Blocks(
        of_cell=np.cumsum(opens_block) - 1,
        bins=bins,
        place_fwhm=sum_between(widths_passed * grid.bins, first, stop, 1.0) / bins,
        extent_fwhm=np.diff(widths_passed[stop - 1], prepend=0.0),
        tails=tails,
        level=sum_between(summed, first, stop, 1.0) / bins - tails,
    )


def _quiet_blocks(grid: Grid, placed: PlacedIons, blocks: _Blocks, noise: Noise, spectra: float) -> tuple[Mask, Floats]:
    """The blocks that hold only baseline, and the noise of each block's level."""
    bins = blocks.bins
    level = blocks.level
    tails = blocks.tails
    recorded = np.ones(bins.size, bool)
    recorded[blocks.of_cell[~_well_inside(grid)]] = False
    clear = recorded.copy()
    clear[blocks.of_cell[grid.near(placed.centre, 1.5 * placed.fwhm)]] = False

    floor = _floor(level, blocks.extent_fwhm, clear, tails)
    ions = np.maximum(floor + tails - noise.quiet_level_per_bin, 0.0) * bins + 4 * noise.factor
    sigma = np.sqrt(noise.factor * ions + noise.quiet_variance_per_bin * bins) / bins
    signal = np.maximum(floor - noise.quiet_level_per_bin, 0.0)
    raised = clear & (level > floor + 5 * sigma + 0.1 * np.where(clear, signal, 0.0))
    quiet = clear & ~raised & (tails <= np.maximum(np.abs(floor), 0.5 * sigma * np.sqrt(spectra)))
    # The blocks beside an unlisted peak hold its flanks; they go too where there are others to spare.
    strict = quiet & ~maximum_filter1d(raised, 3)
    quiet = strict | (quiet & ~maximum_filter1d(strict, _BOX_BLOCKS))
    if quiet.any():
        return quiet, sigma
    if recorded.any():
        return recorded & (level <= np.quantile(level[recorded], 0.1)), sigma
    return np.ones(bins.size, bool), sigma


def _cells_of_nodes(node_of_cell: Indices) -> _NodeCells:
    """`node_of_cell` is -1 for the cells that are not quiet."""
    quiet_cell = np.flatnonzero(node_of_cell >= 0)
    return _NodeCells(quiet_cell, np.flatnonzero(np.diff(node_of_cell[quiet_cell], prepend=-1, append=-1)))


def _describe_nodes(geometry: Geometry, cells: _NodeCells, unlisted: Floats, variance: Floats) -> Nodes:
    """`unlisted` and its `variance` are for one bin of each cell."""
    grid = geometry.grid
    bins = cells.sums(grid.bins)
    return Nodes(
        mz=cells.means(grid, geometry.mz),
        bins=bins,
        level=cells.means(grid, unlisted),
        sigma=np.sqrt(cells.means(grid, variance) / bins),
        is_overlapped=cells.means(grid, is_overlapped(geometry.comb).astype(np.float64)) > 0.5,
        flanks=cells.means(grid, highest_flanks(geometry.comb, geometry.wave_meter.amplitude(unlisted))),
    )


def _plan_with_stand_ins(grid: Grid, cells: _NodeCells, is_hidden: Mask, stands_in: Mask) -> BaselinePlan:
    """Hidden nodes keep their places, and measure the others' cells. A run of them needs only its two ends."""
    if not is_hidden.any():
        return _plan_from_nodes(grid, cells)
    start = cells.node_start
    borrowed = cells.cell[np.repeat(stands_in, np.diff(start))]
    is_inner = is_hidden & np.append(False, is_hidden[:-1]) & np.append(is_hidden[1:], True)
    kept = np.flatnonzero(~is_inner)
    measured = [borrowed if is_hidden[node] else cells.cell[start[node] : start[node + 1]] for node in kept]
    with_stand_ins = _NodeCells(np.concatenate(measured), np.cumsum([0, *map(len, measured)], dtype=np.int64))
    return _plan_from_nodes(grid, with_stand_ins, cells.means(grid, grid.centres)[kept])


def _plan_from_nodes(grid: Grid, cells: _NodeCells, centres: Floats | None = None) -> BaselinePlan:
    """Each node lies in the middle of its cells, unless `centres` says where, in bins."""
    if centres is None:
        centres = cells.means(grid, grid.centres)
    node_bins = cells.sums(grid.bins)
    between = np.interp(grid.centres, centres, np.arange(node_bins.size))
    left = between.astype(np.int64)
    node_first_cell = np.searchsorted(left, np.arange(node_bins.size + 1))
    right_share = np.append(between - left, np.zeros(LANES)).astype(np.float32)
    run_start = _run_starts(cells)
    run_node = np.searchsorted(cells.node_start, run_start[:-1], "right") - 1
    return BaselinePlan(
        quiet_cell=cells.cell,
        node_start=cells.node_start,
        node_bins=node_bins,
        node_first_cell=node_first_cell,
        left_node=left,
        right_share=right_share,
        runs=np.stack([cells.cell[run_start[:-1]], np.diff(run_start), run_node], axis=1).astype(np.int32),
        node_narrowest_bins=np.minimum.reduceat(grid.bins[cells.cell], cells.node_start[:-1]),
    )


def _run_starts(cells: _NodeCells) -> Indices:
    """Into the nodes' cells, with a closing entry. A run ends at a gap, with its node, or when it is full."""
    opens = np.diff(cells.cell, prepend=-2, append=-2) != 1
    opens[cells.node_start] = True
    place = np.arange(opens.size)
    return np.flatnonzero((place - np.maximum.accumulate(place * opens)) % LONGEST_RUN == 0)


def borrowing_cells(plan: BaselinePlan) -> Mask:
    """The cells whose baseline is mostly that of lighter masses, since their own is hidden."""
    first_cell = plan.quiet_cell[plan.node_start[:-1]]
    borrows = np.append(False, first_cell[1:] <= np.maximum.accumulate(first_cell)[:-1])
    nearest_node = plan.left_node + np.round(plan.right_share[: plan.left_node.size]).astype(np.int64)
    borrowing: Mask = borrows[nearest_node]
    return borrowing


def _floor(level: Floats, extent_fwhm: Floats, clear: Mask, tails: Floats) -> Floats:
    """The running minimum of the clear blocks, as an opening, which still follows a slope."""
    floor = np.full(level.size, -np.inf)
    if not clear.any():
        return floor
    repeats = np.clip(np.round(extent_fwhm[clear] / _BLOCK_FWHM), 1, 3).astype(np.int64)
    opened = grey_opening(np.repeat(level[clear], repeats), size=_BOX_BLOCKS, mode="nearest")
    floor[clear] = opened[np.cumsum(repeats) - 1]
    # Behind a large peak the baseline jumps and then decays; an opening would cut that off as if it were a peak.
    highest = _HIGHEST_AFTERGLOW * tails
    places = np.flatnonzero(clear)
    large = np.flatnonzero(~clear & (highest > max(np.median(np.abs(level[clear])), 1e-4 * highest.max())))
    steps = np.searchsorted(places, large)[:, None] + np.arange(2 * _BOX_BLOCKS)
    behind = places[np.minimum(steps, places.size - 1)]
    decay = np.minimum.accumulate(level[behind], axis=1)
    is_afterglow = (decay < highest[large, None]) & (steps < places.size)
    np.maximum.at(floor, behind[is_afterglow], decay[is_afterglow])
    return floor


def _well_inside(grid: Grid) -> Mask:
    """The recorded cells that drift cannot move out of the recorded range."""
    ends = grid.edges[np.flatnonzero(np.diff(grid.recorded, prepend=False, append=False))]
    margin = _END_MARGIN * grid.edges[-1] / 2
    inside = grid.recorded.copy()
    firsts = grid.edges[1:].searchsorted(ends - margin, "right")
    stops = grid.edges.searchsorted(ends + margin, "right")
    for first, stop in zip(firsts, stops, strict=True):
        inside[first:stop] = False
    return inside
