"""From a new lock to a tuning: the grid of cells and the first model."""

import numpy as np

from tofstream.analysis.calibration.drift import DriftTracker
from tofstream.analysis.calibration.search import LockedSum
from tofstream.analysis.intake.signal import Signal, read_only_singles
from tofstream.analysis.method.method import Method
from tofstream.analysis.peaks.grid import make_grid
from tofstream.analysis.peaks.model import PeakModel
from tofstream.analysis.peaks.noise import NoiseRates
from tofstream.analysis.peaks.width import WidthLaw, fit_width_law
from tofstream.analysis.vocabulary.peak_shape import PeakShape
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.resample import resample

from .learner import Learner, SavedLearner
from .learning import pinned_width
from .rolling_sum import RollingSum
from .tuning import Tuning

_FIRST_SHAPE_ERROR = 0.05
_PEAKS_FOR_A_ROUGH_WIDTH = 40


def rough_width(locked: LockedSum) -> WidthLaw:
    """From the half heights of the clearest peaks."""
    peaks = locked.peaks
    mz = locked.lock.fit.law.mz(peaks.bin)
    count = min(_PEAKS_FOR_A_ROUGH_WIDTH, np.count_nonzero(mz >= 1))
    best = np.argsort(-np.where(mz >= 1, peaks.significance, 0.0))[:count]
    return fit_width_law(mz[best], peaks.fwhm_bins[best], np.hypot(1.5 / peaks.significance[best], 0.04))[0]


def start_tuning(method: Method, locked: LockedSum, signal: Signal) -> Tuning:
    """`signal` is the spectrum that gave the lock."""
    calibration = locked.lock.fit
    width = pinned_width(method, calibration.law) or rough_width(locked)
    rough = PeakModel(calibration, width, method.pinned_shape or PeakShape.gaussian(), _FIRST_SHAPE_ERROR)
    # The first grid is laid by a rough model, the second by what the first has taught.
    better = _learner(method, locked, signal.ranges, rough, rounds=2).version.fitter.model
    learner = _learner(method, locked, signal.ranges, better, rounds=1)
    model = learner.version.fitter.model
    narrowest = float(model.width.fwhm_bins(method.table.mz[method.calibrant_index]).min())
    drift = DriftTracker.at_rest(model.calibration.law.p2, narrowest, len(method.calibrants))
    return Tuning(signal.ranges, signal.units_known, drift, learner)


def _learner(method: Method, locked: LockedSum, ranges: Floats, model: PeakModel, rounds: int) -> Learner:
    mz = method.table.mz
    law = model.calibration.law
    margin = np.minimum(3 * model.calibration.sigma_bins(mz), 4 * model.width.fwhm_bins(mz))
    grid = make_grid(ranges, law, model.width, law.bin(mz), margin)
    cells = np.empty(grid.bins.size)
    resample(read_only_singles(locked.counts), grid.edges, 1.0, 0.0, 1.0, cells)
    noise = NoiseRates(
        method.settings.uncertainty.noise_factor or locked.noise.factor,
        locked.noise.quiet_level_per_bin / locked.seconds,
        locked.noise.quiet_variance_per_bin / locked.seconds,
    )
    start = SavedLearner(
        grid=grid,
        rolling_sum=RollingSum(cells, locked.seconds, float(locked.spectra), np.zeros(mz.size)),
        noise=noise,
        library_matches=locked.lock.library_matches,
        model=model,
        noise_meter=None,
        settled=False,
        spectra_seen=0,
        seconds_learned=locked.seconds,
        holds_only_first_sum=True,
    )
    return Learner(method, start, rounds)
