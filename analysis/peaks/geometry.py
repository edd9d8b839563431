"""What follows from the grid, the law, the width and the shape alone. Most refits of a sum change none of them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from tofstream.analysis.vocabulary.ions import MZ_PER_NOMINAL_MASS, largest_defect_th
from tofstream.analysis.vocabulary.mass_axis import Calibration
from tofstream.analysis.vocabulary.peak_shape import PeakShape
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Mask

from .grid import Grid
from .hidden_baseline import WaveMeter
from .model import PeakModel
from .overlap import Comb, comb_at
from .width import WidthLaw


@dataclass(frozen=True, eq=False)
class Geometry:
    """The arrays have a value for each cell. They are shared, and must not be changed."""

    grid: Grid
    law: Calibration
    width: WidthLaw
    shape: PeakShape

    @cached_property
    def mz(self) -> Floats:
        return self.law.mz(self.grid.centres)

    @cached_property
    def fwhm_bins(self) -> Floats:
        return self.width.fwhm_bins(self.mz)

    @cached_property
    def is_between_masses(self) -> Mask:
        """Where no singly charged ion can lie."""
        nominal = np.round(self.mz / MZ_PER_NOMINAL_MASS)
        is_between: Mask = np.abs(self.mz - nominal * MZ_PER_NOMINAL_MASS) > largest_defect_th(nominal)
        return is_between & (nominal > 1)

    @cached_property
    def comb(self) -> Comb:
        return comb_at(self.shape, self.mz, self.fwhm_bins / self.law.bins_per_th(np.maximum(self.mz, 1.0)))

    @cached_property
    def wave_meter(self) -> WaveMeter:
        return WaveMeter(self.mz, self.grid.bins)


# One for the model's own grid, and one for that of the search for unknown peaks.
_shared = lru_cache(maxsize=2)(Geometry)


def geometry_of(grid: Grid, model: PeakModel) -> Geometry:
    return _shared(grid, model.calibration.law, model.width, model.shape)
