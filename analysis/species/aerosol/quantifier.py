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
_BACKGROUNDS_KEPT, _BACKGROUNDS_NEEDED = 30, 6
# Organics lose little if the spectrum ends above this, and too much if it ends below the second.
_ORGANICS_WHOLE_MZ, _ORGANICS_USABLE_MZ = 120, 60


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
        self._method, self._settings, self.routes = method, method.settings.aerosol, Routes(method)
        markers = marker_weights(method)
        self._marker_weights = np.array(list(markers.values())).reshape(len(markers), self.routes.signal_mz.size)
        rie = DEFAULT_RIE | self._settings.rie
        masses = {name: MASS if name in rie else f"{MASS} nitrate-equivalent" for name in (*PARTS, *markers)}
        self._rie = np.array([rie.get(name, 1.0) for name in masses])
        self.names, self.units = zip(*(masses | _DERIVED | (more_derived or {})).items(), strict=True)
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
        sizes = {"name": len(self.names), "unit_mass": self.routes.unit_masses} | {
            axis.name: len(axis.values) for axis in self.axes
        }
        result = Quantities(len(self.names))
        for extra in self.extras:
            shape = [sizes[dimension] for dimension in extra.dimensions]
            result.extras[extra.name] = np.full(shape, np.nan if extra.dtype[0] == "f" else 0, extra.dtype)
        result.extras["route"][len(PARTS) :] = Route.FITTED
        result.extras["route"][self._rie.size :] = Route.DERIVED
        sample, background, difference = interval.means.sample, interval.means.background, interval.means.difference
        if sample is not None and background is not None and difference is not None:
            difference = self._with_equal_gain(result, sample, background, difference)
            measured = self._fill_masses(result, interval, sample, background, difference)
            self._fill_derived(result, interval, measured)
        elif sample is not None:
            result.flags |= Flag.NO_BACKGROUND
        airbeam = result.value[self.names.index("airbeam")]
        result.extras["actris_flag"] = self._actris.judge(result.value, result.detection_limit, airbeam, interval.aux)
        return result

    def put(self, result: Quantities, name: str, reading: Reading) -> None:
        k = self.names.index(name)
        result.value[k], (result.sigma[k], result.systematic_sigma[k]) = reading
        result.value_flags[k] = IonFlag.NOT_MEASURED if np.isnan(reading[0]) else 0

    def get(self, result: Quantities, name: str) -> Reading:
        k = self.names.index(name)
        return float(result.value[k]), np.array([result.sigma[k], result.systematic_sigma[k]])

    def _with_equal_gain(self, result: Quantities, sample: Rates, background: Rates, difference: Rates) -> Rates:
        """Behind a filter the background has its own air beam, which shows whether the gain changed in between."""
        if air_is_chopped(sample.unit_mass, difference.unit_mass) or not background.unit_mass[27] > 0:
            return difference
        organic = self.routes.weights(frozenset()).spectra["Org"][27, : self.routes.unit_masses] @ np.nan_to_num(
            difference.unit_mass
        )
        change = float((difference.unit_mass[27] - organic) / background.unit_mass[27])
        if self._settings.airbeam_reference is None:
            result.flags |= Flag.AIRBEAM_ABNORMAL if abs(change) > _AIRBEAM_MISMATCH else Flag(0)
            return difference
        names = ("ion", "unit_mass", "unit_mass_excess_moment")
        return replace(
            difference, **{name: getattr(difference, name) - change * getattr(background, name) for name in names}
        )

    def _fill_masses(
        self, result: Quantities, interval: Interval, sample: Rates, background: Rates, difference: Rates
    ) -> Measured:
        settings, routes, ion_mz = self._settings, self.routes, self._method.table.mz
        signals, possible = Signals(difference, sample, ion_mz), routes.possible(difference)
        blocks = {"auto": routes.trusted(difference), "fitted": possible, "table": frozenset[str]()}[settings.route]
        published = routes.weights(blocks)
        weights = np.vstack([published.totals, self._marker_weights])
        rates, lacking = signals.estimate(weights), self._lacking(result, signals, weights)

        rates.model_variance[len(PARTS) :] += interference_variance(self._marker_weights, difference, ion_mz)

        chopped = air_is_chopped(sample.unit_mass, difference.unit_mass)
        airbeam = float(
            (difference if chopped else sample).unit_mass[27] - published.spectra["Org"][27] @ signals.values
        )
        default_efficiency = DEFAULT_IONS_PER_PICOGRAM[self._method.settings.species.quantifier]
        per_rate, flags = micrograms_per_rate(settings, default_efficiency, airbeam, interval.aux)
        if (collection := settings.collection_efficiency) == "composition":
            uncollected = dict(zip(PARTS, np.nan_to_num(rates.value * per_rate / self._rie), strict=False))
            collection = composition_dependent_efficiency(
                uncollected, interval.aux.get(settings.humidity_trace or "", 0.0)
            )
            if settings.humidity_trace and settings.humidity_trace not in interval.aux:
                flags |= Flag.MISSING_INPUT
        factor = per_rate / (self._rie * collection) + lacking
        result.flags |= flags
        self.put(result, "airbeam", organics.counted(airbeam, float(np.sqrt(sample.unit_mass_variance[27]))))
        self.put(result, "CE", (collection, organics.UNKNOWN_ERROR))

        masses, count = rates.scaled(factor), self._rie.size
        result.value[:count], result.sigma[:count] = masses.value, masses.sigma
        result.systematic_sigma[:count] = np.sqrt(masses.model_variance)
        result.value_flags[:count] = np.where(
            np.isnan(masses.value), IonFlag.NOT_MEASURED, self._ion_flags(weights, masses, difference)
        )
        uses_fits = [species in blocks or (species == "Org" and bool(blocks - {"NH4"})) for species in PARTS]
        result.extras["route"][: len(PARTS)] = np.where(uses_fits, Route.FITTED, Route.TABLE)
        for route, its_blocks in (("table", frozenset[str]()), ("fitted", possible)):
            exists = [
                route == "table" or species in possible or (species == "Org" and bool(possible)) for species in PARTS
            ]
            other = signals.estimate(routes.weights(its_blocks).totals).scaled(
                np.where(exists, factor[: len(PARTS)], np.nan)
            )
            result.extras[f"{route}_value"][: len(PARTS)], result.extras[f"{route}_sigma"][: len(PARTS)] = (
                other.value,
                other.sigma,
            )

        air = published.spectra["air"] @ signals.values / duty_cycle_correction(routes.signal_mz[: routes.unit_masses])
        self._fill_limits(result, weights * factor[:, None], sample, background, air * chopped)
        return Measured(difference, signals, published, float(factor[0]))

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
        flags = np.bitwise_or.reduce(behind * difference.ion_flags, axis=1)
        flags[0] &= np.uint8(IonFlag.SATURATED)  # organics are summed, not fitted
        # An absent ion is always unresolved, so that counts only where it leaves the species imprecise.
        imprecise = masses.model_variance > np.maximum((USABLE_PRECISION * masses.value) ** 2, masses.counting_variance)
        kept = np.where(imprecise, IonFlag.UNRESOLVED, 0) | int(IonFlag.SATURATED | IonFlag.POOR_FIT)
        return np.asarray(flags & kept, np.uint8)

    def _fill_limits(
        self, result: Quantities, weights: Floats, sample: Rates, background: Rates, chopped_air: Floats
    ) -> None:
        """Hings 3.4 counts the background alone. A blank is a difference, and scatters more."""
        blank, count = Signals(background, background, self._method.table.mz), self._rie.size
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
        (org, no3, so4, nh4, chl), difference = (self.get(result, name) for name in PARTS), measured.difference
        slopes = np.array([predicted_ammonium(*row) for row in np.eye(3)])
        predicted = (
            predicted_ammonium(so4[0], no3[0], chl[0]),
            np.sqrt(slopes**2 @ np.array([so4[1], no3[1], chl[1]]) ** 2),
        )
        self.put(result, "NH4_predicted", predicted)
        if predicted[0] > 3 * predicted[1][0]:
            self.put(result, "ion_balance", organics.ratio(nh4, predicted))

        weights = measured.weights.spectra["Org"]
        spectrum = measured.signals.estimate(weights).scaled(
            measured.organic_micrograms_per_rate + measured.signals.lacks(weights)
        )
        result.extras["organic_spectrum"][:], result.extras["organic_spectrum_sigma"][:] = (
            spectrum.value,
            spectrum.sigma,
        )
        result.extras["organic_spectrum_systematic_sigma"][:] = np.sqrt(spectrum.model_variance)
        constant = self._refit_hoa_constant(interval, measured)
        self.put(result, "HOA_constant", constant)
        for name, reading in zip(("HOA", "OOA"), organics.hoa_and_ooa(spectrum, constant[0]), strict=True):
            self.put(result, name, reading)
        # Ratios of a signal that is not there would be noise that looks like chemistry.
        if not org[0] > max(result.detection_limit[0], 3 * org[1][0]):
            return
        for mz in organics.FRACTIONS:
            self.put(result, f"f{mz}", organics.ratio(organics.at(spectrum, mz), org))
        oxygen, hydrogen = self._elemental_ratios(result, measured)
        self.put(result, "O:C", oxygen)
        self.put(result, "H:C", hydrogen)
        self.put(result, "OSc", (2 * oxygen[0] - hydrogen[0], np.hypot(2 * oxygen[1], hydrogen[1])))
        power = float(np.nanmedian(difference.ion_resolving_power)) if np.isfinite(difference.ion).any() else np.nan
        excess = organics.mean_mass_excess(
            difference.unit_mass, difference.unit_mass_variance, difference.unit_mass_excess_moment, power
        )
        slope, intercept = organics.oxidation_state_line()
        self.put(result, "mass_excess", excess)
        self.put(result, "OSc_mass_excess", (slope * excess[0] + intercept, abs(slope) * excess[1]))

    def _elemental_ratios(self, result: Quantities, measured: Measured) -> tuple[Reading, Reading]:
        return organics.ratios_from_fractions(self.get(result, "f43"), self.get(result, "f44"))

    def _refit_hoa_constant(self, interval: Interval, measured: Measured) -> Reading:
        index, rates = self._method.index_of("C3H5O+"), measured.difference
        if index is None or rates.ion_flags[index] & IonFlag.POOR_FIT:
            return self._hoa_constant.update(np.nan, np.nan, np.nan, np.nan, interval.duration)
        co2, duty = (
            float(measured.weights.spectra["Org"][43] @ measured.signals.values),
            float(duty_cycle_correction(np.array(57.0))) ** 2,
        )
        variances = duty * rates.ion_counting_variance[index], duty * rates.ion_model_variance[index]
        return self._hoa_constant.update(co2, np.sqrt(duty) * rates.ion[index], *variances, interval.duration)
