"""Mixing ratios in ppb for PTR-MS (Holzinger 2.1.6), for each interval and for each spectrum."""

import math
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Literal

import numpy as np

from tofstream.analysis.intervals.intervals import Interval
from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.method.method import Method
from tofstream.analysis.method.periods import Periods
from tofstream.analysis.method.reagents import SOURCE_IONS
from tofstream.analysis.species.measured_rates import ion_rates, with_dead_masses
from tofstream.analysis.species.quantifier import Quantities
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.records import (
    GOOD,
    Axis,
    Check,
    Extra,
    Flag,
    Floats,
    IonFlag,
    MixingRatios,
    Spectrum,
    Transmission,
    Verdict,
)
from tofstream.kernels.jit import Mask

from .drift_tube import TubeReading, read_tube
from .primary_ions import WINDOW_CHECK, PrimaryIons, PrimarySignal, Reagent
from .transmission import transmission_at
from .zero_air import ReagentRatio, blank_sigma, less_zero_air

NORMAL_RATE = 1e6  # ions/s of primary ions, for which a normalised sensitivity holds

_FIELD_CHECK = Check(
    name="reduced_field",
    meaning="share by which our E/N exceeds the instrument's own",
    units="1",
    advice="Correct ptr.drift_length, or leave it out; then check the other drift values of the station file.",
)


@dataclass(frozen=True, eq=False)
class SavedZeroAir:
    """The latest interval's background, in ppb, for each species."""

    ppb: Floats
    variance: Floats


@dataclass(eq=False)
class _Conversion:
    """What turns ions/s into ppb at one time."""

    ppb_per_rate: Uncertain  # for each species
    is_normalised: Mask  # for each species: whether it rests on the primary ions
    primary: PrimarySignal
    reading: TubeReading
    flags: Flag = GOOD
    notes: list[str] = field(default_factory=list)


