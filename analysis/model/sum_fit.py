"""The fit of a long sum of spectra, with the fitter that a model needs for it."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.peaks.baseline import plan_baseline
from tofstream.analysis.peaks.basis import place_ions
from tofstream.analysis.peaks.fitter import Fitter
from tofstream.analysis.peaks.grid import Grid
from tofstream.analysis.peaks.model import PeakModel
from tofstream.analysis.peaks.references import SummedFit
from tofstream.analysis.vocabulary.isotopes import IonTable
from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import UncertaintySettings
from tofstream.kernels.baseline import Noise

_SLIGHT_MISFIT = 0.05
_FLANK_SHARE = 0.3
_PASSES = 4


@dataclass(frozen=True, eq=False)
class SummedCells:
    """A sum of spectra as a fit takes it. The cells are in ions."""

    grid: Grid
    cells: Floats
    seconds: float
    spectra: float
    noise: Noise


def fit_sum(fitter: Fitter, summed: SummedCells) -> SummedFit:
    """With a fitter that is at hand."""
    fit = fitter.fit(summed.cells, summed.noise, _PASSES)
    variance = fit.counting_variance + fit.shape_variance + fitter.imprecision_variance(fit.per_shift, fit.per_blur)
    return SummedFit(fitter, summed.cells, summed.noise, fit, np.sqrt(variance))


class SumFitter:
    """Fits one sum with one model after another. `table` holds the ions that are not guests."""

    def __init__(self, table: IonTable, settings: UncertaintySettings, summed: SummedCells) -> None:
        self._table = table
        self._settings = settings
        self.summed = summed

    def first_fit(self, model: PeakModel) -> SummedFit:
        return self.refit(model, self.refit(model, None))

    def refit(self, model: PeakModel, earlier: SummedFit | None) -> SummedFit:
        """The earlier fit tells which tails matter and where the baseline shows."""
        summed = self.summed
        grid = summed.grid
        table = model.guests.after(self._table)
        prominence = np.zeros(table.mz.size) if earlier is None else self._prominence(table, model, earlier)
        peaks = np.zeros(summed.cells.size) if earlier is None else earlier.fit.peaks
        placed = place_ions(table, model, grid, prominence)
        plan = plan_baseline(grid, model, placed, summed.cells, peaks, summed.noise, summed.spectra)
        return fit_sum(Fitter(table, model, grid, placed, plan, self._settings), summed)

    def _prominence(self, table: IonTable, model: PeakModel, earlier: SummedFit) -> Floats:
        """A tenth of each ion's area over the noise of the baseline under it."""
        grid = self.summed.grid
        centre, fwhm = model.place(table.mz)
        cell = grid.cells_at(centre)
        # The guests may have changed, so their areas are read off the cells.
        area = np.maximum(self.summed.cells[cell] - earlier.fit.baseline[cell], 0.0) / grid.bins[cell] * fwhm
        ions = earlier.fitter.placed.ion
        is_listed = ions < self._table.mz.size
        area[ions[is_listed]] = earlier.fit.area[is_listed]
        level = np.abs(earlier.fit.baseline[cell]) / grid.bins[cell]
        factor = self.summed.noise.factor
        prominence: Floats = 0.1 * area / np.sqrt(factor * (level * fwhm + factor))
        return prominence


def distrust_misfits(summed: SummedFit, rolling: SummedCells) -> SummedFit:
    """Give less weight to the flanks where the sum shows what the model lacks: ringing, or an unlisted neighbour.

    The cores keep their weight, or the fit would sink to the lower envelope of any peak that it does not match.
    Where the misfit is slight, or the peak has its own shape, all the signal is taken to be the listed ions'.
    """
    fitter = summed.fitter
    fit = summed.fit
    placed = fitter.placed
    model = fitter.model
    usual = np.full(summed.cells.size, model.shape_error**2)
    flank = ~fitter.grid.near(placed.centre, 0.6 * placed.fwhm)
    misfit = np.where(fit.misfit < _SLIGHT_MISFIT, fit.misfit, 0.0)
    for ion, own in model.own_shapes.items():
        misfit[placed.group[placed.ion == ion]] = max(own.misfit, model.shape_error)
    first = placed.basis.group_first_cell
    stop = placed.basis.group_stop_cell
    group = np.repeat(np.arange(first.size), stop - first)
    cell = np.arange(group.size) + np.repeat(stop - np.cumsum(stop - first), stop - first)
    top = np.full(first.size, 1e-30)
    np.maximum.at(top, group, fit.peaks[cell])
    # Variance in proportion to the signal, as for counts, makes the fitted area equal the summed one. Without some
    # of it the far flanks would steer the fit of a long sum.
    usual[cell] += (_FLANK_SHARE * model.shape_error**2 + misfit[group] ** 2) / np.maximum(
        fit.peaks[cell] / top[group], 1e-4
    )
    flank[cell[misfit[group] > 0]] = False
    noise = np.sqrt(summed.counting_variance(slice(None), fit.baseline + fit.peaks))
    for _ in range(2):
        surplus = flank * np.maximum(summed.cells - summed.fit.baseline - summed.fit.peaks - 4 * noise, 0.0)
        placed.basis.relative_variance[: usual.size] = (
            usual + np.minimum(surplus / np.maximum(summed.fit.peaks, noise), 30.0) ** 2
        )
        summed = fit_sum(fitter, rolling)
    return summed
