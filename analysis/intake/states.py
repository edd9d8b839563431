"""Whether a spectrum is sample or background, where its header does not say."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from itertools import accumulate

from tofstream.analysis.vocabulary.records import Spectrum, State
from tofstream.analysis.vocabulary.settings import StateSettings


@dataclass(frozen=True)
class SavedValve:
    state: State | None
    switch_time: float


class StateLabeller:
    def __init__(self, settings: StateSettings) -> None:
        self._settings = settings
        self._pattern_states = [State[name.upper()] for name, _ in settings.pattern]
        self._pattern_ends = list(accumulate(length for _, length in settings.pattern))
        self._longest_step = max((length for _, length in settings.pattern), default=0.0)
        self._settled_state: State | None = None
        self._switched_at = -float("inf")

    def save(self) -> SavedValve:
        return SavedValve(self._settled_state, self._switched_at)

    def restore(self, saved: SavedValve) -> None:
        self._settled_state = saved.state
        self._switched_at = saved.switch_time

    def label(self, spectrum: Spectrum) -> Spectrum:
        if spectrum.particle_timing is not None:
            return replace(spectrum, state=State.PTOF if spectrum.state == State.SAMPLE else State.TRANSITION)
        if spectrum.state == State.CALIBRATION or spectrum.summed:
            return spectrum
        state = self._read(spectrum)
        if state != State.TRANSITION:
            if self._settled_state not in (None, state):
                self._switched_at = spectrum.time
            self._settled_state = state
        # The small allowance keeps rounding in the times from costing one more spectrum.
        if 0 <= spectrum.time - self._switched_at < self._settings.transition - 0.01 * spectrum.duration:
            state = State.TRANSITION
        return spectrum if state == spectrum.state else replace(spectrum, state=state)

    def _read(self, spectrum: Spectrum) -> State:
        settings = self._settings
        if settings.trace:
            reading = spectrum.aux.get(settings.trace, float("nan"))
            openness = (reading - settings.background_value) / (settings.sample_value - settings.background_value)
            if abs(openness - 1) < 0.1:
                return State.SAMPLE
            return State.BACKGROUND if abs(openness) < 0.1 else State.TRANSITION
        if not settings.pattern:
            return spectrum.state
        if settings.pattern_unit == "spectra":
            return self._in_pattern(spectrum.seq + 0.5)
        early = self._in_pattern(spectrum.time + 0.01 * spectrum.duration)
        late = self._in_pattern(spectrum.time + 0.99 * spectrum.duration)
        fits = spectrum.duration <= 1.02 * self._longest_step
        return early if early == late and fits else State.TRANSITION

    def _in_pattern(self, place: float) -> State:
        ends = self._pattern_ends
        phase = (place - self._settings.pattern_offset) % ends[-1]
        # Rounding may put the phase on the cycle's very end.
        return self._pattern_states[bisect_right(ends, phase) % len(ends)]
