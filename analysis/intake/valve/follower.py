"""Follows the valve in the signal, and puts the labels right where the station's description is not.

A spectrum's label comes from earlier spectra alone, so it cannot select on that spectrum's noise.
"""

import math
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from tofstream.analysis.vocabulary.records import Floats, Spectrum, SpectrumResult, State
from tofstream.analysis.vocabulary.settings import AnalysisSettings

from .edges import Sighting, fit_timing, measure_edges
from .marks import Marks
from .readings import MOST_READINGS, History, Reading, Series, particles_and_air
from .report import ValveReport
from .search import find_cycle, find_timing
from .sticking import Motion, Sticking
from .tally import Tally, loss_by_description, plainly_wrong
from .timing import OPENS, Schedule, Timing

_CYCLES_FITTED = 16
_CYCLES_AFTER_A_JUMP = 3
_CYCLES_BETWEEN_FITS = 2
_READINGS_IN_A_BLOCK = 30
_SHORTEST_READING_SECONDS = 0.5  # while no block is known
_LONGEST_GAP = 900.0  # seconds or spectra; after it the readings begin anew
_SAME_CYCLE = 0.04  # a larger difference is no slip
_LOSS_TO_CORRECT = 0.02
_MOST_OF_OTHER_STATE = 0.05  # in a spectrum that is no transition
_CLOCK_WANDER = 5e-5  # of a quartz clock
_DOUBTFUL_BLOCKS = 0.025  # at two sigma, a tenth of the signal is lost
_SWAPPED_CONTRAST = -0.6
_VALVE_STATES = (State.SAMPLE, State.BACKGROUND, State.TRANSITION)


@dataclass
class Knowledge:
    """What has been learned about the valve. Times are on its clock, as in a Reading."""

    sticking: Sticking
    timing: Timing | None = None
    found_cycle: Schedule | None = None  # where no description fits
    is_correcting: bool = False
    contrast: float = 1.0  # the share of the true difference that the station's own labels give
    seen_at: float = 0.0
    steady_since: float = -math.inf  # the timing jumped before this
    next_fit: float = -math.inf


@dataclass
class Progress:
    """Where the follower is in the stream."""

    marks: Marks = field(default_factory=Marks)
    tally: Tally = field(default_factory=Tally)
    tallied_until: float = -math.inf
    began: float | None = None
    resumed_at: float = -math.inf  # after the last gap
    now: float = -math.inf
    fitted_at: float = -math.inf
    seconds_per_unit: float = 1.0
    shortest_reading: float = _SHORTEST_READING_SECONDS
    was_stuck: bool = False  # at any time in the open interval


@dataclass(frozen=True, eq=False)
class SavedFollower:
    description: str  # what was learned holds only against the same one
    knowledge: Knowledge
    progress: Progress
    readings: Floats  # (reading, field of Reading)
    new_readings: list[Reading]


