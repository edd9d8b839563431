"""Which values may be delivered: our flags, the ACTRIS checks and the logbook, as the flags of EBAS."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.species.aerosol import quality
from tofstream.analysis.vocabulary.records import Flag, Floats, IonFlag, flag_names

from .selection import Mask

BELOW_DETECTION_LIMIT = 147
BY_ORIGINATOR = 456
_COVERAGE_CODES = ((0.9, 394), (0.75, 392), (0.5, 390))  # under this share of the time

# The value may be far off, by more than its error says.
_SPOILING = Flag.CALIBRATION_POOR | Flag.AIRBEAM_ABNORMAL | Flag.VALVE_DOUBTFUL | Flag.POLARITY_DOUBTFUL
# Right but for a factor. That serves for PMF or in the field, but not in a data centre.
UNSCALED = Flag.UNCALIBRATED | Flag.UNITS_UNKNOWN
# The first goes into the coverage, and the second concerns diameters alone. Any other flag is a doubt.
_HARMLESS = Flag.PARTIAL_INTERVAL | Flag.SIZE_UNCALIBRATED


class Objection(NamedTuple):
    """One reason for which values are invalid."""

    reason: str
    code: int
    values: Mask  # (interval, series), or (interval, 1) for all series


def objections(
    flags: NDArray[Any], value_flags: NDArray[Any], actris: NDArray[Any], in_logbook: Mask, needs_scale: bool
) -> Iterator[Objection]:
    """`flags` and `in_logbook` are by interval, and the others by interval and series."""
    yield Objection("the logbook", BY_ORIGINATOR, in_logbook[:, None])
    for flag in _SPOILING | UNSCALED if needs_scale else _SPOILING:
        code = BY_ORIGINATOR if flag & UNSCALED else quality.INVALID_ANOMALY
        yield Objection(f"the flag {flag_names(flag)[0]}", code, flags[:, None] & flag.value > 0)
    yield Objection("a saturated peak", quality.INVALID_ANOMALY, value_flags & IonFlag.SATURATED.value > 0)
    for code in (quality.FAR_BELOW_ZERO, quality.INVALID_ANOMALY):
        yield Objection(f"the ACTRIS check {code}", code, actris == code)


def is_doubtful(flags: NDArray[Any], value_flags: NDArray[Any], actris: NDArray[Any], failed_a_check: Mask) -> Mask:
    """By interval and series: usable, but something was amiss."""
    of_interval = (flags | _HARMLESS.value != _HARMLESS.value) | failed_a_check
    return np.asarray(of_interval[:, None] | (value_flags > 0) | (actris == quality.VALID_ANOMALY))


def coverage_code(share: Floats) -> NDArray[np.int64]:
    """0 where nearly all of the time is covered."""
    codes = np.zeros(share.shape, np.int64)
    for limit, code in _COVERAGE_CODES:
        codes[share < limit - 1e-6] = code
    return codes
