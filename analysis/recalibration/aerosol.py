"""Archived aerosol species under another efficiency, flow, air beam and collection efficiency."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tofstream.analysis.method.fragmentation import PARTS
from tofstream.analysis.method.method import Method
from tofstream.analysis.method.periods import Periods
from tofstream.analysis.species.aerosol.air import with_station_air
from tofstream.analysis.species.aerosol.corrections import (
    AIRBEAM_MISMATCH,
    DEFAULT_IONS_PER_PICOGRAM,
    NEUTRALISING,
    NORMAL_CORRECTION,
)
from tofstream.analysis.species.aerosol.markers import marker_weights
from tofstream.analysis.species.aerosol.quality import INVALID_ANOMALY, MISSING, codes_of_masses
from tofstream.analysis.species.aerosol.quantifier import unit_of_mass
from tofstream.analysis.species.aerosol.routes import Routes
from tofstream.analysis.vocabulary.records import Flag, Floats, IonFlag
from tofstream.analysis.vocabulary.settings import DEFAULT_RIE, RIE_SPECIES, AerosolSettings, ions_per_picogram
from tofstream.kernels.jit import Mask

from .background import background_scaling
from .collection import Collection
from .stored import SCALED, Columns, StoredIntervals, with_flag

_OF_SPECIES = (
    *SCALED,
    *("table_value", "table_sigma", "fitted_value", "fitted_sigma"),
    *("detection_limit_counting", "detection_limit_observed"),
)
_OF_ORGANICS = ("organic_spectrum", "organic_spectrum_sigma", "organic_spectrum_systematic_sigma")
_OF_SIZES = ("size_distribution", "size_distribution_sigma")
_FIVE = slice(len(PARTS))


@dataclass(frozen=True, eq=False)
class _Calibration:
    """What one station's settings make of each interval."""

    per_rate: Floats  # nitrate-equivalent µg/m³ for 1 ion/s, with every particle collected
    rie: Floats  # (interval, name)
    collection: Floats  # NaN where it follows the composition
    humidity_percent: Floats
    follows_airbeam: Mask
    is_calibrated: Mask
    is_abnormal: Mask
    lacks_a_trace: Mask


def _species_behind(name: str) -> str:
    """The one whose RIE a mass rests on."""
    if name in RIE_SPECIES:
        return name
    return "NO3" if name.startswith("NO3_") else "Org"


def _calibration(stored: StoredIntervals, sections: Sequence[AerosolSettings]) -> _Calibration:
    def numbers(key: str) -> Floats:
        values = (getattr(section, key) for section in sections)
        return np.array([value if isinstance(value, float) else np.nan for value in values])

    def reading(trace: str | None, is_used: Mask) -> Floats:
        return stored.trace_means(trace) if trace and is_used.any() else np.full(len(sections), np.nan)

    settings = sections[0]
    reference = numbers("airbeam_reference")
    follows_airbeam = np.isfinite(reference)
    collection = numbers("collection_efficiency")
    flow = reading(settings.flow_trace, ~follows_airbeam) / numbers("flow")
    pressure = reading(settings.pressure_trace, follows_airbeam) / numbers("reference_pressure")
    humidity = reading(settings.humidity_trace, np.isnan(collection))
    airbeam = stored.columns["value"][:, stored.names.index("airbeam")]
    by_airbeam = reference / np.where(airbeam > 0, airbeam, np.nan) * np.where(pressure > 0, pressure, 1.0)
    correction = np.where(follows_airbeam, by_airbeam, 1 / np.where(flow > 0, flow, 1.0))
    lacks_pressure = bool(settings.pressure_trace) & follows_airbeam & ~(pressure > 0)
    lacks_flow = bool(settings.flow_trace) & ~follows_airbeam & ~(flow > 0)
    lacks_humidity = bool(settings.humidity_trace) & np.isnan(collection) & np.isnan(humidity)

    usual = DEFAULT_IONS_PER_PICOGRAM[stored.settings["species"]["quantifier"]]
    efficiency = np.array([ions_per_picogram(section.ionisation_efficiency or usual) for section in sections])
    species, places = np.unique([_species_behind(name) for name in stored.names], return_inverse=True)
    rie = [[section.rie.get(one) or DEFAULT_RIE.get(one, 1.0) for one in species.tolist()] for section in sections]
    return _Calibration(
        per_rate=correction / (efficiency * numbers("flow")),
        rie=np.array(rie)[:, places],
        collection=collection,
        humidity_percent=humidity,
        follows_airbeam=follows_airbeam,
        is_calibrated=np.isfinite(numbers("ionisation_efficiency")),
        is_abnormal=~((NORMAL_CORRECTION[0] <= correction) & (correction <= NORMAL_CORRECTION[1])),
        lacks_a_trace=lacks_pressure | lacks_flow | lacks_humidity,
    )


