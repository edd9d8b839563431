"""The calibration behind an aerosol instrument's values, which level 0 and the report state."""

from typing import Any

import numpy as np

from tofstream.analysis.species.aerosol.corrections import ions_per_picogram
from tofstream.analysis.vocabulary.settings import DEFAULT_RIE
from tofstream.sinks.archive.reader import labels

from .selection import Block, settings_of

MAIN_SPECIES = ("Org", "NO3", "SO4", "NH4", "Chl")
EFFICIENCY = "IE (ions/pg)"
COLLECTION = "CE"


def calibration_of(file: Any, block: Block) -> Block:
    """For each interval of a block; NaN for what is not set. Empty for another kind of instrument."""
    settings = settings_of(file)
    if settings["species"]["quantifier"] not in ("aerosol", "ams") or "value" not in block:
        return {}
    aerosol = settings["aerosol"]
    rie = DEFAULT_RIE | aerosol["rie"]
    numbers = {
        EFFICIENCY: ions_per_picogram(aerosol["ionisation_efficiency"] or np.nan),
        **{f"RIE {name}": rie[name] for name in MAIN_SPECIES},
        "Flow (cm³/s)": aerosol["flow"],
        "Air-beam reference (ions/s)": aerosol["airbeam_reference"] or np.nan,
        COLLECTION: block["value"][:, labels(file["species/name"]).index("CE")],
    }
    return {name: np.full(block["time"].size, number) for name, number in numbers.items()}
