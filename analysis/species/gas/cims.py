"""Normalised signals and concentrations for chemical ionisation, with whatever reagent ions the station names."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.intervals.intervals import Interval
from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.method.method import Method
from tofstream.analysis.method.periods import Periods
from tofstream.analysis.species.measured_rates import ion_rates
from tofstream.analysis.species.quantifier import Quantities
from tofstream.analysis.species.uncertain import DESCRIPTIVE, Uncertain
from tofstream.analysis.vocabulary.records import Axis, Check, Extra, Flag, Floats, Verdict
from tofstream.kernels.jit import Mask

from .ptr import NORMAL_RATE
from .zero_air import ReagentRatio, blank_sigma, less_zero_air

_SIGNIFICANCE = 5.0

_DEPLETION_CHECK = Check(
    name="reagent_depleted",
    meaning="share of all ions that are products, and not the source's own",
    units="1",
    advice="Dilute the sample, or find what uses up the reagent ions. Check the reagent's flow and the ioniser.",
)


def unit_of(sensitivity: float, coefficient: float | None) -> str:
    """Of a species. Without a sensitivity that is NaN."""
    if np.isfinite(sensitivity):
        return "ppt"
    return "molecules/cm³" if coefficient else "ncps"


@dataclass(frozen=True, eq=False)
class Concentrations:
    """Between a species' ions for each reagent ion and its own unit. What the station does not give is NaN."""

    sensitivity: Floats
    coefficient: Floats | float

    @property
    def _is_linear(self) -> Mask:
        return np.asarray(np.isfinite(self.sensitivity) | np.isnan(self.coefficient))

    @property
    def _slope(self) -> Floats:
        return NORMAL_RATE / np.nan_to_num(self.sensitivity, nan=1.0)

    def of(self, per_reagent: Floats) -> tuple[Floats, Floats]:
        """The values, and their slopes."""
        # A value below the zero air's has no logarithm to speak of, and goes on in a line.
        positive = np.maximum(per_reagent, 0.0)
        molecules = self.coefficient * (np.log1p(positive) + per_reagent - positive)
        return (
            np.where(self._is_linear, self._slope * per_reagent, molecules),
            np.where(self._is_linear, self._slope, self.coefficient / (1 + positive)),
        )

    def per_reagent(self, value: Floats) -> Floats:
        """The inverse of `of`."""
        share = np.where(self._is_linear, 0.0, value / self.coefficient)
        return np.where(self._is_linear, value / self._slope, np.expm1(np.maximum(share, 0.0)) + np.minimum(share, 0.0))


