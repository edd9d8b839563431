"""What `tofstream inspect` shows of single particles, which share no peak model."""

from collections import Counter
from typing import Any

import numpy as np

from tofstream.analysis.vocabulary.records import Flag, Floats, IonFlag
from tofstream.sinks.archive.reader import finished_rows

ION_DOUBTS = (IonFlag.SATURATED, IonFlag.UNRESOLVED, IonFlag.UNEXPLAINED_SIGNAL)
_DETECTED_SIGMAS = 3


class ParticleSummary:
    """Sums over the particles of an archive's files."""

    def __init__(self, ions: int, references: int) -> None:
        self.classes: Counter[str] = Counter()
        self.calibrated = 0  # in both polarities
        self.reference_uses = np.zeros(references)
        self.reference_squares_ppm = np.zeros(references)
        self.ion_measured = np.zeros(ions)
        self.ion_detected = np.zeros(ions)
        self.ion_signal = np.zeros(ions)
        self.ion_doubts = np.zeros((len(ION_DOUBTS), ions))
        self.mz = np.empty(0)
        self._spectra = np.empty((2, 0))
        self._in_spectra = 0.0

    @property
    def average_spectrum(self) -> Floats | None:
        """As (polarity, mz); None until an interval with a calibrated particle has ended."""
        return self._spectra / self._in_spectra if self._in_spectra else None

    def add(self, file: Any) -> None:
        """Counts one more file of the archive."""
        rows = finished_rows(file["time"])
        self.classes.update(name for name in file["category"].asstr()[...][rows] if name)
        withheld = int(Flag.NO_CALIBRATION | Flag.BAD_SAMPLES)
        self.calibrated += int(np.count_nonzero(file["flags"][...][rows] & withheld == 0))
        residual_ppm, signal, sigma, flags = (
            file[name][...][rows] for name in ("calibrant_residual", "ion_rate", "ion_rate_sigma", "ion_flags")
        )
        self.reference_uses += np.isfinite(residual_ppm).sum(axis=0)
        self.reference_squares_ppm += np.nansum(residual_ppm**2, axis=0)
        self.ion_measured += np.isfinite(signal).sum(axis=0)
        self.ion_detected += (signal > _DETECTED_SIGMAS * sigma).sum(axis=0)
        self.ion_signal += np.nansum(signal, axis=0, dtype=np.float64)
        self.ion_doubts += [np.count_nonzero(flags & int(doubt), axis=0) for doubt in ION_DOUBTS]
        self._add_spectra(file["species"])

    def _add_spectra(self, intervals: Any) -> None:
        mz = intervals["mz"][...]
        if mz.size != self.mz.size:  # the latest range of masses is shown
            self.mz, self._spectra, self._in_spectra = mz, np.zeros((2, mz.size)), 0.0
        for row in finished_rows(intervals["time"]):
            calibrated = intervals["value"][row][:-1].sum()
            if calibrated:
                self._spectra += calibrated * intervals["average_spectrum"][row]
                self._in_spectra += calibrated
