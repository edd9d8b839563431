"""Mean rates over an interval, fitted to its summed spectra and never clipped at zero."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.method.method import Method
from tofstream.analysis.model.interval_fit import fit_interval
from tofstream.analysis.model.sum_fit import SummedCells
from tofstream.analysis.model.tuning import Tuning
from tofstream.analysis.peaks.fitter import Fitter
from tofstream.analysis.peaks.references import SummedFit
from tofstream.analysis.peaks.spoiled import ions_on_dead_bins
from tofstream.analysis.peaks.unit_mass import UnitMasses
from tofstream.analysis.vocabulary.records import NO_GUESTS, Bytes, Floats, GuestRates, IonFlag
from tofstream.kernels.jit import Mask

from .background import CellSum


@dataclass(frozen=True, eq=False)
class Rates:
    """In ions/s, for each fitted ion and each nominal mass."""

    seconds: float
    ion: Floats
    ion_counting_variance: Floats
    ion_model_variance: Floats  # from errors of position, width and shape
    ion_flags: Bytes
    ion_separation: Floats  # in half-widths
    ion_resolving_power: Floats
    unit_mass: Floats
    unit_mass_variance: Floats
    unit_mass_excess_moment: Floats
    # The share of each ion's rate that the detector may have lost, if a self-check finds it not to be linear. It is
    # an estimate that is not corrected for, and no part of the variances. It cancels between ions of equal loss.
    ion_loss: Floats | None = None
    unit_mass_is_dead: Mask | None = None  # whether dead bins spoil it, if they spoil any


@dataclass(frozen=True, eq=False)
class Means:
    """The rates of an interval's sample and background, and the first less the second."""

    sample: Rates | None = None
    background: Rates | None = None
    difference: Rates | None = None
    guests: GuestRates = NO_GUESTS  # in the sample


@dataclass(frozen=True, eq=False)
class _Measured:
    """In ions/s, for each placed ion and each nominal mass."""

    seconds: float
    signals: Floats  # rate, and its change with shift and with blur
    variances: Floats  # counting, shape, counting with no neighbour, and the blends that this sum shows
    flags: Bytes
    unit_signals: Floats  # rate and excess moment
    unit_variance: Floats
    fitter: Fitter
    unit_is_dead: Mask

    def minus(self, other: "_Measured") -> "_Measured":
        variances = self.variances + other.variances
        # Errors of the model are the same in both, and cancel with the signal.
        variances[1] = (np.sqrt(self.variances[1]) - np.sqrt(other.variances[1])) ** 2
        # But a hidden neighbour cancels only as far as the background shows it too.
        uncancelled = np.maximum(np.sqrt(self.variances[3]) - np.sqrt(other.variances[3]), 0.0)
        variances[1] = np.maximum(variances[1], uncancelled**2)
        return _Measured(
            self.seconds,
            self.signals - other.signals,
            variances,
            self.flags | (other.flags & np.uint8(IonFlag.SATURATED | IonFlag.DEAD_BINS)),
            self.unit_signals - other.unit_signals,
            self.unit_variance + other.unit_variance,
            self.fitter,
            self.unit_is_dead | other.unit_is_dead,
        )


def fit_means(method: Method, tuning: Tuning, sample: CellSum, background: CellSum | None) -> Means:
    """Either sum may be missing, but not both."""
    fits = fit_interval(
        method,
        tuning.learner.version,
        _summed_cells(tuning, sample) if sample.seconds else None,
        _summed_cells(tuning, background) if background else None,
        tuning.drift.lasting_width_change,
    )
    lost_mz = tuning.fitter.table.mz[tuning.drifted_out_of_range()]
    means = Means()
    if fits.background is not None and background is not None:
        of_background = _measure(fits.background, fits.background_blends, fits.unit_masses, background)
        means = replace(means, background=_rates(of_background, fits.width_error, lost_mz)[0])
    if fits.sample is not None:
        of_sample = _measure(fits.sample, fits.sample_blends, fits.unit_masses, sample)
        rates, guests = _rates(of_sample, fits.width_error, lost_mz)
        means = replace(means, sample=rates, guests=guests)
        if means.background is not None:
            means = replace(means, difference=_rates(of_sample.minus(of_background), fits.width_error, lost_mz)[0])
    return means


def _summed_cells(tuning: Tuning, summed: CellSum) -> SummedCells:
    noise = tuning.learner.noise.over(summed.seconds)
    return SummedCells(tuning.learner.grid, summed.cells, summed.seconds, 1.0, noise)


