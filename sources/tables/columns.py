"""The usual spellings and units of our own columns."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import NamedTuple

# Each column's own name comes before these, and an earlier one before a later.
_SPELLINGS = {
    "ion": ("ions", "formula", "ion formula", "sum formula", "label", "peak"),
    "mz": ("mass", "m/q", "mass to charge", "exact mass", "ion mass", "exact mz"),
    "name": ("names", "compound", "compound name", "substance"),
    "rate_constant": ("k", "k rate", "k value", "k ptr", "rate coefficient", "reaction rate", "reaction rate constant"),
    "sensitivity": ("sensitivities", "sens", "calibration factor"),
    "expression": ("equation",),
    "start": ("start time", "begin", "from"),
    "end": ("stop", "end time", "stop time", "to"),
    "diameter": ("dmob", "size", "mobility diameter", "dm", "dp"),
    "concentration": ("cpc", "conc", "number concentration", "cpc concentration"),
    "flight_time": ("ptof", "tof", "time of flight"),
    "shape_factor": ("jayne shape factor",),
    "ppb": ("mixing ratio", "ppbv", "vmr"),
    "dilution": ("dilution ratio",),
}
# By column: what a number in each unit is multiplied by. The first is our own.
_UNITS: dict[str, dict[str, float]] = {
    "mz": dict.fromkeys(("th", "da", "u", "amu", "m/z", "m/q", "mz"), 1.0),
    "rate_constant": dict.fromkeys(("cm3/s", "cm3/molecule/s", "cm3/molec/s", "cm3/s/molecule"), 1.0) | {"m3/s": 1e6},
    "diameter": {"nm": 1.0, "um": 1e3},
    "concentration": dict.fromkeys(("/cm3", "/cc", "1/cm3", "p/cm3", "p/cc", "particles/cm3"), 1.0) | {"/m3": 1e-6},
    "flight_time": {"ms": 1.0, "s": 1e3, "us": 1e-3},
    "density": {"g/cm3": 1.0, "g/cc": 1.0, "g/ml": 1.0, "kg/m3": 1e-3},
    "pressure": {"hpa": 1.0, "mbar": 1.0, "pa": 0.01, "kpa": 10.0, "bar": 1e3, "torr": 1.333224, "atm": 1013.25},
    "ppb": {"ppb": 1.0, "nmol/mol": 1.0, "ppm": 1e3, "umol/mol": 1e3, "ppt": 1e-3},
    "dilution": {"1": 1.0, "%": 0.01},
    "doubly_charged": {"1": 1.0, "%": 0.01},
}
# The ion list itself tells these apart.
SENSITIVITY_UNIT = re.compile(r"(n?)(?:cps|hz|ions/s|counts/s)/(pp[bt])")
_TIME_ZONE = re.compile(r"utc|gmt|z|s|unix|(?:utc|gmt)[+-][\d:]+|local(?:time)?|lt|[a-z]{1,3}t")


class Heading(NamedTuple):
    """A cell of a header that names one of our columns."""

    column: str
    unit: str  # as `plain_unit` gives it; maybe empty
    rank: int  # 0 for the column's own name


def letters(text: str) -> str:
    """Letter case, spacing and punctuation do not matter."""
    return re.sub(r"[\W_]", "", text.casefold())


def plain_unit(text: str) -> str:
    """One spelling for `cm³ s⁻¹`, `cm^3/s` and `cm3 s-1`. A power of ten before it is dropped."""
    text = unicodedata.normalize("NFKC", text).casefold().replace("μ", "u").replace("−", "-").replace("^", "")
    text = re.sub(r"^\W*[x×]?\s*(1e|10|e)-0?9", "", text)
    text = re.sub(r"\bper\b|_per_", "/", text)
    text = re.sub(r"([a-z]+)-([1-3])\b", lambda match: f"/{match[1]}{match[2].strip('1')}", text)
    return re.sub(r"(?<=pp[mbt])v|[\s()\[\]*·#_]", "", text)


def factor_of(column: str, unit: str) -> float | None:
    """To our own unit. None for a unit that this column does not know."""
    if column == "sensitivity" and SENSITIVITY_UNIT.fullmatch(unit):
        return 1.0
    if column in ("start", "end") and _TIME_ZONE.fullmatch(unit):
        return 1.0
    return _UNITS.get(column, {}).get(unit) if unit else 1.0


def own_unit(column: str) -> str:
    """Empty for a column whose unit does not matter."""
    return next(iter(_UNITS.get(column, ())), "ions/s for each ppb" if column == "sensitivity" else "")


def known_names(columns: Collection[str], aliases: Mapping[str, str]) -> dict[str, Heading]:
    """By their `letters`. `aliases` are one table's own spellings."""
    names = [(column, column) for column in columns]
    names += [(alias, column) for alias, column in aliases.items()]
    names += [(spelling, column) for column in columns for spelling in _SPELLINGS.get(column, ())]
    known: dict[str, Heading] = {}
    for rank, (name, column) in enumerate(names):
        known.setdefault(letters(name), Heading(column, "", 0 if name == column else rank))
    return known


def read_heading(cell: str, known: Mapping[str, Heading]) -> Heading | None:
    """A unit may stand in brackets, or, if we know it, after the name: `diameter_nm`, `k / cm3 s-1`."""
    name, *bracketed = re.split(r"[(\[]", cell, maxsplit=1)
    if heading := known.get(letters(name)):
        return heading._replace(unit=plain_unit("".join(bracketed)))
    for gap in re.finditer(r"\s+in\s+|[\s_,/]+", cell[:100]):
        heading = known.get(letters(cell[: gap.start()]))
        rest = cell[gap.end() :]
        for unit in (plain_unit(rest), plain_unit(rest.replace("_", "/"))):
            if heading and unit and factor_of(heading.column, unit):
                return Heading(heading.column, unit, heading.rank + len(known))
    return None
