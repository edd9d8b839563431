"""An interval's mean rates, or a spectrum's, as uncertain values, in ions/s: where every quantifier starts."""

from collections.abc import Callable

import numpy as np

from tofstream.analysis.checks.losses import Losses
from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.model.rows import Fitted
from tofstream.analysis.vocabulary.records import Floats, IonFlag
from tofstream.kernels.jit import Indices

from .uncertain import Uncertain

# An ion that is absent from the background is unresolved there, so that is judged on the difference. The
# difference has the background's saturation already.
_FAULTS_OF_A_BACKGROUND = np.uint8(IonFlag.POOR_FIT | IonFlag.UNEXPLAINED_SIGNAL)


def ion_rates(rates: Rates) -> Uncertain:
    """Of each fitted ion, in a sample or a background."""
    return _with_shortfall(rates, rates.ion * _lost_per_counted(rates))


def ion_differences(difference: Rates, sample: Rates, background: Rates) -> Uncertain:
    """Of each fitted ion: the sample less the background, whose poor fit counts as far as the background does."""
    taken_off = sample.ion - difference.ion
    shortfall = _shortfall_of_difference(sample.ion, taken_off, sample, background, _lost_per_counted)
    return _with_shortfall(difference, shortfall).flagged(background.ion_flags & _FAULTS_OF_A_BACKGROUND, taken_off)


def unit_mass_rates(rates: Rates, ion_mz: Floats) -> Uncertain:
    """Of each nominal mass, in a sample or a background. `ion_mz` is that of the fitted ions."""
    return _unit_masses(rates, ion_mz, rates.unit_mass * _unit_mass_lost_per_counted(rates, ion_mz))


def unit_mass_differences(difference: Rates, sample: Rates, background: Rates, ion_mz: Floats) -> Uncertain:
    """Of each nominal mass: the sample less the background."""
    taken_off = sample.unit_mass - difference.unit_mass
    shortfall = _shortfall_of_difference(
        sample.unit_mass, taken_off, sample, background, lambda rates: _unit_mass_lost_per_counted(rates, ion_mz)
    )
    return _unit_masses(difference, ion_mz, shortfall)


def spectrum_rates(fitted: Fitted, losses: Losses | None) -> tuple[Uncertain, Uncertain]:
    """Of each fitted ion, not clipped at zero, and of each nominal mass, in one spectrum that has been fitted."""
    assert fitted.tuning is not None and fitted.fit is not None and fitted.cells is not None
    version = fitted.tuning.learner.version
    fitter = version.fitter
    fit = fitted.fit
    seconds = fitted.row.duration
    count = fitter.first_guest
    clipped, _ = fitter.ion_rates(fit, seconds, count, fitted.tuning.drift.unsteadiness)
    rate, counting = np.full((2, fitter.table.mz.size), np.nan)
    rate[fitter.placed.ion] = fit.unclipped / seconds
    counting[fitter.placed.ion] = fit.counting_variance / seconds**2
    rate[fitted.tuning.drifted_out_of_range()] = np.nan
    model = np.maximum(clipped.sigma.astype(np.float64) ** 2 - counting[:count], 0.0)
    loss, misjudged = losses.of(rate[:count]) if losses else (0.0, 0.0)
    for places, flag in ((fitted.spoiled, IonFlag.SATURATED), (fitted.on_dead_bins, IonFlag.DEAD_BINS)):
        if places.size:
            clipped.flags[places] |= np.uint8(flag)
    ions = Uncertain.of(rate[:count], counting[:count], model + misjudged**2, loss * rate[:count])
    unit_mass_variance = version.unit_masses.variances(fitted.cells, fit) / seconds**2
    return ions.flagged(clipped.flags), Uncertain.of(fitted.row.unit_mass_rate, unit_mass_variance)


def _with_shortfall(rates: Rates, shortfall: Floats) -> Uncertain:
    values = Uncertain.of(rates.ion, rates.ion_counting_variance, rates.ion_model_variance, shortfall)
    return values.flagged(rates.ion_flags)


def _shortfall_of_difference(
    gross: Floats, taken_off: Floats, sample: Rates, background: Rates, lost_per_counted: Callable[[Rates], Floats]
) -> Floats:
    """What both have lost cancels. A background with no estimate of its own takes the sample's."""
    like_background = sample if background.ion_loss is None else background
    return gross * lost_per_counted(sample) - taken_off * lost_per_counted(like_background)


def _lost_per_counted(rates: Rates) -> Floats:
    """For each fitted ion: the signal that the detector lost, over what it found."""
    if rates.ion_loss is None:
        return np.zeros(rates.ion.size)
    return np.nan_to_num(rates.ion_loss)


def _unit_mass_lost_per_counted(rates: Rates, ion_mz: Floats) -> Floats:
    """The mean over each mass's fitted ions, by signal. What they leave loses as much as ions of its rate do."""
    count = rates.unit_mass.size
    measured = np.flatnonzero(np.isfinite(rates.ion))
    if rates.ion_loss is None or not measured.size:
        return np.zeros(count)
    of_ions = _lost_per_counted(rates)
    signal = np.maximum(np.nan_to_num(rates.ion), 0.0)
    fitted = _sum_by_mass(signal, ion_mz, count)
    rest = np.maximum(np.nan_to_num(rates.unit_mass) - fitted, 1e-30)
    by_rate = measured[np.argsort(signal[measured])]
    of_rest = np.interp(rest, signal[by_rate], of_ions[by_rate])
    lost: Floats = _sum_by_mass(signal * of_ions, ion_mz, count) + rest * of_rest
    return lost / (fitted + rest)


def _unit_masses(rates: Rates, ion_mz: Floats, shortfall: Floats) -> Uncertain:
    """They are summed, so a poor fit does not harm them. Saturation and dead bins do."""
    is_saturated = (rates.ion_flags & IonFlag.SATURATED) > 0
    holds_saturated = _sum_by_mass(is_saturated.astype(np.float64), ion_mz, rates.unit_mass.size) > 0
    values = Uncertain.of(rates.unit_mass, rates.unit_mass_variance, shortfall=shortfall)
    return with_dead_masses(values.flagged(np.where(holds_saturated, IonFlag.SATURATED, 0)), rates)


def with_dead_masses(unit_masses: Uncertain, rates: Rates) -> Uncertain:
    """With a flag on those that dead bins spoil."""
    if rates.unit_mass_is_dead is None:
        return unit_masses
    return unit_masses.flagged(np.where(rates.unit_mass_is_dead, IonFlag.DEAD_BINS, 0))


def _sum_by_mass(of_ions: Floats, ion_mz: Floats, count: int) -> Floats:
    nominal: Indices = np.round(ion_mz).astype(np.int64)
    return np.bincount(nominal, of_ions, count + 1)[1 : count + 1].astype(np.float64)
