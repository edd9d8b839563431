"""The first stage: from a spectrum as it arrived to a signal with its state, units and order settled."""

from dataclasses import dataclass

from tofstream.analysis.vocabulary.records import Spectrum
from tofstream.analysis.vocabulary.settings import AnalysisSettings

from .order import Order, SavedOrder
from .signal import Signal, make_signal
from .states import SavedValve, StateLabeller
from .valve.follower import SavedFollower, ValveFollower
from .valve.report import ValveReport


@dataclass(frozen=True)
class SavedIntake:
    valve: SavedValve
    order: SavedOrder
    follower: SavedFollower | None = None


class Intake:
    def __init__(self, settings: AnalysisSettings) -> None:
        self._digitizer = settings.digitizer
        self._states = StateLabeller(settings.state)
        self._order = Order()
        self.valve = ValveFollower(settings) if ValveFollower.applies_to(settings) else None

    def take(self, spectrum: Spectrum) -> Signal:
        """Call it once for each spectrum, as they arrive."""
        disorder = self._order.flags_of(spectrum)
        spectrum = self._states.label(spectrum)
        if self.valve is not None:
            spectrum = self.valve.label(spectrum, self._order.is_straggler)
        signal = make_signal(spectrum, self._digitizer)
        if disorder:
            return signal._replace(flags=signal.flags | disorder, is_straggler=self._order.is_straggler)
        return signal

    def report_on_valve(self) -> ValveReport:
        """Call it once for each interval, as it ends."""
        return self.valve.report() if self.valve else ValveReport()

    def save(self) -> SavedIntake:
        return SavedIntake(self._states.save(), self._order.save(), self.valve.save() if self.valve else None)

    def restore(self, saved: SavedIntake) -> None:
        self._states.restore(saved.valve)
        self._order.restore(saved.order)
        if self.valve is not None and saved.follower is not None:
            self.valve.restore(saved.follower)
