"""The calibration behind an aerosol instrument's values, which level 0 and the report state."""

from typing import Any

import numpy as np

from tofstream.analysis.method.periods import Periods
from tofstream.analysis.vocabulary.settings import DEFAULT_RIE, AerosolSettings, ions_per_picogram
from tofstream.sinks.archive.reader import labels

from .selection import Block, Selection, settings_of

MAIN_SPECIES = ("Org", "NO3", "SO4", "NH4", "Chl")
EFFICIENCY = "IE (ions/pg)"
COLLECTION = "CE"


def calibration_of(selection: Selection, file: Any, block: Block) -> Block:
    """For each interval of a block; NaN for what is not set. Empty for another kind of instrument."""
    settings = settings_of(file)
    if settings["species"]["quantifier"] not in ("aerosol", "ams") or "value" not in block:
        return {}
    periods = Periods(AerosolSettings.model_validate(selection.archive.aerosol_of(file)))
    rows = [periods.at(time) for time in block["time"]]
    return {
        EFFICIENCY: np.array([ions_per_picogram(row.ionisation_efficiency or np.nan) for row in rows]),
        **{f"RIE {name}": np.array([row.rie.get(name, DEFAULT_RIE[name]) for row in rows]) for name in MAIN_SPECIES},
        "Flow (cm³/s)": np.array([row.flow for row in rows]),
        "Air-beam reference (ions/s)": np.array([row.airbeam_reference or np.nan for row in rows]),
        COLLECTION: block["value"][:, labels(file["species/name"]).index("CE")],
    }
