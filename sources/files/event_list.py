"""Tofwerk's sparse form of a spectrum, made to look like its dense one."""

import zlib
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .hdf5_file import DAMAGE, number

_ROOM_FOR_LAST_EVENT = 256  # an event has at most 255 samples


class EventList:
    """An event is a word with a time in its low 24 bits and a count in its high 8, then that many 32-bit floats.

    An event without samples is one counted ion, and no voltage. `scale` is the ions for each unit of what is read:
    the given one, or 1 if none is given and the file only counts.
    """

    def __init__(self, root: Any, spectra: Any, bin_width: float | None, scale: float | None) -> None:
        self._events = spectra["EventList"]
        bins = len(spectra["MassAxis"]) if "MassAxis" in spectra else int(number(root, "NbrSamples"))
        self._ticks_per_bin = _ticks_per_bin(bin_width, number(spectra, "ClockPeriod"))
        if not bins or self._events.ndim != 3:
            raise ValueError("its EventList has no stated length")
        self.shape = (*self._events.shape, bins)
        self._only_counts = scale is None and self._starts_with_counts()
        self.scale = 1.0 if self._only_counts else scale

    def __getitem__(self, index: tuple[int, ...]) -> NDArray[np.float32]:
        if len(index) == 2:
            return np.array([self[(*index, segment)] for segment in range(self.shape[2])])
        millivolts, ions = self._decode(index)
        if millivolts.any() if self._only_counts else (self.scale is None and ions.any()):
            raise ValueError("it mixes counted ions and voltages, and has no Single Ion Signal to join them")
        return millivolts + ions / np.float32(self.scale or 1.0)

    def _starts_with_counts(self) -> bool:
        for index in np.ndindex(self._events.shape):
            try:
                millivolts, ions = self._decode(index)
            except DAMAGE:
                continue  # it is reported when that spectrum is read
            if millivolts.any() or ions.any():
                return not millivolts.any()
        return False

    def _decode(self, index: tuple[int, ...]) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """For each bin, the sampled mV and the counted ions."""
        words = self._events[index]
        if words.dtype.itemsize == 1 and words.size:
            try:
                words = np.frombuffer(zlib.decompress(words.tobytes()), "<u4")
            except zlib.error:
                raise ValueError("its EventList is compressed, but not with zlib; record it without LZ4") from None
        words = words.astype("<u4")
        values = words.view("<f4")
        listed = words.tolist()
        ticks, per_bins = self._ticks_per_bin.as_integer_ratio()
        bins = self.shape[-1]
        millivolts, ions = np.zeros((2, bins + _ROOM_FOR_LAST_EVENT), np.float32)
        place = 0
        while place < len(listed):
            count = listed[place] >> 24
            first = (listed[place] & 0xFFFFFF) * per_bins // ticks
            if place + count >= len(listed):
                raise ValueError("an event is cut short")
            if first < bins:
                if count:
                    millivolts[first : first + count] += values[place + 1 : place + 1 + count]
                else:
                    ions[first] += 1.0
            place += 1 + count
        return millivolts[:bins], ions[:bins]


def _ticks_per_bin(bin_width: float | None, clock_seconds: float) -> Fraction:
    """Both are stored as singles, whose rounding would put the first tick of a bin into the bin before."""
    if not (bin_width and clock_seconds):
        return Fraction(1)
    stored = Fraction(bin_width / clock_seconds)
    simple = stored.limit_denominator(1000)
    return simple if abs(simple / stored - 1) < 1e-6 else stored
