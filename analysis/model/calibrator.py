"""Keeps hold of the instrument: the first lock, the drift, and recovery from a jump or a retune."""

from dataclasses import dataclass, field

import numpy as np

from tofstream.analysis.calibration.drift import CalibrantReading
from tofstream.analysis.calibration.search import Discovery, Search
from tofstream.analysis.intake.signal import Signal
from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.mass_axis import hint_from
from tofstream.analysis.vocabulary.records import GOOD, CalibrationHint, Flag

from .tuning import Tuning, rough_width

_JUMP_FWHM = 0.3
_LARGEST_JUMP = 2e-3  # relative flight time; beyond it the instrument is taken to be another
_RETUNE_WIDTH_CHANGE = 0.1
_RETUNE_SPECTRA = 3


@dataclass
class Follower:
    method: Method
    tuning: Tuning | None = None
    format: object = None
    _search: Search | None = field(default=None, init=False)
    _last_hint: CalibrationHint | None = field(default=None, init=False)
    _set_aside: tuple[object, Tuning | None] = field(default=(None, None), init=False)
    _odd_widths: int = field(default=0, init=False)
    _was_retuned: bool = field(default=False, init=False)

    SAVED = ("tuning", "format", "_last_hint", "_was_retuned")

    def follow(self, signal: Signal) -> tuple[Flag, CalibrantReading | None]:
        """Bring `tuning` up to date with this spectrum. The sighting is None if its calibrants were not seen."""
        if signal.format != self.format:
            self._change_format(signal.format)
        elif self._odd_widths >= _RETUNE_SPECTRA:
            self.start_over()
        flags = GOOD
        sighting = self._sight(signal)
        if sighting is not None and sighting.trusted_share > 1 / 3:
            self._search = None
        elif self.tuning is not None and signal.spectrum.particle_timing:
            pass  # too weak to tell whether the calibration is lost
        elif (discovery := self._look_for_lock(signal)) is not None:
            flags, sighting = self._adopt(signal, discovery, sighting)

        if self._was_retuned:
            flags |= Flag.RETUNED
            self._was_retuned = self.tuning is None
        if self.tuning is None:
            return flags | Flag.NO_CALIBRATION, None
        if sighting is None:
            return flags | Flag.CALIBRATION_HELD, None
        width_is_odd = self.tuning.settled and abs(sighting.width_change) > _RETUNE_WIDTH_CHANGE
        # A pinned width that is wrong is flagged for as long as it is; learning again would not help.
        self._odd_widths = (self._odd_widths + 1) * (
            width_is_odd and self.method.settings.peaks.resolving_power is None
        )
        if width_is_odd or sighting.step_fwhm > _JUMP_FWHM:
            flags |= Flag.RETUNED
        return flags, sighting

    def start_over(self) -> None:
        self._was_retuned = self._was_retuned or self.tuning is not None
        self._last_hint = hint_from(self.tuning.calibration) if self.tuning else self._last_hint
        self.tuning, self._search, self._odd_widths = None, None, 0

    def _change_format(self, new_format: object) -> None:
        """The last model is kept aside, so that one stray message does not cost it."""
        resumed = self._set_aside[1] if self._set_aside[0] == new_format else None
        if self.tuning is not None:
            self._set_aside = self.format, self.tuning
        self.start_over()
        self.format, self.tuning = new_format, resumed

    def _sight(self, signal: Signal) -> CalibrantReading | None:
        if self.tuning is None:
            return None
        noise = self.tuning.noise.over(signal.spectrum.duration)
        return self.tuning.drift.follow(signal.samples, signal.scale, self.tuning.lesson.anchors, noise)

    def _look_for_lock(self, signal: Signal) -> Discovery | None:
        if self._search is None:
            self._search = Search(self.method, signal.samples.size, signal.ranges, signal.units_known)
        hint = hint_from(self.tuning.calibration) if self.tuning else signal.spectrum.hint or self._last_hint
        return self._search.add(signal.samples, signal.scale, signal.spectrum.duration, hint)

    def _adopt(
        self, signal: Signal, discovery: Discovery, sighting: CalibrantReading | None
    ) -> tuple[Flag, CalibrantReading | None]:
        """A new lock confirms the calibration, moves it, or shows that the model must be learned anew."""
        flags = GOOD
        if (tuning := self.tuning) is not None:
            model = tuning.fitter.model
            found = discovery.lock.calibrants
            moved = np.median(np.abs(found.bin - tuning.calibration.bin(found.mz)) / found.fwhm_bins) > _JUMP_FWHM
            width_ratio = np.median(rough_width(discovery).fwhm_bins(found.mz) / model.width.fwhm_bins(found.mz))
            same_width = 0.7 < width_ratio < 1.4
            if not moved and same_width:
                return flags, sighting
            flags = Flag.RETUNED
            stretch, offset_bins = np.polyfit(model.calibration.law.bin(found.mz), found.bin, 1)
            if (
                same_width
                and abs(stretch - 1) < _LARGEST_JUMP
                and abs(offset_bins) < _LARGEST_JUMP * signal.samples.size
            ):
                tuning.drift.restart(float(stretch), float(offset_bins))
                if (sighting := self._sight(signal)) is not None:
                    self._search = None
                    return flags, sighting
        self.tuning, self._search = Tuning(self.method, discovery, signal.ranges, signal.units_known), None
        return flags, self._sight(signal)
