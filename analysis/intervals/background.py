"""The background that lay under an interval's sample spectra, interpolated in time."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.records import Floats


def _plus(total: Floats | None, more: Floats | None, weight: float) -> Floats | None:
    if more is None:
        return total
    return weight * more if total is None else total + weight * more


@dataclass
class CellSum:
    """Spectra summed cell by cell."""

    cells: Floats  # in ions
    seconds: float = 0.0
    time_moment: float = 0.0  # the sum of each one's middle time times its length
    dead: Floats | None = None  # for each cell, if any had one: its dead bins times their seconds

    @classmethod
    def empty(cls, size: int) -> "CellSum":
        return cls(np.zeros(size))

    def add(self, cells: Floats, middle_time: float, seconds: float, dead: Floats | None = None) -> None:
        self.cells += cells
        self.dead = _plus(self.dead, dead, seconds)
        self.add_time(middle_time, seconds)

    def add_time(self, middle_time: float, seconds: float) -> None:
        self.seconds += seconds
        self.time_moment += middle_time * seconds

    @property
    def time(self) -> float:
        return self.time_moment / self.seconds


@dataclass(frozen=True, eq=False)
class SavedBackground:
    earlier_block: CellSum | None
    latest_block: CellSum | None
    block_is_open: bool
    matched: Floats
    weight: float
    squared_weight_per_second: float
    earlier_weight: float
    latest_weight: float
    samples_since: CellSum
    samples_between: CellSum
    matched_dead: Floats | None = None


class Background:
    """Each run of sample spectra takes the background blocks before and after it, weighted by nearness.

    Samples after the interval's last block take that block alone, so that no result waits for the next one.
    """

    def __init__(self, size: int, lifetime_seconds: float) -> None:
        self._size = size
        self._lifetime_seconds = lifetime_seconds
        self._earlier: CellSum | None = None
        self._latest: CellSum | None = None
        self._block_is_open = False
        self._matched_dead: Floats | None = None
        self._begin_interval()

    def save(self) -> SavedBackground:
        return SavedBackground(
            earlier_block=self._earlier,
            latest_block=self._latest,
            block_is_open=self._block_is_open,
            matched=self._matched,
            weight=self._weight,
            squared_weight_per_second=self._squared_weight_per_second,
            earlier_weight=self._earlier_weight,
            latest_weight=self._latest_weight,
            samples_since=self._waiting,
            samples_between=self._between,
            matched_dead=self._matched_dead,
        )

    def restore(self, saved: SavedBackground) -> None:
        self._size = saved.matched.size
        self._earlier = saved.earlier_block
        self._latest = saved.latest_block
        self._block_is_open = saved.block_is_open
        self._matched = saved.matched
        self._matched_dead = saved.matched_dead
        self._weight = saved.weight
        self._squared_weight_per_second = saved.squared_weight_per_second
        self._earlier_weight = saved.earlier_weight
        self._latest_weight = saved.latest_weight
        self._waiting = saved.samples_since
        self._between = saved.samples_between

    def _begin_interval(self) -> None:
        self._matched = np.zeros(self._size)
        self._matched_dead = None
        self._weight = 0.0
        self._squared_weight_per_second = 0.0
        self._earlier_weight = 0.0
        self._latest_weight = 0.0
        self._waiting = CellSum.empty(0)  # samples since the latest block
        self._between = CellSum.empty(0)  # samples between the earlier block and the latest, while that is open

    def add_sample(self, middle_time: float, seconds: float) -> None:
        self._share_out()
        self._block_is_open = False
        self._waiting.add_time(middle_time, seconds)

    def add_background(self, cells: Floats, middle_time: float, seconds: float, dead: Floats | None = None) -> None:
        stale = self._latest is not None and abs(middle_time - self._latest.time) > self._lifetime_seconds / 2
        if self._latest is None or not self._block_is_open or stale:
            self._share_out()
            self._fold(self._earlier, self._earlier_weight)
            self._earlier = self._latest
            self._earlier_weight = self._latest_weight
            self._latest = CellSum.empty(self._size)
            self._latest_weight = 0.0
            self._between = self._waiting
            self._waiting = CellSum.empty(0)
            self._block_is_open = True
        self._latest.add(cells, middle_time, seconds, dead)

    def close_interval(self) -> CellSum | None:
        """The matched background, as a sum over the time that would give it the same counting noise."""
        self._share_out()
        if self._waiting.seconds and self._is_fresh(self._latest, self._waiting.time):
            self._latest_weight += self._waiting.seconds
        self._fold(self._earlier, self._earlier_weight)
        self._fold(self._latest, self._latest_weight)
        result = None
        if self._weight:
            seconds = self._weight**2 / self._squared_weight_per_second
            share = seconds / self._weight
            result = CellSum(self._matched * share, seconds, dead=_plus(None, self._matched_dead, share))
        self._begin_interval()
        return result

    def _is_fresh(self, block: CellSum | None, time: float) -> bool:
        return block is not None and abs(time - block.time) <= self._lifetime_seconds

    def _share_out(self) -> None:
        between = self._between
        earlier = self._earlier
        latest = self._latest
        if not between.seconds or latest is None:
            return
        share = 1.0
        if earlier is not None and self._is_fresh(earlier, between.time) and latest.time > earlier.time:
            share = float(np.clip((between.time - earlier.time) / (latest.time - earlier.time), 0.0, 1.0))
        self._earlier_weight += (1 - share) * between.seconds
        self._latest_weight += share * between.seconds
        self._between = CellSum.empty(0)

    def _fold(self, block: CellSum | None, weight: float) -> None:
        if block is not None and weight:
            self._matched += block.cells * (weight / block.seconds)
            self._matched_dead = _plus(self._matched_dead, block.dead, weight / block.seconds)
            self._weight += weight
            self._squared_weight_per_second += weight**2 / block.seconds
