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
        is_earlier = spectrum.run == latest.run and spectrum.time < latest.time
        if is_earlier and spectrum.seq < latest.seq and self._stragglers < _MOST_STRAGGLERS and not spectrum.summed:
            self._stragglers += 1
        else:
            self._latest = Position.of(spectrum)
            self._stragglers = 0
        return Flag.OUT_OF_ORDER if is_earlier else GOOD

    def save(self) -> SavedOrder:
        return SavedOrder(*self._latest)

    def restore(self, saved: SavedOrder) -> None:
        self._latest = Position(saved.run, saved.seq, saved.time)
