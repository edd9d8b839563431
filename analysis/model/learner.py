"""When the model is learned again, and what it is learned from."""

from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.calibration.regression import Positions
from tofstream.analysis.method.method import Method
from tofstream.analysis.peaks.fitter import Fitter
from tofstream.analysis.peaks.grid import Grid
from tofstream.analysis.peaks.model import PeakModel
from tofstream.analysis.peaks.noise import NoiseMeter, NoiseRates, SavedNoiseMeter
from tofstream.analysis.vocabulary.records import Floats, State
from tofstream.kernels.jit import Indices, Mask

from .learning import ModelVersion, learn
from .rolling_sum import RollingSum
from .sum_fit import SummedCells

# With this many ions behind it, the shape is good to about 1 %.
_IONS_TO_SETTLE = 2e4
_SPECTRA_TO_SETTLE = 8
# The model is learned again early once the sum holds this many times the ions.
_GROWTH_WHILE_SETTLING = 2.5
_GROWTH_WHEN_SETTLED = 6.0
_SMALLEST_SHARE_KEPT = 0.1
_SOONEST_FOR_A_PLUME_SECONDS = 50.0


@dataclass(frozen=True, eq=False)
class SavedLearner:
    """The fitter is left out. It is built again from the model and the sum."""

    grid: Grid
    rolling_sum: RollingSum
    noise: NoiseRates
    library_matches: Positions
    model: PeakModel
    noise_meter: SavedNoiseMeter | None
    settled: bool
    spectra_seen: int
    seconds_learned: float
    holds_only_first_sum: bool


class Learner:
    """Holds the latest `version` of the model, and the evidence for the next."""

    def __init__(self, method: Method, start: SavedLearner, rounds: int = 1) -> None:
        self._method = method
        self.grid = start.grid
        self.noise = start.noise
        self._sum = start.rolling_sum
        self._library_matches = start.library_matches
        self._spectra_seen = start.spectra_seen
        self._holds_only_first_sum = start.holds_only_first_sum
        self._learn(start.model, rounds)
        self.settled: bool = self.settled or start.settled
        self._seconds_learned: float = start.seconds_learned
        self._meter = NoiseMeter.restored(start.noise_meter) if start.noise_meter else _noise_meter(self.version.fitter)

    def save(self) -> SavedLearner:
        return SavedLearner(
            grid=self.grid,
            rolling_sum=self._sum,
            noise=self.noise,
            library_matches=self._library_matches,
            model=self.version.fitter.model,
            noise_meter=self._meter.save(),
            settled=self.settled,
            spectra_seen=self._spectra_seen,
            seconds_learned=self._seconds_learned,
            holds_only_first_sum=self._holds_only_first_sum,
        )

    def add(self, cells: Floats, state: State, seconds: float, ions: float, clipped: Indices) -> None:
        """Add a spectrum to the rolling sum. `ions` is its fitted signal, and `clipped` its misshapen ions."""
        if self._holds_only_first_sum:
            # The spectrum that gave the lock is in the sum already.
            self._holds_only_first_sum = False
            self._sum.clipped_seconds[clipped] = self._sum.seconds
        else:
            self._sum.add(cells, seconds, clipped)
            self._ions += ions
        self._spectra_seen += 1
        self._meter.add(cells, state, seconds)

    @property
    def is_due(self) -> bool:
        if self._holds_only_first_sum:
            return False
        growth = _GROWTH_WHEN_SETTLED if self.settled else _GROWTH_WHILE_SETTLING
        has_grown = self._ions > growth * self._ions_learned
        can_settle = self._spectra_learned < _SPECTRA_TO_SETTLE <= self._spectra_seen
        age_seconds = self._sum.seconds - self._seconds_learned
        is_outdated = self._lacks_a_peak and age_seconds >= _SOONEST_FOR_A_PLUME_SECONDS
        return has_grown or can_settle or is_outdated or age_seconds >= self._method.settings.peaks.refresh

    @property
    def saturated(self) -> Mask:
        """For each fitted ion: whether it is clipped in the rolling sum, or has a dead bin in its peak."""
        return self._sum.saturated

    def hurry(self) -> None:
        """An interval has shown a strong peak that the model lacks, and single spectra should have it too."""
        self._lacks_a_peak = True

    def learn_again(self, units_known: bool, thorough: bool = False) -> None:
        """Learn from the rolling sum, then let it fade."""
        settings = self._method.settings
        measured = self._meter.measure(self.noise, units_known)
        self.noise = replace(measured, factor=settings.uncertainty.noise_factor or measured.factor)
        new_seconds = self._sum.seconds - self._seconds_learned
        self._learn(self.version.fitter, 1 if self.settled and not thorough else 2)
        kept = max(float(np.exp(-new_seconds / settings.calibration.window)), _SMALLEST_SHARE_KEPT)
        self._sum.fade(kept)
        self._meter.fade(kept)
        self._ions *= kept
        self._seconds_learned = self._sum.seconds

    def settle_on_ions_alone(self) -> None:
        """A whole file has been seen, so no more spectra are to be waited for."""
        self.settled = self.settled or self.version.shape_ions >= _IONS_TO_SETTLE

    def _learn(self, start: PeakModel | Fitter, rounds: int) -> None:
        method = self._method
        rolling = self._sum
        noise = self.noise.over(rolling.seconds)
        summed = SummedCells(self.grid, rolling.cells, rolling.seconds, rolling.spectra, noise)
        self.version: ModelVersion = learn(method, summed, rolling.saturated, start, self._library_matches, rounds)
        self._ions_learned = float(self.version.summed.fit.area.sum()) + self.noise.factor
        self._ions = self._ions_learned
        self._lacks_a_peak = False
        self._spectra_learned = self._spectra_seen
        is_pinned = method.pinned_shape is not None and method.settings.peaks.resolving_power is not None
        has_evidence = self.version.shape_ions >= _IONS_TO_SETTLE and self._spectra_seen >= _SPECTRA_TO_SETTLE
        self.settled = is_pinned or has_evidence


def _noise_meter(fitter: Fitter) -> NoiseMeter:
    basis = fitter.placed.basis
    quiet_cell = np.unique(fitter.plan.quiet_cell)
    edges = fitter.grid.edges
    # Stretches of quiet cells, cut to about the length of a group's window.
    stretch = np.cumsum(np.diff(quiet_cell, prepend=-2) > 1) * fitter.grid.bins.size + quiet_cell // 6
    _, first, count = np.unique(stretch, return_index=True, return_counts=True)
    wanted = max(basis.group_first_cell.size, 60)
    spread = np.unique(np.linspace(0, first.size - 1, wanted).astype(np.int64))
    starts = np.concatenate([basis.group_first_cell, quiet_cell[first[spread]]])
    stops = np.concatenate([basis.group_stop_cell, quiet_cell[first[spread]] + count[spread]])
    return NoiseMeter(starts, stops, edges[stops] - edges[starts])
