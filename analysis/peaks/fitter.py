"""Ion areas, their errors and their flags, for one spectrum or for a sum."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.isotopes import IonTable
from tofstream.analysis.vocabulary.records import Bytes, Floats, IonFlag, IonRates
from tofstream.analysis.vocabulary.settings import UncertaintySettings
from tofstream.kernels import fit_errors as kernels
from tofstream.kernels import judgement
from tofstream.kernels.baseline import BaselinePlan, Noise
from tofstream.kernels.fit import fit_groups
from tofstream.kernels.judgement import Neighbourhoods, Precision, Unsteadiness

from .basis import PlacedIons
from .grid import Grid
from .model import PeakModel

_DOMINANT_REACH_FWHM = 6.0
_CLOSURE_REACH_FWHM = 8.0
SMALLEST_SEPARATION = 0.2  # below it Timonen found no usable fit
_STEADY = Unsteadiness()


class _Row:
    def __init__(self, row: int) -> None:
        self._row = row

    def __get__(self, fit: "Fit", _: type) -> Floats:
        row: Floats = fit.ions[self._row]
        return row


@dataclass(eq=False)
class Fit:
    """Values for each placed ion are in ions, and for each cell too."""

    ions: Floats
    groups: Floats
    peaks: Floats
    baseline: Floats
    flags: Bytes
    total_area: float
    noise: Noise  # as it was assumed

    area, unclipped = _Row(kernels.AREA), _Row(kernels.UNCLIPPED)
    counting_variance, shape_variance = _Row(kernels.COUNTING_VARIANCE), _Row(kernels.SHAPE_VARIANCE)
    per_shift = _Row(kernels.PER_SHIFT)  # change of the area per bin that the peaks lie higher
    per_blur = _Row(kernels.PER_BLUR)  # change per unit of variance, in bins squared, that they are broader
    area_in_peaks = _Row(kernels.AREA_IN_PEAKS)  # the areas that `peaks` is made of: a dominant ion's own may hold more

    @property
    def misfit(self) -> Floats:
        """For each group."""
        misfit: Floats = self.groups[kernels.MISFIT]
        return misfit


class Fitter:
    """Holds one version of the model. Fitting changes nothing in it."""

    def __init__(
        self,
        table: IonTable,
        model: PeakModel,
        grid: Grid,
        placed: PlacedIons,
        plan: BaselinePlan,
        settings: UncertaintySettings,
    ) -> None:
        self.table, self.model, self.grid, self.placed, self.plan = table, model, grid, placed, plan
        mz = table.mz[placed.ion]
        self.bins_per_ppm = model.calibration.law.bins_per_ppm(mz)
        gaps = np.diff(placed.centre, prepend=-np.inf, append=np.inf) if placed.ion.size else np.ones(1)
        self.separation = np.minimum(gaps[:-1], gaps[1:]) / (placed.fwhm / 2)
        self._position_is_set = settings.position_ppm is not None
        position_sigma = (
            model.calibration.sigma_bins(mz)
            if settings.position_ppm is None
            else settings.position_ppm * self.bins_per_ppm
        )
        width_error = (
            model.width.error(mz) if settings.width_percent is None else np.full(mz.size, settings.width_percent / 100)
        )
        first_cell = placed.basis.group_first_cell[placed.group]
        self._precision = Precision(
            placed.ion,
            placed.centre,
            placed.fwhm,
            self.bins_per_ppm,
            self.separation,
            position_sigma**2,
            width_error**2,
            first_cell,
            grid.bins[first_cell],
        )
        self._neighbourhoods = self._find_neighbourhoods(mz)

    def _find_neighbourhoods(self, mz: Floats) -> Neighbourhoods:
        model, grid, placed, basis = self.model, self.grid, self.placed, self.placed.basis
        flags = np.where((self.separation < SMALLEST_SEPARATION) | placed.beside_cut, IonFlag.UNRESOLVED, 0).astype(
            np.uint8
        )
        own_misfit = np.zeros(placed.ion.size)
        for ion, own in model.own_shapes.items():
            own_misfit[placed.ion == ion] = own.misfit
            flags[placed.ion == ion] |= np.uint8(IonFlag.OWN_SHAPE)

        lightest, heaviest = basis.group_ion_start[:-1], basis.group_ion_start[1:] - 1
        reach = np.minimum(_CLOSURE_REACH_FWHM * placed.fwhm, 0.4 * model.calibration.law.bins_per_th(mz))
        first = np.searchsorted(grid.edges, (placed.centre - reach)[lightest])
        stop = np.minimum(np.searchsorted(grid.edges, (placed.centre + reach)[heaviest]), grid.bins.size)
        border = (basis.group_stop_cell[:-1] + basis.group_first_cell[1:]) // 2
        first[1:], stop[:-1] = np.maximum(first[1:], border), np.minimum(stop[:-1], border)
        first, stop = np.minimum(first, basis.group_first_cell), np.maximum(stop, basis.group_stop_cell)
        return Neighbourhoods(
            basis.group_ion_start,
            first,
            stop,
            grid.edges[stop] - grid.edges[first],
            np.searchsorted(placed.centre, placed.centre - _DOMINANT_REACH_FWHM * placed.fwhm),
            np.searchsorted(placed.centre, placed.centre + _DOMINANT_REACH_FWHM * placed.fwhm),
            own_misfit,
            flags,
            model.shape_error**2 + (0.7 * model.shape.area_beyond_reach) ** 2,
        )

    def fit(self, cells: Floats, noise: Noise, passes: int = 2) -> Fit:
        ions, groups, peaks, baseline = fit_groups(cells, self.placed.basis, self.plan, noise, passes)
        flags, total_area = judgement.judge_fit(cells, peaks, baseline, ions, groups, self._neighbourhoods, noise)
        return Fit(ions, groups, peaks, baseline, flags, total_area, noise)

    def imprecision_variance(self, per_shift: Floats, per_blur: Floats, width_change: float = 0.0) -> Floats:
        return judgement.imprecision_variance(
            per_shift, per_blur, self._precision, Unsteadiness(width_change=width_change)
        )

    def unresolved(self, area: Floats, variance: Floats, counting: Floats, if_alone: Floats) -> Bytes:
        return judgement.unresolved(area, variance, counting, if_alone, self.separation)

    def variance_if_alone(self, fit: Fit) -> Floats:
        return judgement.variance_if_alone(fit.area, fit.baseline, self._precision, fit.noise)

    def ion_rates(self, fit: Fit, seconds: float, listed: int, more: Unsteadiness = _STEADY) -> IonRates:
        """The first `listed` ions of the table, in its order."""
        if self._position_is_set:
            more = Unsteadiness(width_change=more.width_change)
        return IonRates(
            *judgement.ion_rates(
                fit.ions, fit.flags, fit.baseline, self._precision, fit.noise, more, float(seconds), listed
            )
        )