class AerosolRecalibration:
    """To the periods of the station whose method this is."""

    needed = (*SCALED, "flags", "value_flags", "actris_flag", "ion_rate", "ion_background")
    changed: tuple[str, ...] = (*_OF_SPECIES, *_OF_ORGANICS, *_OF_SIZES, "flags", "value_flags", "actris_flag")

    def __init__(self, method: Method) -> None:
        self._method = method
        self._periods = Periods(method.settings.aerosol)

    @cached_property
    def _routes(self) -> Routes:
        return Routes(with_station_air(self._method))

    def units(self, names: Sequence[str], units: Sequence[str]) -> list[str]:
        settings = self._method.settings.aerosol
        of_masses = {name: unit_of_mass(name, settings) for name in RIE_SPECIES}
        return [of_masses.get(name, unit) for name, unit in zip(names, units, strict=True)]

    def apply(self, stored: StoredIntervals) -> Columns:
        """The columns, as the station's calibration would have made them."""
        times = stored.columns["time"].tolist()
        earlier = Periods(AerosolSettings.model_validate(stored.settings["aerosol"]))
        old = _calibration(stored, [earlier.at(time) for time in times])
        new = _calibration(stored, [self._periods.at(time) for time in times])
        if all(np.array_equal(getattr(old, key), value, equal_nan=True) for key, value in vars(new).items()):
            return stored.columns
        columns = {name: column.copy() for name, column in stored.columns.items()}
        old_efficiency = stored.columns["value"][:, stored.names.index("CE")]
        is_mismatched = self._rescale_background(stored, columns, old, new, old_efficiency)

        is_mass = np.array([unit.startswith("µg") for unit in stored.units])
        gain = (new.per_rate / old.per_rate)[:, None] * old.rie / new.rie
        old_masses = columns["value"][:, _FIVE] * old_efficiency[:, None]
        with_slopes = not stored.is_first_release
        before = Collection.of(old.collection, old_masses, old.humidity_percent, with_slopes)
        after = Collection.of(new.collection, old_masses * gain[:, _FIVE], new.humidity_percent, with_slopes)
        factor = np.where(is_mass, gain * (old_efficiency / after.efficiency)[:, None], 1.0)
        _scale(columns, factor)
        _follow_ammonium(stored, columns, factor)
        _follow_error_of_predicted(stored, columns, gain, before, after)
        columns["value"][:, stored.names.index("CE")] = after.efficiency + 0 * old_efficiency
        if with_slopes:
            _follow_errors(stored, columns, gain, before, after, new.follows_airbeam * 1.0 - old.follows_airbeam)

        has_values = np.isfinite(old_efficiency)
        was_abnormal = columns["flags"] & Flag.AIRBEAM_ABNORMAL > 0
        is_abnormal = new.is_abnormal | np.where(
            new.follows_airbeam == old.follows_airbeam, was_abnormal & ~old.is_abnormal, is_mismatched
        )
        flags = with_flag(columns["flags"], Flag.UNCALIBRATED, ~new.is_calibrated)
        flags = with_flag(flags, Flag.AIRBEAM_ABNORMAL, is_abnormal)
        flags = with_flag(flags, Flag.MISSING_INPUT, new.lacks_a_trace | (flags & Flag.MISSING_INPUT > 0))
        columns["flags"] = np.where(has_values, flags, columns["flags"])
        columns["value_flags"][np.isnan(columns["value"])] |= np.uint8(IonFlag.NOT_MEASURED)
        self._judge_again(stored, columns, is_mass)
        return columns

    def _rescale_background(
        self, stored: StoredIntervals, columns: Columns, old: _Calibration, new: _Calibration, efficiency: Floats
    ) -> Mask:
        """In the old calibration's µg/m³. Returns where the two air beams differ, and nothing corrects that now."""
        direction = new.follows_airbeam * 1.0 - old.follows_airbeam
        if not direction.any():
            return np.zeros(direction.size, bool)
        table = self._routes.table
        count = self._routes.unit_masses
        change, background, is_clogged = background_scaling(stored, table, count)
        share = direction * change * old.per_rate / efficiency
        taken_off = share[:, None] * background
        for name in ("value", "table_value", "fitted_value"):
            if name in columns:
                columns[name][:, _FIVE] -= taken_off @ table.totals[:, :count].T / old.rie[:, _FIVE]
        listed = [ion.label for ion in self._method.ions]
        shared = [k for k, label in enumerate(stored.ions) if label in listed]
        signals = [count + listed.index(stored.ions[k]) for k in shared]
        of_ions = share[:, None] * np.nan_to_num(columns["ion_background"][:, shared])
        for name, weights in marker_weights(self._method, self._routes).items():
            if name in stored.names:
                marker = stored.names.index(name)
                columns["value"][:, marker] -= of_ions @ weights[signals] / old.rie[:, marker]
        if "organic_spectrum" in columns:
            rows = np.arange(min(count, columns["organic_spectrum"].shape[1], len(table.spectra["Org"].named)))
            columns["organic_spectrum"][:, rows] -= taken_off @ table.spectra["Org"][rows][:, :count].T / old.rie[:, :1]
        has_filter = self._method.settings.species.quantifier == "aerosol"
        return np.asarray((~new.follows_airbeam & (np.abs(change) > AIRBEAM_MISMATCH)) | (has_filter & is_clogged))

    def _judge_again(self, stored: StoredIntervals, columns: Columns, is_mass: Mask) -> None:
        """The air beam is no mass, so its code has all that does not depend on the calibration."""
        value = columns["value"]
        old_codes = stored.columns["actris_flag"]
        of_instrument = old_codes[:, [stored.names.index("airbeam")]]
        previous = np.vstack([np.full(value.shape[1], np.nan), value[:-1]])
        quality = self._method.settings.quality
        fixed = np.array([quality.detection_limits.get(name, np.nan) for name in stored.names])
        limit = np.where(np.isfinite(fixed), fixed, columns["detection_limit"])
        usual = np.broadcast_to(of_instrument, value.shape)
        codes = codes_of_masses(usual, is_mass, value, previous, limit, quality.concentration_step)
        # The interval before the first is not at hand, so a jump from it stands.
        codes[0, (old_codes[0] == INVALID_ANOMALY) & (codes[0] != MISSING)] = INVALID_ANOMALY
        columns["actris_flag"] = codes


