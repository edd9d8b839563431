"""Everything about the instrument that a fit holds fixed."""

from dataclasses import dataclass, field

import numpy as np

from tofstream.analysis.calibration.regression import CalibrationFit
from tofstream.analysis.vocabulary.peak_shape import PeakShape
from tofstream.analysis.vocabulary.records import Floats

from .guests import NONE_UNLISTED, Guests
from .width import WidthLaw


@dataclass(frozen=True)
class OwnShape:
    """How a dominant peak departs from the common shape."""

    shift_bins: float
    width_ratio: float
    misfit: float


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
