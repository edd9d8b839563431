"""Which cells show the baseline, judged on the rolling sum.

Timonen 3.1.1 takes the running minimum of the smoothed spectrum as the baseline. On counts that reads low, and on
sparse data it reads zero. So the minimum only finds the quiet cells here, and each spectrum's baseline is their mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import grey_opening, maximum_filter1d

from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.baseline import BaselinePlan, Noise, pool_blocks
from tofstream.kernels.jit import Indices, Mask
from tofstream.kernels.lanes import LANES
from tofstream.kernels.resample import sum_between

from .basis import PlacedIons
from .grid import Grid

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


def plan_baseline(
    grid: Grid,
    cell_fwhm: Floats,
    placed: PlacedIons,
    summed: Floats,
    peaks: Floats,
    noise: Noise,
    spectra: float,
) -> BaselinePlan:
    """Where each spectrum's baseline is to be measured.

    For each cell, `summed` holds the ions of about `spectra` spectra, `peaks` those that are modelled, and `cell_fwhm`
    the peak width in bins.
    """
    blocks = _make_blocks(grid, cell_fwhm, summed, peaks)
    quiet, sigma = _quiet_blocks(grid, placed, blocks, noise, spectra)
    level = blocks.level[quiet]
    tolerance = np.maximum(4.5 * sigma[quiet], 0.05 * np.abs(level))
    node_of_block = np.full(quiet.size, -1)
    node_of_block[quiet] = pool_blocks(
        level, tolerance, blocks.place_fwhm[quiet], blocks.extent_fwhm[quiet], _NODE_FWHM, _LONGEST_NODE_FWHM
    )
    return _plan_from_nodes(grid, node_of_block[blocks.of_cell])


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


def _plan_from_nodes(grid: Grid, node_of_cell: Indices) -> BaselinePlan:
    """`node_of_cell` is -1 for the cells that are not quiet."""
    quiet_cell = np.flatnonzero(node_of_cell >= 0)
    node = node_of_cell[quiet_cell]
    node_bins = np.bincount(node, grid.bins[quiet_cell]).astype(np.float64)
    node_centre = np.bincount(node, (grid.bins * grid.centres)[quiet_cell]) / node_bins
    between = np.interp(grid.centres, node_centre, np.arange(node_bins.size))
    left = between.astype(np.int64)
    node_start = np.searchsorted(node, np.arange(node_bins.size + 1))
    node_first_cell = np.searchsorted(left, np.arange(node_bins.size + 1))
    right_share = np.append(between - left, np.zeros(LANES)).astype(np.float32)
    return BaselinePlan(quiet_cell, node_start, node_bins, node_first_cell, left, right_share)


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