def _scale(columns: Columns, factor: Floats) -> None:
    for names, by in ((_OF_SPECIES, factor), (_OF_ORGANICS, factor[:, :1]), (_OF_SIZES, factor[:, _FIVE, None])):
        for name in columns.keys() & names:
            columns[name] *= by


def _follow_ammonium(stored: StoredIntervals, columns: Columns, factor: Floats) -> None:
    """The predicted ammonium and the ion balance rest on several RIEs."""
    predicted, balance, ammonium = (stored.names.index(name) for name in ("NH4_predicted", "ion_balance", "NH4"))
    old = stored.columns
    anions = np.flatnonzero(NEUTRALISING)
    value = columns["value"]
    value[:, predicted] = value[:, anions] @ NEUTRALISING[anions]
    with np.errstate(divide="ignore", invalid="ignore"):
        of_balance = factor[:, ammonium] * old["value"][:, predicted] / value[:, predicted]
        value[:, balance] = value[:, ammonium] / value[:, predicted] + 0 * old["value"][:, balance]
        for name in ("sigma", "systematic_sigma"):
            columns[name][:, balance] = old[name][:, balance] * np.abs(of_balance)


def _follow_error_of_predicted(
    stored: StoredIntervals, columns: Columns, gain: Floats, before: Collection, after: Collection
) -> None:
    """An efficiency that follows the composition rests on the predicted ammonium, so their errors partly cancel."""
    predicted = stored.names.index("NH4_predicted")
    for name in ("sigma", "systematic_sigma"):
        was = before.uncollected_variance(stored.columns[name][:, _FIVE] ** 2)
        then = before.variance_of_sum(NEUTRALISING, was)
        now = after.variance_of_sum(NEUTRALISING, was * gain[:, _FIVE] ** 2)
        # As a factor, which keeps what the archived error holds of the covariances.
        rows = np.flatnonzero(then > 0)
        columns[name][rows, predicted] = stored.columns[name][rows, predicted] * np.sqrt(now[rows] / then[rows])


def _follow_errors(
    stored: StoredIntervals, columns: Columns, gain: Floats, before: Collection, after: Collection, with_airbeam: Floats
) -> None:
    """The errors of the efficiency and the air beam leave or join those of the masses, as `with_airbeam` is -1 or 1."""
    is_mass = np.array([unit.startswith("µg") for unit in stored.units])
    airbeam, efficiency, predicted = (stored.names.index(name) for name in ("airbeam", "CE", "NH4_predicted"))
    old = stored.columns
    # Only the air beam's counting error: what a detector loses of it, it loses in part of the masses too.
    of_airbeam = (old["sigma"][:, airbeam] ** 2 - old["systematic_sigma"][:, airbeam] ** 2) / np.maximum(
        old["value"][:, airbeam] ** 2, 1e-30
    )
    for name, more in (("sigma", with_airbeam * of_airbeam), ("systematic_sigma", 0.0)):
        was = before.uncollected_variance(old[name][:, _FIVE] ** 2)
        now = was * gain[:, _FIVE] ** 2
        relative = after.log_variance(now) - before.log_variance(was)
        variance = columns[name] ** 2 + relative[:, None] * columns["value"] ** 2
        variance[:, _FIVE] = after.published_variance(now)
        variance[:, predicted] = columns[name][:, predicted] ** 2  # it has followed the efficiency already
        variance += np.reshape(more, (-1, 1)) * columns["value"] ** 2
        # These are estimates, so an error is never halved on their word.
        columns[name][:, is_mass] = np.sqrt(np.maximum(variance, columns[name] ** 2 / 4))[:, is_mass]
        follows = after.slopes.any(axis=1) | np.isfinite(old[name][:, efficiency])
        of_efficiency = after.efficiency * np.sqrt(after.log_variance(now))
        columns[name][:, efficiency] = np.where(follows, of_efficiency, np.nan)
