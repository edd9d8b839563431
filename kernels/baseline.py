"""The baseline of one spectrum, from the cells that are known to hold no peak."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import Floats, Indices, Singles, inlined, kernel, lean_part
from .lanes import LANES, Lanes, choose, entry, largest, load, load_some, positive_part, store, total, where_less

# With no ion seen, a peak's error is about one ion rather than zero.
_FLOOR_IONS_PER_CELL = 0.12
LONGEST_RUN = 3 * LANES


class BaselinePlan(NamedTuple):
    """Quiet cells, pooled into nodes, and each cell's place on the line between two nodes."""

    quiet_cell: Indices
    node_start: Indices  # into quiet_cell, with a closing entry
    node_bins: Floats
    node_first_cell: Indices  # the first whose left node it is, with a closing entry
    left_node: Indices  # for each cell
    right_share: Singles  # for each cell, and LANES more
    # The quiet cells once more, as runs of adjoining ones.
    runs: NDArray[np.int32]  # (run, 3): the first cell, how many there are (at most LONGEST_RUN), and their node
    node_narrowest_bins: Floats


class Noise(NamedTuple):
    """The variance of a cell is `factor` times its ions, plus what the bins show with no peak in them."""

    factor: float
    quiet_level_per_bin: float
    quiet_variance_per_bin: float


@inlined
def baseline_variance(level: float, bins: float, noise: Noise) -> float:
    """Variance of a stretch of `bins` whose baseline sums to `level`."""
    return noise.factor * max(level - noise.quiet_level_per_bin * bins, 0.0) + noise.quiet_variance_per_bin * bins


@inlined
def counting_variance(peaks: Lanes, baseline: Lanes, bins: Lanes, noise: Noise) -> Lanes:
    ions = positive_part(peaks) + positive_part(baseline - noise.quiet_level_per_bin * bins)
    return noise.factor * (ions + _FLOOR_IONS_PER_CELL * noise.factor) + noise.quiet_variance_per_bin * bins


@inlined
def _ceiling(level: float, bins: float, noise: Noise) -> tuple[float, float]:
    """A cell of `bins` holds a peak if it exceeds the first for each bin, and the second besides."""
    spread = 5.0 * math.sqrt(baseline_variance(level * bins, bins, noise)) + 6.0 * noise.factor
    return level + 0.25 * abs(level), spread


@inlined
def _sum_nodes(cells: Floats, peaks: Floats, plan: BaselinePlan, sums: Floats, tallest: Floats) -> None:
    """For each node, what the peaks leave in all its cells, and in the fullest one."""
    for k in range(plan.node_bins.size):
        sums[k] = tallest[k] = 0.0
    for run in range(plan.runs.shape[0]):
        first, count = entry(plan.runs, 3 * run), entry(plan.runs, 3 * run + 1)
        node = np.uint64(entry(plan.runs, 3 * run + 2))
        of_run = top = load_some(cells, first, count) - load_some(peaks, first, count)
        for c in range(LANES, LONGEST_RUN, LANES):
            values = load_some(cells, first + c, count - c) - load_some(peaks, first + c, count - c)
            of_run += values
            top = where_less(top, values, values, top)
        sums[node] += total(of_run)
        tallest[node] = max(tallest[node], largest(top))


@inlined
def _plain_level(ions: float, tallest: float, bins: float, narrowest_bins: float, noise: Noise) -> float:
    """The mean for each bin of all a node's cells. NaN if any may hold a peak."""
    per_bin, spread = _ceiling(ions / bins, narrowest_bins, noise)
    plain: float = choose(tallest <= min(per_bin * narrowest_bins, per_bin * bins) + spread, ions / bins, math.nan)
    return plain


@inlined
def _level_without_peaks(
    cells: Floats, peaks: Floats, cell_bins: Singles, plan: BaselinePlan, noise: Noise, node: int, level: float
) -> float:
    """Later rounds leave out a peak that has appeared since the cells were chosen. `level` stands if none is left."""
    ceiling_per_bin, spread = math.inf, 0.0
    for _ in range(4):
        ions, bins, tallest, tallest_bins = 0.0, 0.0, -math.inf, 1.0
        for k in range(plan.node_start[node], plan.node_start[node + 1]):
            cell = np.uint64(entry(plan.quiet_cell, k))
            value, width = cells[cell] - peaks[cell], np.float64(cell_bins[cell])
            if value <= ceiling_per_bin * width + spread:
                ions += value
                bins += width
                tallest, tallest_bins = max(value, tallest), choose(value > tallest, width, tallest_bins)
        if bins == 0.0:
            break
        level = ions / bins
        ceiling_per_bin, spread = _ceiling(level, tallest_bins, noise)
        if tallest <= ceiling_per_bin * tallest_bins + spread:
            break
    return level


@lean_part
def estimate_baseline(
    cells: Floats, peaks: Floats, cell_bins: Singles, plan: BaselinePlan, noise: Noise, nodes: Floats, baseline: Floats
) -> None:
    """Plain means stay right on sparse data, where a minimum or a median reads zero.

    `nodes` has three rows with room for one more than the nodes; the first keeps their levels from call to call.
    `baseline` has room for LANES more than the cells.
    """
    level, plain, tallest = nodes[0], nodes[1], nodes[2]
    _sum_nodes(cells, peaks, plan, plain, tallest)
    for node in range(plan.node_bins.size):
        bins, narrowest_bins = plan.node_bins[node], plan.node_narrowest_bins[node]
        plain[node] = _plain_level(plain[node], tallest[node], bins, narrowest_bins, noise)
    for node in range(plan.node_bins.size):
        if math.isnan(plain[node]):
            plain[node] = _level_without_peaks(cells, peaks, cell_bins, plan, noise, node, level[node])
        level[node] = plain[node]
    for node in range(plan.node_bins.size):
        left, rise, stop = level[node], level[node + 1] - level[node], plan.node_first_cell[node + 1]
        for c in range(plan.node_first_cell[node], stop, LANES):
            share, widths = load(plan.right_share, c), load(cell_bins, c)
            store(baseline, c, (left + share * rise) * widths)


@kernel
def pool_blocks(
    level: Floats, tolerance: Floats, place: Floats, extent: Floats, wide: float, longest: float
) -> Indices:
    """Number the nodes. A node ends when it is wide enough, or where the level has visibly changed."""
    node = np.empty(level.size, np.int64)
    count, blocks, start, width, mean = -1, 0, -math.inf, 0.0, 0.0
    for k in range(level.size):
        if (width >= wide and blocks >= 3) or place[k] - start > longest or abs(level[k] - mean) > tolerance[k]:
            count, blocks, start, width, mean = count + 1, 0, place[k], 0.0, 0.0
        blocks += 1
        width += extent[k]
        mean += (level[k] - mean) * extent[k] / width
        node[k] = count
    return node
