"""Aerosol species in µg/m³, from the difference between sample and background."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.intervals.intervals import Interval
from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.method.fragmentation import PARTS
from tofstream.analysis.method.method import Method
from tofstream.analysis.method.periods import Periods
from tofstream.analysis.species.measured_rates import ion_differences, ion_rates, unit_mass_differences, unit_mass_rates
from tofstream.analysis.species.quantifier import Quantities
from tofstream.analysis.species.uncertain import DISTRUST, Uncertain
from tofstream.analysis.vocabulary.records import Axis, Check, Extra, Flag, Floats, IonFlag, Route
from tofstream.analysis.vocabulary.settings import DEFAULT_RIE
from tofstream.kernels.fitting.judgement import USABLE_PRECISION

from . import nitrate, organics
from .air import ChoppedAir, with_station_air
from .corrections import (
    AIRBEAM_MISMATCH,
    DEFAULT_IONS_PER_PICOGRAM,
    air_is_chopped,
    composition_dependent_efficiency,
    micrograms_per_rate,
    predicted_ammonium,
)
from .markers import marker_weights
from .quality import ActrisFlags, SavedActrisFlags
from .routes import Routes, Weights, duty_cycle_correction, fitted_species
from .signals import Signals

MASS = "µg/m³"
_DERIVED = {
    **{f"f{mz}": "1" for mz in organics.FRACTIONS},
    **dict.fromkeys(("HOA", "OOA", "NH4_predicted"), MASS),
    **dict.fromkeys(("HOA_constant", "O:C", "H:C", "OSc", "OSc_mass_excess", "ion_balance", "CE"), "1"),
    "mass_excess": "Th",
    "airbeam": "ions/s",
}
_IMPOSSIBLE_SIGMAS = 4.0  # below zero
_BACKGROUNDS_KEPT = 30
_BACKGROUNDS_NEEDED = 6
_MZ_28 = 27  # the air beam's place among the unit masses
# Organics lose little if the spectrum ends above this, and too much if it ends below the second.
_ORGANICS_WHOLE_MZ = 120
_ORGANICS_USABLE_MZ = 60
_MASSES_AT_ONCE = 128  # each has a weight for every signal


@dataclass(frozen=True, eq=False)
class Conversion:
    """From one interval's signals to µg/m³."""

    signals: Signals
    micrograms_per_rate: Uncertain  # nitrate-equivalent, with every particle collected
    collection: float
    collection_slopes: Floats  # against the signals; zero unless it follows the composition

    def masses(self, weights: Floats, rie: Floats | float) -> Uncertain:
        """One for each row of `weights`. Withheld where the RIE is NaN."""
        rates = weights @ self.signals.values
        # The collection efficiency may rest on the same signals, so its slopes join theirs.
        slopes = weights - np.multiply.outer(rates / self.collection, self.collection_slopes)
        return self.signals.linearised(rates, slopes) * self.micrograms_per_rate / (rie * self.collection)


