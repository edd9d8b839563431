"""The model stage: feeds each spectrum to the learner, has it learn when that is due, and numbers the versions."""

import math
from dataclasses import dataclass

from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.records import ModelReport

from .calibrator import Calibrated
from .learning import ModelVersion
from .report import report_model
from .rows import Fitted
from .tuning import Tuning


@dataclass(frozen=True)
class SavedModelUpdates:
    version: int


class ModelUpdates:
    def __init__(self, method: Method) -> None:
        self._method = method
        self._reported: ModelVersion | None = None
        self._next_middle_time = -math.inf  # of the spectrum that is expected
        self.version = 0
        self.previewed_spectra = 0  # the next ones, which a preview has put into the rolling sum already

    def save(self) -> SavedModelUpdates:
        return SavedModelUpdates(self.version)

    def restore(self, saved: SavedModelUpdates) -> None:
        self.version = saved.version

    def report_if_new(self, calibrated: Calibrated) -> list[ModelReport]:
        """The version that is about to fit this spectrum, unless it has been reported."""
        if calibrated.tuning is None or calibrated.tuning.learner.version is self._reported:
            return []
        learner = calibrated.tuning.learner
        self._reported = learner.version
        self.version += 1
        time = calibrated.signal.spectrum.time
        return [report_model(self._method, learner.version, self.version, time, learner.settled)]

    def add(self, fitted: Fitted) -> None:
        """Only a spectrum whose calibrants were seen joins the rolling sum."""
        row = fitted.row
        self._next_middle_time = row.time + 1.5 * row.duration
        if self.previewed_spectra:
            self.previewed_spectra -= 1
        elif fitted.calibrants_seen:
            assert fitted.tuning is not None and fitted.cells is not None and fitted.fit is not None
            fitted.tuning.learner.add(fitted.cells, row.state, row.duration, fitted.fit.total_area, fitted.misshapen)

    def learn_if_due(self, tuning: Tuning | None) -> bool:
        """False if the new model has outgrown the tuning's grid, so that all must be learned anew."""
        if tuning is None or self.previewed_spectra:
            return True
        is_due = tuning.learner.is_due
        if is_due:
            tuning.learner.learn_again(tuning.units_known)
        if tuning.keeps_grid_until is None:
            return not (is_due and tuning.grid_is_outgrown())
        if self._next_middle_time < tuning.keeps_grid_until:
            return True
        tuning.keeps_grid_until = None
        return not tuning.grid_is_outgrown()
