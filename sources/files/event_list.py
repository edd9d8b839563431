"""Tofwerk's sparse form of a spectrum, made to look like its dense one."""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .hdf5_file import number

_ROOM_FOR_LAST_EVENT = 256  # an event has at most 255 samples


class EventList:
    """An event is a word with a time in its low 24 bits and a count in its high 8, then that many 32-bit floats.

    An event without samples is one count of a time-to-digital converter.
    """

    def __init__(self, root: Any) -> None:
        spectra = root["FullSpectra"]
        self._events = spectra["EventList"]
        bins = len(spectra["MassAxis"]) if "MassAxis" in spectra else int(number(root, "NbrSamples"))
        clock = number(spectra, "ClockPeriod")
        interval = number(spectra, "SampleInterval")
        self._bins_per_tick = clock / interval if clock and interval else 1.0
        if not bins or self._events.ndim != 3:
            raise ValueError("its EventList has no stated length")
        self.shape = (*self._events.shape, bins)
        self.size = self._events.size * bins

    def __getitem__(self, index: tuple[int, ...]) -> NDArray[np.float32]:
        if len(index) == 2:
            return np.array([self[(*index, segment)] for segment in range(self.shape[2])])
        words = self._events[index]
        if words.dtype.itemsize == 1 and words.size:
            try:
                words = np.frombuffer(zlib.decompress(words.tobytes()), "<u4")
            except zlib.error:
                raise ValueError("its EventList is compressed, but not with zlib; record it without LZ4") from None
        words = words.astype("<u4")
        values = words.view("<f4")
        listed = words.tolist()
        place = 0
        samples = np.zeros(self.shape[-1] + _ROOM_FOR_LAST_EVENT, np.float32)
        while place < len(listed):
            count = listed[place] >> 24
            first = round((listed[place] & 0xFFFFFF) * self._bins_per_tick)
            if place + count >= len(listed):
                raise ValueError("an event is cut short")
            if first < self.shape[-1]:
                if count:
                    samples[first : first + count] += values[place + 1 : place + 1 + count]
                else:
                    samples[first] += 1.0
            place += 1 + count
        return samples[:-_ROOM_FOR_LAST_EVENT]
