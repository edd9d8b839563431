"""Every dataset of an archive file: its dimensions, its meaning and where its values come from."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum, IntFlag
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from tofstream.analysis.vocabulary.records import (
    AXIS_MZ,
    RESOLVING_POWER_MZ,
    SHAPE_OFFSETS_FWHM,
    WORST_FITS,
    CalibrantState,
    Extra,
    FitPicture,
    Flag,
    Floats,
    GuestRates,
    IonFlag,
    Layout,
    ModelReport,
    State,
)
from tofstream.sinks.common.findings import findings_of

FORMAT_VERSION = 1
TEXT = "text"
_PICTURE_POINTS = 96
_PICTURE_COMPONENTS = 8
_AXIS_POINTS = 200


@dataclass(frozen=True)
class Column:
    """A dataset that gains a row with each result.

    A table's first column is its dimension. They all have different names, or xarray could not open them as one tree.
    """

    name: str
    source: str | Callable[[Any], Any]  # an attribute of the result, or a function of it
    dtype: str
    meaning: str
    units: str | None = None
    dimensions: tuple[str, ...] = ()  # after its table's time
    codes: type[IntFlag] | type[IntEnum] | None = None

    @property
    def value_of(self) -> Callable[[Any], Any]:
        """The function that takes this column's row from a result."""
        return attrgetter(self.source) if isinstance(self.source, str) else self.source


@dataclass(frozen=True)
class Fixed:
    """A dataset that is written once. Without `along` it is a dimension."""

    path: str
    values: Any
    meaning: str
    units: str | None = None
    along: str | None = None


def fixed_datasets(layout: Layout) -> list[Fixed]:
    """The dimensions and labels of a file with this layout."""
    return [
        Fixed("ion", layout.ions, "ion, as labelled in the list"),
        Fixed("ion_mz", layout.ion_mz, "exact mass-to-charge ratio", "Th", "ion"),
        Fixed("ion_name", layout.ion_names, "the usual compound behind the ion", along="ion"),
        Fixed("calibrant", layout.calibrants, "calibrant"),
        Fixed("calibrant_mz", layout.calibrant_mz, "exact mass-to-charge ratio", "Th", "calibrant"),
        Fixed("calibration_parameter", ("p1", "p2", "p3"), "parameter in bin = p1 * m**p3 + p2"),
        Fixed("unit_mass", np.arange(1, layout.unit_masses + 1), "nominal mass-to-charge ratio", "Th"),
        Fixed("species/name", layout.species, "species"),
        Fixed("species/unit", layout.species_units, "unit of the species' values", along="species/name"),
        *(Fixed(f"species/{axis.name}", axis.values, axis.meaning, axis.units) for axis in layout.axes),
        Fixed("model/offset", SHAPE_OFFSETS_FWHM, "distance from the apex, in widths at half height", "1"),
        Fixed("model/mz", RESOLVING_POWER_MZ, "mass-to-charge ratio", "Th"),
        Fixed("model/fit", np.arange(WORST_FITS), "rank among the worst fits"),
        Fixed("model/point", np.arange(_PICTURE_POINTS), "point of a drawn fit"),
        Fixed("model/component", np.arange(_PICTURE_COMPONENTS), "component of a drawn fit"),
        Fixed("model/axis_mz", AXIS_MZ, "mass-to-charge ratio", "Th"),
        Fixed("model/axis_point", np.arange(_AXIS_POINTS), "peak that the axis curve rests on"),
        *_check_labels(layout),
    ]


def _check_labels(layout: Layout) -> list[Fixed]:
    if not layout.checks:
        return []

    def each(attribute: str) -> tuple[str, ...]:
        return tuple(getattr(check, attribute) for check in layout.checks)

    return [
        Fixed("species/check", each("name"), "self-check"),
        Fixed("species/check_meaning", each("meaning"), "what check_value is", along="species/check"),
        Fixed("species/check_units", each("units"), "unit of check_value", along="species/check"),
        Fixed("species/check_advice", each("advice"), "what to do if it fails", along="species/check"),
    ]


def _time(meaning: str, name: str = "time") -> Column:
    return Column(name, "time", "f8", meaning, "seconds since 1970-01-01 00:00:00")


