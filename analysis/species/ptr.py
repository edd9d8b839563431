"""Mixing ratios in ppb for PTR-MS (Holzinger 2.1.6)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tofstream.analysis.intervals.intervals import Interval
from tofstream.analysis.method.method import Method
from tofstream.analysis.method.reagents import CLUSTER, PRIMARY_IONS, SOURCE_IONS
from tofstream.analysis.vocabulary.records import Axis, Extra, Flag, Floats, IonFlag
from tofstream.analysis.vocabulary.settings import PtrSettings

from .measured_rates import ion_differences, ion_rates
from .quantifier import Quantities
from .uncertain import DESCRIPTIVE, Uncertain

_PRIMARY_SIGNIFICANCE = 5.0
_REAGENT_CHANGE_SIGNIFICANCE = 4.0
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
    """The primary ion, as it is stored."""

    UNKNOWN = 0
    H3O = 1
    NO = 2
    O2 = 3


@dataclass(frozen=True)
class DriftTube:
    """The conditions under which the primary ions react."""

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
        given = _usual_trace(key, aux)
    value = aux.get(given, np.nan) if isinstance(given, str) else given
    lowest, highest = _PLAUSIBLE[key]
    return value if lowest <= value <= highest else np.nan


def _usual_trace(key: str, aux: Mapping[str, float]) -> str:
    """Of several, one with "reaction" in its path. Empty if there is none."""
    names = []
    for name in aux:
        letters = re.sub(r"[^a-z]", "", name.rpartition("/")[2].lower())
        if re.fullmatch(_DRIFT_TRACES[key], letters):
            names.append(name)
    return min(names, key=lambda name: "reaction" not in name.lower(), default="")


@dataclass(frozen=True)
class _PrimarySignal:
    """The primary ions of one interval."""

    rate: float  # ions/s, without clusters and before the transmission correction
    corrected_rate: Uncertain  # with clusters, and corrected; withheld if there are none
    lacks_cluster: bool
    lacks_transmission: bool


class PtrQuantifier:
    """Each listed ion that does not come from the source is a species."""

    extras: tuple[Extra, ...] = (
        Extra("reagent", "u1", "the strongest primary ion", dimensions=(), codes=Reagent),
        Extra("primary_ion_rate", "f8", "from its rare isotope, before the transmission correction", "ions/s", ()),
        Extra("reduced_field", "f8", "E/N in the drift tube", "Td", ()),
    )
    axes: tuple[Axis, ...] = ()

    def __init__(self, method: Method) -> None:
        self._method = method
        self._settings = method.settings.ptr
        source = {method.index_of(formula) for formula in SOURCE_IONS}
        self._index = np.array([k for k in range(len(method.ions)) if k not in source], np.int64)
        ions = [method.ions[k] for k in self._index]
        self.names = tuple(ion.label for ion in ions)
        self.units = ("ppb",) * len(ions)
        self._mz = method.table.mz[self._index]
        self._rate_constant = np.array([ion.rate_constant or self._settings.rate_constant for ion in ions])
        self._sensitivity = np.array([ion.sensitivity or np.nan for ion in ions])

    def quantify(self, interval: Interval) -> Quantities:
        """In ppb, less the background if there is one."""
        sample = interval.means.sample
        background = interval.means.background
        result = Quantities(len(self.names))
        result.extras = {
            "reagent": np.array(0),
            "primary_ion_rate": np.array(np.nan),
            "reduced_field": np.array(np.nan),
        }
        if sample is None:
            return result
        in_sample = ion_rates(sample)
        ppb_per_rate = self._ppb_per_rate(result, interval, in_sample.excused(DESCRIPTIVE))
        rates = in_sample
        if background is not None and interval.means.difference is not None:
            rates = ion_differences(interval.means.difference, sample, background)
        index = self._index
        result.put(slice(None), rates[index] * ppb_per_rate)
        if background is None:
            result.flags |= Flag.NO_BACKGROUND
        else:
            blank = background.ion_counting_variance[index] * (1 + background.seconds / sample.seconds)
            result.detection_limit = 3 * ppb_per_rate.value * np.sqrt(blank)
        return result

    def _from_isotope(self, ions: Uncertain, formula: str, multiple: float) -> Uncertain:
        """The ions/s of a source ion, from its rare isotope."""
        index = self._method.index_of(formula)
        assert index is not None
        return multiple * ions[index]

    def _reagent(self, ions: Uncertain) -> str | None:
        """The strongest primary ion. If the expected one cannot be measured, an impurity must not pass for it."""
        rates = {name: _clear_rate(self._from_isotope(ions, *isotope)) for name, isotope in PRIMARY_IONS.items()}
        if np.isnan(rates[self._settings.reagent]):
            return None
        present = [name for name, rate in rates.items() if rate > 0]
        strongest = max(present, key=lambda name: rates[name], default=None)
        if strongest is None or strongest == self._settings.reagent:
            return strongest
        # A failed fit can leave the expected ion near zero, with an error that hides far more than any impurity.
        expected = self._from_isotope(ions, *PRIMARY_IONS[self._settings.reagent])
        if rates[strongest] < expected.value + _REAGENT_CHANGE_SIGNIFICANCE * expected.sigma:
            return None
        return strongest

    def _transmission(self, interval: Interval, mz: Floats) -> Floats:
        """Relative, at each m/z. NaN if neither the station nor the spectra give a curve."""
        curve = self._settings.transmission or interval.transmission
        if curve is None:
            return np.full(mz.size, np.nan)
        if curve == "duty-cycle":
            return np.sqrt(mz / _DUTY_CYCLE_MZ)
        masses, factors = np.array(sorted(curve)).T
        return np.interp(mz, masses, factors)

    def _transmission_of(self, interval: Interval, formula: str) -> float:
        mz = self._method.table.mz[self._method.index_of(formula)]
        return float(self._transmission(interval, np.array([mz]))[0])

    def _primary_signal(self, interval: Interval, ions: Uncertain, reagent: str | None) -> _PrimarySignal:
        isotope, multiple = PRIMARY_IONS[reagent or self._settings.reagent]
        primary = self._from_isotope(ions, isotope, multiple) if reagent else Uncertain.of(np.nan)
        transmission = self._transmission_of(interval, isotope)
        corrected_rate = primary / transmission
        lacks_cluster = False
        if reagent == "H3O+" and self._settings.clusters:
            cluster = self._from_isotope(ions, *CLUSTER)
            lacks_cluster = bool(np.isnan(_clear_rate(cluster)))
            if lacks_cluster:
                corrected_rate = corrected_rate.flagged(cluster.flags & np.uint8(IonFlag.SATURATED))
            else:
                # However faint or crowded it is, it brings its error. It cannot take primary ions away.
                cluster = cluster.through(np.maximum(cluster.value, 0.0), slope=1.0)
                corrected_rate += cluster / self._transmission_of(interval, CLUSTER[0])
        return _PrimarySignal(
            rate=float(primary.value),
            corrected_rate=corrected_rate,
            lacks_cluster=lacks_cluster,
            lacks_transmission=bool(np.isnan(transmission)),
        )

    def _ppb_per_rate(self, result: Quantities, interval: Interval, ions: Uncertain) -> Uncertain:
        """The ppb of 1 ion/s for each species. `ions` are the sample's. What is missing goes into `result`."""
        settings = self._settings
        reagent = self._reagent(ions)
        primary = self._primary_signal(interval, ions, reagent)
        drift = {key: _drift_value(settings, key, interval.aux) for key in _PLAUSIBLE}
        tube = DriftTube(
            volts=drift["drift_voltage"] + drift["extra_voltage"],
            hectopascals=drift["drift_pressure"],
            kelvins=drift["drift_temperature"] + 273.15,
            length_cm=settings.drift_length,
            reduced_mobility=settings.mobility,
        )
        result.extras = {
            "reagent": np.array(Reagent[reagent.rstrip("+")] if reagent else Reagent.UNKNOWN),
            "primary_ion_rate": np.array(primary.rate),
            "reduced_field": np.array(tube.townsends),
        }
        # The list's constants and sensitivities hold for one reagent only.
        as_listed = reagent in (None, settings.reagent)
        rate_constant = self._rate_constant if as_listed else np.full(self._mz.size, settings.rate_constant)
        ppb_per_ratio = tube.ppb_per_ratio(rate_constant) / self._transmission(interval, self._mz)
        kinetic = primary.corrected_rate.inverse() * ppb_per_ratio
        has_sensitivity = np.isfinite(self._sensitivity)
        if not as_listed:
            result.flags |= Flag.UNCALIBRATED
            result.notes.append(
                f"the reagent is {reagent}, not ptr.reagent, so every ion has the default rate constant"
            )
        if has_sensitivity.any() and (not as_listed or Flag.UNITS_UNKNOWN in interval.flags):
            reason = "the signal is not in ions/s" if as_listed else f"they hold for {settings.reagent}"
            result.notes.append(f"the sensitivities are set aside, since {reason}")
            has_sensitivity[:] = False
        missing = _what_is_missing(drift, primary, reagent)
        if missing and not has_sensitivity.all():
            result.lacks(missing)
        return kinetic.replaced(has_sensitivity, Uncertain.of(1 / self._sensitivity[has_sensitivity]))


