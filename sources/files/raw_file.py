"""Spectra from a file of our own raw archive."""

from dataclasses import replace

import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.formats import RAW_FORMAT_VERSION
from tofstream.analysis.vocabulary.records import Floats, Spectrum
from tofstream.sources.stream.wire import TOPIC, decode

from .hdf5_file import Hdf5File


class RawFile(Hdf5File):
    """Single spectra as they were received, or the sums of intervals."""

    def _describe(self) -> None:
        root = self._file
        if root.attrs["raw_format_version"] > RAW_FORMAT_VERSION:
            raise UserError(f"{self.path}: written by a newer tofstream; upgrade to read it")
        self._samples = root["samples"]
        self._headers = root["header"]
        self._stop_rows = root["stop_row"][...]
        if not len(self):
            raise UserError(f"{self.path}: holds no spectra yet")
        first = self._spectrum(0)
        self.bins = 0 if first.negative_hint else first.samples.shape[-1]
        starts = root["time"][...]
        self.start_time = float(starts.min())
        self.end_time = float((starts + root["duration"][...]).max())

    @property
    def middle_times(self) -> Floats:
        return np.asarray(self._file["time"][...] + self._file["duration"][...] / 2)

    def _spectrum(self, row: int) -> Spectrum:
        first_row = self._stop_rows[row - 1] if row else 0
        samples = self._samples[first_row : self._stop_rows[row]]
        spectrum = decode([TOPIC, self._headers[row], samples.data.cast("B")])
        # A sum bears the number of its last spectrum, and a replay of those would look like gaps.
        return replace(spectrum, run=self._run, seq=row) if spectrum.summed else spectrum
