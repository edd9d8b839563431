"""The alerts about the instrument. Their time is the spectra's, so a replay raises the same ones."""

import math
from collections import deque
from functools import partial

import numpy as np

from tofstream.analysis.vocabulary.mass_axis import Calibration
from tofstream.analysis.vocabulary.records import (
    Flag,
    IntervalResult,
    IonFlag,
    Layout,
    ModelReport,
    Result,
    SpectrumResult,
    State,
    resolving_power_at,
)
from tofstream.station.settings import Settings

from .board import AlertBoard, Key

_STEP_SECONDS, _LONGEST_STEP_SECONDS = 1.0, 10.0
_RAISING_SHARE, _CLEARING_SHARE = 0.5, 0.2
_WEEK_HOURS = 168
_AIRBEAM_MZ = 28
_UNCALIBRATED = int(Flag.NO_CALIBRATION | Flag.CALIBRATION_HELD | Flag.BAD_SAMPLES)
_UNFIT_TO_JUDGE = _UNCALIBRATED | int(Flag.MODEL_SETTLING)
_SATURATED = int(Flag.SATURATED)
_BADLY_FITTED = int(IonFlag.POOR_FIT | IonFlag.UNEXPLAINED_SIGNAL)


class _BestOfWeek:
    """The highest level that a reading has kept up for a minute, so that a spike sets no standard."""

    def __init__(self, by_hour: dict[int, float]) -> None:
        self.by_hour, self._lowest, self._seconds = by_hour, math.inf, 0.0
        self.value = max(by_hour.values(), default=math.nan)

    def add(self, reading: float, time: float, seconds: float) -> None:
        self._lowest, self._seconds = min(self._lowest, reading), self._seconds + seconds
        if self._seconds >= 60 or (not self.by_hour and self._seconds >= 5):
            hour = int(time // 3600)
            kept = {when: best for when, best in self.by_hour.items() if abs(hour - when) < _WEEK_HOURS}
            self.by_hour = kept | {hour: max(kept.get(hour, 0.0), self._lowest)}
            self.value, self._lowest, self._seconds = max(self.by_hour.values()), math.inf, 0.0


class InstrumentRules:
    def __init__(self, settings: Settings, layout: Layout, board: AlertBoard) -> None:
        self._settings, self._layout, self._board = settings.alerts, layout, board
        self._aux_limits, quantifier = settings.aux_limits, settings.species.quantifier
        self._airbeam_reference = settings.aerosol.airbeam_reference
        self._has_airbeam, self._has_model = quantifier in ("aerosol", "ams"), quantifier != "particles"
        self._middle_mz = float(np.median(layout.calibrant_mz))
        self._smoothed: dict[str, float] = {}
        self._best = {"resolving_power_falling": _BestOfWeek({}), "airbeam_falling": _BestOfWeek({})}
        self._positions: deque[float] = deque(maxlen=60)  # of the middle calibrant, a minute apart
        self._resolving_power = math.nan
        self._end_time = self._seconds = self._fitted_seconds = self._minute_seconds = 0.0
        names = ["calibration_lost", "saturation", *["airbeam_falling"] * self._has_airbeam]
        names += ["calibration_drifting", "resolving_power_falling", "poor_fits"] * self._has_model
        board.add_rules((name, "") for name in names)
        board.add_rules(("aux_out_of_range", trace) for trace in self._aux_limits)
        board.add_rules(("species_high", name) for name in self._settings.species)

    @property
    def references(self) -> dict[str, list[tuple[int, float]]]:
        return {name: list(best.by_hour.items()) for name, best in self._best.items()}

    def restore(self, references: dict[str, list[tuple[int, float]]]) -> None:
        self._best |= {name: _BestOfWeek(dict(by_hour)) for name, by_hour in references.items()}

    def observe(self, result: Result) -> None:
        if isinstance(result, SpectrumResult):
            self._board.last_spectrum = result.run, result.seq
            end, previous = result.time + result.duration, self._end_time
            self._end_time = end
            self._seconds += max(result.duration, min(end - previous, _LONGEST_STEP_SECONDS) if previous else 0.0)
            if self._seconds >= 0.99 * _STEP_SECONDS and result.state != State.PTOF:
                self._judge_row(result, self._seconds)
                self._seconds = 0.0
        elif isinstance(result, IntervalResult):
            self._judge_species(result)
        elif isinstance(result, ModelReport) and result.settled:
            self._resolving_power = float(
                np.median(resolving_power_at(self._layout.calibrant_mz, result.resolving_power))
            )

    def _smooth(self, name: str, reading: float, seconds: float, first: float | None = None) -> float:
        """Over a sixth of the hold time, so that one odd spectrum does not start that time again."""
        earlier = self._smoothed.get(name, reading if first is None else first)
        weight = min(6 * seconds / max(self._settings.hold, 1e-9), 1.0)
        self._smoothed[name] = smoothed = earlier + (reading - earlier) * weight
        return smoothed

    def _judge_share(self, name: str, is_so: bool, seconds: float, words: str) -> None:
        share = self._smooth(name, is_so, seconds)
        self._board.judge(
            (name, ""), seconds, share > _RAISING_SHARE, share < _CLEARING_SHARE, lambda: f"{share:.0%} of {words}"
        )

    def _judge_row(self, row: SpectrumResult, seconds: float) -> None:
        flags = int(row.flags)
        self._judge_share("calibration_lost", bool(flags & _UNCALIBRATED), seconds, "spectra have no calibration")
        self._judge_share("saturation", bool(flags & _SATURATED), seconds, "spectra have a clipped peak")
        for trace, (low, high) in self._aux_limits.items():
            value = row.aux.get(trace, math.nan)
            margin = 0.05 * next(size for size in (high - low, abs(low), abs(high), 0.0) if math.isfinite(size))
            good, words = low + margin <= value <= high - margin, partial(_aux_words, trace, value, low, high)
            self._board.judge(("aux_out_of_range", trace), seconds, not low <= value <= high, good, words)
        if self._has_model and not flags & _UNFIT_TO_JUDGE:
            self._fitted_seconds += seconds
            # These change slowly and cost more.
            if row.state == State.SAMPLE and self._fitted_seconds >= min(
                self._settings.hold / 12, _LONGEST_STEP_SECONDS
            ):
                # One spectrum does not speak for all of a long background before it.
                self._judge_fit(
                    row, min(self._fitted_seconds, max(seconds, _LONGEST_STEP_SECONDS)), self._fitted_seconds
                )
                self._fitted_seconds = 0.0

    def _judge_fit(self, row: SpectrumResult, seconds: float, elapsed: float) -> None:
        self._judge_drift(Calibration(*row.calibration), seconds, elapsed)
        settings = self._settings
        if self._resolving_power > 0:
            power, fall = self._resolving_power, settings.resolving_power_fall
            self._judge_fall(("resolving_power_falling", ""), row, seconds, power, settings.resolving_power, fall)
        rate = np.fmax(row.ions.rate, 0)
        share = self._smooth(
            "poor_fits", float(rate @ (row.ions.flags & _BADLY_FITTED > 0) / (rate.sum() or 1)), seconds
        )
        bad, good = share > settings.poor_fit_share, share < settings.poor_fit_share / 2
        self._board.judge(("poor_fits", ""), seconds, bad, good, lambda: f"{share:.0%} of the signal is poorly fitted")
        if self._has_airbeam and math.isfinite(airbeam := float(row.unit_mass_rate[_AIRBEAM_MZ - 1])):
            airbeam = self._smooth("airbeam", airbeam, seconds)
            self._judge_fall(
                ("airbeam_falling", ""), row, seconds, airbeam, self._airbeam_reference, settings.airbeam_fall
            )

    def _judge_fall(
        self, key: Key, row: SpectrumResult, seconds: float, reading: float, given: float | None, fall: float
    ) -> None:
        best = self._best[key[0]]
        best.add(reading, row.time, seconds)
        reference, what = given or best.value, key[0].removesuffix("_falling").replace("_", " ")
        bad, good = reading < (1 - fall) * reference, reading > (1 - fall / 2) * reference
        self._board.judge(key, seconds, bad, good, lambda: f"the {what} is {reading:.0f}, against {reference:.0f}")

    def _judge_drift(self, calibration: Calibration, seconds: float, elapsed: float) -> None:
        position, limit = calibration.bin(self._middle_mz), self._settings.drift_ppm
        self._minute_seconds += elapsed
        if not self._positions or self._minute_seconds >= 60:
            self._positions.extend([position] * min(max(int(self._minute_seconds // 60), 1), 60))
            self._minute_seconds %= 60
        span = max(position, *self._positions) - min(position, *self._positions)
        ppm = 1e6 * span / (calibration.p3 * (position - calibration.p2))
        key = "calibration_drifting", ""
        self._board.judge(key, seconds, ppm > limit, ppm < 0.7 * limit, lambda: f"m/z moved {ppm:.0f} ppm in an hour")

    def _judge_species(self, interval: IntervalResult) -> None:
        for name, limit in self._settings.species.items():
            place = self._layout.species.index(name)
            if math.isfinite(value := float(interval.value[place])):
                words = f"{name} is {value:.3g} {self._layout.species_units[place]}; the limit is {limit:g}"
                good = value < limit - 0.1 * abs(limit)
                self._board.judge(("species_high", name), interval.duration, value > limit, good, words.__str__)


def _aux_words(trace: str, value: float, low: float, high: float) -> str:
    return f"{trace} {'has no reading' if math.isnan(value) else f'is {value:g}'}; its range is {low:g} to {high:g}"
