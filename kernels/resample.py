"""Sums of digitizer bins between edges that fall anywhere. This is the one pass over the whole spectrum."""

import numpy as np

from .jit import Floats, Indices, Mask, Samples, kernel

# Cells this wide belong to peaks so broad that a bin can be split in proportion.
_WIDE_CELL_BINS = 6


@kernel
def resample(samples: Samples, edges: Floats, stretch: float, offset_bins: float, scale: float, cells: Floats) -> None:
    """Fill `cells` with the signal between `edges * stretch + offset_bins`. Bin i spans i - 0.5 to i + 0.5."""
    last = samples.size - 1
    # Unsigned indices spare the check for negative ones, which would prevent SIMD.
    previous_bin = np.uint64(0)
    previous_part = 0.0
    for edge in range(edges.size):
        position = min(max(edges[edge] * stretch + offset_bins + 0.5, 0.0), last + 1.0)
        k = min(int(position), last)
        f = position - k
        whole = np.uint64(k)
        here = np.float64(samples[whole])
        if k < 2 or k > last - 2 or (edge > 0 and whole >= previous_bin + np.uint64(_WIDE_CELL_BINS)):
            part = f * here
        else:
            # Six-point Lagrange interpolation of the running sum: a straight line would broaden narrow peaks.
            before, after = np.float64(samples[k - 1]), np.float64(samples[k + 1])
            low, high, middle = (f + 2.0) * (f + 1.0), (f - 2.0) * (f - 3.0), f * (f - 1.0)
            part = (
                (before + samples[k - 2]) * (f + 1.0) * middle * high / 120.0
                - before * (f + 2.0) * middle * high / 24.0
                + here * low * f * high / 12.0
                - (here + after) * low * middle * (f - 3.0) / 24.0
                + (here + after + samples[k + 2]) * low * middle * (f - 2.0) / 120.0
            )
        if edge > 0:
            total = 0.0
            for i in range(previous_bin, whole):
                total += samples[i]
            cells[edge - 1] = (total + part - previous_part) * scale
        previous_bin = whole
        previous_part = part


@kernel
def sum_between(values: Floats, starts: Indices, stops: Indices) -> Floats:
    """The sum of values[start:stop] for each pair."""
    sums = np.empty(starts.size)
    for k in range(starts.size):
        total = 0.0
        for i in range(np.uint64(starts[k]), np.uint64(stops[k])):
            total += values[i]
        sums[k] = total
    return sums


@kernel
def find_flat_tops(samples: Samples, centres: Floats, reaches: Floats, floor: float, ceiling: float) -> Mask:
    """Which peaks reach `ceiling`, or have three equal bins in a row at a maximum above `floor`."""
    flat = np.empty(centres.size, np.bool_)
    for k in range(centres.size):
        top, run, longest = floor, 0, 0
        for i in range(max(int(centres[k] - reaches[k]), 0), min(int(centres[k] + reaches[k]) + 2, samples.size)):
            if samples[i] > top:
                top, run, longest = samples[i], 1, 1
            elif samples[i] == top:
                run += 1
                longest = max(longest, run)
            else:
                run = 0
        flat[k] = longest >= 3 or (longest > 0 and top >= ceiling)
    return flat
