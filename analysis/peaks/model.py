"""Everything about the instrument that a fit holds fixed."""

from dataclasses import dataclass, field

import numpy as np

from tofstream.analysis.calibration.regression import CalibrationFit
from tofstream.analysis.vocabulary.peak_shape import PeakShape
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Indices

from .guests import NONE_UNLISTED, Guests
from .width import WidthLaw


@dataclass(frozen=True)
class OwnShape:
    """How a dominant peak, or an ion that forms on the vaporiser, departs from the common shape."""

    shift_bins: float
    width_ratio: float
    misfit: float
    is_of_surface: bool = False  # its isotopes then depart alike
    area_error: float = 0.0  # relative: what the doubt about shift and width does to its area, and to its neighbours'


@dataclass(frozen=True)
class Echo:
    """The detector rings this long after each strong peak."""

    delay_bins: float
    share: float  # of the peak's area


@dataclass(frozen=True, eq=False)
class PeakModel:
    """The mass axis, the widths, the peak shape, and the peaks that the list lacks."""

    calibration: CalibrationFit
    width: WidthLaw
    shape: PeakShape
    shape_error: float  # relative error of the modelled signal in one cell
    own_shapes: dict[int, OwnShape] = field(default_factory=dict)  # by ion
    guests: Guests = NONE_UNLISTED
    echoes: tuple[Echo, ...] = ()
    usual_misfit: float = 0.0  # the part of `shape_error` that the peaks show, beyond their noise

    def place(self, mz: Floats) -> tuple[Floats, Floats]:
        """The centre and the FWHM, both in bins, of each fitted ion. `mz` is the IonTable's."""
        centre = self.calibration.bin(mz)
        fwhm = self.width.fwhm_bins(mz)
        for ion, own in self.own_shapes.items():
            centre[ion] += own.shift_bins
            fwhm[ion] = np.maximum(fwhm[ion] * own.width_ratio, 1.0)
        return centre, fwhm

    def place_isotopes(self, table_mz: Floats, parent: Indices, mz: Floats) -> tuple[Floats, Floats]:
        """The same for peaks at `mz` that are tied to the ions `parent`."""
        centre = self.calibration.bin(mz)
        fwhm = self.width.fwhm_bins(mz)
        bins_per_ppm = self.calibration.law.bins_per_ppm
        for ion, own in self.surface_shapes.items():
            tied = parent == ion
            centre[tied] += own.shift_bins * bins_per_ppm(mz[tied]) / bins_per_ppm(table_mz[[ion]])
            fwhm[tied] = np.maximum(fwhm[tied] * own.width_ratio, 1.0)
        return centre, fwhm

    @property
    def surface_shapes(self) -> dict[int, OwnShape]:
        """Those of `own_shapes` that are of ions from the vaporiser."""
        return {ion: own for ion, own in self.own_shapes.items() if own.is_of_surface}