_ION = ("ion",)
_CALIBRANT = ("calibrant",)
_SPECIES = ("species/name",)
_ION_COLUMNS = (
    Column("ion_rate", "ions.rate", "f4", "area of the ion's own peak, uncorrected", "ions/s", _ION),
    Column("ion_rate_sigma", "ions.sigma", "f4", "one standard deviation of ion_rate", "ions/s", _ION),
    Column("ion_flags", "ions.flags", "u1", "doubts about ion_rate", None, _ION, IonFlag),
    Column("ion_shift_sensitivity", "ions.shift_sensitivity", "f4", "relative change for a 20 ppm shift", "1", _ION),
    Column(
        "ion_fitted_fraction", "ions.fitted_fraction", "f4", "fitted over integrated signal in its group", "1", _ION
    ),
)
_ORIGIN = (
    Column("duration", "duration", "f8", "length", "s"),
    Column("run", "run", TEXT, "the publisher's run"),
    Column("seq", "seq", "i8", "number of the (last) spectrum within its run"),
    Column("category", "category", TEXT, "the station's label, or a particle's class"),
    Column("flags", "flags", "u4", "doubts about the row; 0 for none", codes=Flag),
)

_SPECTRUM_COLUMNS = (
    _time("start of the spectrum"),
    *_ORIGIN,
    Column("state", "state", "u1", "what was being measured", codes=State),
    Column("calibration", "calibration", "f8", "bin = p1 * m**p3 + p2", None, ("calibration_parameter",)),
    Column("calibration_sigma", "calibration_sigma_ppm", "f4", "error of m/z at the best calibrant", "ppm"),
    Column("calibrant_residual", "calibrant_residual_ppm", "f4", "found minus true m/z", "ppm", _CALIBRANT),
    Column("model_version", "model_version", "u4", "the model that fitted this row; 0 for none"),
    *_ION_COLUMNS,
    Column("unit_mass_rate", "unit_mass_rate", "f4", "signal above the baseline", "ions/s", ("unit_mass",)),
)

_MIXING_RATIO_COLUMNS = (
    Column("ppb", "mixing_ratios.ppb", "f4", "mixing ratio, not clipped at zero; NaN for a source's ion", "ppb", _ION),
    Column("ppb_sigma", "mixing_ratios.sigma", "f4", "one standard deviation of ppb", "ppb", _ION),
    Column("ppb_value_flags", "mixing_ratios.ion_flags", "u1", "doubts about the ions behind ppb", None, _ION, IonFlag),
    Column("ppb_flags", "mixing_ratios.flags", "u4", "what ppb lacks, beyond flags", codes=Flag),
    Column("normalising_rate", "mixing_ratios.normalising_rate", "f4", "primary ions, with clusters", "ions/s"),
)


def spectrum_columns(layout: Layout) -> tuple[Column, ...]:
    """The columns with a row for each spectrum."""
    return _SPECTRUM_COLUMNS + (_MIXING_RATIO_COLUMNS if layout.has_mixing_ratios else ())


_INTERVAL_COLUMNS = (
    _time("start of the interval", "interval"),
    _time("start of the interval"),
    *_ORIGIN,
    Column("value", "value", "f8", "mean over the interval", None, _SPECIES),
    Column("sigma", "sigma", "f8", "one standard deviation of value", None, _SPECIES),
    Column("systematic_sigma", "systematic_sigma", "f8", "the part that averaging keeps", None, _SPECIES),
    Column("detection_limit", "detection_limit", "f8", "three standard deviations of a blank", None, _SPECIES),
    Column("value_flags", "value_flags", "u1", "doubts about the ions behind value", None, _SPECIES, IonFlag),
    Column("note", "note", TEXT, "what was missing, fallen back on or corrected"),
    Column("replaces_part", "replaces_part", "u1", "1 if it replaces the last part interval with the same start"),
    Column("sample_duration", "sample_seconds", "f8", "time spent on the sample", "s"),
    Column("background_duration", "background_seconds", "f8", "time spent on the background", "s"),
    Column("ion_rate", "ion_rate", "f4", "fit to the summed sample spectra, not clipped at zero", "ions/s", _ION),
    Column("ion_rate_sigma", "ion_rate_sigma", "f4", "one standard deviation of ion_rate", "ions/s", _ION),
    Column(
        "ion_rate_systematic_sigma", "ion_rate_systematic_sigma", "f4", "the part that averaging keeps", "ions/s", _ION
    ),
    Column("ion_background", "ion_background", "f4", "fit to the background, matched in time", "ions/s", _ION),
    Column("ion_background_sigma", "ion_background_sigma", "f4", "one standard deviation of it", "ions/s", _ION),
)


PEAK_COLUMNS = (
    _time("when the peak was reported", "found"),
    Column("mz", "mz", "f8", "mass-to-charge ratio of a peak that is on no list", "Th"),
    Column("mz_sigma", "mz_sigma_ppm", "f4", "one standard deviation of mz", "ppm"),
    Column("rate", "rate", "f4", "its mean rate", "ions/s"),
    Column("formulas", lambda peak: " ".join(peak.formulas), TEXT, "candidates, the likeliest first"),
)


