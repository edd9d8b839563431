"""Aerosol species in µg/m³, from the difference between sample and background."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.intervals.intervals import Interval
from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.method.fragmentation import PARTS
from tofstream.analysis.method.method import Method
from tofstream.analysis.species.quantifier import Quantities
from tofstream.analysis.vocabulary.records import Axis, Bytes, Extra, Flag, Floats, IonFlag, Route
from tofstream.analysis.vocabulary.settings import DEFAULT_RIE
from tofstream.kernels.judgement import USABLE_PRECISION

from . import organics
from .corrections import (
    DEFAULT_IONS_PER_PICOGRAM,
    air_is_chopped,
    composition_dependent_efficiency,
    micrograms_per_rate,
    predicted_ammonium,
)
from .markers import interference_variance, marker_weights
from .organics import Reading
from .quality import ActrisFlags, SavedActrisFlags
from .routes import Routes, Weights, duty_cycle_correction
from .signals import Estimate, Signals

MASS = "µg/m³"
_DERIVED = {
    **{f"f{mz}": "1" for mz in organics.FRACTIONS},
    **dict.fromkeys(("HOA", "OOA", "NH4_predicted"), MASS),
    **dict.fromkeys(("HOA_constant", "O:C", "H:C", "OSc", "OSc_mass_excess", "ion_balance", "CE"), "1"),
    "mass_excess": "Th",
    "airbeam": "ions/s",
}
_AIRBEAM_MISMATCH = 0.05
_BACKGROUNDS_KEPT = 30
_BACKGROUNDS_NEEDED = 6
_MZ_28 = 27  # the air beam's place among the unit masses
# Organics lose little if the spectrum ends above this, and too much if it ends below the second.
_ORGANICS_WHOLE_MZ = 120
_ORGANICS_USABLE_MZ = 60


@dataclass(frozen=True, eq=False)
class Measured:
    """What one interval's species were made from."""

    difference: Rates
    signals: Signals
    weights: Weights  # of the published route
    organic_micrograms_per_rate: float


@dataclass(frozen=True, eq=False)
class SavedAerosol:
    actris_flags: SavedActrisFlags
    hoa_constant: organics.SavedHoaConstant
    recent_backgrounds: list[Floats]  # each in ions/s, for the nominal masses and then the fitted ions


