"""The latest spectrum of one kind with its fit, for an operator to look at. It only refers to what exists anyway."""

from typing import NamedTuple

import numpy as np

from tofstream.analysis.peaks.fitter import Fit, Fitter
from tofstream.analysis.peaks.references import SummedFit
from tofstream.analysis.vocabulary.records import FitPicture, Floats
from tofstream.kernels.jit import Samples

from .report import picture_of


class FittedCells(NamedTuple):
    fitter: Fitter
    cells: Floats
    fit: Fit
    seconds: float

    @classmethod
    def of_sum(cls, summed: SummedFit, seconds: float) -> "FittedCells":
        return cls(summed.fitter, summed.cells, summed.fit, seconds)

    def picture(self, ion: int, listed: int) -> FitPicture | None:
        """Of the group that holds this ion of the list. None if it lies outside the spectrum."""
        groups = self.fitter.placed.group[np.flatnonzero(self.fitter.placed.ion == ion)]
        return (
            picture_of(self.fitter, self.cells, self.fit, int(groups[0]), self.seconds, listed) if groups.size else None
        )


class LatestSpectrum(NamedTuple):
    time: float
    samples: Samples
    rate_per_unit: float
    calibration: tuple[float, float, float]  # NaN without one
    own: FittedCells | None = None
    rolling: FittedCells | None = None