ALERT_COLUMNS = (
    _time("when the alert changed, by the daemon's clock", "changed"),
    Column("name", "name", TEXT, "the rule"),
    Column("subject", "subject", TEXT, "the trace, sink or species"),
    Column("active", "active", "u1", "1 if it was raised, 0 if cleared"),
    Column("severity", "severity", TEXT, "warning or critical"),
    Column("message", "message", TEXT, "what was seen"),
    Column("advice", "advice", TEXT, "what to do about it"),
)


class GuestList(NamedTuple):
    """The guests of one interval or one model. Each of them becomes a row of a table of guests."""

    time: float
    row: int  # of that interval or model, in its own table
    guests: GuestRates


def _guest_columns(start: Column, table: str, rate_meaning: str) -> tuple[Column, ...]:
    return (
        start,
        Column("row", "row", "i4", f"the row of {table} that it belongs to"),
        Column("number", "guests.number", "i8", "names a guest while it stays; 0 for a peak of one interval alone"),
        Column("mz", "guests.mz", "f8", "mass-to-charge ratio", "Th"),
        Column("mz_sigma", "guests.mz_sigma_ppm", "f4", "one standard deviation of mz", "ppm"),
        Column("rate", "guests.rate", "f4", rate_meaning, "ions/s"),
        Column("rate_sigma", "guests.sigma", "f4", "one standard deviation of rate", "ions/s"),
    )


INTERVAL_GUEST_COLUMNS = _guest_columns(
    _time("start of the interval", "interval_start"),
    "species/",
    "fit to the summed sample spectra, not clipped at zero",
)
MODEL_GUEST_COLUMNS = _guest_columns(_time("start of the model", "model_start"), "model/", "fit to the rolling sum")


def _check_columns(layout: Layout) -> tuple[Column, ...]:
    if not layout.checks:
        return ()

    def column(name: str, attribute: str, dtype: str, meaning: str) -> Column:
        take = attrgetter(attribute)
        return Column(
            name, lambda result: list(map(take, findings_of(layout, result))), dtype, meaning, None, ("species/check",)
        )

    return (
        column("check_value", "verdict.value", "f8", "what the check measured; NaN if it cannot tell, or is off"),
        column("check_sigma", "verdict.sigma", "f8", "one standard deviation of check_value"),
        column("check_failed", "has_failed", "u1", "1 if the data contradict the assumption"),
        column("check_action", "verdict.action", TEXT, "what was done about it"),
    )


def interval_columns(layout: Layout) -> tuple[Column, ...]:
    """The columns of `species/`, with those that the layout's quantifier and checks add."""

    def column(extra: Extra) -> Column:
        dimensions = tuple(name if name == "unit_mass" else f"species/{name}" for name in extra.dimensions)
        return Column(
            extra.name,
            lambda result: result.extras[extra.name],
            extra.dtype,
            extra.meaning,
            extra.units,
            dimensions,
            extra.codes,
        )

    return (*_INTERVAL_COLUMNS, *map(column, layout.extras), *_check_columns(layout))


def _padded(rows: Any, shape: tuple[int, ...], fill: float = np.nan) -> Floats:
    """Ragged lists as one array. A curve that is too long is thinned, and surplus rows are cut."""
    padded = np.full(shape, fill)
    if len(shape) == 1:
        stride = max(math.ceil(len(rows) / shape[0]), 1)
        thinned = np.asarray(rows, np.float64)[::stride]
        padded[: thinned.size] = thinned
    else:
        for k, row in enumerate(rows[: shape[0]]):
            padded[k] = _padded(row, shape[1:], fill)
    return padded


def _curves(name: str) -> Callable[[ModelReport], Floats]:
    return lambda report: _padded([getattr(fit, name) for fit in report.worst_fits], (WORST_FITS, _PICTURE_POINTS))


class _Component(NamedTuple):
    ion: int  # -1 for a guest
    guest_mz: float  # NaN for a listed ion
    curve: Floats


def _strongest_components(fit: FitPicture) -> list[_Component]:
    """As many as are stored, with the listed ions first."""
    parts = [_Component(ion, np.nan, curve) for ion, curve in fit.components.items()]
    parts += [_Component(-1, mz, curve) for mz, curve in fit.guests.items()]
    strongest = np.argsort([-part.curve.sum() for part in parts], kind="stable")[:_PICTURE_COMPONENTS]
    return [parts[k] for k in sorted(strongest)]


