"""Mixing ratios in ppb for PTR-MS (Holzinger 2.1.6)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tofstream.analysis.intervals.intervals import Interval
from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.method.method import Method
from tofstream.analysis.method.reagents import CLUSTER, PRIMARY_IONS, SOURCE_IONS
from tofstream.analysis.vocabulary.records import Axis, Extra, Flag, Floats, IonFlag
from tofstream.analysis.vocabulary.settings import PtrSettings

from .quantifier import Quantities

_PRIMARY_SIGNIFICANCE = 5.0
_DUTY_CYCLE_MZ = 21.0
# How Ionicon's files and our simulator name the traces, with all but the letters taken out.
_DRIFT_TRACES = {
    "drift_voltage": r"(udrift|driftvoltage)(act|v)?",
    "drift_pressure": r"(pdrift|pressdrift|driftpressure)(act|mbar|hpa)?",
    "drift_temperature": r"(tdrift|drifttemperature)(act|c)?",
}
_PLAUSIBLE = {
    "drift_voltage": (50, 3000),
    "drift_pressure": (0.3, 20),
    "drift_temperature": (-20, 250),
    "extra_voltage": (-200, 200),
}


class Reagent(IntEnum):
    UNKNOWN = 0
    H3O = 1
    NO = 2
    O2 = 3


@dataclass(frozen=True)
class DriftTube:
    volts: float
    hectopascals: float
    kelvins: float
    length_cm: float
    reduced_mobility: float  # cm2/(V s)

    @property
    def reaction_seconds(self) -> float:
        mobility = self.reduced_mobility * (1013.25 / self.hectopascals) * (self.kelvins / 273.15)
        return self.length_cm**2 / (mobility * self.volts)

    @property
    def molecules_per_cm3(self) -> float:
        return 24.63e18 * (298 / self.kelvins) * (self.hectopascals / 1013.25)

    @property
    def townsends(self) -> float:
        return 1e17 * self.volts / self.length_cm / self.molecules_per_cm3

    def ppb_per_ratio(self, rate_constant: Floats) -> Floats:
        """The mixing ratio at which product ions would equal the primary ones."""
        return 1e9 / (rate_constant * self.reaction_seconds * self.molecules_per_cm3)


def _drift_value(settings: PtrSettings, key: str, aux: Mapping[str, float]) -> float:
    """From the station's number, the trace that it names, or a trace with a usual name. NaN if none is plausible."""
    given: float | str | None = getattr(settings, key)
    if given is None:
        names = [
            name
            for name in aux
            if re.fullmatch(_DRIFT_TRACES[key], re.sub(r"[^a-z]", "", name.rpartition("/")[2].lower()))
        ]
        given = min(names, key=lambda name: "reaction" not in name.lower(), default="")
    value = aux.get(given, np.nan) if isinstance(given, str) else given
    return value if _PLAUSIBLE[key][0] <= value <= _PLAUSIBLE[key][1] else np.nan


