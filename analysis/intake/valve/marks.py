"""The switches that a trace or the headers have marked."""

from dataclasses import dataclass, field

from tofstream.analysis.vocabulary.records import State

from .timing import CLOSES, OPENS, Schedule

_MOST_MARKS = 40


@dataclass
class Marks:
    times: list[float] = field(default_factory=list)
    directions: list[float] = field(default_factory=list)
    state: State | None = None  # the last sample or background
    state_end: float = 0.0
    left_at: float | None = None  # where transitions have come since

    def add(self, state: State, start: float, end: float) -> None:
        """A switch is marked where a state ends, but counts only once the other has come."""
        if state != self.state and self.left_at is None:
            self.left_at = (self.state_end + start) / 2
        if state == State.TRANSITION:
            return
        if self.state not in (None, state) and self.left_at is not None:
            self.times = [*self.times[1 - _MOST_MARKS :], self.left_at]
            self.directions = [*self.directions[1 - _MOST_MARKS :], OPENS if state == State.SAMPLE else CLOSES]
        self.state = state
        self.state_end = end
        self.left_at = None

    @property
    def schedule(self) -> Schedule | None:
        """None until a whole block has been marked."""
        return Schedule(tuple(self.times), tuple(self.directions)) if len(self.times) > 1 else None
