"""Notices a spectrum that starts before the one that came before it."""

from tofstream.analysis.vocabulary.records import GOOD, Flag, Spectrum

# More in a row are no stragglers: the publisher has gone back.
_MOST_STRAGGLERS = 16


class Order:
    """After a clock is set back, the intervals follow it. A straggler must not open its interval a second time."""

    SAVED = ("_latest",)

    def __init__(self) -> None:
        self._latest = ("", 0, 0.0)  # run, seq and time
        self._stragglers = 0

    @property
    def is_straggler(self) -> bool:
        return self._stragglers > 0

    def flags_of(self, spectrum: Spectrum) -> Flag:
        run, seq, time = self._latest
        is_earlier = spectrum.run == run and spectrum.time < time
        if is_earlier and spectrum.seq < seq and self._stragglers < _MOST_STRAGGLERS and not spectrum.summed:
            self._stragglers += 1
        else:
            self._latest, self._stragglers = (spectrum.run, spectrum.seq, spectrum.time), 0
        return Flag.OUT_OF_ORDER if is_earlier else GOOD
