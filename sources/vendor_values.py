"""Numbers as vendors give them, in files and in streams alike."""

import math
from typing import Any

import numpy as np

from tofstream.analysis.vocabulary.mass_axis import PARAMETERS_OF_MODE
from tofstream.analysis.vocabulary.records import CalibrationHint


def positive_pairs(rows: Any) -> tuple[tuple[float, float], ...] | None:
    """The first two columns of a table that is padded with zeros, such as a transmission curve. None if empty."""
    pairs = np.asarray(rows, np.float64)[:, :2].tolist()
    # The limits keep a table within what the wire format takes.
    return tuple((x, y) for x, y in pairs if 1e-9 < x < 1e9 and 1e-9 < y < 1e9)[:1000] or None


def plausible_hint(mode: int, parameters: list[float]) -> CalibrationHint | None:
    """A calibration in one of Tofwerk's modes, or None: unused parameters hold zeros or garbage such as 4e-308."""
    if len(parameters) < PARAMETERS_OF_MODE.get(mode, math.inf) or not all(map(math.isfinite, parameters)):
        return None
    return CalibrationHint(mode, tuple(parameters)) if abs(parameters[0]) > 1e-30 else None
