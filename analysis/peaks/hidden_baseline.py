"""Where the peaks no longer return to the baseline, it is taken from lighter masses, where it shows.

The valleys there hold the flanks of ions that are on no list. To take them for baseline would cost every nominal
mass a part of its signal.
"""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.ions import MZ_PER_NOMINAL_MASS
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Mask

from .overlap import Comb

# In units of the comb's mean level.
_SHALLOWEST_VALLEY = 0.01
_HIGHEST_FLANK = 0.03
_SIGMAS = 3.0
_ALIKE_SHARE = 0.05
# The near reach sees a lone unlisted mass among listed ones, and the far one a wave that is uneven.
_REACHES_TH = (1.0, 5.0)
# Neighbouring masses differ in strength and in defect, which the comb knows nothing of.
_COMB_MARGIN = 2.0
_UPPER_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Nodes:
    """The stretches in which the baseline would be measured. Levels are in ions per bin."""

    mz: Floats
    bins: Floats
    level: Floats
    sigma: Floats
    is_overlapped: Mask
    flanks: Floats  # the most that unlisted peaks may add to the level


def is_overlapped(comb: Comb) -> Mask:
    """Where peaks at adjacent masses would leave no baseline between them."""
    return comb.valley > _SHALLOWEST_VALLEY


def is_on_a_flank(comb: Comb) -> Mask:
    """Where a peak too faint to be seen alone may lie, although there is a true valley beside it."""
    return (comb.level > _HIGHEST_FLANK) & ~is_overlapped(comb)


def highest_flanks(comb: Comb, mz: Floats, bins: Floats, unlisted: Floats) -> Floats:
    """For each cell, the most that the wave of one mass around it allows. All levels are in ions per bin."""
    amplitude = np.max([_wave_amplitude(mz, bins, unlisted, reach) for reach in _REACHES_TH], axis=0)
    flanks: Floats = _COMB_MARGIN * comb.level * amplitude / np.maximum(comb.contrast, 1e-3)
    return flanks


def _wave_amplitude(mz: Floats, bins: Floats, level: Floats, reach_th: float) -> Floats:
    first = np.searchsorted(mz, mz - reach_th)
    stop = np.searchsorted(mz, mz + reach_th, "right")

    def running_mean(values: Floats) -> Floats:
        sums = np.concatenate([[0.0], np.cumsum(values * bins)])
        widths = np.concatenate([[0.0], np.cumsum(bins)])
        mean: Floats = (sums[stop] - sums[first]) / (widths[stop] - widths[first])
        return mean

    wave = level - running_mean(level)
    phase = 2 * np.pi * mz / MZ_PER_NOMINAL_MASS
    return np.hypot(running_mean(wave * np.cos(phase)), running_mean(wave * np.sin(phase)))


def hidden_nodes(nodes: Nodes) -> tuple[Mask, Mask]:
    """The nodes whose baseline is hidden, and those that stand in for them.

    A node keeps its own level only if that shows the baseline to have changed: by lying lower, or higher than the
    flanks explain. Clean air thus gives the same choice as the plume that may follow it.
    """
    shows = ~np.logical_or.accumulate(nodes.is_overlapped)
    if not shows.any():
        return shows, shows
    # The lowest of the heavier nodes is clear of the air beam's afterglow.
    is_upper = shows & (nodes.mz >= _UPPER_SHARE * nodes.mz[shows][-1])
    lowest = np.where(is_upper, nodes.level + _SIGMAS * nodes.sigma, np.inf).argmin()
    tolerance = _SIGMAS * np.hypot(nodes.sigma, nodes.sigma[lowest]) + _ALIKE_SHARE * abs(nodes.level[lowest])
    stands_in = shows & (np.abs(nodes.level - nodes.level[lowest]) <= tolerance)

    level = np.average(nodes.level[stands_in], weights=nodes.bins[stands_in])
    rise = nodes.level - level
    tolerance = _SIGMAS * nodes.sigma + _ALIKE_SHARE * abs(level)
    has_changed = (rise < -tolerance) | (rise > nodes.flanks + tolerance)
    return nodes.is_overlapped & ~has_changed, stands_in
