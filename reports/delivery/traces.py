"""The conditions of each interval: its auxiliary traces, and the calibration behind its values."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from tofstream.analysis.species.aerosol.corrections import ions_per_picogram
from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import DEFAULT_RIE
from tofstream.sinks.archive.reader import labels

from .selection import Block, Selection, settings_of
from .series import MAIN_SPECIES, Series

log = logging.getLogger(__name__)

EFFICIENCY = "IE (ions/pg)"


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
            log.warning(
                f"{count} readings of {name!r} are not from {limits[name][0]:g} to {limits[name][1]:g}, and are left out"
            )
    return {name: (total / np.where(count > 0, count, np.nan))[slot_of] for name, (total, count) in sums.items()}


def calibrations(selection: Selection) -> dict[str, Floats]:
    """For each interval of an aerosol instrument, in the order of a `Series`. NaN for what is not set."""
    blocks = [_calibration(file, block) for file, block in selection.blocks("species/", [])]
    order = np.argsort(np.concatenate([block["time"] for block in blocks]), kind="stable")
    return {name: np.concatenate([block[name] for block in blocks])[order] for name in blocks[0] if name != "time"}


def _calibration(file: Any, block: Block) -> Block:
    aerosol = settings_of(file)["aerosol"]
    rie = DEFAULT_RIE | aerosol["rie"]
    numbers = {
        EFFICIENCY: ions_per_picogram(aerosol["ionisation_efficiency"] or np.nan),
        **{f"RIE {name}": rie[name] for name in MAIN_SPECIES},
        "Flow (cm³/s)": aerosol["flow"],
        "Air-beam reference (ions/s)": aerosol["airbeam_reference"] or np.nan,
    }
    return {"time": block["time"]} | {name: np.full(block["time"].size, number) for name, number in numbers.items()}
