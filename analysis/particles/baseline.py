"""The baseline and the noise of one spectrum, from the stretches between its peaks."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.records import Floats

_BLOCKS = 40
_FEWEST_BINS_IN_A_BLOCK = 100
_QUIET_SIGMAS = 3.0


@dataclass(frozen=True, eq=False)
class Baseline:
    """In the samples' own unit."""

    level: Floats  # for each bin
    noise: float  # of one sample
    step: float  # the least by which a sample leaves the baseline: one ion, if they are counts


def _blocks(values: Floats) -> Floats:
    count = min(max(values.size // _FEWEST_BINS_IN_A_BLOCK, 1), _BLOCKS)
    return values[: values.size // count * count].reshape(count, -1)


def _for_each_bin(of_blocks: Floats, bins: int) -> Floats:
    """A running median passes over the blocks that peaks fill, and follows a slope."""
    neighbours = np.lib.stride_tricks.sliding_window_view(np.pad(of_blocks, 2, "edge"), 5)
    middles = (np.arange(of_blocks.size) + 0.5) * (bins // of_blocks.size)
    return np.interp(np.arange(bins, dtype=np.float64), middles, np.sort(neighbours)[:, 2])


def _spread_below_zero(blocks: Floats) -> Floats:
    """Each block's standard deviation, from the side that peaks do not reach."""
    below = np.minimum(blocks, 0.0)
    spread: Floats = np.sqrt(2 * np.einsum("ij,ij->i", below, below) / blocks.shape[1])
    return spread


def noise_of(signal: Floats) -> Floats:
    """For each bin of a signal without baseline. A crowded stretch, which hides its noise, gets the usual one."""
    spread = _spread_below_zero(_blocks(signal))
    return _for_each_bin(np.maximum(spread, np.median(spread)), signal.size)


def find_baseline(samples: Floats) -> Baseline:
    blocks = _blocks(samples)
    middle = blocks.shape[1] // 2
    level = np.partition(blocks, middle)[:, middle]
    above = blocks - level[:, None]
    distance = np.abs(above)
    step = float(distance[distance > 0].min()) if distance.any() else 0.0
    reach = _QUIET_SIGMAS * max(float(np.median(_spread_below_zero(above))), step)
    # The median of whole counts is up to half a count off, which a wide window would add up.
    is_quiet = distance <= reach
    shift = np.einsum("ij,ij->i", above, is_quiet) / is_quiet.sum(axis=1)
    noise = float(np.median(_spread_below_zero(above - shift[:, None])))
    return Baseline(_for_each_bin(level + shift, samples.size), noise, step)
