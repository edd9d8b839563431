"""What is known about the valve when an interval ends."""

import math
from dataclasses import dataclass

from .sticking import Motion


@dataclass(frozen=True)
class ValveReport:
    """By default, nothing."""

    motion: Motion = Motion.UNKNOWN
    was_stuck: bool = False  # at any time in the interval
    is_chopper: bool = False
    unseen_seconds: float = math.nan  # since the signal last alternated
    share_lost: float = 0.0  # of the interval's difference, to spectra under the wrong label
    is_correcting: bool = False
    is_doubtful: bool = False  # the phase has been held for too long
    is_swapped: bool = False
    share_lost_ahead_of_marks: float = 0.0  # a label cannot wait for a trace or header that comes late
    offset_seconds: float = math.nan  # from the described switch to the middle of the real one
    offset_sigma_seconds: float = math.nan
    slip: float = 0.0  # the share by which the real cycle is longer
    sample_excess_seconds: float = 0.0  # by which the real sample blocks are longer
    switching_seconds: float = math.nan
    contrast: float = math.nan  # the share of the true difference that the station's own labels give
    found_blocks_seconds: tuple[float, float] | None = None  # sample and background, where no description fits
