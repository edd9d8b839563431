"""Poisson and dead-time correction for detectors that count (Titzmann et al. 2010; Holzinger 2.1.6)."""

import math

import numpy as np

from .jit import Samples, kernel

# A bin that misses more than this share of its ions is too uncertain to correct.
_MOST_MISSED = 0.9


@kernel
def correct_dead_time(
    counts: Samples,
    extractions: float,
    extending_bins: int,
    blind_bins: int,
    threshold: float,
    corrected: Samples,
    saturated: Samples,
) -> None:
    """Fill `corrected` with the ions that arrived, and mark the bins that cannot tell."""
    blind_until = -1
    for i in range(counts.size):
        corrected[i] = counts[i]
        if counts[i] > threshold:
            blind_until = i + blind_bins
        # Behind a strong bin, weak ones are weak because the counter is dead, so they are corrected too.
        if i <= blind_until and counts[i] > 0:
            counted_before, arrived_before = 0.0, 0.0
            for j in range(max(i - blind_bins, 0), max(i - extending_bins, 0)):
                counted_before += counts[j]
            for j in range(max(i - extending_bins, 0), i):
                arrived_before += corrected[j]
            ready = (1.0 - counted_before / extractions) * math.exp(-arrived_before / extractions)
            hit = np.float64(counts[i]) / extractions
            if ready < 1.0 - _MOST_MISSED or hit >= _MOST_MISSED * ready:
                saturated[i] = True
            else:
                corrected[i] = -extractions * math.log(1.0 - hit / ready)
