"""How far each cell of a free fit can be trusted, and the shapes that may lie under its peaks."""

from typing import NamedTuple

import numpy as np

from tofstream.kernels.baseline import Noise
from tofstream.kernels.jit import Floats, inlined, lean_part
from tofstream.kernels.lanes import LANES, Lanes, load_some, repeated, where_less
from tofstream.kernels.matrices import add_to
from tofstream.kernels.shape import ShapeTables, heights_at

from .free_fit import FIRST_HUMP, HUMPS, LEVEL, SLOPE, Stretch

_RAISED_BASELINE_ERROR = 0.05
# Real tails differ from peak to peak by broad humps. These are their places and standard deviations, in widths.
_HUMP_FWHM = np.array([[-5.5, 2.6], [-2.3, 1.0], [2.3, 1.0], [5.5, 2.6]])


class Search(NamedTuple):
    tail_error: float  # of the shape, relative to its tails
    hump_error: float  # relative to a peak's height
    ripple_per_bin: float  # of the baseline, in ions
    closest_fwhm: float  # no peak is admitted nearer than this to a listed ion
    peaks_per_fwhm: float  # how many unlisted peaks are to be expected
    may_drop: bool


@inlined
def _bell(squared: Lanes) -> Lanes:
    """exp(-squared / 2) to twelve digits, and zero beyond four standard deviations."""
    small, value = squared * (-1 / 64), repeated(1.0)
    for term in range(10, 0, -1):
        value = 1.0 + value * (small * (1 / term))
    for _ in range(5):
        value = value * value
    return where_less(squared, 16.0, value, 0.0)


@inlined
def _doubt_tails(
    shape: ShapeTables, stretch: Stretch, top: int, per_bin: float, core_error: float, search: Search
) -> None:
    """Add to the variance and the humps what the tails of a peak with `per_bin` ions in the cell `top` may do."""
    edges, size = stretch.edges, stretch.target.size
    for c in range(0, size, LANES):
        low, high = load_some(edges, c, size - c), load_some(edges, c + 1, size - c)
        offset, height = (low + high - edges[top] - edges[top + 1]) * (0.5 / stretch.fwhm), per_bin * (high - low)
        squared = offset * offset
        error = 0.3 * core_error / (1.0 + squared * squared)
        error += where_less(1.2**2, squared, search.tail_error * heights_at(shape, offset), 0.0)
        add_to(stretch.weight, c, error * error * height * height)
        for hump in range(HUMPS):
            sigmas = (offset - _HUMP_FWHM[hump, 0]) * (1 / _HUMP_FWHM[hump, 1])
            add_to(stretch.design[FIRST_HUMP + hump], c, search.hump_error * height * _bell(sigmas * sigmas))


@lean_part
def weigh(
    shape: ShapeTables,
    stretch: Stretch,
    cells: Floats,
    baseline: Floats,
    modelled: Floats,
    noise: Noise,
    core_error: float,
    search: Search,
) -> None:
    """By the model, or by the smoothed data where those are higher, since a peak may be missing.

    It also lays the line and the humps, in units of their errors.
    """
    edges, size, signal, variance = stretch.edges, cells.size, stretch.residual, stretch.weight
    for c in range(size):
        smoothed = 0.0
        for other in (max(c - 1, 0), c, c, min(c + 1, size - 1)):
            smoothed += (cells[other] - baseline[other]) / (edges[other + 1] - edges[other]) / 4
        bins = edges[c + 1] - edges[c]
        stretch.design[LEVEL, c] = bins / stretch.fwhm
        stretch.design[SLOPE, c] = bins / stretch.fwhm * ((edges[c] - edges[0]) / (edges[size] - edges[0]) - 0.5)
        for hump in range(HUMPS):
            stretch.design[FIRST_HUMP + hump, c] = 0.0
        signal[c] = max(smoothed, modelled[c] / bins, 0.0)
        raised = max(baseline[c] - noise.quiet_level_per_bin * bins, 0.0)
        variance[c] = noise.factor * (signal[c] * bins + raised + noise.factor) + noise.quiet_variance_per_bin * bins
        variance[c] += (core_error * signal[c] * bins) ** 2 + (_RAISED_BASELINE_ERROR * raised) ** 2
        variance[c] += (2 * search.ripple_per_bin * bins) ** 2  # doubled, since neighbouring cells share it
    for top in range(size):
        is_top = signal[top] > signal[max(top - 1, 0)] * (top > 0) and signal[top] >= signal[min(top + 1, size - 1)]
        if is_top and (core_error * signal[top] * (edges[top + 1] - edges[top])) ** 2 > 1e-3 * noise.factor**2:
            _doubt_tails(shape, stretch, top, signal[top], core_error, search)
    for c in range(size):
        variance[c] = 1 / variance[c]
