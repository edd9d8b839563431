"""The choices that a file leaves to its reader."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Reading:
    """The keys of `[source]` that concern files."""

    tof: int = 1  # which analyser of a bipolar Tofwerk instrument
    ptof: bool = False  # whether co-added segments are steps of the particles' flight time; if not, they are summed
    ptof_delay_seconds: float = 0.0  # from the middle of the chopper's opening to the start of the first segment


USUAL_READING = Reading()
