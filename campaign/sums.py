"""Reads a short stretch of recorded files, for a look at their spectra."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tofstream.analysis.recognition.spectrum_sum import SpectrumSum, sum_spectra
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Spectrum
from tofstream.sources.files.recordings import Recording, open_recording, sound_spectra, survey
from tofstream.station.settings import Settings


def spectra_from(recordings: Sequence[Recording], start_time: float = -math.inf) -> Iterator[Spectrum]:
    """PToF steps are kept apart, since they tell of an AMS. What is damaged is passed over; `process` names it."""
    for recording in recordings:
        if recording.middles[1] < start_time:
            continue
        try:
            with open_recording(recording.path, replace(recording.reading, ptof=True)) as file:
                rows = np.flatnonzero(file.middle_times >= start_time).tolist()
                yield from (spectrum for _, spectrum in sound_spectra(file, rows, {}))
        except UserError:
            continue


def sum_of_file(path: Path, settings: Settings, start_time: float) -> SpectrumSum | None:
    """Two minutes of it. None if no spectrum is usable."""
    return sum_spectra(spectra_from(survey([path], [], [], settings.reading), start_time), settings.digitizer)