class PtrQuantifier:
    """Each listed ion that does not come from the source is a species."""

    extras: tuple[Extra, ...] = (
        Extra("reagent", "u1", "the strongest primary ion", dimensions=(), codes=Reagent),
        Extra("primary_ion_rate", "f8", "from its rare isotope, before the transmission correction", "ions/s", ()),
        Extra("reduced_field", "f8", "E/N in the drift tube", "Td", ()),
        Extra("drift_length", "f8", "as the station gives it, or else as the instrument's E/N implies", "cm", ()),
        Extra("normalising_rate", "f8", "primary_ion_rate with the clusters that count", "ions/s", ()),
        Extra("cluster_share", "f8", "the clusters' share of normalising_rate", "1", ()),
        Extra("ppb_per_rate", "f8", "the ppb that one ion/s stands for"),
    )
    axes: tuple[Axis, ...] = ()
    checks: tuple[Check, ...] = (WINDOW_CHECK, _FIELD_CHECK)

    def __init__(self, method: Method) -> None:
        self._settings = method.settings.ptr
        self._primary_ions = PrimaryIons(method)
        self._listed = len(method.ions)
        source = {method.index_of(formula) for formula in SOURCE_IONS}
        self._index = np.array([k for k in range(self._listed) if k not in source], np.int64)
        ions = [method.ions[k] for k in self._index]
        self.names = tuple(ion.label for ion in ions)
        self.units = ("ppb",) * len(ions)
        self._mz = method.table.mz[self._index]
        self._rate_constant = np.array([ion.rate_constant or self._settings.rate_constant for ion in ions])
        self._sensitivity = np.array([ion.sensitivity or np.nan for ion in ions])
        self._normalised_of_list = np.where([ion.is_normalised for ion in ions], self._sensitivity, np.nan)
        self._periods = Periods(self._settings)
        labels = {label for section in self._periods.sections for label in section.sensitivities}
        self._place_of = {label: int(np.searchsorted(self._index, method.listed_index(label))) for label in labels}
        self._species_transmission = lru_cache(maxsize=4)(partial(transmission_at, self._mz))
        self.zero_air: SavedZeroAir | None = None

    def quantify(self, interval: Interval) -> Quantities:
        """In ppb, less the background if there is one."""
        means = interval.means
        result = Quantities(len(self.names))
        result.extras = {extra.name: np.array(0 if extra.codes else np.nan) for extra in self.extras}
        result.extras["ppb_per_rate"] = np.full(len(self.names), np.nan)
        if means.sample is None:
            return result
        conversion = self._conversion(self._primary_in(means.sample, interval), interval, interval.flags)
        ratio = ReagentRatio()
        self.zero_air = None
        if means.background is None:
            result.flags |= Flag.NO_BACKGROUND
        else:
            in_zero_air = self._primary_in(means.background, interval)
            if in_zero_air.reagent == conversion.primary.reagent:
                ratio = ReagentRatio.of(conversion.primary.total(), in_zero_air.total())
            per_rate = ratio.only_for(conversion.is_normalised).value * conversion.ppb_per_rate.value
            is_normalised = np.zeros(means.sample.ion.size, bool)
            is_normalised[self._index] = conversion.is_normalised
            ratio = ratio.only_for(is_normalised)
            background = ion_rates(means.background)[self._index]
            self.zero_air = SavedZeroAir(per_rate * background.value, per_rate**2 * background.counting_variance)
        result.put(slice(None), less_zero_air(means, ratio)[self._index] * conversion.ppb_per_rate)
        result.detection_limit = 3 * conversion.ppb_per_rate.value * blank_sigma(means, ratio)[self._index]
        result.flags |= conversion.flags
        result.notes += conversion.notes
        result.verdicts = (conversion.primary.window, _judge_field(conversion))
        primary = conversion.primary
        result.extras = {
            "reagent": np.array(Reagent[primary.reagent.rstrip("+")] if primary.reagent else Reagent.UNKNOWN),
            "primary_ion_rate": np.array(primary.rate),
            "reduced_field": np.array(conversion.reading.tube.townsends),
            "drift_length": np.array(conversion.reading.tube.length_cm),
            "normalising_rate": np.array(primary.normalising_rate),
            "cluster_share": np.array(1 - primary.rate / primary.normalising_rate),
            "ppb_per_rate": conversion.ppb_per_rate.value,
        }
        return result

    def of_spectrum(self, ions: Uncertain, unit_masses: Uncertain, spectrum: Spectrum, flags: Flag) -> MixingRatios:
        """From one spectrum's own rates and primary ions, less the latest interval's zero air."""
        primary = self._primary_ions.measure(ions, unit_masses, spectrum.primary_ions)
        conversion = self._conversion(primary, spectrum, flags)
        ppb = ions[self._index] * conversion.ppb_per_rate
        if self.zero_air is None or not np.isfinite(self.zero_air.ppb).any():
            conversion.flags |= Flag.NO_BACKGROUND
        else:
            ppb -= Uncertain.of(self.zero_air.ppb, self.zero_air.variance)
        value, sigma = np.full((2, self._listed), np.nan, np.float32)
        value_flags = np.full(self._listed, IonFlag.NOT_MEASURED.value, np.uint8)
        with np.errstate(over="ignore"):
            value[self._index] = ppb.value
            sigma[self._index] = ppb.sigma
        value_flags[self._index] = ppb.flags
        return MixingRatios(value, sigma, value_flags, conversion.flags, primary.normalising_rate)

    def _primary_in(self, rates: Rates, interval: Interval) -> PrimarySignal:
        unit_masses = with_dead_masses(Uncertain.of(rates.unit_mass, rates.unit_mass_variance), rates)
        return self._primary_ions.measure(ion_rates(rates), unit_masses, interval.primary_ions)

    def _transmissions(self, primary: PrimarySignal, source: Interval | Spectrum) -> tuple[Floats, Floats]:
        """Of the species, and of the primary ions. The instrument's way of joining points holds for its own table."""
        curve = self._settings.transmission or source.transmission
        usual = None if self._settings.transmission else source.interpolation
        of_species = self._species_transmission(curve, self._settings.interpolation or usual or "linear")
        # Even the vendor that draws a cubic takes the primary ion's from a straight line.
        return of_species, _linear_transmission(tuple(primary.mz.tolist()), curve)

    def _conversion(self, primary: PrimarySignal, source: Interval | Spectrum, flags: Flag) -> _Conversion:
        settings = self._settings
        reading = read_tube(settings, source.aux)
        # The list's constants and sensitivities hold for one reagent only.
        as_listed = primary.reagent in (None, settings.reagent)
        rate_constant = self._rate_constant if as_listed else np.full(self._mz.size, settings.rate_constant)
        of_species, of_primaries = self._transmissions(primary, source)
        ppb_per_ratio = reading.tube.ppb_per_ratio(rate_constant) / of_species
        per_primary = primary.total(of_primaries).inverse()
        doubt = (reading.relative_error * per_primary.value) ** 2
        ppb_per_rate = per_primary.widened(doubt) * ppb_per_ratio

        normalised = self._normalised_of_list.copy()
        given = self._periods.at(source.time).sensitivities
        for label, sensitivity in given.items():
            normalised[self._place_of[label]] = sensitivity
        is_calibrated = np.isfinite(normalised) & as_listed
        if is_calibrated.any():
            per_sensitivity = NORMAL_RATE / normalised[is_calibrated]
            ppb_per_rate = ppb_per_rate.replaced(is_calibrated, primary.total().inverse() * per_sensitivity)
        has_own = np.isfinite(self._sensitivity) & ~is_calibrated
        is_absolute = has_own & as_listed & (Flag.UNITS_UNKNOWN not in flags)
        if is_absolute.any():
            ppb_per_rate = ppb_per_rate.replaced(is_absolute, Uncertain.of(1 / self._sensitivity[is_absolute]))

        conversion = _Conversion(ppb_per_rate, ~is_absolute, primary, reading)
        if not as_listed:
            conversion.flags |= Flag.UNCALIBRATED
            conversion.notes.append(
                f"the reagent is {primary.reagent}, not ptr.reagent, so every ion has the default rate constant"
            )
        if (has_own & ~is_absolute).any() or (given and not as_listed):
            reason = "the signal is not in ions/s" if as_listed else f"they hold for {settings.reagent}"
            conversion.notes.append(f"the sensitivities are set aside, since {reason}")
        missing = []
        if not (is_absolute | is_calibrated).all():
            missing += reading.missing
            if not (settings.transmission or source.transmission):
                missing.append("ptr.transmission")
        note = "" if is_absolute.all() else _what_is_missing(missing, primary)
        if note:
            conversion.flags |= Flag.MISSING_INPUT
            conversion.notes.append(note)
        return conversion


