"""Why the signal has stopped alternating: clean air, or a valve that has stuck."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tofstream.analysis.vocabulary.records import Floats

from .edges import RECENT_SWITCHES, Edges, Sighting
from .readings import Series, median

# Where no background has been seen, more than this at the particles' masses is taken for particles.
# In an ACSM it is about 10 µg/m³.
_HIGHEST_BACKGROUND_PER_AIR = 0.02
# Air does not go from this many sigmas in each step to nothing within a few cycles.
_STRONG_STEP_SIGMAS = 20.0


class Motion(IntEnum):
    UNKNOWN = 0  # too few switches, or air too clean to tell
    SWITCHING = 1
    STUCK = 2  # a filter valve on the sample's side, or a chopper on either
    VANISHED = 3  # all particles at once: stuck on the filter's side, or a filter test


@dataclass
class Sticking:
    """What the signal was like while it alternated, and what it does now. Levels are in ions/s."""

    expects_chopper: bool
    motion: Motion = Motion.UNKNOWN
    background: float | None = None
    step: float = 0.0
    air: float = 0.0  # the air beam that went with those

    def is_chopped(self, air: Floats) -> bool:
        """From the air beam of the recent readings. One change of its level is a new gain or a clogged inlet."""
        if self.expects_chopper and self.background is not None:
            return True
        is_high = air > 0.5 * np.sort(air)[int(0.95 * air.size)]
        changes = np.count_nonzero(is_high[1:] != is_high[:-1])
        return bool(changes >= (1 if self.expects_chopper else RECENT_SWITCHES) and is_high.mean() < 0.95)

    def note(self, seen: Sighting) -> None:
        self.motion = Motion.SWITCHING
        self.expects_chopper = seen.series.is_chopped
        self.background = median(seen.edges.closed[-2 * RECENT_SWITCHES :])
        self.step = median(seen.edges.step[-3 * RECENT_SWITCHES :])
        self.air = median(seen.series.column("air"))

    def background_in(self, series: Series) -> float | None:
        """Behind a filter, the air beam shows how the gain has changed since."""
        if self.background is None or series.is_chopped or not self.air > 0:
            return self.background
        return self.background * median(series.column("air")) / self.air

    def allows(self, seen: Sighting) -> bool:
        """Behind a valve that is stuck open, the aerosol's own changes may look like a few cycles. They stay high."""
        if seen.series.is_chopped or len(seen.edges) >= 4 * RECENT_SWITCHES:
            return True
        background = self.background_in(seen.series)
        if background is None:
            is_deep = median(seen.edges.closed) < 0.2 * median(seen.edges.step)
            return self.motion != Motion.STUCK or is_deep or len(seen.edges) >= 2 * RECENT_SWITCHES
        rise = median(seen.edges.closed) - background
        return rise < 0.5 * background + 0.1 * median(seen.edges.step)

    def judge(self, series: Series, edges: Edges) -> None:
        """For when no current alternation was found. `edges` are at the times when the valve should have switched."""
        if len(edges) < RECENT_SWITCHES:
            return
        recent = series.since(edges.switches.time[-RECENT_SWITCHES] - edges.block[-RECENT_SWITCHES] / 2)
        if not len(recent):
            return
        low, level, high = np.quantile(recent.signal, [0.1, 0.5, 0.9])
        background = self.background_in(recent)
        margin = 3 * recent.noise
        if self.expects_chopper:
            self.motion = Motion.UNKNOWN if recent.is_chopped and high - low > 0.5 * self.step else Motion.STUCK
        elif background is None:
            is_high = low > _HIGHEST_BACKGROUND_PER_AIR * median(recent.column("air"))
            # Nor does its signal change from one block to the next, as that of particles does.
            is_restless = median(np.abs(edges.step)) > max(3 * median(edges.step_sigma), 0.03 * level)
            has_risen = low > 2 * np.quantile(series.signal, 0.05) + margin
            holds_particles = (is_high or is_restless or has_risen) and len(edges) >= 2 * RECENT_SWITCHES
            if holds_particles:
                self.motion = Motion.STUCK
        elif low > 1.15 * background and level > background + margin / np.sqrt(len(recent) / 4):
            self.motion = Motion.STUCK
        elif high < background + max(margin, 0.02 * self.step):
            was_strong = self.step > _STRONG_STEP_SIGMAS * edges.step_sigma[-1]
            self.motion = Motion.VANISHED if was_strong else Motion.UNKNOWN
            if not was_strong:
                self.step = 0.0
            # The vacuum's own signal drifts, and is followed through clean air.
            self.background = float(level)
            self.air = median(recent.column("air"))
        elif self.motion == Motion.SWITCHING:
            self.motion = Motion.UNKNOWN
