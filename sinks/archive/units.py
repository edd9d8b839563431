"""Units as CF wants them in `units`, and as people write them in `unit_label`."""

from typing import Any

# UDUNITS has no ion, thomson or townsend. m/z counts as a pure number.
_CF_UNITS = {
    "ions/s": "count s-1",
    "ions/s/Th": "count s-1",
    "Th": "1",
    "Td": "1e-21 V m2",
    "µg/m³": "ug m-3",
}


def unit_attributes(label: str) -> dict[str, str]:
    """The attributes of a dataset whose unit people write as `label`."""
    if label in _CF_UNITS:
        return {"units": _CF_UNITS[label], "unit_label": label}
    return {"units": label}


def unit_label(dataset: Any) -> str:
    """The unit for headings and axes, such as "ions/s". It is the same in the files of every release."""
    return str(dataset.attrs.get("unit_label", dataset.attrs["units"]))
