"""The auxiliary traces, which the archive has for each spectrum, as means over each interval."""

import logging
from collections.abc import Mapping

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.sinks.archive.reader import labels

from .selection import Selection
from .series import Series

log = logging.getLogger(__name__)


def trace_means(selection: Selection, series: Series, limits: Mapping[str, tuple[float, float]]) -> dict[str, Floats]:
    """By trace, for each interval. Readings beyond its limits are left out, as a logger's 0 or -999 must be."""
    if not limits:
        return {}
    starts, slot_of = np.unique(series.start, return_inverse=True)
    ends = starts.copy()
    np.maximum.at(ends, slot_of, series.end)
    sums = {name: np.zeros((2, starts.size)) for name in limits}
    absurd = dict.fromkeys(limits, 0)
    seen_file = None
    names: list[str] = []
    for file, block in selection.archive.blocks("", ["aux_value"], starts[0], ends.max()):
        if file is not seen_file:
            seen_file, names = file, labels(file["aux"])
        slots = np.searchsorted(starts, block["time"], "right") - 1
        is_inside = block["time"] < ends[slots]
        for name in limits.keys() & set(names):
            readings = block["aux_value"][:, names.index(name)]
            low, high = limits[name]
            absurd[name] += int((is_inside & ((readings < low) | (readings > high))).sum())
            counted = is_inside & (readings >= low) & (readings <= high)
            np.add.at(sums[name][0], slots[counted], readings[counted])
            np.add.at(sums[name][1], slots[counted], 1.0)
    for name, count in absurd.items():
        if count:
            low, high = limits[name]
            log.warning(f"{count} readings of {name!r} are not from {low:g} to {high:g}, and are left out")
    return {name: (total / np.where(count > 0, count, np.nan))[slot_of] for name, (total, count) in sums.items()}
