"""When the valve is meant to switch, and when it does."""

import math
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.analysis.vocabulary.settings import StateSettings
from tofstream.kernels.jit import Indices

OPENS = 1.0
CLOSES = -1.0


class Switches(NamedTuple):
    """In order of time."""

    time: Floats
    direction: Floats  # OPENS to the sample, or CLOSES

    def nearest(self, times: Floats) -> Indices:
        return np.searchsorted((self.time[1:] + self.time[:-1]) / 2, times)

    def openness(self, start: Floats, end: Floats, switching_time: Floats | float = 0.0) -> Floats:
        """The mean from each start to its end: 1 for sample and 0 for background, with a straight ramp between."""
        nearest = self.nearest((start + end) / 2)
        ramp = np.maximum(switching_time, 1e-6)

        def time_in_new_state(until: Floats) -> Floats:
            since_ramp_began = until - self.time[nearest] + ramp / 2
            on_ramp = np.minimum(np.maximum(since_ramp_began, 0.0), ramp)
            time: Floats = on_ramp**2 / (2 * ramp) + np.maximum(since_ramp_began - ramp, 0.0)
            return time

        share = (time_in_new_state(end) - time_in_new_state(start)) / (end - start)
        return np.where(self.direction[nearest] == OPENS, share, 1 - share)


@dataclass(frozen=True)
class Schedule:
    """The switches as they are described: a cycle that repeats, or without a period the marks that have come."""

    times: tuple[float, ...]
    directions: tuple[float, ...]
    period: float | None = None

    @classmethod
    def of_pattern(cls, settings: StateSettings) -> "Schedule":
        """A switch is due where a state ends."""
        ends = list(accumulate(length for _, length in settings.pattern))
        blocks = [(name, end) for (name, _), end in zip(settings.pattern, ends, strict=True) if name != "transition"]
        times = []
        directions = []
        for (name, end), (following, _) in zip(blocks, blocks[1:] + blocks[:1], strict=True):
            if name != following:
                times.append(settings.pattern_offset + end)
                directions.append(OPENS if following == "sample" else CLOSES)
        return cls(tuple(times), tuple(directions), ends[-1])

    def around(self, start: float, end: float) -> Switches:
        """Those from start to end, and some on either side."""
        if self.period is None:
            return Switches(np.array(self.times), np.array(self.directions))
        first = math.floor((start - self.times[0]) / self.period) - 1
        cycles = np.arange(first, first + math.ceil((end - start) / self.period) + 4)
        times = np.add.outer(cycles * self.period, self.times).ravel()
        return Switches(times, np.array(self.directions * cycles.size))

    @property
    def block(self) -> float:
        """The usual length of the shorter state. It takes two switches."""
        times = self.times if self.period is None else (*self.times, self.times[0] + self.period)
        lengths = [later - earlier for earlier, later in pairwise(times)]
        return min(sorted(of_state)[len(of_state) // 2] for of_state in (lengths[::2], lengths[1::2]) if of_state)

    @property
    def cycle(self) -> float:
        """The mean time of one sample and one background. It takes two switches."""
        if self.period is not None:
            return 2 * self.period / len(self.times)
        return 2 * (self.times[-1] - self.times[0]) / (len(self.times) - 1)


@dataclass(frozen=True)
class Timing:
    """How the middles of the real switches lie against a schedule."""

    epoch: float  # a time of the schedule
    delay: float = 0.0  # at the epoch
    slip: float = 0.0  # the delay's growth with time
    skew: float = 0.0  # by which it opens later, and closes earlier, than that
    is_inverted: bool = False
    switching_time: float = 0.0
    delay_sigma: float = 0.0
    slip_sigma: float = 0.0

    def delay_at(self, time: Floats | float) -> Floats | float:
        return self.delay + self.slip * (time - self.epoch)

    def scheduled(self, time: float) -> float:
        """The time of the schedule that the valve has reached."""
        return self.epoch + (time - self.delay - self.epoch) / (1 + self.slip)

    def sigma_at(self, time: float) -> float:
        return math.hypot(self.delay_sigma, self.slip_sigma * (self.scheduled(time) - self.epoch))

    def switches(self, schedule: Schedule, start: float, end: float) -> Switches:
        """The real ones from start to end, and some on either side."""
        due = schedule.around(self.scheduled(start), self.scheduled(end))
        direction = -due.direction if self.is_inverted else due.direction
        return Switches(due.time + self.delay_at(due.time) + self.skew * direction, direction)
