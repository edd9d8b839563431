"""The calibration stage: the first lock, the drift, and recovery from a jump or a retune."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tofstream.analysis.calibration.drift import CalibrantReading
from tofstream.analysis.calibration.search import LockedSum, LockSearch
from tofstream.analysis.intake.signal import Signal, SpectrumFormat
from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.mass_axis import hint_from
from tofstream.analysis.vocabulary.records import GOOD, CalibrationHint, Flag

from .first_model import rough_width, start_tuning
from .tuning import SavedTuning, Tuning

_JUMP_FWHM = 0.3
_LARGEST_JUMP = 2e-3  # relative flight time; beyond it the instrument is taken to be another
_RETUNE_WIDTH_CHANGE = 0.1
_RETUNE_SPECTRA = 3
_ENOUGH_TRUSTED = 1 / 3  # of the calibrants in use


class Calibrated(NamedTuple):
    """A spectrum with the tuning that describes it, until the next one is calibrated."""

    signal: Signal
    flags: Flag
    tuning: Tuning | None  # None without a lock
    calibrants: CalibrantReading | None  # None if they were not seen


@dataclass(frozen=True, eq=False)
class SavedCalibrator:
    tuning: SavedTuning | None
    spectrum_format: SpectrumFormat | None
    last_hint: CalibrationHint | None
    was_retuned: bool


class Calibrator:
    """Finds a `tuning`, and keeps it up to date."""

    def __init__(self, method: Method, tuning: Tuning | None = None, its_format: SpectrumFormat | None = None) -> None:
        self._method = method
        self.tuning = tuning
        self._format = its_format
        self._search: LockSearch | None = None
        self._last_hint: CalibrationHint | None = None
        self._set_aside: dict[SpectrumFormat | None, Tuning] = {}  # at most one
        self._odd_widths = 0
        self._was_retuned = False

    def save(self) -> SavedCalibrator:
        tuning = self.tuning.save() if self.tuning else None
        return SavedCalibrator(tuning, self._format, self._last_hint, self._was_retuned)

    def restore(self, saved: SavedCalibrator) -> None:
        self.tuning = Tuning.restored(self._method, saved.tuning) if saved.tuning else None
        self._format = saved.spectrum_format
        self._last_hint = saved.last_hint
        self._was_retuned = saved.was_retuned

    def calibrate(self, signal: Signal) -> Calibrated:
        """Call it once for each spectrum, as they arrive."""
        if signal.spectrum.negative_hint:
            return Calibrated(signal, signal.flags | Flag.BAD_SAMPLES, None, None)  # a single particle
        if signal.format != self._format:
            self._change_format(signal.format)
        elif self._odd_widths >= _RETUNE_SPECTRA:
            self.start_over()
        flags, reading = self._find_calibrants(signal)
        if self._was_retuned:
            flags |= Flag.RETUNED
            self._was_retuned = self.tuning is None
        if self.tuning is None:
            flags |= Flag.NO_CALIBRATION
        elif reading is None:
            flags |= Flag.CALIBRATION_HELD
        elif self._looks_retuned(self.tuning, reading):
            flags |= Flag.RETUNED
        return Calibrated(signal, flags | signal.flags, self.tuning, reading)

    def start_over(self) -> None:
        """Forget the calibration and the model."""
        if self.tuning is not None:
            self._was_retuned = True
            self._last_hint = hint_from(self.tuning.calibration)
        self.tuning = None
        self._search = None
        self._odd_widths = 0

    def _change_format(self, new_format: SpectrumFormat) -> None:
        """The last model is kept aside, so that one stray message does not cost it."""
        resumed = self._set_aside.get(new_format)
        if self.tuning is not None:
            self._set_aside = {self._format: self.tuning}
        self.start_over()
        self._format = new_format
        self.tuning = resumed

    def _find_calibrants(self, signal: Signal) -> tuple[Flag, CalibrantReading | None]:
        reading = self._follow_drift(signal)
        if reading is None or reading.trusted_share <= _ENOUGH_TRUSTED:
            # Dead bins hide a calibrant, and would keep a spectrum out of the search.
            unmasked, signal = signal, signal.masked()
            if reading is None and signal is not unmasked:
                reading = self._follow_drift(signal)
        if reading is not None and reading.trusted_share > _ENOUGH_TRUSTED:
            self._search = None
            return GOOD, reading
        if self.tuning is not None and signal.spectrum.particle_timing:
            return GOOD, reading  # too weak to tell whether the calibration is lost
        locked = self._look_for_lock(signal)
        if locked is None:
            return GOOD, reading
        return self._adopt(signal, locked, reading)

    def _looks_retuned(self, tuning: Tuning, reading: CalibrantReading) -> bool:
        width_is_odd = tuning.learner.settled and abs(reading.width_change) > _RETUNE_WIDTH_CHANGE
        # A pinned width that is wrong is flagged for as long as it is; learning again would not help.
        if width_is_odd and self._method.settings.peaks.resolving_power is None:
            self._odd_widths += 1
        else:
            self._odd_widths = 0
        return width_is_odd or reading.step_fwhm > _JUMP_FWHM

    def _follow_drift(self, signal: Signal) -> CalibrantReading | None:
        if self.tuning is None:
            return None
        learner = self.tuning.learner
        noise = learner.noise.over(signal.spectrum.duration)
        return self.tuning.drift.follow(signal.samples, signal.scale, learner.version.anchors, noise)

    def _look_for_lock(self, signal: Signal) -> LockedSum | None:
        if self._search is None:
            self._search = LockSearch(self._method, signal.samples.size, signal.ranges, signal.units_known)
        hint = hint_from(self.tuning.calibration) if self.tuning else signal.spectrum.hint or self._last_hint
        return self._search.add(signal.samples, signal.scale, signal.spectrum.duration, hint)

    def _adopt(
        self, signal: Signal, locked: LockedSum, reading: CalibrantReading | None
    ) -> tuple[Flag, CalibrantReading | None]:
        """A new lock confirms the calibration, moves it, or shows that the model must be learned anew."""
        flags = GOOD
        tuning = self.tuning
        if tuning is not None:
            model = tuning.fitter.model
            found = locked.lock.calibrants
            moved = np.median(np.abs(found.bin - tuning.calibration.bin(found.mz)) / found.fwhm_bins) > _JUMP_FWHM
            width_ratio = np.median(rough_width(locked).fwhm_bins(found.mz) / model.width.fwhm_bins(found.mz))
            same_width = 0.7 < width_ratio < 1.4
            if not moved and same_width:
                return flags, reading
            flags = Flag.RETUNED
            stretch, offset_bins = np.polyfit(model.calibration.law.bin(found.mz), found.bin, 1)
            is_small = abs(stretch - 1) < _LARGEST_JUMP and abs(offset_bins) < _LARGEST_JUMP * signal.samples.size
            if same_width and is_small:
                tuning.drift.restart(float(stretch), float(offset_bins))
                reading = self._follow_drift(signal)
                if reading is not None:
                    self._search = None
                    return flags, reading
        self.tuning = start_tuning(self._method, locked, signal)
        self._search = None
        return flags, self._follow_drift(signal)
