"""Aerosol species in µg/m³, from the difference between sample and background."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.intervals.intervals import Interval
from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.method.fragmentation import PARTS
from tofstream.analysis.method.method import Method
from tofstream.analysis.method.periods import Periods
from tofstream.analysis.species.measured_rates import ion_differences, unit_mass_differences, unit_mass_rates
from tofstream.analysis.species.quantifier import Quantities
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.records import Axis, Check, Extra, Flag, Floats, Route
from tofstream.analysis.vocabulary.settings import DEFAULT_RIE, AerosolSettings

from . import derived, nitrate, organics
from .air import ChoppedAir, with_station_air
from .corrections import (
    AIRBEAM,
    DEFAULT_IONS_PER_PICOGRAM,
    air_is_chopped,
    composition_dependent_efficiency,
    filter_is_clogged,
    micrograms_per_rate,
    with_equal_gain,
)
from .detection_limits import DetectionLimits
from .markers import marker_weights
from .measured import AerosolQuantities, Conversion, Measured
from .quality import ActrisFlags, SavedActrisFlags
from .routes import Routes, duty_cycle_correction, fitted_species
from .signals import Signals

MASS = "µg/m³"
_DERIVED = {
    **{f"f{mz}": "1" for mz in organics.FRACTIONS},
    **dict.fromkeys(("HOA", "OOA", "NH4_predicted"), MASS),
    **dict.fromkeys(("HOA_constant", "O:C", "H:C", "OSc", "OSc_mass_excess", "ion_balance", "CE"), "1"),
    "mass_excess": "Th",
    "airbeam": "ions/s",
}
# Organics lose little if the spectrum ends above this, and too much if it ends below the second.
_ORGANICS_WHOLE_MZ = 120
_ORGANICS_USABLE_MZ = 60


def unit_of_mass(name: str, settings: AerosolSettings) -> str:
    """A marker is nitrate-equivalent unless the station gives its RIE."""
    return MASS if name in DEFAULT_RIE | settings.rie else f"{MASS} nitrate-equivalent"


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
        self._air = ChoppedAir(with_air, self.routes.table)
        markers = marker_weights(method, self.routes)
        self._marker_weights = np.array(list(markers.values())).reshape(len(markers), self.routes.signal_mz.size)
        masses = {name: unit_of_mass(name, self._settings) for name in (*PARTS, *markers)}
        self._masses = tuple(masses)
        unit_of = masses | _DERIVED | (more_derived or {})
        if self._settings.ammonium_nitrate_ratio:
            unit_of |= dict.fromkeys(nitrate.NAMES, MASS)
        self.names = tuple(unit_of)
        self.units = tuple(unit_of.values())
        self._actris = ActrisFlags(method.settings, self.names, self.units)
        self._hoa_constant = organics.HoaConstant()
        self._c3h5o = method.index_of("C3H5O+")
        self._limits = DetectionLimits(method.table.mz)

    @property
    def _rie(self) -> Floats:
        rie = DEFAULT_RIE | self._settings.rie
        return np.array([rie.get(name, 1.0) for name in self._masses])

    def save(self) -> SavedAerosol:
        return SavedAerosol(self._actris.save(), self._hoa_constant.save(), list(self._limits.recent_backgrounds))

    def restore(self, saved: SavedAerosol) -> None:
        self._actris.restore(saved.actris_flags)
        self._hoa_constant.restore(saved.hoa_constant)
        self._limits.recent_backgrounds.extend(saved.recent_backgrounds)

    def quantify(self, interval: Interval) -> Quantities:
        """All is withheld unless the interval has both a sample and a background."""
        self._settings = self._periods.at(interval.time)
        result = self._withheld()
        sample = interval.means.sample
        background = interval.means.background
        difference = interval.means.difference
        if sample is not None and background is not None and difference is not None:
            has_filter = self._method.settings.species.quantifier == "aerosol"
            if has_filter and filter_is_clogged(sample.unit_mass, background.unit_mass):
                result.flags |= Flag.AIRBEAM_ABNORMAL
                result.notes.append("the background has under half of the air beam, so the filter may be clogged")
            difference = with_equal_gain(result, self._settings, self.routes.table, sample, background, difference)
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

    def _withheld(self) -> AerosolQuantities:
        sizes = {axis.name: len(axis.values) for axis in self.axes}
        sizes |= {"name": len(self.names), "unit_mass": self.routes.unit_masses}
        result = AerosolQuantities(self.names)
        for extra in self.extras:
            shape = [sizes[dimension] for dimension in extra.dimensions]
            result.extras[extra.name] = np.full(shape, np.nan if extra.dtype[0] == "f" else 0, extra.dtype)
        result.extras["route"][len(PARTS) :] = Route.FITTED
        result.extras["route"][self._rie.size :] = Route.DERIVED
        return result

    def _fill_masses(
        self, result: AerosolQuantities, interval: Interval, sample: Rates, background: Rates, difference: Rates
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

        airbeam = with_air[AIRBEAM] - signals.weighted(published.spectra["Org"][AIRBEAM])
        result.fill("airbeam", airbeam)
        default_efficiency = DEFAULT_IONS_PER_PICOGRAM[self._method.settings.species.quantifier]
        per_rate = micrograms_per_rate(result, self._settings, default_efficiency, airbeam, interval.aux)
        uncollected = weights * (per_rate.value / self._rie)[:, None]
        conversion = Conversion(signals, per_rate, *self._fill_collection(result, interval, signals, uncollected, rie))

        result.fill_first(conversion.masses(weights, rie))
        self._fill_routes(result, conversion, rie[: len(PARTS)], fitted, routes.possible(difference))

        chopped_air = np.zeros(routes.unit_masses)
        if chopped:
            duty_cycle = duty_cycle_correction(routes.signal_mz[: routes.unit_masses])
            chopped_air = published.spectra["air"] @ signals.values / duty_cycle
        factor = per_rate.value / (rie * conversion.collection)
        self._limits.fill(result, interval, weights * factor[:, None], chopped_air)
        return Measured(difference, signals, published, conversion, rie)

    def _deciding_ions(self, result: Quantities, signals: Signals, difference: Rates) -> frozenset[str]:
        """The fitted ions that replace rows of the table in the published values."""
        if self._settings.route == "table":
            return frozenset()
        if self._settings.route == "fitted":
            return self.routes.possible(difference)
        fitted, failed = self.routes.choose(signals, difference)
        if failed:
            result.notes.append(f"the fragmentation table stands in for doubtful fits of {', '.join(failed)}")
        return fitted

    def _fill_collection(
        self, result: AerosolQuantities, interval: Interval, signals: Signals, uncollected: Floats, rie: Floats
    ) -> tuple[float, Floats]:
        """The collection efficiency and its slopes. The weights `uncollected` give masses for an efficiency of 1."""
        given = self._settings.collection_efficiency
        if given != "composition":
            result.fill("CE", Uncertain.of(given, np.nan, np.nan))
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
        result.fill("CE", signals.linearised(value, slopes))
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
        by_table = conversion.masses(self.routes.table.totals, rie)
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

    def _fill_derived(self, result: AerosolQuantities, interval: Interval, measured: Measured) -> None:
        derived.fill_ion_balance(result, measured)
        derived.fill_organic_spectrum(result, measured)
        if self._settings.ammonium_nitrate_ratio:
            derived.fill_nitrates(result, measured, self._settings, self.routes.table)
        # The formulas for organics rest on how the standard vaporiser fragments them.
        formulas_hold = self._settings.vaporiser == "standard"
        if formulas_hold:
            derived.fill_hoa_and_ooa(result, measured, self._hoa_constant, self._c3h5o, interval.duration)
        # Ratios of a signal that is not there would be noise that looks like chemistry.
        if derived.stands_out(result.of("Org")) and result.species.value[0] > result.detection_limit[0]:
            derived.fill_fractions(result, measured)
            if formulas_hold:
                derived.fill_oxidation(result, measured.signals, self._elemental_method(result, measured))

    def _elemental_method(self, result: Quantities, measured: Measured) -> derived.ElementalMethod:
        return derived.by_fractions(measured)
