"""Organic and inorganic nitrate, by the ratio of NO2+ to NO+, which is lower for organic nitrates."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import AerosolSettings

from .routes import Weights, duty_cycle_correction

NAMES = ("NO3_organic", "NO3_inorganic")
# Ammonium nitrate's ratio over that of organic nitrates, for the standard vaporiser. It and the errors are unverified.
_RATIO_OF_RATIOS = 2.75
_AMMONIUM_RATIO_ERROR = 0.05  # relative: its drift between calibrations
_ORGANIC_RATIO_ERROR = 0.25  # relative: among compounds


@dataclass(frozen=True, eq=False)
class NitrateSplit:
    """As weights on the signals. Both parts are linear in them, so they average truly where nitrate is scarce."""

    parts: Floats  # (name, signal)
    errors: Floats  # (2, signal): what one standard deviation of each ratio moves from one part to the other


def split_nitrate(settings: AerosolSettings, published: Weights, table: Weights) -> NitrateSplit:
    """For a station that gives `ammonium_nitrate_ratio`. `table` is the table's route."""
    ammonium = settings.ammonium_nitrate_ratio
    assert ammonium is not None
    organic = settings.organic_nitrate_ratio or ammonium / _RATIO_OF_RATIOS
    no, no2 = published.spectra["NO3"][[30 - 1, 46 - 1]]
    # All of nitrate's fragments that each of the two ions brings with it.
    with_no, with_no2 = table.totals[1, [30 - 1, 46 - 1]] / duty_cycle_correction(np.array([30.0, 46.0]))
    organic_no = (ammonium * no - no2) / (ammonium - organic)
    per_no = with_no + organic * with_no2
    of_organic = per_no * organic_no
    by_ammonium = per_no * (no - organic_no) / (ammonium - organic)
    by_organic = (per_no / (ammonium - organic) + with_no2) * organic_no
    return NitrateSplit(
        parts=np.array([of_organic, published.totals[1] - of_organic]),
        errors=np.array([_AMMONIUM_RATIO_ERROR * ammonium * by_ammonium, _ORGANIC_RATIO_ERROR * organic * by_organic]),
    )
