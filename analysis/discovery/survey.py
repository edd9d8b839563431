"""A drift-corrected sum that is fine everywhere, since an unknown peak may be anywhere."""

import math
from dataclasses import replace

import numpy as np

from tofstream.analysis.intake.signal import Signal
from tofstream.analysis.model.sum_fit import SumFitter, SummedCells, fit_sum
from tofstream.analysis.model.tuning import Tuning
from tofstream.analysis.peaks.fitter import Fitter
from tofstream.analysis.peaks.grid import even_grid
from tofstream.analysis.peaks.guests import NONE_UNLISTED
from tofstream.analysis.peaks.model import OwnShape
from tofstream.analysis.peaks.references import SummedFit
from tofstream.analysis.vocabulary.isotopes import IonTable
from tofstream.analysis.vocabulary.settings import UncertaintySettings
from tofstream.kernels.resample import resample

# A larger grid takes only every so many spectra, to keep the cost of each at that of this many cells.
_CELLS_PER_SPECTRUM = 6400


class Survey:
    """Of the spectra of one tuning, from `signal` on."""

    def __init__(self, tuning: Tuning, signal: Signal, every_spectrum: bool = False) -> None:
        self.tuning = tuning
        model = tuning.fitter.model
        self._grid = even_grid(signal.ranges, model.calibration.law, model.width)
        self._stride = 1 if every_spectrum else math.ceil(self._grid.bins.size / _CELLS_PER_SPECTRUM)
        self._one = np.empty(self._grid.bins.size)
        self._fitter: Fitter | None = None
        self.start_again()

    def start_again(self) -> None:
        self._cells = np.zeros(self._grid.bins.size)
        self._offered = 0
        self._spectra = 0
        self.seconds = 0.0

    def add(self, signal: Signal) -> None:
        if self._offered % self._stride == 0:
            drift = self.tuning.drift
            resample(signal.samples, self._grid.edges, drift.stretch, drift.offset_bins, signal.scale, self._one)
            self._cells += self._one
            self._spectra += 1
            self.seconds += signal.spectrum.duration
        self._offered += 1

    def _sum(self) -> SummedCells:
        noise = self.tuning.learner.noise.over(self.seconds)
        return SummedCells(self._grid, self._cells, self.seconds, self._spectra, noise)

    def fitted(self, table: IonTable) -> SummedFit:
        """The sum, with the ions of `table` fitted to it, and no guests."""
        model = replace(self.tuning.fitter.model, guests=NONE_UNLISTED)
        if not table.mz.size:
            model = replace(model, own_shapes={})
        summed = SumFitter(table, UncertaintySettings(), self._sum()).first_fit(model)
        self._fitter = summed.fitter
        return summed

    def fitted_quickly(self) -> SummedFit | None:
        """The same with the last fitter, which is far quicker than building one. None if there was none."""
        return fit_sum(self._fitter, self._sum()) if self._fitter else None

    @property
    def own_shapes(self) -> dict[float, OwnShape]:
        """By m/z, of the peaks that have one."""
        fitter = self.tuning.fitter
        return {float(fitter.table.mz[ion]): own for ion, own in fitter.model.own_shapes.items()}