def _components(name: str, *shape: int, fill: float = np.nan) -> Callable[[ModelReport], Floats]:
    def of(report: ModelReport) -> Floats:
        values = [[getattr(part, name) for part in _strongest_components(fit)] for fit in report.worst_fits]
        return _padded(values, (WORST_FITS, _PICTURE_COMPONENTS, *shape), fill)

    return of


def _axis_points(name: str) -> Callable[[ModelReport], Floats]:
    """In order of m/z. Of too many, an even choice that has both ends."""

    def of(report: ModelReport) -> Floats:
        order = np.argsort(report.axis.point_mz)
        chosen = np.linspace(0, order.size - 1, min(order.size, _AXIS_POINTS)).round().astype(int)
        return _padded(getattr(report.axis, name)[order[chosen]], (_AXIS_POINTS,))

    return of


def _misfits(report: ModelReport) -> Floats:
    return _padded([fit.misfit for fit in report.worst_fits], (WORST_FITS,))


_CURVE = ("model/fit", "model/point")
_PARTS = ("model/fit", "model/component")
_PART_CURVES = (*_PARTS, "model/point")
_AXIS = ("model/axis_mz",)
_AXIS_POINT = ("model/axis_point",)

MODEL_COLUMNS = (
    _time("start of the first spectrum that this model fitted", "start"),
    Column("version", "version", "u4", "counts from 1 within one analysis"),
    Column("settled", "settled", "u1", "1 once enough ions lie behind the model"),
    Column("free_exponent", "free_exponent", "u1", "1 if the evidence is against the square-root law"),
    Column("position_scatter", "position_scatter_ppm", "f4", "scatter of true positions about the law", "ppm"),
    Column("shape_error", "shape_error", "f4", "relative error of the modelled signal", "1"),
    Column("noise_factor", "noise_factor", "f4", "variance of a count over the count", "1"),
    Column("shape", "shape", "f4", "peak shape of unit area", "1", ("model/offset",)),
    Column("resolving_power", "resolving_power", "f4", "m/z over the width at half height", "1", ("model/mz",)),
    Column("calibrant_state", "calibrant_state", "u1", "used, or why not", None, _CALIBRANT, CalibrantState),
    Column("calibrant_residual", "calibrant_residual_ppm", "f4", "found minus true m/z", "ppm", _CALIBRANT),
    Column("calibrant_resolving_power", "calibrant_resolving_power", "f4", "as measured", "1", _CALIBRANT),
    Column("ion_separation", "ion_separation", "f4", "to the nearest ion or guest, in half-widths", "1", _ION),
    Column("ion_group", "ion_group", "i4", "ions with one number are fitted together; -1 if not at all", None, _ION),
    *_ION_COLUMNS,
    Column("axis_curve", "axis.curve_ppm", "f4", "m/z by the calibration's law minus true m/z", "ppm", _AXIS),
    Column("axis_curve_sigma", "axis.sigma_ppm", "f4", "error of one peak's position about axis_curve", "ppm", _AXIS),
    Column("axis_peaks", "axis.point_mz.size", "u4", "how many peaks axis_curve rests on"),
    Column("axis_point_mz", _axis_points("point_mz"), "f4", "mass-to-charge ratio", "Th", _AXIS_POINT),
    Column("axis_point_residual", _axis_points("point_ppm"), "f4", "m/z by the law minus true m/z", "ppm", _AXIS_POINT),
    Column("axis_point_sigma", _axis_points("point_sigma_ppm"), "f4", "one standard deviation", "ppm", _AXIS_POINT),
    Column("fit_misfit", _misfits, "f4", "residual beyond noise, relative to the signal", "1", ("model/fit",)),
    Column("fit_mz", _curves("mz"), "f4", "mass-to-charge ratio", "Th", _CURVE),
    Column("fit_data", _curves("data"), "f4", "the rolling sum", "ions/s/Th", _CURVE),
    Column("fit_baseline", _curves("baseline"), "f4", "its baseline", "ions/s/Th", _CURVE),
    Column("fit_model", _curves("model"), "f4", "its fit", "ions/s/Th", _CURVE),
    Column("fit_component", _components("curve", _PICTURE_POINTS), "f4", "one peak", "ions/s/Th", _PART_CURVES),
    Column("fit_component_ion", _components("ion", fill=-1), "i4", "index into ion; -1 for none", None, _PARTS),
    Column("fit_component_guest_mz", _components("guest_mz"), "f8", "m/z, if the peak is a guest", "Th", _PARTS),
)