def _measure(summed: SummedFit, blend_variance: Floats, unit_masses: UnitMasses, cell_sum: CellSum) -> _Measured:
    fitter = summed.fitter
    fit = summed.fit
    seconds = cell_sum.seconds
    flags = fit.flags.copy()
    unit_variance = unit_masses.variances(summed.cells, fit) / seconds**2
    unit_is_dead = np.zeros(unit_variance.size, bool)
    if cell_sum.dead is not None:
        _, spoiled = ions_on_dead_bins(fitter, fit, cell_sum.dead / seconds)
        flags[spoiled] |= np.uint8(IonFlag.DEAD_BINS)
        unit_is_dead = unit_masses.spoiled_by(cell_sum.dead / seconds, summed.cells, fit)
    return _Measured(
        seconds,
        np.array([fit.unclipped, fit.per_shift, fit.per_blur]) / seconds,
        np.array([fit.counting_variance, fit.shape_variance, fitter.variance_if_alone(fit), blend_variance])
        / seconds**2,
        flags,
        np.array([unit_masses.sums(summed.cells, fit), unit_masses.excess_moments(summed.cells, fit)]) / seconds,
        unit_variance,
        fitter,
        unit_is_dead,
    )


def _rates(measured: _Measured, width_change: float, lost_mz: Floats) -> tuple[Rates, GuestRates]:
    """`lost_mz` are the peaks that the drift has carried off the recorded bins."""
    fitter = measured.fitter
    rate, per_shift, per_blur = measured.signals
    counting, shape, alone, _ = measured.variances
    model = shape + fitter.imprecision_variance(per_shift, per_blur, width_change)
    is_lost = np.isin(fitter.table.mz, lost_mz)
    fitted = slice(fitter.first_guest)

    def in_table_order(of_placed: Floats) -> Floats:
        values = np.full(fitter.table.mz.size, np.nan)
        values[fitter.placed.ion] = of_placed
        values[is_lost] = np.nan
        return values

    flags = np.full(fitter.table.mz.size, IonFlag.NOT_MEASURED, np.uint8)
    flags[fitter.placed.ion] = measured.flags | fitter.unresolved(rate, counting + model, counting, alone)
    flags[is_lost] = IonFlag.NOT_MEASURED
    rates = Rates(
        seconds=measured.seconds,
        ion=in_table_order(rate)[fitted],
        ion_counting_variance=in_table_order(counting)[fitted],
        ion_model_variance=in_table_order(model)[fitted],
        ion_flags=flags[fitted],
        ion_separation=in_table_order(fitter.separation)[fitted],
        ion_resolving_power=in_table_order(1e6 * fitter.bins_per_ppm / fitter.placed.fwhm)[fitted],
        unit_mass=measured.unit_signals[0],
        unit_mass_variance=measured.unit_variance,
        unit_mass_excess_moment=measured.unit_signals[1],
        unit_mass_is_dead=measured.unit_is_dead if measured.unit_is_dead.any() else None,
    )
    # Guests have no flags, so one on dead bins is withheld.
    withheld = np.where(measured.flags & IonFlag.DEAD_BINS, np.nan, 0.0)
    sigma = np.sqrt(counting + model)
    of_guests = (in_table_order(values + withheld)[fitter.first_guest :].astype(np.float32) for values in (rate, sigma))
    return rates, fitter.guest_rates(*of_guests)


def join_means(parts: Sequence[Means]) -> Means:
    """One interval from the parts before and after a retune. The guests are those of the longest."""
    with_sample = [part for part in parts if part.sample]
    longest = max(with_sample, key=lambda part: part.sample.seconds if part.sample else 0.0, default=Means())
    return Means(
        sample=_join([part.sample for part in parts if part.sample]),
        background=_join([part.background for part in parts if part.background]),
        difference=_join([part.difference for part in parts if part.difference]),
        guests=longest.guests,
    )


def _join(parts: list[Rates]) -> Rates | None:
    if len(parts) < 2:
        return parts[0] if parts else None
    seconds = sum(part.seconds for part in parts)

    def mean(name: str, power: int = 1) -> Floats:
        total: Floats = np.sum([getattr(part, name) * (part.seconds / seconds) ** power for part in parts], axis=0)
        return total

    dead = [part.unit_mass_is_dead for part in parts if part.unit_mass_is_dead is not None]
    return Rates(
        seconds,
        mean("ion"),
        mean("ion_counting_variance", 2),
        # The same blends and the same shape are in every part.
        np.sum([np.sqrt(part.ion_model_variance) * part.seconds / seconds for part in parts], axis=0) ** 2,
        np.bitwise_or.reduce([part.ion_flags for part in parts]),
        mean("ion_separation"),
        mean("ion_resolving_power"),
        mean("unit_mass"),
        mean("unit_mass_variance", 2),
        mean("unit_mass_excess_moment"),
        unit_mass_is_dead=np.logical_or.reduce(dead) if dead else None,
    )
