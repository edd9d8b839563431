"""The first stage: from a spectrum as it arrived to a signal with its state, units and order settled."""

from dataclasses import dataclass

from tofstream.analysis.vocabulary.records import Spectrum
from tofstream.analysis.vocabulary.settings import AnalysisSettings

from .order import Order, SavedOrder
from .signal import Signal, make_signal
from .states import SavedValve, StateLabeller


@dataclass(frozen=True)
class SavedIntake:
    valve: SavedValve
    order: SavedOrder


class Intake:
    def __init__(self, settings: AnalysisSettings) -> None:
        self._digitizer = settings.digitizer
        self._states = StateLabeller(settings.state)
        self._order = Order()

    def take(self, spectrum: Spectrum) -> Signal:
        """Call it once for each spectrum, as they arrive."""
        signal = make_signal(self._states.label(spectrum), self._digitizer)
        disorder = self._order.flags_of(spectrum)
        if disorder:
            return signal._replace(flags=signal.flags | disorder, is_straggler=self._order.is_straggler)
        return signal

    def save(self) -> SavedIntake:
        return SavedIntake(self._states.save(), self._order.save())

    def restore(self, saved: SavedIntake) -> None:
        self._states.restore(saved.valve)
        self._order.restore(saved.order)