@dataclass(frozen=True, eq=False)
class Measured:
    """What one interval's species were made from."""

    difference: Rates
    signals: Signals
    weights: Weights  # of the published route
    conversion: Conversion
    rie: Floats  # of the five species and the markers; NaN for one that the spectrum cannot give

    def organic_masses(self, weights: Floats) -> Uncertain:
        """In µg/m³, for each row of `weights`."""
        return self.conversion.masses(weights, self.rie[0])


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
    checks: tuple[Check, ...] = ()

    def __init__(self, method: Method, more_derived: dict[str, str] | None = None) -> None:
        self._method = method
        self._periods = Periods(method.settings.aerosol)
        self._settings = method.settings.aerosol  # of the interval at hand
        with_air = with_station_air(method)
        self.routes = Routes(with_air)
        self._air = ChoppedAir(with_air, self.routes.weights(frozenset()))
        markers = marker_weights(method, self.routes)
        self._marker_weights = np.array(list(markers.values())).reshape(len(markers), self.routes.signal_mz.size)
        rie = DEFAULT_RIE | self._settings.rie
        masses = {name: MASS if name in rie else f"{MASS} nitrate-equivalent" for name in (*PARTS, *markers)}
        self._masses = tuple(masses)
        unit_of = masses | _DERIVED | (more_derived or {})
        if self._settings.ammonium_nitrate_ratio:
            unit_of |= dict.fromkeys(nitrate.NAMES, MASS)
        self.names = tuple(unit_of)
        self.units = tuple(unit_of.values())
        self._actris = ActrisFlags(method.settings, self.names, self.units)
        self._hoa_constant = organics.HoaConstant()
        self._backgrounds: deque[Floats] = deque(maxlen=_BACKGROUNDS_KEPT)

    @property
    def _rie(self) -> Floats:
        rie = DEFAULT_RIE | self._settings.rie
        return np.array([rie.get(name, 1.0) for name in self._masses])

    def save(self) -> SavedAerosol:
        return SavedAerosol(self._actris.save(), self._hoa_constant.save(), list(self._backgrounds))

    def restore(self, saved: SavedAerosol) -> None:
        self._actris.restore(saved.actris_flags)
        self._hoa_constant.restore(saved.hoa_constant)
        self._backgrounds.extend(saved.recent_backgrounds)

    def quantify(self, interval: Interval) -> Quantities:
        """All is withheld unless the interval has both a sample and a background."""
        self._settings = self._periods.at(interval.time)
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
        for trace in self._actris.missing_traces(interval.aux):
            result.notes.append(f"no reading of {trace}, so actris_flag does not check it")
        values = result.species.value
        airbeam = values[self.names.index("airbeam")]
        result.extras["actris_flag"] = self._actris.judge(values, result.detection_limit, airbeam, interval.aux)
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

    def put(self, result: Quantities, name: str, values: Uncertain) -> None:
        """Fill in one species."""
        # An absent ion is always unresolved, so that counts only where it leaves the species imprecise.
        tolerable = np.maximum((USABLE_PRECISION * values.value) ** 2, values.counting_variance)
        if not values.model_variance > tolerable:
            values = values.excused(IonFlag.UNRESOLVED)
        result.put(self.names.index(name), values)

    def _with_equal_gain(self, result: Quantities, sample: Rates, background: Rates, difference: Rates) -> Rates:
        """Behind a filter the background has its own air beam, which shows whether the gain changed in between."""
        if air_is_chopped(sample.unit_mass, difference.unit_mass) or not background.unit_mass[_MZ_28] > 0:
            return difference
        organic_weights = self.routes.weights(frozenset()).spectra["Org"][_MZ_28][: self.routes.unit_masses]
        organic = organic_weights @ np.nan_to_num(difference.unit_mass)
        change = float((difference.unit_mass[_MZ_28] - organic) / background.unit_mass[_MZ_28])
        if self._settings.airbeam_reference is None:
            if abs(change) > AIRBEAM_MISMATCH:
                result.flags |= Flag.AIRBEAM_ABNORMAL
            return difference
        if abs(change) > AIRBEAM_MISMATCH:
            result.notes.append(
                "the background was scaled to the sample's air beam, from which it differed by over 5 %"
            )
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
        unit_masses = unit_mass_differences(difference, sample, background, ion_mz)
        ions = ion_differences(difference, sample, background)
        chopped = air_is_chopped(sample.unit_mass, difference.unit_mass)
        with_air = unit_masses if chopped else unit_mass_rates(sample, ion_mz)
        if chopped:
            unit_masses, ions = self._air.corrected(result, unit_masses, ions, interval.aux)
        signals = routes.signals(unit_masses, ions, difference, sample, interval.means.guests.mz)
        fitted = self._deciding_ions(result, signals, difference)
        published = routes.weights(fitted)
        weights = np.vstack([published.totals, self._marker_weights])
        rie = self._rie + self._lacking(result, signals, weights)

        airbeam = with_air[_MZ_28] - signals.weighted(published.spectra["Org"][_MZ_28])
        self.put(result, "airbeam", airbeam)
        default_efficiency = DEFAULT_IONS_PER_PICOGRAM[self._method.settings.species.quantifier]
        per_rate = micrograms_per_rate(result, self._settings, default_efficiency, airbeam, interval.aux)
        uncollected = weights * (per_rate.value / self._rie)[:, None]
        conversion = Conversion(signals, per_rate, *self._fill_collection(result, interval, signals, uncollected, rie))

        factor = per_rate.value / (rie * conversion.collection)
        masses = conversion.masses(weights, rie)
        for k in range(rie.size):
            self.put(result, self.names[k], masses[k])
        self._fill_routes(result, conversion, rie[: len(PARTS)], fitted, routes.possible(difference))

        chopped_air = np.zeros(routes.unit_masses)
        if chopped:
            duty_cycle = duty_cycle_correction(routes.signal_mz[: routes.unit_masses])
            chopped_air = published.spectra["air"] @ signals.values / duty_cycle
        self._fill_limits(result, weights * factor[:, None], sample, background, chopped_air)
        return Measured(difference, signals, published, conversion, rie)

    def _deciding_ions(self, result: Quantities, signals: Signals, difference: Rates) -> frozenset[str]:
        """The fitted ions that replace rows of the table in the published values."""
        if self._settings.route == "table":
            return frozenset()
        if self._settings.route == "fitted":
            return self.routes.possible(difference)
        fitted, failed = self.routes.choose(signals, difference)
        if failed:
            result.notes.append(f"the table stands in for doubtful fits of {', '.join(failed)}")
        return fitted

    def _fill_collection(
        self, result: Quantities, interval: Interval, signals: Signals, uncollected: Floats, rie: Floats
    ) -> tuple[float, Floats]:
        """The collection efficiency and its slopes. The weights `uncollected` give masses for an efficiency of 1."""
        given = self._settings.collection_efficiency
        if given != "composition":
            self.put(result, "CE", Uncertain.of(given, np.nan, np.nan))
            return given, np.zeros(signals.values.size)
        trace = self._settings.humidity_trace
        humidity = interval.aux.get(trace or "", np.nan)
        if trace and np.isnan(humidity):
            result.lacks(f"no reading of {trace}, so CE is that of dry particles")
        incomplete = [name for name, value in zip(PARTS, rie, strict=False) if np.isnan(value)]
        if incomplete:
            result.notes.append(f"CE rests on an incomplete {', '.join(incomplete)}")

        def efficiency(masses: Floats) -> Floats:
            species = dict(zip(PARTS, masses, strict=True))
            return np.array(composition_dependent_efficiency(species, float(np.nan_to_num(humidity))))

        value, slopes = signals.slopes_of(efficiency, np.nan_to_num(uncollected[: len(PARTS)]))
        self.put(result, "CE", signals.linearised(value, slopes))
        return float(value), slopes

    def _fill_routes(
        self,
        result: Quantities,
        conversion: Conversion,
        rie: Floats,
        published: frozenset[str],
        possible: frozenset[str],
    ) -> None:
        """Which route each of the five species took, and what both routes give."""
        result.extras["route"][: len(PARTS)] = np.where(fitted_species(published), Route.FITTED, Route.TABLE)
        by_table = conversion.masses(self.routes.weights(frozenset()).totals, rie)
        by_fits = conversion.masses(
            self.routes.weights(possible).totals, np.where(fitted_species(possible), rie, np.nan)
        )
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

    def _fill_limits(
        self, result: Quantities, weights: Floats, sample: Rates, background: Rates, chopped_air: Floats
    ) -> None:
        """Hings 3.4 counts the background alone. A blank is a difference, and scatters more."""
        ion_mz = self._method.table.mz
        blank = Signals(unit_mass_rates(background, ion_mz), ion_rates(background), background, ion_mz)
        count = self._rie.size
        of_blank = blank.counting_variance * (1 + background.seconds / sample.seconds)
        air_share = np.clip(np.nan_to_num(chopped_air / np.maximum(sample.unit_mass, 1e-30)), 0.0, 1.0)
        of_blank[: chopped_air.size] += air_share * np.nan_to_num(sample.unit_mass_variance)
        result.detection_limit[:count] = 3 * np.sqrt(blank.variance(weights, of_blank))
        result.extras["detection_limit_counting"][:count] = 3 * np.sqrt(
            blank.variance(weights, blank.counting_variance)
        )
        measured = self.routes.measured_signals
        self._backgrounds.append(blank.values[:measured])
        if len(self._backgrounds) >= _BACKGROUNDS_NEEDED:
            # Differences, so that a slow change is not taken for noise; two apart, since neighbours share a block.
            series = np.array(self._backgrounds) @ weights[:, :measured].T
            steps = series[2:] - series[:-2]
            result.extras["detection_limit_observed"][:count] = 3 * np.sqrt((steps**2).mean(axis=0) / 2)

    def _fill_derived(self, result: Quantities, interval: Interval, measured: Measured) -> None:
        self._fill_ion_balance(result, measured)
        self._fill_organic_spectrum(result, measured)
        if self._settings.ammonium_nitrate_ratio:
            self._fill_nitrates(result, measured)
        # The formulas for organics rest on how the standard vaporiser fragments them.
        formulas_hold = self._settings.vaporiser == "standard"
        if formulas_hold:
            self._fill_hoa_and_ooa(result, interval, measured)
        # Ratios of a signal that is not there would be noise that looks like chemistry.
        if _stands_out(result.species[0]) and result.species.value[0] > result.detection_limit[0]:
            spectrum = measured.weights.spectra["Org"]
            for mz in organics.FRACTIONS:
                fraction = measured.signals.ratio(spectrum[mz - 1], measured.weights.totals[0])
                self.put(result, f"f{mz}", fraction + measured.signals.lacks(spectrum[mz - 1]))
            self.put(result, "mass_excess", organics.mean_mass_excess(measured.signals, measured.difference))
            if formulas_hold:
                self._fill_oxidation(result, measured)

    def _fill_nitrates(self, result: Quantities, measured: Measured) -> None:
        split = nitrate.split_nitrate(self._settings, measured.weights, self.routes.weights(frozenset()))
        rie = measured.rie[list(PARTS).index("NO3")]
        moved = measured.conversion.masses(split.errors, rie).value
        parts = measured.conversion.masses(split.parts, rie) + Uncertain.of(0.0, model_variance=moved @ moved)
        if (parts.value < -_IMPOSSIBLE_SIGMAS * parts.sigma).any():
            result.notes.append("nitrate is not split, since its NO2+ over NO+ is beyond the ratios of both kinds")
            return
        for k, name in enumerate(nitrate.NAMES):
            self.put(result, name, parts[k])

    def _fill_ion_balance(self, result: Quantities, measured: Measured) -> None:
        of_species = dict(zip(PARTS, measured.weights.totals / measured.rie[: len(PARTS), None], strict=True))
        anions = np.array([of_species[name] for name in ("SO4", "NO3", "Chl")])
        neutralising = np.array([predicted_ammonium(*row) for row in np.eye(3)]) @ anions
        predicted = measured.conversion.masses(neutralising, rie=1.0)
        self.put(result, "NH4_predicted", predicted)
        if _stands_out(predicted):
            self.put(result, "ion_balance", measured.signals.ratio(of_species["NH4"], neutralising))

    def _fill_organic_spectrum(self, result: Quantities, measured: Measured) -> None:
        of_masses = measured.weights.spectra["Org"]
        # A heavy mass rests on its own signal alone, and stays withheld without that.
        is_needed = ~measured.signals.missing[: len(of_masses)]
        is_needed[: len(of_masses.named)] = True
        needed = np.flatnonzero(is_needed)
        for first in range(0, needed.size, _MASSES_AT_ONCE):
            rows = needed[first : first + _MASSES_AT_ONCE]
            weights = of_masses[rows]
            spectrum = measured.organic_masses(weights) + measured.signals.lacks(weights)
            result.extras["organic_spectrum"][rows] = spectrum.value
            result.extras["organic_spectrum_sigma"][rows] = spectrum.sigma
            result.extras["organic_spectrum_systematic_sigma"][rows] = spectrum.systematic_sigma

    def _fill_hoa_and_ooa(self, result: Quantities, interval: Interval, measured: Measured) -> None:
        was_learned = self._hoa_constant.learned() is not None
        self._refit_hoa_constant(interval, measured)
        constant = self._hoa_constant.learned()
        if constant is None:
            constant = Uncertain.of(organics.USUAL_HOA_CONSTANT)
            self.put(result, "HOA_constant", Uncertain.of(constant.value, np.nan, np.nan))
            if was_learned:
                result.notes.append(f"HOA_constant is no longer known, and is back at {organics.USUAL_HOA_CONSTANT}")
        else:
            self.put(result, "HOA_constant", constant)
        weights = measured.weights.spectra["Org"][[57 - 1, 44 - 1]]
        masses = measured.organic_masses(weights) + measured.signals.lacks(weights)
        self.put(result, "HOA", organics.HOA_PER_C57 * (masses[0] - constant * masses[1]))
        self.put(result, "OOA", organics.OOA_PER_C44 * masses[1])

    def _refit_hoa_constant(self, interval: Interval, measured: Measured) -> None:
        """The constant outlives the interval's flags, so it learns only from intervals without them."""
        index = self._method.index_of("C3H5O+")
        signals = measured.signals
        co2 = measured.weights.spectra["Org"][44 - 1]
        co2_rate = float(co2 @ signals.values)
        if index is None or signals.missing[self.routes.unit_masses + index] or not co2_rate > 0:
            return
        c3h5o = np.zeros(signals.values.size)
        c3h5o[self.routes.unit_masses + index] = duty_cycle_correction(np.array(57.0))
        ratio = signals.ratio(c3h5o, co2)
        # An unresolved ion's error says all that there is to say, and averages over the week.
        if not ratio.excused(IonFlag.UNRESOLVED).flags & DISTRUST:
            self._hoa_constant.add(ratio, co2_rate, interval.duration)

    def _fill_oxidation(self, result: Quantities, measured: Measured) -> None:
        """The oxidation state, from the elemental ratios and again from the mass excess."""
        signals = measured.signals
        method, weights = self._elemental_method(result, measured)
        ratios, slopes = signals.slopes_of(method, weights)
        published = {"O:C": [1, 0], "H:C": [0, 1], "OSc": [2, -1]}
        if method is organics.ratios_from_fractions and not organics.f43_gives_hydrogen(weights @ signals.values):
            result.notes.append("no H:C or OSc, since f43 gives them only for oxygenated aerosol")
            del published["H:C"], published["OSc"]
        for name, of_ratios in published.items():
            self.put(result, name, signals.linearised(np.dot(of_ratios, ratios), np.dot(of_ratios, slopes)))
        excess = result.species[self.names.index("mass_excess")]
        slope, intercept = organics.oxidation_state_line()
        self.put(result, "OSc_mass_excess", slope * excess + intercept)

    def _elemental_method(self, result: Quantities, measured: Measured) -> tuple[Callable[[Floats], Floats], Floats]:
        """A function that gives O:C and H:C, and the weights of the sums that it takes."""
        spectrum = measured.weights.spectra["Org"]
        return organics.ratios_from_fractions, np.array(
            [spectrum[43 - 1], spectrum[44 - 1], measured.weights.totals[0]]
        )


def _stands_out(mass: Uncertain) -> bool:
    """From zero. The detector's loss is left out, since it does not put the signal's presence in doubt."""
    return bool(mass.value > 3 * np.sqrt(mass.counting_variance + mass.model_variance))
