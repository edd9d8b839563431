"""The instrument between two retunes: one grid of cells, the drift against it, and the model that is learned on it."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.calibration.drift import DriftTracker, SavedDrift
from tofstream.analysis.intake.signal import ABSURD_SIGNAL, Signal
from tofstream.analysis.method.method import Method
from tofstream.analysis.peaks.fitter import Fitter
from tofstream.analysis.vocabulary.mass_axis import Calibration
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Indices, Mask
from tofstream.kernels.resample import resample

from .learner import Learner, SavedLearner

NO_IONS: Indices = np.empty(0, np.int64)
# A peak is lost once this many widths beside its centre are no longer recorded.
_NEEDED_FWHM = 1.4


@dataclass(frozen=True, eq=False)
class SavedTuning:
    recorded_bins: Floats
    units_known: bool
    drift: SavedDrift
    learner: SavedLearner
    keeps_grid_until: float | None = None


class Tuning:
    """`ranges` is (stretch, 2): the start and stop of the bins that hold data."""

    def __init__(self, ranges: Floats, units_known: bool, drift: DriftTracker, learner: Learner) -> None:
        self._ranges = ranges
        self.units_known = units_known
        self.drift = drift
        self.learner = learner
        # After the list has grown: the end of the open interval, whose sums are on this grid. In Unix seconds.
        self.keeps_grid_until: float | None = None
        self._margin_of: Fitter | None = None
        self._margin_bins = 0.0

    def save(self) -> SavedTuning:
        return SavedTuning(
            self._ranges, self.units_known, self.drift.save(), self.learner.save(), self.keeps_grid_until
        )

    @classmethod
    def restored(cls, method: Method, saved: SavedTuning) -> "Tuning":
        tuning = cls(saved.recorded_bins, saved.units_known, DriftTracker(saved.drift), Learner(method, saved.learner))
        tuning.keeps_grid_until = saved.keeps_grid_until
        return tuning

    @property
    def fitter(self) -> Fitter:
        """Of the latest version of the model."""
        return self.learner.version.summed.fitter

    @property
    def calibration(self) -> Calibration:
        """Of the latest spectrum in which the calibrants were seen."""
        return self.fitter.model.calibration.law.drifted(self.drift.stretch, self.drift.offset_bins)

    def cells_of(self, signal: Signal) -> Floats | None:
        """The ions in each cell, by the latest drift. None if the samples hold NaN or absurd numbers."""
        edges = self.learner.grid.edges
        cells = np.empty(edges.size - 1)
        magnitude = resample(signal.samples, edges, self.drift.stretch, self.drift.offset_bins, signal.scale, cells)
        return cells if magnitude < ABSURD_SIGNAL else None

    def dead_bins_by_cell(self, signal: Signal) -> Floats | None:
        """How many each cell holds, by the latest drift. None if the spectrum has none."""
        if not signal.dead_bins.size:
            return None
        edges = self.learner.grid.edges
        cell = np.searchsorted(edges, (signal.dead_bins - self.drift.offset_bins) / self.drift.stretch) - 1
        return np.bincount(cell[(cell >= 0) & (cell < edges.size - 1)], minlength=edges.size - 1).astype(np.float64)

    def drifted_out_of_range(self) -> Indices:
        """The ions whose peaks the drift has carried off the recorded bins."""
        fitter = self.fitter
        placed = fitter.placed
        drift = self.drift
        if fitter is not self._margin_of:
            margins = np.abs(placed.centre - self._ranges.reshape(-1, 1)) - _NEEDED_FWHM * placed.fwhm
            self._margin_bins = float(margins.min(initial=np.inf))
            self._margin_of = fitter
        if abs(drift.stretch - 1) * self._ranges[-1, 1] + abs(drift.offset_bins) < self._margin_bins:
            return NO_IONS
        centre = placed.centre * drift.stretch + drift.offset_bins
        before = np.searchsorted(self._ranges.ravel(), centre - _NEEDED_FWHM * placed.fwhm)
        after = np.searchsorted(self._ranges.ravel(), centre + _NEEDED_FWHM * placed.fwhm)
        outside: Mask = (before % 2 == 0) | (before != after)
        return placed.ion[outside]

    def grid_is_outgrown(self) -> bool:
        """Whether a listed ion lies off the fine cells, since later knowledge has moved it or the list has grown."""
        return bool(self.fitter.on_coarse_cells.any())
