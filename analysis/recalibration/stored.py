"""Archived intervals, as a recalibration needs them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.records import Floats

Columns = dict[str, NDArray[Any]]
# Each is in the unit of its species, and has a value for each.
SCALED = ("value", "sigma", "systematic_sigma", "detection_limit")


@dataclass(frozen=True, eq=False)
class StoredIntervals:
    """Some rows of one file's `species/`, with the datasets by their own names."""

    columns: Columns
    names: list[str]
    units: list[str]
    ions: list[str]
    ion_mz: Floats
    settings: Mapping[str, Any]  # as the file records them
    is_first_release: bool  # whose errors leave out those of the air beam and the collection efficiency
    trace_means: Callable[[str], Floats]  # for each row; NaN without a reading


def with_flag(flags: NDArray[Any], flag: int, is_set: Any) -> NDArray[Any]:
    """The bit is set or cleared in each of them."""
    cleared = flags - (flags & int(flag))
    return np.asarray(np.where(is_set, cleared + int(flag), cleared), flags.dtype)
