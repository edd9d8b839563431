"""The baseline of one spectrum, from the cells that are known to hold no peak."""

import math
from typing import NamedTuple

import numpy as np

from .jit import Floats, Indices, Singles, inlined, inner_kernel, kernel
from .lanes import LANES, Lanes, choose, entry, load, positive_part, store

# With no ion seen, a peak's error is about one ion rather than zero.
_FLOOR_IONS_PER_CELL = 0.12


class BaselinePlan(NamedTuple):
    """Quiet cells, pooled into nodes, and each cell's place on the line between two nodes."""

    quiet_cell: Indices
    node_start: Indices  # into quiet_cell, with a closing entry
    node_bins: Floats
    node_first_cell: Indices  # the first whose left node it is, with a closing entry
    left_node: Indices  # for each cell
    right_share: Singles  # for each cell, and LANES more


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


@inner_kernel
def estimate_baseline(
    cells: Floats, peaks: Floats, cell_bins: Singles, plan: BaselinePlan, noise: Noise, level: Floats, baseline: Floats
) -> None:
    """Plain means stay right on sparse data, where a minimum or a median reads zero.

    `level` has room for one more than the nodes, and `baseline` for LANES more than the cells.
    """
    quiet_cell, node_start = plan.quiet_cell, plan.node_start
    for node in range(plan.node_bins.size):
        ceiling_per_bin, spread = math.inf, 0.0
        # Later rounds leave out a peak that has appeared since the quiet cells were chosen.
        for _ in range(4):
            total, bins, tallest, tallest_bins = 0.0, 0.0, -math.inf, 1.0
            for k in range(np.uint64(node_start[node]), np.uint64(node_start[node + 1])):
                cell = np.uint64(entry(quiet_cell, k))
                value, width = cells[cell] - peaks[cell], np.float64(cell_bins[cell])
                if value <= ceiling_per_bin * width + spread:
                    total += value
                    bins += width
                    tallest, tallest_bins = max(value, tallest), choose(value > tallest, width, tallest_bins)
            if bins == 0.0:
                break
            level[node] = total / bins
            ceiling_per_bin = level[node] + 0.25 * abs(level[node])
            variance = baseline_variance(level[node] * tallest_bins, tallest_bins, noise)
            spread = 5.0 * math.sqrt(variance) + 6.0 * noise.factor
            if tallest <= ceiling_per_bin * tallest_bins + spread:
                break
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
