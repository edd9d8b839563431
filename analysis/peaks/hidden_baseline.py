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


class _RunningMean:
    """Over the cells within `reach_th` of each, by their bins."""

    def __init__(self, mz: Floats, bins: Floats, reach_th: float) -> None:
        self._bins = bins
        self._first = np.searchsorted(mz, mz - reach_th)
        self._stop = np.searchsorted(mz, mz + reach_th, "right")
        self._bins_in_reach = self._sum(bins)

    def _sum(self, values: Floats) -> Floats:
        running = np.concatenate([[0.0], np.cumsum(values)])
        sums: Floats = running[self._stop] - running[self._first]
        return sums

    def of(self, values: Floats) -> Floats:
        return self._sum(values * self._bins) / self._bins_in_reach


class WaveMeter:
    """Measures the wave of one mass on cells with these m/z and widths in bins."""

    def __init__(self, mz: Floats, bins: Floats) -> None:
        self._means = [_RunningMean(mz, bins, reach_th) for reach_th in _REACHES_TH]
        phase = 2 * np.pi * mz / MZ_PER_NOMINAL_MASS
        self._cosine = np.cos(phase)
        self._sine = np.sin(phase)

    def amplitude(self, level: Floats) -> Floats:
        """Around each cell, by the reach that shows the most."""
        squares = []
        for mean in self._means:
            wave = level - mean.of(level)
            squares.append(mean.of(wave * self._cosine) ** 2 + mean.of(wave * self._sine) ** 2)
        amplitude: Floats = np.sqrt(np.max(squares, axis=0))
        return amplitude


def highest_flanks(comb: Comb, wave_amplitude: Floats) -> Floats:
    """For each cell, the most that the wave of one mass around it allows. Both are in ions per bin."""
    flanks: Floats = _COMB_MARGIN * comb.level * wave_amplitude / np.maximum(comb.contrast, 1e-3)
    return flanks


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
