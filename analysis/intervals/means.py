"""Mean rates over an interval, fitted to its summed spectra and never clipped at zero."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tofstream.analysis.model.tuning import Tuning
from tofstream.analysis.vocabulary.records import Bytes, Floats, IonFlag

from .background import CellSum

_PASSES = 4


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

    @property
    def ion_sigma(self) -> Floats:
        return np.sqrt(self.ion_counting_variance + self.ion_model_variance)


@dataclass(frozen=True, eq=False)
class Means:
    sample: Rates | None = None
    background: Rates | None = None
    difference: Rates | None = None


def fit_means(tuning: Tuning, sample: CellSum, background: CellSum | None) -> Means:
    of_sample = _measure(tuning, sample) if sample.seconds else None
    of_background = _measure(tuning, background) if background else None
    difference = None
    if of_sample is not None and of_background is not None:
        difference = of_sample.minus(of_background)
    return Means(
        *(_rates(tuning, measured) if measured else None for measured in (of_sample, of_background, difference))
    )


@dataclass(frozen=True, eq=False)
class _Measured:
    seconds: float
    signals: Floats  # rate, and its change with shift and with blur
    variances: Floats  # counting, shape, and counting with no neighbour
    flags: Bytes
    unit_signals: Floats  # rate and excess moment
    unit_variance: Floats

    def minus(self, other: "_Measured") -> "_Measured":
        variances = self.variances + other.variances
        # Errors of the model are the same in both, and cancel with the signal.
        variances[1] = (np.sqrt(self.variances[1]) - np.sqrt(other.variances[1])) ** 2
        return _Measured(
            self.seconds,
            self.signals - other.signals,
            variances,
            self.flags | (other.flags & np.uint8(IonFlag.SATURATED)),
            self.unit_signals - other.unit_signals,
            self.unit_variance + other.unit_variance,
        )


def _measure(tuning: Tuning, summed: CellSum) -> _Measured:
    seconds = summed.seconds
    unit_masses = tuning.learner.version.unit_masses
    fit = tuning.fitter.fit(summed.cells, tuning.learner.noise.over(seconds), _PASSES)
    return _Measured(
        seconds,
        np.array([fit.unclipped, fit.per_shift, fit.per_blur]) / seconds,
        np.array([fit.counting_variance, fit.shape_variance, tuning.fitter.variance_if_alone(fit)]) / seconds**2,
        fit.flags,
        np.array([unit_masses.sums(summed.cells, fit), unit_masses.excess_moments(summed.cells, fit)]) / seconds,
        unit_masses.variances(summed.cells, fit) / seconds**2,
    )


def _rates(tuning: Tuning, measured: _Measured) -> Rates:
    fitter = tuning.fitter
    (rate, per_shift, per_blur), (counting, shape, alone) = measured.signals, measured.variances
    model = shape + fitter.imprecision_variance(per_shift, per_blur, width_change=tuning.drift.lasting_width_change)
    table = np.full((5, fitter.table.mz.size), np.nan)
    table[:, fitter.placed.ion] = (
        rate,
        counting,
        model,
        fitter.separation,
        1e6 * fitter.bins_per_ppm / fitter.placed.fwhm,
    )
    flags = np.full(fitter.table.mz.size, IonFlag.NOT_MEASURED, np.uint8)
    flags[fitter.placed.ion] = measured.flags | fitter.unresolved(rate, counting + model, counting, alone)
    unit_mass, moment = measured.unit_signals
    return Rates(
        measured.seconds,
        table[0],
        table[1],
        table[2],
        flags,
        table[3],
        table[4],
        unit_mass,
        measured.unit_variance,
        moment,
    )


def join_means(parts: Sequence[Means]) -> Means:
    """One interval from the parts before and after a retune."""
    return Means(*(_join([rates for part in parts if (rates := getattr(part, name))]) for name in vars(Means())))


def _join(parts: list[Rates]) -> Rates | None:
    if len(parts) < 2:
        return parts[0] if parts else None
    seconds = sum(part.seconds for part in parts)

    def mean(name: str, power: int = 1) -> Floats:
        total: Floats = np.sum([getattr(part, name) * (part.seconds / seconds) ** power for part in parts], axis=0)
        return total

    return Rates(
        seconds,
        mean("ion"),
        mean("ion_counting_variance", 2),
        mean("ion_model_variance", 2),
        np.bitwise_or.reduce([part.ion_flags for part in parts]),
        mean("ion_separation"),
        mean("ion_resolving_power"),
        mean("unit_mass"),
        mean("unit_mass_variance", 2),
        mean("unit_mass_excess_moment"),
    )
