"""The baseline of one spectrum, from the cells that are known to hold no peak."""

import math
from typing import NamedTuple

import numpy as np

from .jit import Floats, Indices, kernel


class BaselinePlan(NamedTuple):
    """Quiet cells, pooled into nodes, and each cell's place on the line between two nodes."""

    quiet_cell: Indices
    node_start: Indices  # into quiet_cell, with a closing entry
    node_bins: Floats
    left_node: Indices  # for each cell
    right_share: Floats  # for each cell


class Noise(NamedTuple):
    """The variance of a cell is `factor` times its ions, plus what the bins show with no peak in them."""

    factor: float
    quiet_level_per_bin: float
    quiet_variance_per_bin: float


@kernel
def baseline_variance(level: float, bins: float, noise: Noise) -> float:
    """Variance of a stretch of `bins` whose baseline sums to `level`."""
    return noise.factor * max(level - noise.quiet_level_per_bin * bins, 0.0) + noise.quiet_variance_per_bin * bins


@kernel
def estimate_baseline(
    cells: Floats, peaks: Floats, cell_bins: Floats, plan: BaselinePlan, noise: Noise, baseline: Floats
) -> None:
    """Plain means stay right on sparse data, where a minimum or a median reads zero."""
    quiet_cell, node_start, left_node, right_share = plan.quiet_cell, plan.node_start, plan.left_node, plan.right_share
    nodes = plan.node_bins.size
    level = np.zeros(nodes + 1)
    for node in range(nodes):
        ceiling_per_bin, spread = math.inf, 0.0
        # Later rounds leave out a peak that has appeared since the quiet cells were chosen.
        for _ in range(4):
            total, bins, tallest, tallest_bins = 0.0, 0.0, -math.inf, 1.0
            for k in range(np.uint64(node_start[node]), np.uint64(node_start[node + 1])):
                cell = np.uint64(quiet_cell[k])
                value = cells[cell] - peaks[cell]
                if value <= ceiling_per_bin * cell_bins[cell] + spread:
                    total += value
                    bins += cell_bins[cell]
                    if value > tallest:
                        tallest, tallest_bins = value, cell_bins[cell]
            if bins == 0.0:
                break
            level[node] = total / bins
            ceiling_per_bin = level[node] + 0.25 * abs(level[node])
            variance = baseline_variance(level[node] * tallest_bins, tallest_bins, noise)
            spread = 5.0 * math.sqrt(variance) + 6.0 * noise.factor
            if tallest <= ceiling_per_bin * tallest_bins + spread:
                break
    for i in range(cells.size):
        left = np.uint64(left_node[i])
        baseline[i] = (level[left] + right_share[i] * (level[left + np.uint64(1)] - level[left])) * cell_bins[i]
