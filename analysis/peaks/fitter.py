"""Ion areas, their errors and their flags, for one spectrum or for a sum."""

from dataclasses import dataclass

import numpy as np

from ...kernels import fit as kernels
from ...kernels.baseline import BaselinePlan, Noise
from ...kernels.resample import sum_between
from ..isotopes import IonTable
from ..records import Bytes, Floats, IonFlag, IonRates
from ..settings import UncertaintySettings
from .basis import PlacedIons
from .grid import Grid
from .model import PeakModel

SENSITIVITY_SHIFT_PPM = 20.0
DOMINANT_SHARE = 0.05
_DOMINANT_REACH_FWHM = 6.0
_CLOSURE_REACH_FWHM = 8.0
_POOR_MISFIT = 0.15
_CLOSURE_TOLERANCE = 0.15
# Timonen's yardstick for a usable fit, and the separation below which he found none.
USABLE_PRECISION = 0.25
SMALLEST_SEPARATION = 0.2
_NEAR_SEPARATION = 5.0
_SIGMA_PER_FWHM = 1 / 2.355


@dataclass(frozen=True, eq=False)
class Fit:
    """Values for each placed ion are in ions, and for each cell too."""

    area: Floats
    unclipped: Floats
    counting_variance: Floats
    shape_variance: Floats
    per_shift: Floats  # change of the area per bin that the peaks lie higher
    per_blur: Floats  # change per unit of variance, in bins squared, that they are broader
    area_in_peaks: Floats  # the areas that `peaks` is made of: a dominant ion's own may hold more
    fitted_fraction: Floats
    flags: Bytes
    misfit: Floats  # for each group
    peaks: Floats
    baseline: Floats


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
        law, mz, basis = model.calibration.law, table.mz[placed.ion], placed.basis
        self.bins_per_ppm = law.bins_per_ppm(mz)
        self._position_is_set = settings.position_ppm is not None
        if settings.position_ppm is None:
            self._position_variance = model.calibration.sigma_bins(mz) ** 2
        else:
            self._position_variance = (settings.position_ppm * self.bins_per_ppm) ** 2
        width_error = model.width.error(mz) if settings.width_percent is None else settings.width_percent / 100
        self._area_variance = model.shape_error**2 + (0.7 * model.shape.area_beyond_reach) ** 2
        self._width_variance = np.square(width_error)
        self._blur_per_width = (placed.fwhm * _SIGMA_PER_FWHM) ** 2

        gaps = np.diff(placed.centre, prepend=-np.inf, append=np.inf) if placed.ion.size else np.ones(1)
        self.separation = np.minimum(gaps[:-1], gaps[1:]) / (placed.fwhm / 2)
        self._fixed_flags = np.where(self.separation < SMALLEST_SEPARATION, IonFlag.UNRESOLVED, 0).astype(np.uint8)
        self._own_misfit = np.zeros(placed.ion.size)
        for ion, own in model.own_shapes.items():
            self._own_misfit[placed.ion == ion] = own.misfit
            self._fixed_flags[placed.ion == ion] |= np.uint8(IonFlag.OWN_SHAPE)

        lightest, heaviest = basis.group_ion_start[:-1], basis.group_ion_start[1:] - 1
        reach = np.minimum(_CLOSURE_REACH_FWHM * placed.fwhm, 0.4 * law.bins_per_th(mz))
        self._closure_first = np.searchsorted(grid.edges, (placed.centre - reach)[lightest])
        self._closure_stop = np.minimum(np.searchsorted(grid.edges, (placed.centre + reach)[heaviest]), grid.bins.size)
        border = (basis.group_stop_cell[:-1] + basis.group_first_cell[1:]) // 2
        self._closure_first[1:] = np.maximum(self._closure_first[1:], border)
        self._closure_stop[:-1] = np.minimum(self._closure_stop[:-1], border)
        self._closure_first = np.minimum(self._closure_first, basis.group_first_cell)
        self._closure_stop = np.maximum(self._closure_stop, basis.group_stop_cell)
        self._closure_bins = grid.edges[self._closure_stop] - grid.edges[self._closure_first]
        self._near_first = np.searchsorted(placed.centre, placed.centre - _DOMINANT_REACH_FWHM * placed.fwhm)
        self._near_stop = np.searchsorted(placed.centre, placed.centre + _DOMINANT_REACH_FWHM * placed.fwhm)

    def fit(self, cells: Floats, noise: Noise, passes: int = 2) -> Fit:
        peaks, baseline = np.empty(cells.size), np.empty(cells.size)
        ions, groups = kernels.fit_groups(cells, self.placed.basis, self.plan, noise, passes, peaks, baseline)
        group = self.placed.group
        # An error in the shape's tails changes every area alike.
        ions[kernels.SHAPE_VARIANCE] += self._area_variance * ions[kernels.AREA] ** 2

        fitted, total, below = (
            sum_between(a, self._closure_first, self._closure_stop) for a in (peaks, cells, baseline)
        )
        integrated = total - below
        variance = noise.factor * (np.maximum(total - noise.quiet_level_per_bin * self._closure_bins, 0) + noise.factor)
        # Doubled, since the baseline under the window is about as noisy as the window.
        variance = 2 * (variance + noise.quiet_variance_per_bin * self._closure_bins)
        unexplained = np.abs(integrated - fitted) > _CLOSURE_TOLERANCE * fitted + 4 * np.sqrt(variance)
        fraction = np.divide(fitted, integrated, out=np.full(fitted.size, np.nan), where=integrated > np.sqrt(variance))
        group_flags = unexplained * np.uint8(IonFlag.UNEXPLAINED_SIGNAL)
        group_flags |= (groups[kernels.MISFIT] > _POOR_MISFIT) * np.uint8(IonFlag.POOR_FIT)

        fit = Fit(
            *ions,
            ions[kernels.AREA].copy(),
            fraction[group],
            self._fixed_flags | group_flags[group],
            groups[kernels.MISFIT],
            peaks,
            baseline,
        )  # type: ignore[call-arg]
        for dominant in np.flatnonzero(fit.area > max(DOMINANT_SHARE * fit.area.sum(), 1e3 * noise.factor)):
            self._respect_dominant(fit, int(dominant), groups, integrated - fitted)
        return fit

    def _respect_dominant(self, fit: Fit, dominant: int, groups: Floats, unexplained: Floats) -> None:
        """The strongest peaks have a shape of their own. They keep their area, and their neighbours are warned."""
        group, area = self.placed.group[dominant], fit.area[dominant]
        near = slice(self._near_first[dominant], self._near_stop[dominant])
        small = fit.area[near] < 0.05 * area
        fit.flags[near] |= small * np.uint8(IonFlag.BESIDE_DOMINANT)
        fit.shape_variance[near] += small * (0.25 * self._own_misfit[dominant] * area) ** 2
        starts = self.placed.basis.group_ion_start
        missed = groups[kernels.RESIDUAL_SUM, group]
        if fit.flags[dominant] & IonFlag.OWN_SHAPE and abs(unexplained[group]) < 0.1 * area:
            missed = unexplained[group]  # its tails are its own too
        alone = area > 0.8 * fit.area[starts[group] : starts[group + 1]].sum()
        if alone and missed**2 > 9 * groups[kernels.RESIDUAL_VARIANCE, group]:
            fit.area[dominant] += missed
            fit.unclipped[dominant] += missed
            fit.shape_variance[dominant] += (missed / 2) ** 2

    def imprecision_variance(
        self, per_shift: Floats, per_blur: Floats, drift_variance: Floats | float = 0.0, width_change: float = 0.0
    ) -> Floats:
        """What errors of position and width do to each area: Corbin's eq. 12, propagated through the fit.

        `drift_variance` (bins squared) and the relative `width_change` are what one spectrum adds to the model's own.
        """
        position = self._position_variance + (0.0 if self._position_is_set else drift_variance)
        # To second order a shift by d acts like a blur of d**2 / 2, which is all that an isolated peak feels.
        blur = (self._width_variance + width_change**2) * self._blur_per_width**2 + 0.75 * position**2
        variance: Floats = per_shift**2 * position + per_blur**2 * blur
        return variance

    def unresolved(self, area: Floats, variance: Floats, counting: Floats, if_alone: Floats) -> Bytes:
        """Flags the ions whose neighbours, rather than their own weakness, leave them less precise than 25 %."""
        # With no listed ion near, only another's isotope can be to blame, and that shows in the counting noise.
        crowded = np.where(self.separation < _NEAR_SEPARATION, variance, counting) > 9 * if_alone
        return (crowded & (variance > (USABLE_PRECISION * area) ** 2)) * np.uint8(IonFlag.UNRESOLVED)

    def ion_rates(
        self,
        fit: Fit,
        noise: Noise,
        seconds: float,
        listed: int,
        drift_variance: Floats | float = 0.0,
        width_change: float = 0.0,
    ) -> IonRates:
        """The first `listed` ions of the table, in its order."""
        variance = fit.counting_variance + fit.shape_variance
        variance += self.imprecision_variance(fit.per_shift, fit.per_blur, drift_variance, width_change)
        shifted = fit.per_shift * (SENSITIVITY_SHIFT_PPM * self.bins_per_ppm)
        table = np.full((4, self.table.mz.size), np.nan, np.float32)
        table[:, self.placed.ion] = (
            fit.area / seconds,
            np.sqrt(variance) / seconds,
            shifted / np.where(fit.area > 0, np.maximum(fit.area, 1e-6), np.nan),
            fit.fitted_fraction,
        )
        flags = np.full(self.table.mz.size, IonFlag.NOT_MEASURED, np.uint8)
        flags[self.placed.ion] = fit.flags | self.unresolved(
            fit.area, variance, fit.counting_variance, self.variance_if_alone(fit, noise)
        )
        rate, sigma, sensitivity, fraction = table[:, :listed]
        return IonRates(rate, sigma, flags[:listed], sensitivity, fraction)

    def variance_if_alone(self, fit: Fit, noise: Noise) -> Floats:
        """The counting variance that each ion would have with no neighbour."""
        cell = self.placed.basis.group_first_cell[self.placed.group]
        level = np.maximum(fit.baseline[cell] / self.grid.bins[cell] - noise.quiet_level_per_bin, 0.0)
        under_peak = 2 * self.placed.fwhm * (noise.factor * level + noise.quiet_variance_per_bin)
        variance: Floats = noise.factor * (fit.area + noise.factor) + under_peak
        return variance
