"""The level at which the digitizer clips, learned from peaks with a flat top."""

import math

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Mask

from .baseline import Baseline

# A real plateau ripples, and its level wanders, by about this share.
_RIPPLE = 0.02
# In units of the noise. Lower peaks have equal or nearly equal samples by chance.
_LOWEST_EXACT_TOP = 100
_LOWEST_RIPPLED_TOP = 300


def _longest_run(is_set: Mask) -> tuple[int, int]:
    """Its start and stop."""
    places = np.flatnonzero(is_set)
    run = max(np.split(places, np.flatnonzero(np.diff(places) > 1) + 1), key=len)
    return int(run[0]), int(run[-1]) + 1


def _has_flat_top(samples: Floats, baseline: Baseline) -> bool:
    top = samples.max()
    height = top - baseline.level[samples.argmax()]
    noise = max(baseline.noise, baseline.step)
    if height <= _LOWEST_EXACT_TOP * noise:
        return False
    if np.count_nonzero(samples == top) >= 3:
        return True
    if height <= _LOWEST_RIPPLED_TOP * noise:
        return False
    low = np.concatenate([[-1], np.flatnonzero(samples < top - height / 2), [samples.size]])
    for depth in (5 * noise, _RIPPLE * height):
        start, stop = _longest_run(samples >= top - depth)
        after = np.searchsorted(low, start)
        fwhm_bins = low[after] - low[after - 1] - 1
        gaussian_bins = fwhm_bins * math.sqrt(depth / height / math.log(2))
        if stop - start >= 4 and stop - start - 1 >= max(3 * gaussian_bins, 0.25 * fwhm_bins):
            return True
    return False


class Ceilings:
    """One clipped sample makes no flat top, so the level is remembered from earlier particles."""

    def __init__(self, declared: float | None) -> None:
        self._declared = declared or math.inf
        self.learned = [0.0, 0.0]  # for each polarity; 0 while none is known

    def clipped(self, polarity: int, samples: Floats, baseline: Baseline, largest_sample: float) -> Mask:
        """Which samples are clipped. `largest_sample` is the most that their type can hold."""
        top = float(samples.max())
        if _has_flat_top(samples, baseline):
            self.learned[polarity] = top
        elif top > (1 + _RIPPLE) * self.learned[polarity]:
            self.learned[polarity] = 0.0  # the range has changed
        ceiling = 0.999 * min(self._declared, largest_sample)
        # Until this channel has shown its own, it is taken to be like the other.
        learned = self.learned[polarity] or self.learned[1 - polarity]
        if 0 < top <= (1 + _RIPPLE) * learned:
            ceiling = min(ceiling, (1 - _RIPPLE) * learned)
        return samples >= ceiling