def _clear_rate(rate: Uncertain) -> float:
    """Zero unless the ion is clearly there; NaN if that cannot be told."""
    value = float(rate.value)
    if np.isnan(value) or rate.flags & IonFlag.SATURATED:
        return np.nan
    is_counted = value > _PRIMARY_SIGNIFICANCE * np.sqrt(rate.counting_variance)
    # The detector's loss is left out, since it does not put the ion's presence in doubt.
    is_fitted = value > 2 * np.sqrt(rate.counting_variance + rate.model_variance)
    return value if is_counted and is_fitted else 0.0


def _what_is_missing(drift: Mapping[str, float], primary: _PrimarySignal, reagent: str | None) -> str:
    """A note on what the kinetic calculation lacks. Empty if it lacks nothing."""
    missing = [f"ptr.{key}" for key, value in drift.items() if np.isnan(value)]
    if primary.lacks_transmission:
        missing.append("ptr.transmission")
    if reagent is None:
        missing.append("a primary ion's rare isotope")
    if missing:
        return f"no ppb without {', '.join(missing)}, unless you give each ion's sensitivity"
    if primary.lacks_cluster:
        return (
            f"{CLUSTER[0]} is saturated or out of range, so ppb lack the cluster and may read high (see ptr.clusters)"
        )
    return ""
