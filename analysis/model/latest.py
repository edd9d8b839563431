"""The latest spectrum of one kind with its fit, for an operator to look at. It only refers to what exists anyway."""

from typing import NamedTuple

from tofstream.analysis.peaks.fitter import Fit, Fitter
from tofstream.analysis.vocabulary.records import FitPicture, Floats, State
from tofstream.kernels.jit import Samples

from .report import picture_of
from .rows import Fitted

_KIND_OF_STATE = {State.SAMPLE: "sample", State.CALIBRATION: "sample", State.BACKGROUND: "background"}


class FittedCells(NamedTuple):
    fitter: Fitter
    cells: Floats  # in ions
    fit: Fit
    seconds: float

    def picture(self, ion: int, listed: int) -> FitPicture | None:
        """Of the group that holds this ion of the list. None if it lies outside the spectrum."""
        groups = self.fitter.placed.group[self.fitter.placed.ion == ion]
        if not groups.size:
            return None
        return picture_of(self.fitter, self.cells, self.fit, int(groups[0]), self.seconds, listed)


class LatestSpectrum(NamedTuple):
    time: float
    samples: Samples  # (bin)
    rate_per_unit: float  # ions/s for each unit of sample
    calibration: tuple[float, float, float]  # NaN without one
    own: FittedCells | None = None
    rolling: FittedCells | None = None


def keep_latest(latest_spectra: dict[str, LatestSpectrum], fitted: Fitted) -> None:
    """Put it in as the latest "sample" or "background", if it is either."""
    row = fitted.row
    kind = _KIND_OF_STATE.get(row.state)
    if kind is None:
        return
    own = None
    rolling = None
    if fitted.tuning is not None:
        version = fitted.tuning.learner.version
        rolling = FittedCells(version.fitter, version.summed.cells, version.summed.fit, version.seconds)
        if fitted.cells is not None and fitted.fit is not None:
            own = FittedCells(version.fitter, fitted.cells, fitted.fit, row.duration)
    rate_per_unit = fitted.signal.scale / row.duration
    latest_spectra[kind] = LatestSpectrum(row.time, fitted.signal.samples, rate_per_unit, row.calibration, own, rolling)
