"""Which cells show the baseline, judged on the rolling sum.

Timonen 3.1.1 takes the running minimum of the smoothed spectrum as the baseline. On counts that reads low, and on
sparse data it reads zero. So the minimum only finds the quiet cells here, and each spectrum's baseline is their mean.
"""

import numpy as np
from scipy.ndimage import grey_opening, maximum_filter1d

from ...kernels.baseline import BaselinePlan, Noise
from ...kernels.jit import Indices, Mask
from ..records import Floats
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


def plan_baseline(
    grid: Grid,
    cell_fwhm: Floats,
    placed: PlacedIons,
    summed: Floats,
    peaks: Floats,
    noise: Noise,
    spectra: float,
) -> BaselinePlan:
    """`summed` holds about `spectra` spectra, `peaks` is its modelled signal, and `cell_fwhm` is in bins."""
    widths = np.cumsum(grid.bins / cell_fwhm)
    block = np.unique((widths / _BLOCK_FWHM).astype(np.int64), return_inverse=True)[1]
    bins = np.bincount(block, grid.bins)
    level = np.bincount(block, summed - peaks) / bins
    recorded = np.bincount(block, ~_well_inside(grid)) == 0
    clear = recorded & (np.bincount(block, grid.near(placed.centre, 1.5 * placed.fwhm)) == 0)

    extent_fwhm = np.bincount(block, grid.bins / cell_fwhm).astype(np.float64)
    tails = np.bincount(block, peaks) / bins
    floor = _floor(level, extent_fwhm, clear, tails)
    ions = np.maximum(floor + tails - noise.quiet_level_per_bin, 0.0) * bins + 4 * noise.factor
    sigma = np.sqrt(noise.factor * ions + noise.quiet_variance_per_bin * bins) / bins
    signal = np.maximum(floor - noise.quiet_level_per_bin, 0.0)
    raised = clear & (level > floor + 5 * sigma + 0.1 * np.where(clear, signal, 0.0))
    quiet = clear & ~raised & (tails <= np.maximum(np.abs(floor), 0.5 * sigma * np.sqrt(spectra)))
    # The blocks beside an unlisted peak hold its flanks; they go too where there are others to spare.
    strict = quiet & ~maximum_filter1d(raised, 3)
    quiet = strict | (quiet & ~maximum_filter1d(strict, _BOX_BLOCKS))
    if not quiet.any():
        quiet = recorded & (level <= np.quantile(level[recorded], 0.1)) if recorded.any() else ~recorded

    chosen = np.flatnonzero(quiet)
    place_fwhm = np.bincount(block, widths * grid.bins) / bins
    node_of_block = np.full(level.size, -1)
    node_of_block[chosen] = _pool(level[chosen], sigma[chosen], place_fwhm[chosen], extent_fwhm[chosen])
    quiet_cell = np.flatnonzero(node_of_block[block] >= 0)
    node = node_of_block[block[quiet_cell]]
    node_bins = np.bincount(node, grid.bins[quiet_cell]).astype(np.float64)
    node_centre = np.bincount(node, (grid.bins * grid.centres)[quiet_cell]) / node_bins
    between = np.interp(grid.centres, node_centre, np.arange(node_bins.size))
    left = between.astype(np.int64)
    return BaselinePlan(
        quiet_cell, np.searchsorted(node, np.arange(node_bins.size + 1)), node_bins, left, between - left
    )


def _floor(level: Floats, extent_fwhm: Floats, clear: Mask, tails: Floats) -> Floats:
    """The running minimum of the clear blocks, as an opening, which still follows a slope."""
    floor = np.full(level.size, -np.inf)
    if not clear.any():
        return floor
    repeats = np.clip(np.round(extent_fwhm[clear] / _BLOCK_FWHM), 1, 3).astype(np.int64)
    floor[clear] = grey_opening(np.repeat(level[clear], repeats), size=_BOX_BLOCKS, mode="nearest")[
        np.cumsum(repeats) - 1
    ]
    # Behind a large peak the baseline jumps and then decays; an opening would cut that off as if it were a peak.
    highest = _HIGHEST_AFTERGLOW * tails
    places = np.flatnonzero(clear)
    for large in np.flatnonzero(~clear & (highest > max(np.median(np.abs(level[clear])), 1e-4 * highest.max()))):
        behind = places[np.searchsorted(places, large) :][: 2 * _BOX_BLOCKS]
        decay = np.minimum.accumulate(level[behind])
        floor[behind] = np.maximum(floor[behind], np.where(decay < highest[large], decay, -np.inf))
    return floor


def _well_inside(grid: Grid) -> Mask:
    ends = grid.edges[np.flatnonzero(np.diff(grid.recorded, prepend=False, append=False))]
    margin = _END_MARGIN * grid.edges[-1] / 2
    near_end: Mask = np.searchsorted(ends, grid.edges[:-1] - margin) != np.searchsorted(ends, grid.edges[1:] + margin)
    return grid.recorded & ~near_end


def _pool(level: Floats, sigma: Floats, place_fwhm: Floats, extent_fwhm: Floats) -> Indices:
    """Number the nodes. A node ends when it is wide enough, or where the level has visibly changed."""
    node = []
    count, blocks, start, extent, mean = -1, 0, -np.inf, 0.0, 0.0
    tolerance = np.maximum(4.5 * sigma, 0.05 * np.abs(level))
    for value, allowed, place, width in zip(
        *(a.tolist() for a in (level, tolerance, place_fwhm, extent_fwhm)), strict=True
    ):
        if (extent >= _NODE_FWHM and blocks >= 3) or place - start > _LONGEST_NODE_FWHM or abs(value - mean) > allowed:
            count, blocks, start, extent, mean = count + 1, 0, place, 0.0, 0.0
        blocks += 1
        extent += width
        mean += (value - mean) * width / extent
        node.append(count)
    return np.array(node, np.int64)
