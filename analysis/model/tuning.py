"""The instrument between two retunes: one grid of cells, the drift against it, the rolling sum and the model."""

from dataclasses import replace

import numpy as np

from tofstream.analysis.calibration.drift import DriftTracker
from tofstream.analysis.calibration.search import Discovery
from tofstream.analysis.intake.signal import ABSURD_SIGNAL, read_only_singles
from tofstream.analysis.method.method import Method
from tofstream.analysis.peaks.fitter import Fitter
from tofstream.analysis.peaks.grid import Grid, make_grid
from tofstream.analysis.peaks.model import PeakModel
from tofstream.analysis.peaks.noise import NoiseMeter, NoiseRates
from tofstream.analysis.peaks.unit_mass import UnitMasses
from tofstream.analysis.peaks.width import WidthLaw, fit_width_law
from tofstream.analysis.vocabulary.mass_axis import Calibration
from tofstream.analysis.vocabulary.peak_shape import PeakShape
from tofstream.analysis.vocabulary.records import Floats, State
from tofstream.kernels.jit import Indices, Mask, Samples
from tofstream.kernels.resample import resample

from .latest import FittedCells
from .learning import ModelVersion, RollingSum, learn, pinned_width

# With this many ions behind it, the shape is good to about 1 %.
_IONS_TO_SETTLE = 2e4
_SPECTRA_TO_SETTLE = 8
_FIRST_SHAPE_ERROR = 0.05
NO_IONS: Indices = np.empty(0, np.int64)


def rough_width(discovery: Discovery) -> WidthLaw:
    peaks, law = discovery.peaks, discovery.lock.fit.law
    mz = law.mz(peaks.bin)
    best = np.argsort(-peaks.significance * (mz >= 1))[: min(40, np.count_nonzero(mz >= 1))]
    return fit_width_law(mz[best], peaks.fwhm_bins[best], np.hypot(1.5 / peaks.significance[best], 0.04))[0]


