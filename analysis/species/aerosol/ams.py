"""What the AMS adds to the aerosol species: ion families, elemental analysis and size distributions."""

import numpy as np

from tofstream.analysis.intervals.intervals import Interval
from tofstream.analysis.method.fragmentation import PARTS
from tofstream.analysis.method.method import Method
from tofstream.analysis.species.quantifier import Quantities
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.isotopes import CARBON_13_RATIO
from tofstream.analysis.vocabulary.records import Axis, Extra, Flag, Floats, Route

from . import size
from .derived import ElementalMethod
from .elemental import FAMILIES, SHARES_OF_CO2, ElementalAnalysis, family_of, improved_ambient
from .measured import AerosolQuantities, Measured
from .quantifier import MASS, AerosolQuantifier
from .routes import duty_cycle_correction

# At this, O and CH4 lie 2.5 half-widths apart at m/z 43.
_HIGH_RESOLVING_POWER = 1500.0
# Elemental analysis needs nearly all of the organic signal to be on the ion list.
_SMALLEST_LISTED_SHARE = 0.7
_SIZE_SIGNIFICANCE = 5.0


class AmsQuantifier(AerosolQuantifier):
    """The aerosol species, with what high resolution and a chopper add to them."""

    extras: tuple[Extra, ...] = (
        *AerosolQuantifier.extras,
        Extra("size_distribution", "f4", "dM/dlog10(d)", MASS, ("size_species", "diameter")),
        Extra("size_distribution_sigma", "f4", "its counting error", MASS, ("size_species", "diameter")),
        Extra("flight_time_signal", "f4", "PToF signal above its baseline", "ions/s", ("size_species", "flight_time")),
    )
    axes: tuple[Axis, ...] = (
        Axis("size_species", tuple(PARTS), "species"),
        Axis("diameter", size.DIAMETERS_NM, "vacuum aerodynamic diameter", "nm"),
        Axis(
            "flight_time",
            (size.FLIGHT_TIME_EDGES_SECONDS[1:] + size.FLIGHT_TIME_EDGES_SECONDS[:-1]) / 2,
            "of the particles",
            "s",
        ),
    )

    def __init__(self, method: Method) -> None:
        super().__init__(method, {f"Org_{family}": MASS for family in FAMILIES})
        from_co2 = [parse_ion(formula) for formula in SHARES_OF_CO2]
        derived = {ion.identity for ion in from_co2}
        self._fitted = np.array(
            [k for k, ion in enumerate(method.fitted) if family_of(ion) and ion.identity not in derived], np.int64
        )
        self._ions = [*(method.fitted[k] for k in self._fitted), *from_co2]
        self._analysis = ElementalAnalysis(self._ions)
        self._with_carbon_13 = np.array([1 + CARBON_13_RATIO * dict(ion.atoms).get(("C", 12), 0) for ion in self._ions])

    def quantify(self, interval: Interval) -> Quantities:
        result = super().quantify(interval)
        if interval.particle_flights is not None and interval.means.difference is None:
            result.notes.append("no sizes, since PToF spectra need open and closed spectra in the same interval")
        return result

    def _organic_ion_weights(self, measured: Measured) -> Floats | None:
        """Each organic ion as weights on the signals; None unless the instrument and the list allow that."""
        co2 = self._method.index_of("CO2+")
        if co2 is None or not measured.difference.ion_resolving_power[co2] >= _HIGH_RESOLVING_POWER:
            return None
        weights = np.zeros((len(self._ions), self.routes.signal_mz.size))
        duty_cycle = duty_cycle_correction(self._method.table.mz[self._fitted])
        weights[np.arange(self._fitted.size), self.routes.unit_masses + self._fitted] = duty_cycle
        # What the table takes off m/z 44, for the air and for Pieber's effect, is all CO2+.
        taken_off = measured.weights.spectra["Org"][43].copy()
        taken_off[43] = 0.0
        co2_row = int(np.flatnonzero(self._fitted == co2)[0])
        weights[co2_row] += taken_off
        weights[self._fitted.size :] = np.outer(list(SHARES_OF_CO2.values()), weights[co2_row])
        return weights

    def _fill_derived(self, result: AerosolQuantities, interval: Interval, measured: Measured) -> None:
        super()._fill_derived(result, interval, measured)
        weights = self._organic_ion_weights(measured)
        if weights is not None:
            by_family = (self._analysis.family_matrix * self._with_carbon_13) @ weights
            families = measured.organic_masses(by_family)
            for k in np.flatnonzero(by_family.any(axis=1)).tolist():
                result.fill(f"Org_{list(FAMILIES)[k]}", families[k])
        self._fill_sizes(result, interval)

    def _elemental_method(self, result: Quantities, measured: Measured) -> ElementalMethod:
        weights = self._organic_ion_weights(measured)
        if weights is None:
            return super()._elemental_method(result, measured)
        listed = (weights @ measured.signals.values).sum()
        if not listed > _SMALLEST_LISTED_SHARE * (measured.weights.totals[0] @ measured.signals.values):
            result.notes.append("O:C and H:C are from f44 and f43, since the list lacks too much of the organic signal")
            return super()._elemental_method(result, measured)
        result.extras["route"][[self.names.index(name) for name in ("O:C", "H:C", "OSc")]] = Route.FITTED
        return improved_ambient, self._analysis.sum_matrix @ weights

    def _fill_sizes(self, result: Quantities, interval: Interval) -> None:
        """By the table, since single steps hold too few ions for fits, and scaled to the published masses."""
        flights = interval.particle_flights
        if flights is None:
            return
        edge_seconds = self._diameter_edge_seconds(result, interval)
        above_baseline = size.particle_signal(flights, edge_seconds[0], edge_seconds[-1])
        if above_baseline is None:
            result.notes.append("no sizes, since the PToF steps end too soon to show a baseline after size.largest")
            return
        ions_by_mass, variance_by_mass = above_baseline
        weights = self.routes.table.totals[:, : self.routes.unit_masses]
        steps = flights.step_edges_seconds
        ions_by_step = weights @ ions_by_mass.T
        variance_by_step = weights**2 @ variance_by_mass.T
        by_flight_time = size.rebin(steps, ions_by_step, size.FLIGHT_TIME_EDGES_SECONDS)
        result.extras["flight_time_signal"][:] = by_flight_time / flights.seconds

        ions = size.rebin(steps, ions_by_step, edge_seconds)
        variance = np.maximum(size.rebin(steps, variance_by_step, edge_seconds), 0.0)
        total = ions.sum(axis=1)
        mass = result.species.value[: len(PARTS)]
        has_signal = total > _SIZE_SIGNIFICANCE * np.sqrt(variance.sum(axis=1))
        detected = has_signal & (mass > result.detection_limit[: len(PARTS)])
        mass_per_ion = mass / np.where(detected, total, np.nan)
        scale = mass_per_ion[:, None] / np.diff(np.log10(size.DIAMETER_EDGES_NM))
        scale[:, np.diff(edge_seconds) <= 0] = np.nan
        result.extras["size_distribution"][:] = scale * ions
        result.extras["size_distribution_sigma"][:] = scale * np.sqrt(variance)

    def _diameter_edge_seconds(self, result: Quantities, interval: Interval) -> Floats:
        """The flight time at each edge of the diameter bins. What is missing goes into `result`."""
        settings = self._method.settings.size
        trace = self._settings.pressure_trace
        pressure = interval.aux.get(trace or "", np.nan)
        if np.isnan(pressure):
            pressure = self._settings.reference_pressure
            if trace:
                result.lacks(f"no reading of {trace}, so the sizes are for the reference pressure")
        if not settings.curves:
            result.flags |= Flag.SIZE_UNCALIBRATED
        diameter_nm = np.clip(size.DIAMETER_EDGES_NM, settings.smallest, settings.largest)
        return size.flight_seconds(settings, diameter_nm, pressure)
