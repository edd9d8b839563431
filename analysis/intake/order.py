"""Notices a spectrum that starts before the one that came before it."""

from dataclasses import dataclass

from tofstream.analysis.vocabulary.records import GOOD, Flag, Position, Spectrum

# More in a row are no stragglers: the publisher has gone back.
_MOST_STRAGGLERS = 16


@dataclass(frozen=True)
class SavedOrder:
    run: str
    seq: int
    time: float


class Order:
    """After a clock is set back, the intervals follow it. A straggler must not open its interval a second time."""

    def __init__(self) -> None:
        self._latest = Position("", 0, 0.0)
        self._stragglers = 0

    @property
    def is_straggler(self) -> bool:
        """Of the spectrum last given to `flags_of`."""
        return self._stragglers > 0

    def flags_of(self, spectrum: Spectrum) -> Flag:
        """Call it once for each spectrum, as they arrive."""
        latest = self._latest
        is_same_run = spectrum.run == latest.run
        # The raw sums of a part and of its whole interval overlap, in files that are runs of their own.
        is_earlier = spectrum.time < latest.time and (is_same_run or not spectrum.summed)
        is_overtaken = is_earlier and is_same_run and spectrum.seq < latest.seq and not spectrum.summed
        if is_overtaken and self._stragglers < _MOST_STRAGGLERS:
            self._stragglers += 1
        else:
            self._latest = Position.of(spectrum)
            self._stragglers = 0
        return Flag.OUT_OF_ORDER if is_earlier else GOOD

    def save(self) -> SavedOrder:
        return SavedOrder(*self._latest)

    def restore(self, saved: SavedOrder) -> None:
        self._latest = Position(saved.run, saved.seq, saved.time)