@lru_cache(maxsize=8)
def _linear_transmission(mz: tuple[float, ...], curve: Transmission | Literal["duty-cycle"] | None) -> Floats:
    return transmission_at(np.array(mz), curve, "linear")


def _judge_field(conversion: _Conversion) -> Verdict:
    reading = conversion.reading
    if not reading.fields_disagree:
        return Verdict(reading.field_excess, 0.0 if math.isfinite(reading.field_excess) else math.nan)
    action = (
        f"our E/N is {reading.tube.townsends:.1f} Td over {reading.tube.length_cm:.3g} cm, and the instrument's is "
        f"{reading.stated_townsends:.1f} Td, so the errors of the ppb are widened (see ptr.drift_length)"
    )
    return Verdict(reading.field_excess, 0.0, True, action)


def _what_is_missing(keys: list[str], primary: PrimarySignal) -> str:
    """A note on what the calculation lacks. Empty if it lacks nothing."""
    if primary.reagent is None:
        keys = [*keys, "a primary ion's rare isotope"]
    if keys:
        return f"no ppb without {', '.join(keys)}, unless you give each ion's sensitivity"
    if primary.lacking:
        return (
            f"{' and '.join(primary.lacking)} is saturated or out of range, so ppb lack the cluster and may read high "
            "(see ptr.clusters)"
        )
    return ""