class ValveFollower:
    """For each spectrum call `label`, and after its fit `observe`."""

    def __init__(self, settings: AnalysisSettings) -> None:
        state = settings.state
        self._description = state.model_dump_json()
        self._pattern = Schedule.of_pattern(state) if state.pattern else None
        self._counts_spectra = bool(state.pattern) and state.pattern_unit == "spectra"
        self._settling_seconds = state.transition
        self._pattern_gap = max((length for name, length in state.pattern if name == "transition"), default=0.0)
        self._has_other_marks = bool(state.trace) or any(one.state for one in settings.species.categories)
        self._known = Knowledge(Sticking(expects_chopper=settings.species.quantifier == "ams"))
        self._progress = Progress()
        self._history = History()
        self._awaited: tuple[float, float, State] | None = None  # the start, end and told state of the last spectrum

    @staticmethod
    def applies_to(settings: AnalysisSettings) -> bool:
        """To aerosol instruments, unless it is turned off or the pattern has only one state."""
        state = settings.state
        switches = not state.pattern or bool(Schedule.of_pattern(state).times)
        return state.follow_signal and switches and settings.species.quantifier in ("aerosol", "ams")

    def save(self) -> SavedFollower:
        return SavedFollower(self._description, self._known, self._progress, *self._history.save())

    def restore(self, saved: SavedFollower) -> None:
        if saved.description == self._description:
            self._known = saved.knowledge
            self._progress = saved.progress
            self._history = History.restored(saved.readings, saved.new_readings)

    def start_from(self, preview: "ValveFollower") -> None:
        """Take the timing from a follower that has seen the spectra which are about to come."""
        preview._fit()
        if preview._known.timing is not None and preview._known.steady_since == -math.inf:
            self._known = replace(deepcopy(preview._known), next_fit=preview._progress.now)

    def label(self, spectrum: Spectrum, is_straggler: bool) -> Spectrum:
        """`spectrum` comes with the state that the station's description gives it."""
        self._awaited = None
        if spectrum.summed or spectrum.state not in _VALVE_STATES or spectrum.particle_timing is not None:
            return spectrum
        start = float(spectrum.seq) if self._counts_spectra else spectrum.time
        end = start + (1.0 if self._counts_spectra else spectrum.duration)
        periodic = self._known.found_cycle or self._pattern
        if not end > start or (periodic is not None and end - start > periodic.cycle):
            return spectrum
        if not is_straggler:
            self._advance(spectrum, start, end)
        if not self._known.is_correcting:
            return spectrum
        state = self._predict(spectrum.state, start, end)
        return spectrum if state == spectrum.state else replace(spectrum, state=state)

    def observe(self, row: SpectrumResult, noise_factor: float) -> None:
        """The row of the spectrum that was labelled last. `noise_factor` is the variance of one ion."""
        if self._awaited is None:
            return
        start, end, told = self._awaited
        particles, air = particles_and_air(row.unit_mass_rate)
        reading = Reading(start, end, particles, air, noise_factor / row.duration, int(told), int(row.state))
        self._history.add(reading, self._progress.shortest_reading)
        if end >= self._known.next_fit:
            self._fit()

    def report(self) -> ValveReport:
        """On the interval that has just ended."""
        progress = self._progress
        schedule = self._schedule
        is_overdue = schedule is not None and progress.now - progress.fitted_at > schedule.cycle / 2
        if is_overdue and progress.now > self._known.seen_at and not self._is_settled(schedule):
            self._fit()
        self._add_to_tally()
        known = self._known
        report = ValveReport(
            motion=known.sticking.motion,
            was_stuck=progress.was_stuck,
            share_lost=progress.tally.share_lost,
            is_chopper=known.sticking.expects_chopper,
        )
        progress.tally = progress.tally.following()
        progress.was_stuck = False
        if progress.began is not None:
            still_since = progress.began if known.timing is None else known.seen_at
            report = replace(report, unseen_seconds=max(progress.now - still_since, 0.0) * progress.seconds_per_unit)
        return self._with_timing(report)

    @property
    def _schedule(self) -> Schedule | None:
        return self._known.found_cycle or self._pattern or self._progress.marks.schedule

    def _is_settled(self, schedule: Schedule | None) -> bool:
        """Whether the timing rests on many cycles, and still held at the last fit."""
        known = self._known
        if schedule is None or self._progress.began is None or known.sticking.motion != Motion.SWITCHING:
            return False
        age = self._progress.now - max(self._progress.began, known.steady_since)
        return age > 2 * _CYCLES_AFTER_A_JUMP * schedule.cycle

    def _advance(self, spectrum: Spectrum, start: float, end: float) -> None:
        known = self._known
        gap = start - self._progress.now
        is_set_back = gap < -(end - start) / 2
        if self._progress.began is not None and (is_set_back or gap > _LONGEST_GAP):
            # The timing is held until the signal shows another.
            self._add_to_tally()
            self._progress = Progress(tally=self._progress.tally, was_stuck=self._progress.was_stuck)
            self._history = History()
            known.seen_at = min(known.seen_at, start)
            known.steady_since = -math.inf
            known.next_fit = -math.inf
            if known.sticking.motion == Motion.SWITCHING:
                known.sticking.motion = Motion.UNKNOWN
        progress = self._progress
        if is_set_back or gap > 2.5 * (end - start):
            progress.resumed_at = start
        start = max(start, progress.now)
        if progress.began is None:
            progress.began = start
        progress.now = end
        if self._counts_spectra:
            progress.seconds_per_unit = spectrum.duration
        if self._pattern is None:
            progress.marks.add(spectrum.state, start, end)
            if known.found_cycle is not None and progress.marks.times:
                self._known = Knowledge(known.sticking)  # the headers have begun to tell
        if end > start:
            self._awaited = start, end, spectrum.state

    def _predict(self, told: State, start: float, end: float) -> State:
        known = self._known
        timing = known.timing
        assert timing is not None
        allowance = _MOST_OF_OTHER_STATE * (end - start)
        marks = self._progress.marks
        schedule = known.found_cycle or self._pattern or Schedule(tuple(marks.times), tuple(marks.directions))
        if schedule.period is None:
            # The valve may still be answering a mark that was not seen.
            lag = timing.delay + abs(timing.skew) + timing.switching_time / 2
            if told == State.TRANSITION or 0 <= start - self._progress.resumed_at < lag - allowance:
                return State.TRANSITION
        if not schedule.times:
            if not timing.is_inverted:
                return told
            return State.BACKGROUND if told == State.SAMPLE else State.SAMPLE
        switches = timing.switches(schedule, start, end)
        margin = timing.sigma_at(end)
        if schedule.period is not None:
            margin = min(margin, 2 * _DOUBTFUL_BLOCKS * schedule.block)
        ramp = timing.switching_time + 4 * margin
        openness = float(switches.openness(np.array([start]), np.array([end]), ramp)[0])
        settling = self._pattern_gap + self._settling_seconds / self._progress.seconds_per_unit
        since_switch = start - switches.time + timing.switching_time / 2
        is_settling = settling > 0 and np.any((since_switch > -allowance) & (since_switch < settling - allowance))
        if is_settling or _MOST_OF_OTHER_STATE < openness < 1 - _MOST_OF_OTHER_STATE:
            return State.TRANSITION
        return State.SAMPLE if openness > 0.5 else State.BACKGROUND

    def _series(self) -> Series | None:
        """What has been read lately. None if that is too little to say anything."""
        table = self._history.table()
        series = Series(table, is_chopped=False)
        if len(series) < 4:
            return None
        schedule = self._schedule
        if schedule is not None:
            series = series.since(min(series.end[-1] - _CYCLES_FITTED * schedule.cycle, series.start[-4]))
        return Series(series.table, self._known.sticking.is_chopped(series.column("air")))

    def _fit(self) -> None:
        progress = self._progress
        series = self._series()
        if series is None:
            return
        progress.fitted_at = progress.now
        seen = self._look(series)
        known = self._known
        schedule = self._schedule
        if seen is not None:
            assert schedule is not None
            self._adopt(seen, schedule)
        elif schedule is not None:
            timing = known.timing or Timing(progress.now)
            edges = measure_edges(series, timing.switches(schedule, series.start[0], progress.now))
            known.sticking.judge(series, edges)
            progress.was_stuck |= known.sticking.motion in (Motion.STUCK, Motion.VANISHED)
        age = progress.now - series.start[0]
        if schedule is None:
            known.next_fit = progress.now + max(0.15 * age, 4 * series.usual_length)
        else:
            is_young = age < 2 * _CYCLES_AFTER_A_JUMP * schedule.cycle or known.sticking.motion == Motion.SWITCHING
            cycles = 0.5 if is_young and not self._is_settled(schedule) else _CYCLES_BETWEEN_FITS
            known.next_fit = progress.now + max(cycles * schedule.cycle, 8 * series.usual_length)
            progress.shortest_reading = max(schedule.block / _READINGS_IN_A_BLOCK, schedule.cycle / 300)
        # The later the readings are judged, the better the timing is known.
        waiting = Series(self._history.table(), series.is_chopped).since(progress.tallied_until)
        if len(waiting) > MOST_READINGS / 2 or (
            schedule and waiting.length.sum() > _CYCLES_FITTED / 2 * schedule.cycle
        ):
            self._add_to_tally()

    def _look(self, series: Series) -> Sighting | None:
        """Where the valve was, then anywhere in the latest cycles, then anywhere in all, then at any period."""
        known = self._known
        schedule = self._schedule
        if schedule is not None:
            slip = known.timing.slip if known.timing else 0.0
            steady = series.since(known.steady_since)
            if known.timing is not None and len(steady) > 3:
                seen = fit_timing(steady, schedule, known.timing, None if known.found_cycle else slip)
                if seen is not None and seen.is_current:
                    return seen
            latest = series.since(series.end[-1] - _CYCLES_AFTER_A_JUMP * schedule.cycle)
            for part in (series, latest) if 3 < len(latest) < len(series) else (series,):
                seen = find_timing(part, schedule, slip)
                if seen is not None and seen.is_current and known.sticking.allows(seen):
                    known.steady_since = float(part.start[0]) if part is latest else -math.inf
                    return seen
        if self._pattern is None and (self._has_other_marks or self._progress.marks.times):
            return None
        found = find_cycle(Series(self._history.table(), series.is_chopped))
        if found is None or not known.sticking.allows(found[1]):
            return None
        cycle, seen = found
        if self._pattern is not None and abs(cycle.cycle / self._pattern.cycle - 1) < _SAME_CYCLE:
            if known.found_cycle is not None:
                self._known = Knowledge(known.sticking)  # the valve has gone back to its pattern
            return None
        known.found_cycle = cycle
        known.timing = None
        known.steady_since = -math.inf
        return seen

    def _adopt(self, seen: Sighting, schedule: Schedule) -> None:
        """The station's own labels stay unless both the timing and the readings show that they lose signal."""
        known = self._known
        if not self._holds_better(seen.timing, schedule):
            known.timing = seen.timing
        known.seen_at = self._progress.now
        known.sticking.note(seen)
        overall, proven_overall = loss_by_description(seen, -math.inf)
        lately, proven_lately = loss_by_description(seen, known.seen_at - _CYCLES_AFTER_A_JUMP * schedule.cycle)
        known.contrast = 1 - lately
        if known.found_cycle is not None or max(proven_overall, proven_lately) > _LOSS_TO_CORRECT:
            known.is_correcting = True
        elif not (proven_overall or seen.timing.slip) and max(overall, lately) < 5 * _LOSS_TO_CORRECT:
            known.is_correcting = False

    def _holds_better(self, new: Timing, schedule: Schedule) -> bool:
        """As the air grows clean, the timing from before may still be the more precise."""
        held = self._known.timing
        if held is None or schedule.period is None or held.is_inverted != new.is_inverted:
            return False
        now = self._progress.now
        sigma = math.hypot(held.sigma_at(now), _CLOCK_WANDER * (new.epoch - held.epoch))
        difference = abs(float(held.delay_at(new.epoch)) - new.delay) + abs(held.skew - new.skew)
        return bool(sigma < new.delay_sigma and difference < 3 * new.delay_sigma)

    def _add_to_tally(self) -> None:
        known = self._known
        progress = self._progress
        history = self._series()
        if history is None:
            return
        series = Series(self._history.table(), history.is_chopped).since(progress.tallied_until)
        if not len(series):
            return
        progress.tallied_until = float(series.end[-1]) - 1e-6
        schedule = self._schedule
        cycle = schedule.cycle if schedule else math.inf
        wrong = plainly_wrong(series, history, known.sticking, known.seen_at - 2 * cycle)
        if known.is_correcting and known.timing is not None and schedule is not None:
            switches = known.timing.switches(schedule, series.start[0], series.end[-1])
            openness = switches.openness(series.start, series.end, known.timing.switching_time)
            wrong = np.maximum(wrong, np.where(series.column("given") == State.SAMPLE, 1 - openness, openness))
        progress.tally.add(series, wrong, cycle)

    def _with_timing(self, report: ValveReport) -> ValveReport:
        known = self._known
        timing = known.timing
        schedule = self._schedule
        if timing is None or schedule is None:
            return report
        now = self._progress.now
        seconds = self._progress.seconds_per_unit
        offset = float(timing.delay_at(timing.scheduled(now)))
        sigma = timing.delay_sigma
        is_doubtful = False
        if schedule.period is not None:
            offset = (offset + schedule.period / 2) % schedule.period - schedule.period / 2
            wander = _CLOCK_WANDER * max(now - known.seen_at, 0.0)
            sigma = math.hypot(timing.sigma_at(now), wander)
            # A pattern that has always been right is not doubted for the weakness of the last signal.
            doubt = sigma if known.is_correcting else wander
            is_doubtful = known.sticking.motion != Motion.SWITCHING and doubt > _DOUBTFUL_BLOCKS * schedule.block
        report = replace(
            report,
            is_correcting=known.is_correcting,
            is_doubtful=is_doubtful,
            switching_seconds=timing.switching_time * seconds,
        )
        if known.found_cycle is not None:
            switches = timing.switches(schedule, now, now)
            first = int(np.argmax(switches.direction == OPENS))
            sample, background = np.diff(switches.time[first : first + 3]) * seconds
            return replace(report, found_blocks_seconds=(float(sample), float(background)))
        # A slipping valve passes through every phase.
        is_swapped = timing.is_inverted or (known.contrast < _SWAPPED_CONTRAST and not timing.slip)
        is_ahead = schedule.period is None and offset - abs(timing.skew) < -3 * sigma
        return replace(
            report,
            offset_seconds=offset * seconds,
            offset_sigma_seconds=sigma * seconds,
            slip=timing.slip,
            sample_excess_seconds=-2 * timing.skew * seconds if abs(timing.skew) > 4 * sigma else 0.0,
            contrast=known.contrast,
            is_swapped=is_swapped,
            share_lost_ahead_of_marks=report.share_lost if is_ahead else 0.0,
        )
