"""How much the baseline ripples on the scale of a peak, as from pick-up in step with the extraction.

Under a peak that cannot be seen. Between the nominal masses, where no ion lies, it can.
"""

import numpy as np

from .geometry import geometry_of
from .references import SummedFit

_WIDEST_CELL_FWHM = 1.5
_FEWEST_PAIRS = 60
# A ripple counts once the steps from cell to cell are this much larger than the noise makes them.
_CLEAR_RATIO = 1.5


def ripple_per_bin(summed: SummedFit) -> float:
    """The rms in ions, beyond the noise. 0 if none shows."""
    grid = summed.fitter.grid
    geometry = geometry_of(grid, summed.fitter.model)
    is_usable = geometry.is_between_masses & grid.recorded & (grid.bins < _WIDEST_CELL_FWHM * geometry.fwhm_bins)
    first = np.flatnonzero(is_usable[:-1] & is_usable[1:])
    if first.size < _FEWEST_PAIRS:
        return 0.0
    level = (summed.cells - summed.fit.peaks) / grid.bins
    variance = summed.counting_variance(slice(None), np.maximum(summed.cells, summed.fit.baseline)) / grid.bins**2
    step = np.abs(level[first + 1] - level[first])
    step_sigma = np.sqrt(variance[first] + variance[first + 1])
    # Medians, since a doubly charged ion or a spike may lie there too.
    if 1.48 * np.median(step / step_sigma) < _CLEAR_RATIO:
        return 0.0
    return float(np.sqrt(max((1.48 * np.median(step)) ** 2 - np.median(step_sigma) ** 2, 0.0) / 2))