class AerosolQuantifier:
    """The species are the table's five, then the markers that the list allows, then what is derived from them."""

    extras: tuple[Extra, ...] = (
        Extra("route", "u1", "where value comes from", codes=Route),
        Extra("actris_flag", "u2", "automatic flag of ACTRIS; 0 for valid"),
        Extra("table_value", "f8", "by the fragmentation table"),
        Extra("table_sigma", "f8", "one standard deviation of table_value"),
        Extra("fitted_value", "f8", "by the fitted ions, trusted or not"),
        Extra("fitted_sigma", "f8", "one standard deviation of fitted_value"),
        Extra("detection_limit_counting", "f8", "three counting errors of the background"),
        Extra("detection_limit_observed", "f8", "three standard deviations of recent backgrounds"),
        Extra("organic_spectrum", "f4", "organic mass at each m/z", MASS, ("unit_mass",)),
        Extra("organic_spectrum_sigma", "f4", "one standard deviation of it", MASS, ("unit_mass",)),
        Extra("organic_spectrum_systematic_sigma", "f4", "the part that averaging keeps", MASS, ("unit_mass",)),
    )
    axes: tuple[Axis, ...] = ()

    def __init__(self, method: Method, more_derived: dict[str, str] | None = None) -> None:
        self._method = method
        self._settings = method.settings.aerosol
        self.routes = Routes(method)
        markers = marker_weights(method)
        self._marker_weights = np.array(list(markers.values())).reshape(len(markers), self.routes.signal_mz.size)
        rie = DEFAULT_RIE | self._settings.rie
        masses = {name: MASS if name in rie else f"{MASS} nitrate-equivalent" for name in (*PARTS, *markers)}
        self._rie = np.array([rie.get(name, 1.0) for name in masses])
        unit_of = masses | _DERIVED | (more_derived or {})
        self.names = tuple(unit_of)
        self.units = tuple(unit_of.values())
        self._actris = ActrisFlags(method.settings, self.names, self.units)
        self._hoa_constant = organics.HoaConstant()
        self._backgrounds: deque[Floats] = deque(maxlen=_BACKGROUNDS_KEPT)

    def save(self) -> SavedAerosol:
        return SavedAerosol(self._actris.save(), self._hoa_constant.save(), list(self._backgrounds))

    def restore(self, saved: SavedAerosol) -> None:
        self._actris.restore(saved.actris_flags)
        self._hoa_constant.restore(saved.hoa_constant)
        self._backgrounds.extend(saved.recent_backgrounds)

    def quantify(self, interval: Interval) -> Quantities:
        """All is withheld unless the interval has both a sample and a background."""
        result = self._withheld()
        sample = interval.means.sample
        background = interval.means.background
        difference = interval.means.difference
        if sample is not None and background is not None and difference is not None:
            difference = self._with_equal_gain(result, sample, background, difference)
            measured = self._fill_masses(result, interval, sample, background, difference)
            self._fill_derived(result, interval, measured)
        elif sample is not None:
            result.flags |= Flag.NO_BACKGROUND
        airbeam = result.value[self.names.index("airbeam")]
        result.extras["actris_flag"] = self._actris.judge(result.value, result.detection_limit, airbeam, interval.aux)
        return result

    def _withheld(self) -> Quantities:
        sizes = {axis.name: len(axis.values) for axis in self.axes}
        sizes |= {"name": len(self.names), "unit_mass": self.routes.unit_masses}
        result = Quantities(len(self.names))
        for extra in self.extras:
            shape = [sizes[dimension] for dimension in extra.dimensions]
            result.extras[extra.name] = np.full(shape, np.nan if extra.dtype[0] == "f" else 0, extra.dtype)
        result.extras["route"][len(PARTS) :] = Route.FITTED
        result.extras["route"][self._rie.size :] = Route.DERIVED
        return result

    def put(self, result: Quantities, name: str, reading: Reading) -> None:
        """Fill in one species."""
        k = self.names.index(name)
        result.value[k] = reading.value
        result.sigma[k], result.systematic_sigma[k] = reading.errors
        result.value_flags[k] = IonFlag.NOT_MEASURED if np.isnan(reading.value) else 0

    def get(self, result: Quantities, name: str) -> Reading:
        """Read back one species."""
        k = self.names.index(name)
        return Reading(float(result.value[k]), np.array([result.sigma[k], result.systematic_sigma[k]]))

    def _with_equal_gain(self, result: Quantities, sample: Rates, background: Rates, difference: Rates) -> Rates:
        """Behind a filter the background has its own air beam, which shows whether the gain changed in between."""
        if air_is_chopped(sample.unit_mass, difference.unit_mass) or not background.unit_mass[_MZ_28] > 0:
            return difference
        organic_weights = self.routes.weights(frozenset()).spectra["Org"][_MZ_28, : self.routes.unit_masses]
        organic = organic_weights @ np.nan_to_num(difference.unit_mass)
        change = float((difference.unit_mass[_MZ_28] - organic) / background.unit_mass[_MZ_28])
        if self._settings.airbeam_reference is None:
            if abs(change) > _AIRBEAM_MISMATCH:
                result.flags |= Flag.AIRBEAM_ABNORMAL
            return difference
        return replace(
            difference,
            ion=difference.ion - change * background.ion,
            unit_mass=difference.unit_mass - change * background.unit_mass,
            unit_mass_excess_moment=difference.unit_mass_excess_moment - change * background.unit_mass_excess_moment,
        )

    def _fill_masses(
        self, result: Quantities, interval: Interval, sample: Rates, background: Rates, difference: Rates
    ) -> Measured:
        """The five species and the markers, with the air beam and the collection efficiency behind them."""
        routes = self.routes
        ion_mz = self._method.table.mz
        signals = Signals(difference, sample, ion_mz)
        blocks = self._published_blocks(difference)
        published = routes.weights(blocks)
        weights = np.vstack([published.totals, self._marker_weights])
        rates = signals.estimate(weights)
        rates.model_variance[len(PARTS) :] += interference_variance(self._marker_weights, difference, ion_mz)

        chopped = air_is_chopped(sample.unit_mass, difference.unit_mass)
        with_air = difference if chopped else sample
        airbeam = float(with_air.unit_mass[_MZ_28] - published.spectra["Org"][_MZ_28] @ signals.values)
        self.put(result, "airbeam", organics.counted(airbeam, float(np.sqrt(sample.unit_mass_variance[_MZ_28]))))
        default_efficiency = DEFAULT_IONS_PER_PICOGRAM[self._method.settings.species.quantifier]
        per_rate, flags = micrograms_per_rate(self._settings, default_efficiency, airbeam, interval.aux)
        result.flags |= flags
        collection = self._collection_efficiency(result, interval, rates.value * per_rate / self._rie)
        self.put(result, "CE", Reading(collection, organics.UNKNOWN_ERROR))
        factor = per_rate / (self._rie * collection) + self._lacking(result, signals, weights)

        masses = rates.scaled(factor)
        count = self._rie.size
        result.value[:count] = masses.value
        result.sigma[:count] = masses.sigma
        result.systematic_sigma[:count] = np.sqrt(masses.model_variance)
        result.value_flags[:count] = np.where(
            np.isnan(masses.value), IonFlag.NOT_MEASURED, self._ion_flags(weights, masses, difference)
        )
        self._fill_routes(result, signals, factor[: len(PARTS)], blocks, routes.possible(difference))

        chopped_air = np.zeros(routes.unit_masses)
        if chopped:
            duty_cycle = duty_cycle_correction(routes.signal_mz[: routes.unit_masses])
            chopped_air = published.spectra["air"] @ signals.values / duty_cycle
        self._fill_limits(result, weights * factor[:, None], sample, background, chopped_air)
        return Measured(difference, signals, published, float(factor[0]))

    def _published_blocks(self, difference: Rates) -> frozenset[str]:
        """The blocks of the table that fitted ions replace in the published values."""
        if self._settings.route == "auto":
            return self.routes.trusted(difference)
        if self._settings.route == "fitted":
            return self.routes.possible(difference)
        return frozenset()

    def _collection_efficiency(self, result: Quantities, interval: Interval, uncorrected: Floats) -> float:
        """`uncorrected` holds the masses for an efficiency of 1. What is missing goes into `result`."""
        if self._settings.collection_efficiency != "composition":
            return self._settings.collection_efficiency
        trace = self._settings.humidity_trace
        if trace and trace not in interval.aux:
            result.flags |= Flag.MISSING_INPUT
        species = dict(zip(PARTS, np.nan_to_num(uncorrected), strict=False))
        return composition_dependent_efficiency(species, interval.aux.get(trace or "", 0.0))

    def _fill_routes(
        self, result: Quantities, signals: Signals, factor: Floats, published: frozenset[str], possible: frozenset[str]
    ) -> None:
        """Which route each of the five species took, and what both routes give."""
        # Organics are what the other species leave, except ammonium.
        uses_fits = [species in published or (species == "Org" and bool(published - {"NH4"})) for species in PARTS]
        result.extras["route"][: len(PARTS)] = np.where(uses_fits, Route.FITTED, Route.TABLE)
        can_be_fitted = [species in possible or (species == "Org" and bool(possible)) for species in PARTS]
        by_table = signals.estimate(self.routes.weights(frozenset()).totals).scaled(factor)
        by_fits = signals.estimate(self.routes.weights(possible).totals).scaled(np.where(can_be_fitted, factor, np.nan))
        for route, masses in (("table", by_table), ("fitted", by_fits)):
            result.extras[f"{route}_value"][: len(PARTS)] = masses.value
            result.extras[f"{route}_sigma"][: len(PARTS)] = masses.sigma

    def _lacking(self, result: Quantities, signals: Signals, weights: Floats) -> Floats:
        """NaN for each species that needs a signal from outside the spectrum."""
        lacking = signals.lacks(weights)
        lacking[0] = np.nan if signals.missing[26:_ORGANICS_USABLE_MZ].any() else 0.0
        if (
            np.isnan(lacking[: len(PARTS)]).any()
            or signals.missing[11 : min(_ORGANICS_WHOLE_MZ, self.routes.unit_masses)].any()
        ):
            result.flags |= Flag.MISSING_IONS
        return lacking

    def _ion_flags(self, weights: Floats, masses: Estimate, difference: Rates) -> Bytes:
        """The doubts about the ions behind each species, where they concern its whole value."""
        behind = weights[:, self.routes.unit_masses :] > 0
        flags = np.bitwise_or.reduce(np.where(behind, difference.ion_flags, 0), axis=1)
        flags[0] &= np.uint8(IonFlag.SATURATED)  # organics are summed, not fitted
        # An absent ion is always unresolved, so that counts only where it leaves the species imprecise.
        imprecise = masses.model_variance > np.maximum((USABLE_PRECISION * masses.value) ** 2, masses.counting_variance)
        kept = np.where(imprecise, IonFlag.UNRESOLVED, 0) | int(IonFlag.SATURATED | IonFlag.POOR_FIT)
        return np.asarray(flags & kept, np.uint8)

    def _fill_limits(
        self, result: Quantities, weights: Floats, sample: Rates, background: Rates, chopped_air: Floats
    ) -> None:
        """Hings 3.4 counts the background alone. A blank is a difference, and scatters more."""
        blank = Signals(background, background, self._method.table.mz)
        count = self._rie.size
        of_blank = blank.counting_variance * (1 + background.seconds / sample.seconds)
        air_share = np.clip(np.nan_to_num(chopped_air / np.maximum(sample.unit_mass, 1e-30)), 0.0, 1.0)
        of_blank[: chopped_air.size] += air_share * np.nan_to_num(sample.unit_mass_variance)
        result.detection_limit[:count] = 3 * np.sqrt(blank.variance(weights, of_blank))
        result.extras["detection_limit_counting"][:count] = 3 * np.sqrt(
            blank.variance(weights, blank.counting_variance)
        )
        self._backgrounds.append(blank.values)
        if len(self._backgrounds) >= _BACKGROUNDS_NEEDED:
            # Differences, so that a slow change is not taken for noise; two apart, since neighbours share a block.
            series = np.array(self._backgrounds) @ weights.T
            steps = series[2:] - series[:-2]
            result.extras["detection_limit_observed"][:count] = 3 * np.sqrt((steps**2).mean(axis=0) / 2)

    def _fill_derived(self, result: Quantities, interval: Interval, measured: Measured) -> None:
        self._fill_ion_balance(result)
        spectrum = self._fill_organic_spectrum(result, measured)
        constant = self._refit_hoa_constant(interval, measured)
        hoa, ooa = organics.hoa_and_ooa(spectrum, constant.value)
        self.put(result, "HOA_constant", constant)
        self.put(result, "HOA", hoa)
        self.put(result, "OOA", ooa)
        # Ratios of a signal that is not there would be noise that looks like chemistry.
        org = self.get(result, "Org")
        if org.value > max(result.detection_limit[0], 3 * org.sigma):
            for mz in organics.FRACTIONS:
                self.put(result, f"f{mz}", organics.ratio(organics.at(spectrum, mz), org))
            self._fill_oxidation(result, measured)

    def _fill_ion_balance(self, result: Quantities) -> None:
        anions = [self.get(result, name) for name in ("SO4", "NO3", "Chl")]
        slopes = np.array([predicted_ammonium(*row) for row in np.eye(3)])
        errors = np.sqrt(slopes**2 @ np.array([anion.errors for anion in anions]) ** 2)
        predicted = Reading(predicted_ammonium(*(anion.value for anion in anions)), errors)
        self.put(result, "NH4_predicted", predicted)
        if predicted.value > 3 * predicted.sigma:
            self.put(result, "ion_balance", organics.ratio(self.get(result, "NH4"), predicted))

    def _fill_organic_spectrum(self, result: Quantities, measured: Measured) -> Estimate:
        weights = measured.weights.spectra["Org"]
        factor = measured.organic_micrograms_per_rate + measured.signals.lacks(weights)
        spectrum = measured.signals.estimate(weights).scaled(factor)
        result.extras["organic_spectrum"][:] = spectrum.value
        result.extras["organic_spectrum_sigma"][:] = spectrum.sigma
        result.extras["organic_spectrum_systematic_sigma"][:] = np.sqrt(spectrum.model_variance)
        return spectrum

    def _fill_oxidation(self, result: Quantities, measured: Measured) -> None:
        """The oxidation state, from the elemental ratios and again from the mass excess."""
        oxygen, hydrogen = self._elemental_ratios(result, measured)
        oxidation_state = Reading(2 * oxygen.value - hydrogen.value, np.hypot(2 * oxygen.errors, hydrogen.errors))
        self.put(result, "O:C", oxygen)
        self.put(result, "H:C", hydrogen)
        self.put(result, "OSc", oxidation_state)
        difference = measured.difference
        power = float(np.nanmedian(difference.ion_resolving_power)) if np.isfinite(difference.ion).any() else np.nan
        excess = organics.mean_mass_excess(
            difference.unit_mass, difference.unit_mass_variance, difference.unit_mass_excess_moment, power
        )
        slope, intercept = organics.oxidation_state_line()
        self.put(result, "mass_excess", excess)
        self.put(result, "OSc_mass_excess", Reading(slope * excess.value + intercept, abs(slope) * excess.errors))

    def _elemental_ratios(self, result: Quantities, measured: Measured) -> tuple[Reading, Reading]:
        return organics.ratios_from_fractions(self.get(result, "f43"), self.get(result, "f44"))

    def _refit_hoa_constant(self, interval: Interval, measured: Measured) -> Reading:
        index = self._method.index_of("C3H5O+")
        rates = measured.difference
        if index is None or rates.ion_flags[index] & IonFlag.POOR_FIT:
            return self._hoa_constant.update(np.nan, np.nan, np.nan, np.nan, interval.duration)
        duty_cycle = float(duty_cycle_correction(np.array(57.0)))
        return self._hoa_constant.update(
            co2=float(measured.weights.spectra["Org"][43] @ measured.signals.values),
            c3h5o=duty_cycle * rates.ion[index],
            counting_variance=duty_cycle**2 * rates.ion_counting_variance[index],
            model_variance=duty_cycle**2 * rates.ion_model_variance[index],
            seconds=interval.duration,
        )
