"""Peak shapes as cumulative areas, with the apex at zero and unit width at half height."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import erfc

from tofstream.analysis.vocabulary.records import Floats

REACH_FWHM = 10.0


def _tailed(x: Floats, tail: float) -> Floats:
    """A unit Gaussian blurred by an exponential decay."""
    density: Floats = np.exp(np.minimum(-x / tail, 50)) * erfc((1 / tail - x) / np.sqrt(2))
    density /= density.max()
    return density


_DENSITIES: dict[str, Callable[[Floats], Floats]] = {
    "gaussian": lambda x: np.exp(-(x**2) / 2),
    "tailed": lambda x: _tailed(x, 1.1),
    "fronted": lambda x: _tailed(-x, 0.8) + 0.004 * _tailed(-x, 5.0),
    "lorentzian-wings": lambda x: 0.85 * np.exp(-(x**2) / 2) + 0.15 / (1 + (x / 1.177) ** 2),
    "split": lambda x: np.exp(-((x / np.where(x < 0, 0.8, 1.2)) ** 2) / 2),
    "ringing": lambda x: _tailed(x, 0.6) + 0.02 * np.exp(-((x - 6.5) ** 2) / 2),
}
SHAPES = tuple(_DENSITIES)


@cache
def _table(shape: str) -> Floats:
    """The cumulative area at even steps from -REACH_FWHM to REACH_FWHM."""
    x = np.linspace(-60, 60, 240_001)
    density = _DENSITIES[shape](x)
    above_half = x[density >= density.max() / 2]
    offsets = (x - x[density.argmax()]) / (above_half[-1] - above_half[0])
    area = np.cumsum(density) - density / 2
    coarse = np.linspace(-REACH_FWHM, REACH_FWHM, 4001)
    area = np.interp(coarse, offsets, area)
    return np.asarray((area - area[0]) / (area[-1] - area[0]), np.float64)


def area_below(shape: str, offsets_fwhm: Floats) -> Floats:
    """The share of a peak's area that lies below each offset from its apex."""
    table = _table(shape)
    place = np.clip((offsets_fwhm / REACH_FWHM + 1) / 2, 0, 1 - 1e-12) * (table.size - 1)
    index = place.astype(np.int64)
    area: Floats = table[index] + (place - index) * np.diff(table)[index]
    return area
