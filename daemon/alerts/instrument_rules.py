"""The alerts about the instrument. Their time is the spectra's, so a replay raises the same ones."""

import math
from collections import deque

import numpy as np

from tofstream.analysis.method.periods import Periods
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
)
from tofstream.sinks.common.findings import Finding, findings_of
from tofstream.sinks.common.status import median_resolving_power
from tofstream.station.settings import Settings

from .board import AlertBoard

_STEP_SECONDS = 1.0
_LONGEST_STEP_SECONDS = 10.0
_RAISING_SHARE = 0.5
_CLEARING_SHARE = 0.2
_WEEK_HOURS = 168
_LONGEST_UNKNOWN_SECONDS = 3600.0
_AIRBEAM_MZ = 28
_UNCALIBRATED = int(Flag.NO_CALIBRATION | Flag.CALIBRATION_HELD | Flag.BAD_SAMPLES)
_UNFIT_TO_JUDGE = _UNCALIBRATED | int(Flag.MODEL_SETTLING)
_SATURATED = int(Flag.SATURATED)
_BADLY_FITTED = int(IonFlag.POOR_FIT | IonFlag.UNEXPLAINED_SIGNAL)


class _BestOfWeek:
    """The highest level that a reading has kept up for a minute, so that a spike sets no standard."""

    def __init__(self, by_hour: dict[int, float]) -> None:
        self.by_hour = by_hour
        self._lowest = math.inf
        self._seconds = 0.0
        self.value = max(by_hour.values(), default=math.nan)

    def add(self, reading: float, time: float, seconds: float) -> None:
        self._lowest = min(self._lowest, reading)
        self._seconds = self._seconds + seconds
        if self._seconds >= 60 or (not self.by_hour and self._seconds >= 5):
            hour = int(time // 3600)
            kept = {when: best for when, best in self.by_hour.items() if abs(hour - when) < _WEEK_HOURS}
            self.by_hour = kept | {hour: max(kept.get(hour, 0.0), self._lowest)}
            self.value = max(self.by_hour.values())
            self._lowest = math.inf
            self._seconds = 0.0


class InstrumentRules:
    """Judges each result, and reports to the board."""

    def __init__(self, settings: Settings, layout: Layout, board: AlertBoard) -> None:
        self._layout = layout
        self._board = board
        quantifier = settings.species.quantifier
        self._aerosol = Periods(settings.aerosol)
        self._has_airbeam = quantifier in ("aerosol", "ams")
        self._has_model = quantifier != "particles"
        self._middle_mz = float(np.median(layout.calibrant_mz))
        self._smoothed: dict[str, float] = {}
        self._best = {f"{name}_falling": _BestOfWeek({}) for name in ("resolving_power", "airbeam", "reagent")}
        self._positions: deque[float] = deque(maxlen=60)  # of the middle calibrant, a minute apart
        self._resolving_power = math.nan
        self._end_time = 0.0
        self._seconds = 0.0
        self._fitted_seconds = 0.0
        self._minute_seconds = 0.0
        names = ["calibration_lost", "saturation"]
        if self._has_airbeam:
            names.append("airbeam_falling")
        if quantifier == "cims":
            names.append("reagent_falling")
        if self._has_model:
            names += ["calibration_drifting", "resolving_power_falling", "poor_fits"]
        board.add_rules((name, "") for name in names)
        self.configure(settings)
        for check in layout.checks:
            board.add_check(check)
        self._unknown_seconds = {check.name: 0.0 for check in layout.checks}
        self.names = {*names, "aux_out_of_range", "species_high", *self._unknown_seconds}

    def configure(self, settings: Settings) -> None:
        """Takes up the limits. Any thread may call it."""
        self._settings = settings.alerts
        self._aux_limits = settings.aux_limits
        self._board.set_subjects("aux_out_of_range", self._aux_limits)
        self._board.set_subjects("species_high", self._settings.species)

    @property
    def references(self) -> dict[str, list[tuple[int, float]]]:
        """For each falling reading, its best level in each hour since 1970 that is still kept."""
        return {name: list(best.by_hour.items()) for name, best in self._best.items()}

    def restore(self, references: dict[str, list[tuple[int, float]]]) -> None:
        """Takes what `references` gave."""
        self._best |= {name: _BestOfWeek(dict(by_hour)) for name, by_hour in references.items()}

    def observe(self, result: Result) -> None:
        """Spectra are judged about once a second, and intervals each time."""
        if isinstance(result, SpectrumResult):
            self._board.last_spectrum = result.run, result.seq
            end_time = result.time + result.duration
            step_seconds = min(end_time - self._end_time, _LONGEST_STEP_SECONDS) if self._end_time else 0.0
            self._end_time = end_time
            self._seconds += max(result.duration, step_seconds)
            if self._seconds >= 0.99 * _STEP_SECONDS and result.state != State.PTOF:
                self._judge_row(result, self._seconds)
                self._seconds = 0.0
        elif isinstance(result, IntervalResult):
            for name, limit in self._settings.species.items():
                self._judge_species(result, name, limit)
            reagents = float(result.extras.get("reagent_ion_rate", math.nan))
            if math.isfinite(reagents):
                self._judge_fall(
                    "reagent_falling", result, result.duration, reagents, None, self._settings.reagent_fall
                )
            for finding in findings_of(self._layout, result):
                self._judge_check(finding, result.duration)
        elif isinstance(result, ModelReport) and result.settled:
            self._resolving_power = median_resolving_power(result, self._layout.calibrant_mz)

    def _smooth(self, name: str, reading: float, seconds: float) -> float:
        """Over a sixth of the hold time, so that one odd spectrum does not start that time again."""
        earlier = self._smoothed.get(name, reading)
        weight = min(6 * seconds / max(self._settings.hold, 1e-9), 1.0)
        self._smoothed[name] = earlier + (reading - earlier) * weight
        return self._smoothed[name]

    def _judge_share(self, name: str, is_so: bool, seconds: float, words: str) -> None:
        share = self._smooth(name, float(is_so), seconds)
        self._board.judge(
            (name, ""), seconds, share > _RAISING_SHARE, share < _CLEARING_SHARE, lambda: f"{share:.0%} of {words}"
        )

    def _judge_row(self, row: SpectrumResult, seconds: float) -> None:
        flags = int(row.flags)
        self._judge_share("calibration_lost", bool(flags & _UNCALIBRATED), seconds, "spectra have no calibration")
        self._judge_share("saturation", bool(flags & _SATURATED), seconds, "spectra have a clipped peak")
        for trace, (low, high) in self._aux_limits.items():
            self._judge_aux(trace, row.aux.get(trace, math.nan), low, high, seconds)
        if self._has_model and not flags & _UNFIT_TO_JUDGE:
            self._fitted_seconds += seconds
            # These change slowly and cost more.
            is_due = self._fitted_seconds >= min(self._settings.hold / 12, _LONGEST_STEP_SECONDS)
            if is_due and row.state == State.SAMPLE:
                # One spectrum does not speak for all of a long background before it.
                counted_seconds = min(self._fitted_seconds, max(seconds, _LONGEST_STEP_SECONDS))
                self._judge_fit(row, counted_seconds, self._fitted_seconds)
                self._fitted_seconds = 0.0

    def _judge_aux(self, trace: str, value: float, low: float, high: float, seconds: float) -> None:
        # A range that is open at one end has no width, so its other end sets the scale.
        scale = next(size for size in (high - low, abs(low), abs(high), 0.0) if math.isfinite(size))
        margin = 0.05 * scale
        bad = not low <= value <= high
        good = low + margin <= value <= high - margin
        self._board.judge(("aux_out_of_range", trace), seconds, bad, good, lambda: _aux_words(trace, value, low, high))

    def _judge_fit(self, row: SpectrumResult, seconds: float, elapsed: float) -> None:
        self._judge_drift(Calibration(*row.calibration), seconds, elapsed)
        settings = self._settings
        power = self._resolving_power
        if power > 0:
            self._judge_fall(
                "resolving_power_falling", row, seconds, power, settings.resolving_power, settings.resolving_power_fall
            )
        self._judge_poor_fits(row, seconds)
        if self._has_airbeam:
            airbeam = float(row.unit_mass_rate[_AIRBEAM_MZ - 1])
            if math.isfinite(airbeam):
                airbeam = self._smooth("airbeam", airbeam, seconds)
                reference = self._aerosol.at(row.time).airbeam_reference
                self._judge_fall("airbeam_falling", row, seconds, airbeam, reference, settings.airbeam_fall)

    def _judge_poor_fits(self, row: SpectrumResult, seconds: float) -> None:
        rate = np.fmax(row.ions.rate, 0)
        poor_rate = np.where(row.ions.flags & _BADLY_FITTED, rate, 0)
        share = self._smooth("poor_fits", float(poor_rate.sum() / (rate.sum() or 1)), seconds)
        bad = share > self._settings.poor_fit_share
        good = share < self._settings.poor_fit_share / 2
        self._board.judge(("poor_fits", ""), seconds, bad, good, lambda: f"{share:.0%} of the signal is poorly fitted")

    def _judge_fall(
        self,
        name: str,
        row: SpectrumResult | IntervalResult,
        seconds: float,
        reading: float,
        given: float | None,
        fall: float,
    ) -> None:
        """`fall` is a share of the reference: the `given` one, or else the best of the week."""
        best = self._best[name]
        if name not in self._board.held_back:  # maintenance sets no standard
            best.add(reading, row.time, seconds)
        reference = given or best.value
        what = name.removesuffix("_falling").replace("_", " ").replace("reagent", "reagent ions' rate")
        bad = reading < (1 - fall) * reference
        good = reading > (1 - fall / 2) * reference
        self._board.judge(
            (name, ""), seconds, bad, good, lambda: f"the {what} is {reading:.0f}, against {reference:.0f}"
        )

    def _judge_drift(self, calibration: Calibration, seconds: float, elapsed: float) -> None:
        position = calibration.bin(self._middle_mz)
        limit = self._settings.drift_ppm
        self._minute_seconds += elapsed
        if not self._positions or self._minute_seconds >= 60:
            minutes = min(max(int(self._minute_seconds // 60), 1), 60)
            self._positions.extend([position] * minutes)
            self._minute_seconds %= 60
        span = max(position, *self._positions) - min(position, *self._positions)
        ppm = 1e6 * span / (calibration.p3 * (position - calibration.p2))
        key = "calibration_drifting", ""
        self._board.judge(key, seconds, ppm > limit, ppm < 0.7 * limit, lambda: f"m/z moved {ppm:.0f} ppm in an hour")

    def _judge_species(self, interval: IntervalResult, name: str, limit: float) -> None:
        place = self._layout.species.index(name)
        value = float(interval.value[place])
        if math.isfinite(value):
            words = f"{name} is {value:.3g} {self._layout.species_units[place]}; the limit is {limit:g}"
            good = value < limit - 0.1 * abs(limit)
            self._board.judge(("species_high", name), interval.duration, value > limit, good, lambda: words)

    def _judge_check(self, finding: Finding, seconds: float) -> None:
        """A check that cannot tell changes nothing at first. But it may be turned off, so in the end it clears."""
        name = finding.check.name
        key = name, ""
        if finding.is_known:
            self._unknown_seconds[name] = 0.0
            self._board.judge(key, seconds, finding.has_failed, not finding.has_failed, lambda: finding.message)
            return
        self._unknown_seconds[name] += seconds
        if self._unknown_seconds[name] >= _LONGEST_UNKNOWN_SECONDS:
            words = "the check is off, or has been unable to tell for an hour"
            self._board.judge(key, seconds, bad=False, good=True, message=lambda: words, at_once=True)


def _aux_words(trace: str, value: float, low: float, high: float) -> str:
    reading = "has no reading" if math.isnan(value) else f"is {value:g}"
    return f"{trace} {reading}; its range is {low:g} to {high:g}"
