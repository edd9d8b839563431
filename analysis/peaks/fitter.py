"""Ion areas, their errors and their flags, for one spectrum or for a sum."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tofstream.analysis.vocabulary.isotopes import IonTable
from tofstream.analysis.vocabulary.records import NO_GUESTS, Bytes, Floats, GuestRates, IonFlag, IonRates, Singles
from tofstream.analysis.vocabulary.settings import UncertaintySettings
from tofstream.kernels.baseline import BaselinePlan, Noise
from tofstream.kernels.fitting import fit_errors as kernels
from tofstream.kernels.fitting import judgement
from tofstream.kernels.fitting.fit import FitPlan, fit_groups
from tofstream.kernels.fitting.judgement import Neighbourhoods, Precision, Unsteadiness
from tofstream.kernels.held import hold
from tofstream.kernels.jit import Indices

from .basis import PlacedIons
from .grid import Grid
from .model import PeakModel

_DOMINANT_REACH_FWHM = 6.0
_CLOSURE_REACH_FWHM = 8.0
SMALLEST_SEPARATION = 0.2  # below it Timonen found no usable fit
_STEADY = Unsteadiness()


class _Row:
    """Gives one row of `Fit.ions` a name."""

    def __init__(self, row: int) -> None:
        self._row = row

    def __get__(self, fit: "Fit", _: type) -> Floats:
        row: Floats = fit.ions[self._row]
        return row


@dataclass(eq=False)
class Fit:
    """The fit of one spectrum or sum. Areas, peaks and the baseline are in ions."""

    ions: Floats  # (quantity, placed ion); the rows are named below
    groups: Floats  # (quantity, group)
    peaks: Floats  # for each cell
    baseline: Floats  # for each cell
    flags: Bytes  # IonFlag bits, for each placed ion
    total_area: float
    noise: Noise  # as it was assumed

    area = _Row(kernels.AREA)
    unclipped = _Row(kernels.UNCLIPPED)
    counting_variance = _Row(kernels.COUNTING_VARIANCE)
    shape_variance = _Row(kernels.SHAPE_VARIANCE)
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
        self.table = table
        self.model = model
        self.grid = grid
        self.placed = placed
        self.plan = plan
        self.first_guest = table.mz.size - model.guests.mz.size  # in the table
        mz = table.mz[placed.ion]
        self.bins_per_ppm = model.calibration.law.bins_per_ppm(mz)
        gaps = np.diff(placed.centre, prepend=-np.inf, append=np.inf) if placed.ion.size else np.ones(1)
        self.separation = np.minimum(gaps[:-1], gaps[1:]) / (placed.fwhm / 2)  # in half-widths
        is_coarse = grid.is_coarse_for(model.calibration.bin(mz), model.width.fwhm_bins(mz))
        self.on_coarse_cells = is_coarse & (placed.ion < self.first_guest)  # for each placed ion; never a guest
        self.settings = settings
        first_cell = placed.basis.group_first_cell[placed.group]
        self.precision = Precision(
            ion=placed.ion,
            centre=placed.centre,
            fwhm=placed.fwhm,
            bins_per_ppm=self.bins_per_ppm,
            separation=self.separation,
            position_variance=self.position_sigma_bins(mz) ** 2,
            width_variance=self.width_error(mz) ** 2,
            first_cell=first_cell,
            first_cell_bins=grid.bins[first_cell],
            position_is_set=settings.position_ppm is not None,
        )
        self._plan_fit(self._find_neighbourhoods(mz))

    def _plan_fit(self, neighbourhoods: Neighbourhoods) -> None:
        self._neighbourhoods = neighbourhoods
        self._fit_plan = hold(FitPlan(self.placed.basis, self.plan, neighbourhoods))

    def position_sigma_bins(self, mz: Floats) -> Floats:
        """As the station sets it, or else as it was learned."""
        if self.settings.position_ppm is None:
            return self.model.calibration.sigma_bins(mz)
        return self.settings.position_ppm * self.model.calibration.law.bins_per_ppm(mz)

    def width_error(self, mz: Floats) -> Floats:
        """Relative; as the station sets it, or else as it was learned."""
        if self.settings.width_percent is None:
            return self.model.width.error(mz)
        return np.full(mz.size, self.settings.width_percent / 100)

    def _find_neighbourhoods(self, mz: Floats) -> Neighbourhoods:
        model = self.model
        placed = self.placed
        unresolved = (self.separation < SMALLEST_SEPARATION) | placed.beside_cut
        flags = np.where(unresolved, IonFlag.UNRESOLVED, 0).astype(np.uint8)
        flags[self.on_coarse_cells] |= np.uint8(IonFlag.POOR_FIT)
        own_misfit = np.zeros(placed.ion.size)
        for ion, own in model.own_shapes.items():
            own_misfit[placed.ion == ion] = own.misfit
            flags[placed.ion == ion] |= np.uint8(IonFlag.OWN_SHAPE)

        first, stop = self._closure_cells(mz)
        return Neighbourhoods(
            group_ion_start=placed.basis.group_ion_start,
            closure_first=first,
            closure_stop=stop,
            closure_bins=self.grid.edges[stop] - self.grid.edges[first],
            near_first=np.searchsorted(placed.centre, placed.centre - _DOMINANT_REACH_FWHM * placed.fwhm),
            near_stop=np.searchsorted(placed.centre, placed.centre + _DOMINANT_REACH_FWHM * placed.fwhm),
            own_misfit=own_misfit,
            blend_error=np.zeros(placed.ion.size),
            fixed_flags=flags,
            area_variance=model.shape_error**2 + (0.7 * model.shape.area_beyond_reach) ** 2,
        )

    def _closure_cells(self, mz: Floats) -> tuple[Indices, Indices]:
        """For each group, the first and the stop of the cells over which fitted and integrated signal must agree."""
        grid = self.grid
        placed = self.placed
        basis = placed.basis
        lightest = basis.group_ion_start[:-1]
        heaviest = basis.group_ion_start[1:] - 1
        reach = np.minimum(_CLOSURE_REACH_FWHM * placed.fwhm, 0.4 * self.model.calibration.law.bins_per_th(mz))
        first = grid.edges_below((placed.centre - reach)[lightest])
        stop = np.minimum(grid.edges_below((placed.centre + reach)[heaviest]), grid.bins.size)
        border = (basis.group_stop_cell[:-1] + basis.group_first_cell[1:]) // 2
        first[1:] = np.maximum(first[1:], border)
        stop[:-1] = np.minimum(stop[:-1], border)
        return np.minimum(first, basis.group_first_cell), np.maximum(stop, basis.group_stop_cell)

    @property
    def blend_error(self) -> Floats:
        """For each placed ion: what unlisted neighbours leave in doubt, as a share of its group's area."""
        return self._neighbourhoods.blend_error

    def with_blend_errors(self, fit: Fit, variance: Floats) -> "Fitter":
        """A fitter that adds `variance` to each placed ion's area in `fit`, and in proportion in any other fit."""
        group_area = np.bincount(self.placed.group, fit.area_in_peaks)[self.placed.group]
        share = np.minimum(np.sqrt(variance) / np.maximum(group_area, fit.noise.factor), 1.0)
        share = np.maximum(share, self.blend_error)
        # An ion with a hidden neighbour is crowded, whatever the list says.
        separation = self.precision.separation
        separation = np.where(variance > fit.counting_variance, np.minimum(separation, 1.0), separation)
        doubting = copy(self)
        doubting._plan_fit(self._neighbourhoods._replace(blend_error=share))
        doubting.precision = self.precision._replace(separation=separation)
        return doubting

    def without_blend_errors(self) -> "Fitter":
        """For a sum that is to show its own."""
        plain = copy(self)
        plain._plan_fit(self._neighbourhoods._replace(blend_error=np.zeros(self.placed.ion.size)))
        return plain

    def fit(self, cells: Floats, noise: Noise, passes: int = 2) -> Fit:
        """Fit the ions in each cell of the grid. Each pass subtracts the isotopes and tails that the last one found."""
        return Fit(*fit_groups(cells, self._fit_plan, noise, passes), noise)

    def imprecision_variance(self, per_shift: Floats, per_blur: Floats, width_change: float = 0.0) -> Floats:
        """What errors of position and width add to each placed ion's area, in ions squared."""
        return judgement.imprecision_variance(
            per_shift, per_blur, self.precision, Unsteadiness(width_change=width_change)
        )

    def unresolved(self, area: Floats, variance: Floats, counting: Floats, if_alone: Floats) -> Bytes:
        """For each placed ion, the UNRESOLVED flag if its neighbours leave its area less precise than 25 %."""
        return judgement.unresolved(area, variance, counting, if_alone, self.precision.separation)

    def variance_if_alone(self, fit: Fit) -> Floats:
        """The counting variance of each placed ion's area if it had no neighbours, in ions squared."""
        return judgement.variance_if_alone(fit.area, fit.baseline, self.precision, fit.noise)

    def ion_rates(
        self, fit: Fit, seconds: float, listed: int, more: Unsteadiness = _STEADY
    ) -> tuple[IonRates, GuestRates]:
        """Ions/s of the first `listed` ions of the table and of the guests, for a fit of `seconds` of signal."""
        table, flags = judgement.ion_rates(
            fit.ions, fit.flags, fit.baseline, self.precision, fit.noise, more, float(seconds), self.table.mz.size
        )
        return self.split_rates(table, flags, listed)

    def split_rates(self, table: Singles, flags: Bytes, listed: int) -> tuple[IonRates, GuestRates]:
        """The same, from what the kernel `ion_rates` gives for the whole table."""
        ions = IonRates(table[0, :listed], table[1, :listed], flags[:listed], table[2, :listed], table[3, :listed])
        if self.first_guest == flags.size:
            return ions, NO_GUESTS
        return ions, self.guest_rates(table[0, self.first_guest :], table[1, self.first_guest :])

    def guest_rates(self, rate: Singles, sigma: Singles) -> GuestRates:
        """From the guests' ions/s."""
        guests = self.model.guests
        return GuestRates(guests.number, guests.mz, self._guest_sigma_ppm, rate, sigma)

    @cached_property
    def _guest_sigma_ppm(self) -> Floats:
        mz = self.model.guests.mz
        of_axis = self.model.calibration.sigma_bins(mz) / self.model.calibration.law.bins_per_ppm(mz)
        return np.hypot(1e6 * self.model.guests.mz_sigma / mz, of_axis)
