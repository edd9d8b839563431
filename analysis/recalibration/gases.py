"""Archived mixing ratios and concentrations under other sensitivities."""

from collections.abc import Mapping, Sequence

import numpy as np

from tofstream.analysis.method.method import Method
from tofstream.analysis.method.periods import Periods
from tofstream.analysis.method.reagents import CLUSTER
from tofstream.analysis.species.gas.cims import Concentrations, unit_of
from tofstream.analysis.species.gas.primary_ions import Reagent
from tofstream.analysis.species.gas.ptr import NORMAL_RATE
from tofstream.analysis.vocabulary.ions import is_ion, parse_ion
from tofstream.analysis.vocabulary.records import Floats, IonFlag
from tofstream.analysis.vocabulary.settings import CimsSettings

from .stored import SCALED, Columns, StoredIntervals, with_flag


def _for_names(by_label: Mapping[str, float], names: Sequence[str], charge: int) -> Floats:
    """NaN for a name that has no value, however either is spelled."""

    def identity(label: str) -> object:
        return parse_ion(label, charge).identity if label.endswith(("+", "-")) and is_ion(label) else label

    values = {identity(label): value for label, value in by_label.items()}
    bare = {parse_ion(label, charge).identity: value for label, value in by_label.items() if is_ion(label)}
    return np.array([(bare | values).get(identity(name), np.nan) for name in names])


class PtrRecalibration:
    """An ion without a sensitivity in the station file keeps its archived ppb."""

    needed = (
        *SCALED,
        *("value_flags", "reagent", "ppb_per_rate", "normalising_rate", "primary_ion_rate"),
        *("ion_rate", "ion_rate_sigma", "ion_rate_systematic_sigma", "ion_background", "ion_background_sigma"),
    )
    changed: tuple[str, ...] = (*SCALED, "value_flags", "ppb_per_rate")

    def __init__(self, method: Method) -> None:
        self._settings = method.settings.ptr
        self._periods = Periods(self._settings)

    def units(self, names: Sequence[str], units: Sequence[str]) -> list[str]:
        return list(units)

    def apply(self, stored: StoredIntervals) -> Columns:
        """The columns, as the station's sensitivities would have made them."""
        old = stored.columns
        sensitivity = _by_time([self._periods.at(time).sensitivities for time in old["time"]], stored.names, 1)
        as_listed = np.isin(old["reagent"], (Reagent.UNKNOWN, Reagent[self._settings.reagent.rstrip("+")]))
        is_new = np.isfinite(sensitivity) & as_listed[:, None]
        per_rate = NORMAL_RATE / (sensitivity * self._normalising_rate(stored)[:, None])
        factor = per_rate / old.get("ppb_per_rate", np.nan)
        from_rates = _from_rates(stored)
        columns = dict(old)
        for name in SCALED:
            values = np.where(np.isfinite(factor), old[name] * factor, from_rates[name] * per_rate)
            columns[name] = np.where(is_new, values, old[name])
        is_missing = np.isnan(columns["value"])
        columns["value_flags"] = with_flag(old["value_flags"], IonFlag.NOT_MEASURED, is_missing)
        columns["ppb_per_rate"] = np.where(is_new, per_rate, old.get("ppb_per_rate", np.nan))
        # For the ppb of single spectra.
        columns["recalibration_factor"] = np.where(is_new, factor, 1.0)
        return columns

    def _normalising_rate(self, stored: StoredIntervals) -> Floats:
        """The first release gives the primary ions without their cluster."""
        columns = stored.columns
        if "normalising_rate" in columns:
            return columns["normalising_rate"]
        rate = columns["primary_ion_rate"]
        if self._settings.clusters is False:
            return rate
        is_cluster = np.abs(stored.ion_mz - parse_ion(CLUSTER[0]).mz) < 1e-4
        cluster = np.maximum(columns["ion_rate"][:, is_cluster], 0.0).sum(axis=1) if is_cluster.any() else np.nan
        return np.asarray(rate + np.where(columns["reagent"] == Reagent.H3O, CLUSTER[1] * cluster, 0.0))


def _by_time(tables: Sequence[Mapping[str, float]], names: Sequence[str], charge: int) -> Floats:
    """(interval, name). Most intervals share their period's table."""
    distinct = {id(table): table for table in tables}
    rows = {key: _for_names(table, names, charge) for key, table in distinct.items()}
    return np.array([rows[id(table)] for table in tables])


def _from_rates(stored: StoredIntervals) -> Columns:
    """In ions/s, for intervals that had no ppb, or do not say what they made them from."""
    places = [stored.ions.index(name) for name in stored.names]
    rate, sigma, systematic, background, background_sigma = (
        stored.columns[f"ion_{name}"][:, places].astype(np.float64)
        for name in ("rate", "rate_sigma", "rate_systematic_sigma", "background", "background_sigma")
    )
    return {
        "value": rate - np.nan_to_num(background),
        "sigma": np.hypot(sigma, np.nan_to_num(background_sigma)),
        "systematic_sigma": systematic,
        "detection_limit": 3 * np.sqrt(2) * background_sigma,
    }


class CimsRecalibration:
    """Back to the signal for each reagent ion, and from there to the station's units."""

    needed = (*SCALED, "sensitivity")
    changed: tuple[str, ...] = needed

    def __init__(self, method: Method) -> None:
        self._settings = method.settings.cims
        self._periods = Periods(self._settings)
        self._charge = method.settings.ions.charge
        self._of_list = {ion.label: ion.sensitivity for ion in method.ions if ion.sensitivity}

    def _sensitivity(self, sections: Sequence[CimsSettings], names: Sequence[str]) -> Floats:
        given = _by_time([section.sensitivities for section in sections], names, self._charge)
        return np.where(np.isnan(given), _for_names(self._of_list, names, self._charge), given)

    def units(self, names: Sequence[str], units: Sequence[str]) -> list[str]:
        return [unit_of(one, self._settings.coefficient) for one in self._sensitivity([self._settings], names)[0]]

    def apply(self, stored: StoredIntervals) -> Columns:
        """The columns, as the station's calibration would have made them."""
        old = stored.columns
        earlier = Periods(CimsSettings.model_validate(stored.settings["cims"]))
        sections = [self._periods.at(time) for time in old["time"]]
        before = Concentrations(old["sensitivity"], _coefficients([earlier.at(time) for time in old["time"]]))
        after = Concentrations(self._sensitivity(sections, stored.names), _coefficients(sections))
        per_reagent = before.per_reagent(old["value"])
        value, slope = after.of(per_reagent)
        factor = slope / before.of(per_reagent)[1]
        return old | {name: old[name] * factor for name in SCALED} | {"value": value, "sensitivity": after.sensitivity}


def _coefficients(sections: Sequence[CimsSettings]) -> Floats:
    return np.array([[section.coefficient or np.nan] for section in sections])