class CimsQuantifier:
    """Each listed ion that does not come from the source is a species, and so is each of `cims.sums`."""

    extras: tuple[Extra, ...] = (
        Extra("reagent_ion_rate", "f8", "the sum to which the signals are normalised", "ions/s", ()),
        Extra("cluster_share", "f8", "the share of reagent_ion_rate beyond its first ion", "1", ()),
        Extra("sensitivity", "f8", "ions/s for each ppt and 1e6 reagent ions/s; NaN if none was given"),
    )
    axes: tuple[Axis, ...] = ()
    checks: tuple[Check, ...] = (_DEPLETION_CHECK,)

    def __init__(self, method: Method) -> None:
        self._settings = method.settings.cims
        chemistry = method.settings.chemistry
        self._reagents = method.places_of(chemistry.reagent_ions)
        self._reagent_labels = np.array(chemistry.reagent_ions)
        self._source = np.union1d(self._reagents, method.places_of(chemistry.source_ions))
        tied = method.table.tied_parent, method.table.tied_ratio
        self._with_isotopes = 1 + np.bincount(*tied, len(method.fitted))
        products = [k for k in range(len(method.ions)) if k not in self._source]
        self.names = (*(method.ions[k].label for k in products), *self._settings.sums)
        self._products = np.array(products, np.int64)
        self._sums = [method.places_of(ions) for ions in self._settings.sums.values()]
        self._method = method
        self._periods = Periods(self._settings)
        self.units = tuple(unit_of(one, self._settings.coefficient) for one in self._concentrations(0.0).sensitivity)

    def quantify(self, interval: Interval) -> Quantities:
        """Less the zero air, if there is any."""
        means = interval.means
        result = Quantities(len(self.names))
        result.extras = {extra.name: np.array(np.nan) for extra in self.extras}
        concentrations = self._concentrations(interval.time)
        result.extras["sensitivity"] = concentrations.sensitivity
        if means.sample is None:
            return result
        reagents = self._reagent_rate(means.sample)
        result.extras["reagent_ion_rate"] = reagents.value
        depletion = self._judge_depletion(means.sample)
        result.verdicts = (depletion,)
        if not reagents.value > _SIGNIFICANCE * np.sqrt(reagents.counting_variance):
            absent = self._reagent_labels[np.isnan(means.sample.ion[self._reagents])]
            cause = f"{', '.join(absent)} is out of range" if absent.size else "there are no reagent ions"
            result.lacks(f"no signal can be normalised, since {cause} (see chemistry.reagent_ions)")
            return result
        result.extras["cluster_share"] = np.array(1 - means.sample.ion[self._reagents[0]] / reagents.value)

        ratio = ReagentRatio()
        if means.background is None:
            result.flags |= Flag.NO_BACKGROUND
        else:
            ratio = ReagentRatio.of(reagents, self._reagent_rate(means.background))
        per_reagent = self._of_species(less_zero_air(means, ratio)) / reagents
        value, slope = concentrations.of(per_reagent.value)
        species = per_reagent.through(value, slope)
        if depletion.failed:
            # By first-order kinetics, the products of a depleted source read this much too high.
            excess = depletion.value / (1 - depletion.value) / -np.log1p(-depletion.value) - 1
            species = species.widened((excess * value) ** 2)
        result.put(slice(None), species)
        blank = self._of_species(Uncertain.of(np.zeros(means.sample.ion.size), blank_sigma(means, ratio) ** 2))
        result.detection_limit = 3 * blank.sigma / reagents.value * concentrations.of(blank.value)[1]
        return result

    def _reagent_rate(self, rates: Rates) -> Uncertain:
        return ion_rates(rates)[self._reagents].excused(DESCRIPTIVE).weighted(np.ones(self._reagents.size))

    def _of_species(self, ions: Uncertain) -> Uncertain:
        sums = (ions[members].weighted(np.ones((1, members.size))) for members in self._sums)
        return Uncertain.joined(ions[self._products], *sums)

    def _concentrations(self, time: float) -> Concentrations:
        settings = self._periods.at(time)
        given = settings.sensitivities
        of_ions = self._method.for_listed_ions({key: value for key, value in given.items() if key not in settings.sums})
        of_ions = np.where(np.isnan(of_ions), [ion.sensitivity or np.nan for ion in self._method.ions], of_ions)
        sensitivity = np.append(of_ions[self._products], [given.get(name, np.nan) for name in settings.sums])
        return Concentrations(sensitivity, settings.coefficient or np.nan)

    def _judge_depletion(self, sample: Rates) -> Verdict:
        """The unit masses hold the products that are on no list too."""
        fitted = np.nan_to_num(sample.ion) * self._with_isotopes
        total = max(np.nansum(sample.unit_mass), fitted.sum())
        if not total > 0 or np.isnan(sample.ion[self._reagents]).any():
            return Verdict()
        share = float(np.clip(1 - fitted[self._source].sum() / total, 0.0, 0.999))
        sigma = float(np.sqrt(np.nansum(sample.unit_mass_variance)) / total)
        if share - 3 * sigma <= self._settings.most_products:
            return Verdict(share, sigma)
        action = f"{share:.0%} of all ions are products, so the response is not linear and the errors are widened"
        return Verdict(share, sigma, True, action)