class PtrQuantifier:
    extras: tuple[Extra, ...] = (
        Extra("reagent", "u1", "the strongest primary ion", dimensions=(), codes=Reagent),
        Extra("primary_ion_rate", "f8", "from its rare isotope, before the transmission correction", "ions/s", ()),
        Extra("reduced_field", "f8", "E/N in the drift tube", "Td", ()),
    )
    axes: tuple[Axis, ...] = ()

    def __init__(self, method: Method) -> None:
        self._method, self._settings = method, method.settings.ptr
        source = {method.index_of(formula) for formula in SOURCE_IONS}
        self._index = np.array([k for k in range(len(method.ions)) if k not in source], np.int64)
        ions = [method.ions[k] for k in self._index]
        self.names, self.units = tuple(ion.label for ion in ions), ("ppb",) * len(ions)
        self._mz = method.table.mz[self._index]
        self._rate_constant = np.array([ion.rate_constant or self._settings.rate_constant for ion in ions])
        self._sensitivity = np.array([ion.sensitivity or np.nan for ion in ions])

    def quantify(self, interval: Interval) -> Quantities:
        result, (sample, background, difference) = Quantities(len(self.names)), vars(interval.means).values()
        result.extras = {
            "reagent": np.array(0),
            "primary_ion_rate": np.array(np.nan),
            "reduced_field": np.array(np.nan),
        }
        if sample is None:
            return result
        ppb_per_rate, relative_sigma = self._factors(result, interval, sample)
        rates, index = difference or sample, self._index
        result.value = ppb_per_rate * rates.ion[index]
        result.systematic_sigma = ppb_per_rate * np.sqrt(rates.ion_model_variance[index])
        result.sigma = np.hypot(ppb_per_rate * rates.ion_sigma[index], relative_sigma * result.value)
        result.value_flags = rates.ion_flags[index] | np.isnan(result.value) * np.uint8(IonFlag.NOT_MEASURED)
        if background is None:
            result.flags |= Flag.NO_BACKGROUND
        else:
            blank = background.ion_counting_variance[index] * (1 + background.seconds / sample.seconds)
            result.detection_limit = 3 * ppb_per_rate * np.sqrt(blank)
        return result

    def _reagent_rate(self, sample: Rates, formula: str, multiple: float) -> tuple[float, float, float]:
        """Rate, its error and m/z, from a rare isotope. Zero unless it is clearly there; NaN if that cannot be told."""
        index = self._method.index_of(formula)
        assert index is not None
        rate, sigma, mz = float(sample.ion[index]), float(sample.ion_sigma[index]), float(self._method.table.mz[index])
        if np.isnan(rate) or sample.ion_flags[index] & IonFlag.SATURATED:
            return np.nan, np.nan, mz
        significant = rate > _PRIMARY_SIGNIFICANCE * np.sqrt(sample.ion_counting_variance[index]) and rate > 2 * sigma
        return multiple * rate * significant, multiple * sigma * significant, mz

    def _reagent(self, sample: Rates) -> str | None:
        """The strongest primary ion. If the expected one cannot be measured, an impurity must not pass for it."""
        rates = {name: self._reagent_rate(sample, *isotope)[0] for name, isotope in PRIMARY_IONS.items()}
        present = [name for name, rate in rates.items() if rate > 0]
        return None if np.isnan(rates[self._settings.reagent]) else max(present, key=rates.__getitem__, default=None)

    def _transmission(self, interval: Interval, mz: Floats) -> Floats:
        curve = self._settings.transmission or interval.transmission
        if curve is None:
            return np.full(mz.size, np.nan)
        if curve == "duty-cycle":
            return np.sqrt(mz / _DUTY_CYCLE_MZ)
        masses, factors = np.array(sorted(curve)).T
        return np.interp(mz, masses, factors)

    def _factors(self, result: Quantities, interval: Interval, sample: Rates) -> tuple[Floats, Floats]:
        """The ppb of 1 ion/s for each species, and its relative error. What is missing goes into `result`."""
        settings, reagent = self._settings, self._reagent(sample)
        isotopes = [PRIMARY_IONS[reagent or settings.reagent], *[CLUSTER] * (reagent == "H3O+" and settings.clusters)]
        rates, sigmas, masses = np.array([self._reagent_rate(sample, *isotope) for isotope in isotopes]).T
        if lacks_cluster := bool(np.isnan(rates[1:]).any()):
            rates, sigmas, masses = rates[:1], sigmas[:1], masses[:1]
        transmission = self._transmission(interval, masses)
        primary = float(np.sum(rates / transmission)) or np.nan

        drift = {key: _drift_value(settings, key, interval.aux) for key in _PLAUSIBLE}
        volts, kelvins = drift["drift_voltage"] + drift["extra_voltage"], drift["drift_temperature"] + 273.15
        tube = DriftTube(volts, drift["drift_pressure"], kelvins, settings.drift_length, settings.mobility)
        result.extras = {
            "reagent": np.array(Reagent[reagent.rstrip("+")] if reagent else Reagent.UNKNOWN),
            "primary_ion_rate": np.array(rates[0] or np.nan),
            "reduced_field": np.array(tube.townsends),
        }
        # The list's constants and sensitivities hold for one reagent only.
        as_listed = reagent in (None, settings.reagent)
        rate_constant = self._rate_constant if as_listed else np.full(self._mz.size, settings.rate_constant)
        kinetic = tube.ppb_per_ratio(rate_constant) / (primary * self._transmission(interval, self._mz))
        measured = np.isfinite(self._sensitivity) & as_listed & (Flag.UNITS_UNKNOWN not in interval.flags)
        if not as_listed:
            result.flags |= Flag.UNCALIBRATED
            result.note = f"the reagent is {reagent}, not ptr.reagent, so every ion has the default rate constant"
        missing = [f"ptr.{key}" for key, value in drift.items() if np.isnan(value)]
        missing += ["ptr.transmission"] * bool(np.isnan(transmission).any()) + ["a primary ion's rare isotope"] * (
            reagent is None
        )
        if missing and not measured.all():
            result.flags |= Flag.MISSING_INPUT
            result.note = f"no ppb without {', '.join(missing)}; or give each ion's sensitivity"
        elif lacks_cluster and not measured.all():
            result.flags |= Flag.MISSING_INPUT
            result.note = (
                f"{CLUSTER[0]} is saturated or out of range, so ppb may read high; or set ptr.clusters = false"
            )
        relative_sigma = float(np.linalg.norm(sigmas / transmission)) / primary
        return np.where(measured, 1 / self._sensitivity, kinetic), np.where(measured, 0.0, relative_sigma)