class Tuning:
    SAVED = (
        "_ranges",
        "_units_known",
        "_support",
        "noise",
        "grid",
        "_model",
        "_meter",
        "drift",
        "settled",
        "_cells",
        "_seconds",
        "_spectra",
        "_clipped_seconds",
        "_spectra_seen",
        "_seconds_learned",
        "_holds_only_first_sum",
    )

    def __init__(self, method: Method, discovery: Discovery, ranges: Floats, units_known: bool) -> None:
        self._method, self._ranges, self._units_known = method, ranges, units_known
        self._support = discovery.lock.library_matches
        noise, calibration = discovery.noise, discovery.lock.fit
        factor = method.settings.uncertainty.noise_factor or noise.factor
        self.noise = NoiseRates(
            factor, noise.quiet_level_per_bin / discovery.seconds, noise.quiet_variance_per_bin / discovery.seconds
        )
        self._seconds, self._spectra = discovery.seconds, float(discovery.spectra)
        self._clipped_seconds = np.zeros(len(method.fitted))
        self._spectra_seen = self._spectra_learned = 0
        self._ions = self._ions_learned = self._seconds_learned = 0.0
        self.settled = False

        width = pinned_width(method, calibration.law) or rough_width(discovery)
        model = PeakModel(calibration, width, method.pinned_shape or PeakShape.gaussian(), _FIRST_SHAPE_ERROR)
        # The first grid is laid by a rough model, the second by what the first has taught.
        for rounds in (2, 1):
            self._lay_grid(model)
            self._cells = np.empty(self.grid.bins.size)
            resample(read_only_singles(discovery.counts), self.grid.edges, 1.0, 0.0, 1.0, self._cells)
            self._learn(model, rounds)
            model = self.fitter.model
        self._meter = self._new_meter()
        narrowest = float(model.width.fwhm_bins(method.table.mz[method.calibrant_index]).min())
        self.drift = DriftTracker(model.calibration.law.p2, narrowest, len(method.calibrants))
        self._holds_only_first_sum = True

    def resume(self, method: Method) -> None:
        """After a snapshot has been restored: build the fitter again, from the saved model and the rolling sum."""
        self._method, settled, seconds_learned = method, self.settled, self._seconds_learned
        self.drift.resume()
        self._learn(self._model, 1)
        self.settled, self._seconds_learned = self.settled or settled, seconds_learned

    @property
    def calibration(self) -> Calibration:
        """Of the latest spectrum in which the calibrants were seen."""
        return self.fitter.model.calibration.law.drifted(self.drift.stretch, self.drift.offset_bins)

    @property
    def learning_is_due(self) -> bool:
        if self._holds_only_first_sum:
            return False
        grown = self._ions > (6 if self.settled else 2.5) * self._ions_learned
        can_settle = self._spectra_learned < _SPECTRA_TO_SETTLE <= self._spectra_seen
        return grown or can_settle or self._seconds - self._seconds_learned >= self._method.settings.peaks.refresh

    def cells_of(self, samples: Samples, scale: float) -> Floats | None:
        """None if the samples hold NaN or absurd numbers."""
        cells = np.empty(self.grid.bins.size)
        magnitude = resample(samples, self.grid.edges, self.drift.stretch, self.drift.offset_bins, scale, cells)
        return cells if magnitude < ABSURD_SIGNAL else None

    def remember(self, cells: Floats, state: State, seconds: float, ions: float, clipped: Indices) -> None:
        """Add a spectrum to the rolling sum. `ions` is its fitted signal, and `clipped` its saturated ions."""
        if self._holds_only_first_sum:
            # The spectrum that gave the lock is in the sum already.
            self._holds_only_first_sum = False
            self._clipped_seconds[clipped] = self._seconds
        else:
            self._cells += cells
            self._seconds += seconds
            self._spectra += 1
            self._ions += ions
            if clipped.size:
                self._clipped_seconds[clipped] += seconds
        self._spectra_seen += 1
        self._meter.add(cells, state, seconds)

    def refresh(self, thorough: bool = False) -> None:
        """Learn from the rolling sum, then let it fade."""
        measured = self._meter.measure(self.noise, self._units_known)
        self.noise = replace(measured, factor=self._method.settings.uncertainty.noise_factor or measured.factor)
        kept = float(np.exp((self._seconds_learned - self._seconds) / self._method.settings.calibration.window))
        self._learn(self.fitter, 1 if self.settled and not thorough else 2)
        kept = max(kept, 0.1)
        self._cells = self._cells * kept
        self._clipped_seconds *= kept
        self._seconds, self._spectra, self._ions = self._seconds * kept, self._spectra * kept, self._ions * kept
        self._seconds_learned = self._seconds
        self._meter.fade(kept)

    def drifted_out_of_range(self) -> Indices:
        """The ions whose peaks the drift has carried off the recorded bins."""
        placed, stretch, offset_bins = self.fitter.placed, self.drift.stretch, self.drift.offset_bins
        if abs(stretch - 1) * self._ranges[-1, 1] + abs(offset_bins) < self._margin_bins:
            return NO_IONS
        centre, ends = placed.centre * stretch + offset_bins, self._ranges.ravel()
        before = np.searchsorted(ends, centre - 1.4 * placed.fwhm)
        outside: Mask = (before % 2 == 0) | (before != np.searchsorted(ends, centre + 1.4 * placed.fwhm))
        return placed.ion[outside]

    def grid_is_outgrown(self) -> bool:
        """Whether later knowledge has moved a peak off its fine cells."""
        placed = self.fitter.placed
        usual_fwhm = self.fitter.model.width.fwhm_bins(self._method.table.mz[placed.ion])
        widest = np.maximum(
            *(
                self.grid.bins[np.searchsorted(self.grid.edges[1:-1], placed.centre + side * usual_fwhm)]
                for side in (-1, 1)
            )
        )
        return bool((widest > np.maximum(0.6 * usual_fwhm, 1.5)).any())

    def _lay_grid(self, model: PeakModel) -> None:
        mz = self._method.table.mz
        margin = np.minimum(3 * model.calibration.sigma_bins(mz), 4 * model.width.fwhm_bins(mz))
        self.grid: Grid = make_grid(
            self._ranges, model.calibration.law, model.width, model.calibration.law.bin(mz), margin
        )

    def _learn(self, start: PeakModel | Fitter, rounds: int) -> None:
        saturated = self._clipped_seconds > 0.05 * self._seconds
        rolling = RollingSum(self.grid, self._cells, self._spectra, self.noise.over(self._seconds), saturated)
        self.lesson: ModelVersion = learn(self._method, rolling, start, self._support, rounds)
        self.fitter: Fitter = self.lesson.summed.fitter
        placed, self._model = self.fitter.placed, self.fitter.model
        self._margin_bins = float(
            (np.abs(placed.centre - self._ranges.reshape(-1, 1)) - 1.4 * placed.fwhm).min(initial=np.inf)
        )
        self.unit_masses = UnitMasses(self.fitter, self._method.settings.ions.unit_masses)
        self._ions = self._ions_learned = float(self.lesson.summed.fit.area.sum()) + self.noise.factor
        self._seconds_learned, self.rolling = self._seconds, FittedCells.of_sum(self.lesson.summed, self._seconds)
        self._spectra_learned = self._spectra_seen
        pinned = self._method.pinned_shape is not None and self._method.settings.peaks.resolving_power is not None
        self.settled = pinned or (
            self.lesson.shape_ions >= _IONS_TO_SETTLE and self._spectra_seen >= _SPECTRA_TO_SETTLE
        )

    def vouch(self) -> None:
        """A whole file has been seen, so no more spectra are to be waited for."""
        self.settled = self.settled or self.lesson.shape_ions >= _IONS_TO_SETTLE

    def _new_meter(self) -> NoiseMeter:
        basis, plan = self.fitter.placed.basis, self.fitter.plan
        # Stretches of quiet cells, cut to about the length of a group's window.
        run = np.cumsum(np.diff(plan.quiet_cell, prepend=-2) > 1) * self.grid.bins.size + plan.quiet_cell // 6
        _, first, count = np.unique(run, return_index=True, return_counts=True)
        wanted = max(basis.group_first_cell.size, 60)
        spread = np.unique(np.linspace(0, first.size - 1, wanted).astype(np.int64))
        starts = np.concatenate([basis.group_first_cell, plan.quiet_cell[first[spread]]])
        stops = np.concatenate([basis.group_stop_cell, plan.quiet_cell[first[spread]] + count[spread]])
        return NoiseMeter(starts, stops, self.grid.edges[stops] - self.grid.edges[starts])
