"""The signal at each nominal mass, from a fit and what it leaves."""

from typing import NamedTuple

import numpy as np

from tofstream.kernels.jit import Floats, Indices, kernel
from tofstream.kernels.lanes import LANES, load_some, repeated, total


class Windows(NamedTuple):
    """Those of the nominal masses, and the modelled peaks in them."""

    first: Indices
    stop: Indices
    nan_if_unrecorded: Floats
    part_mass: Indices
    part_ion: Indices
    part_ratio: Floats


class Unmixing(NamedTuple):
    """From what unlisted peaks leave in each crowded window to their whole signal at each of these masses."""

    crowded: Indices
    matrix: Floats
    reach: int  # further from its diagonal, the matrix is lost in rounding


@kernel
def unit_mass_sums(
    cells: Floats, peaks: Floats, baseline: Floats, areas: Floats, windows: Windows, unmixing: Unmixing
) -> Floats:
    """What the fit leaves in each window, and each modelled peak whole at its own mass."""
    first, stop, crowded = windows.first, windows.stop, unmixing.crowded
    sums, unlisted = np.empty(first.size), np.empty(crowded.size)
    for k in range(first.size):
        left = repeated(0.0)
        for c in range(first[k], stop[k], LANES):
            count = stop[k] - c
            left += load_some(cells, c, count) - load_some(baseline, c, count) - load_some(peaks, c, count)
        sums[k] = windows.nan_if_unrecorded[k] + total(left)
    for i in range(crowded.size):
        unlisted[i] = sums[crowded[i]]
    for i in range(crowded.size):
        whole, end = repeated(0.0), min(i + unmixing.reach + 1, crowded.size)
        for j in range(max(i - unmixing.reach, 0), end, LANES):
            whole += load_some(unmixing.matrix, i * crowded.size + j, end - j) * load_some(unlisted, j, end - j)
        sums[crowded[i]] = total(whole)
    for k in range(windows.part_mass.size):
        sums[np.uint64(windows.part_mass[k])] += areas[np.uint64(windows.part_ion[k])] * windows.part_ratio[k]
    return sums
