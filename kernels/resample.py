"""Sums of digitizer bins between edges that fall anywhere. This is the one pass over the whole spectrum."""

import numpy as np

from .jit import Floats, Indices, Samples, inlined, kernel
from .lanes import LANES, SINGLE_LANES, Lanes, choose, load, load_between, load_some, prefetch, total

# Cells this wide belong to peaks so broad that a bin can be split in proportion.
_WIDE_CELL_BINS = 6
_EDGES_AT_ONCE = 512
_BINS_AHEAD = 2048


def _curve_coefficients() -> Floats:
    """Six-point Lagrange interpolation of the running sum: for each power of f, the weights of five bins."""
    running_sums = np.tri(6, LANES, -1) - np.tri(6, LANES, -1)[2]
    return np.ascontiguousarray(np.linalg.solve(np.vander(np.arange(-2.0, 4.0), increasing=True), running_sums))


_CURVE = _curve_coefficients()


@inlined
def _curved_part(samples: Samples, k: int, f: float) -> float:
    """What lies in the first share `f` of bin k. A straight line would broaden narrow peaks."""
    weights = load(_CURVE, 5 * LANES)
    for power in range(4, 0, -1):
        weights = weights * f + load(_CURVE, power * LANES)
    part: float = f * total(weights * load_between(samples, k - 2, 0, 5))
    return part


@inlined
def _place_edges(
    edges: Floats, stretch: float, offset_bins: float, bins: int, whole: Indices, fraction: Floats
) -> None:
    for edge in range(edges.size):
        position = edges[edge] * stretch + offset_bins + 0.5
        position = choose(position > 0.0, position, 0.0)
        position = choose(position < bins, position, bins)
        whole[edge] = min(int(position), bins - 1)
        fraction[edge] = position - whole[edge]


@inlined
def _two_blocks(samples: Samples, start: int, stop: int) -> Lanes:
    prefetch(samples, start + _BINS_AHEAD)
    prefetch(samples, start + _BINS_AHEAD + SINGLE_LANES)
    return load_some(samples, start, stop - start) + load_some(
        samples, start + SINGLE_LANES, stop - start - SINGLE_LANES
    )


@kernel
def resample(samples: Samples, edges: Floats, stretch: float, offset_bins: float, scale: float, cells: Floats) -> float:
    """Fill `cells` with the signal between `edges * stretch + offset_bins`. Bin i spans i - 0.5 to i + 0.5.

    The samples are singles. Returns the sum of the cells' magnitudes, which shows any that is NaN or absurd.
    """
    whole, fraction = np.empty(_EDGES_AT_ONCE, np.int64), np.empty(_EDGES_AT_ONCE)
    start, start_part, magnitude = -1, 0.0, 0.0
    for first in range(0, edges.size, _EDGES_AT_ONCE):
        some = edges[first : first + _EDGES_AT_ONCE]
        _place_edges(some, stretch, offset_bins, samples.size, whole, fraction)
        for edge in range(some.size):
            stop = whole[edge]
            if (start >= 0 and stop - start >= _WIDE_CELL_BINS) or stop < 2 or stop >= samples.size - 2:
                # Unsigned indices spare the check for negative ones.
                part = fraction[edge] * samples[np.uint64(stop)]
            else:
                part = _curved_part(samples, stop, fraction[edge])
            if start >= 0:
                sums = _two_blocks(samples, start, stop)
                while start + 2 * SINGLE_LANES < stop:
                    start += 2 * SINGLE_LANES
                    sums += _two_blocks(samples, start, stop)
                cell = (total(sums) + part - start_part) * scale
                cells[np.uint64(first + edge - 1)] = cell
                magnitude += abs(cell)
            start, start_part = stop, part
    return magnitude


@inlined
def sum_of(values: Floats, start: int, stop: int) -> float:
    sums = load_some(values, start, stop - start) + load_some(values, start + LANES, stop - start - LANES)
    for i in range(start + 2 * LANES, stop, 2 * LANES):
        sums += load_some(values, i, stop - i) + load_some(values, i + LANES, stop - i - LANES)
    summed: float = total(sums)
    return summed


@kernel
def sum_between(values: Floats, starts: Indices, stops: Indices, scale: float) -> Floats:
    """The sum of values[start:stop] for each pair, times `scale`."""
    sums = np.empty(starts.size)
    for k in range(starts.size):
        sums[k] = sum_of(values, starts[k], stops[k]) * scale
    return sums


@kernel
def find_flat_tops(
    samples: Samples,
    areas: Floats,
    centres: Floats,
    fwhms: Floats,
    stretch: float,
    offset_bins: float,
    scale: float,
    floor: float,
    ceiling: float,
) -> Indices:
    """The peaks that reach `ceiling`, or have three equal bins in a row at a maximum above `floor`."""
    flat, count = np.empty(centres.size, np.int64), 0
    for k in range(centres.size):
        if not areas[k] > 0.3 * floor * scale * fwhms[k]:
            continue
        centre, top, run, longest = centres[k] * stretch + offset_bins, floor, 0, 0
        for i in range(max(int(centre - fwhms[k] / 2), 0), min(int(centre + fwhms[k] / 2) + 2, samples.size)):
            if samples[i] > top:
                top, run, longest = samples[i], 1, 1
            elif samples[i] == top:
                run += 1
                longest = max(longest, run)
            else:
                run = 0
        if longest >= 3 or (longest > 0 and top >= ceiling):
            flat[count] = k
            count += 1
    return flat[:count]
