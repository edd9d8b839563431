"""With the high voltage off, a spectrum measures nothing, and would dilute its interval."""

from dataclasses import dataclass

from tofstream.analysis.model.rows import Fitted
from tofstream.analysis.vocabulary.records import State

_EMPTY_SHARE = 0.05


@dataclass(frozen=True)
class SavedEmptySpectra:
    usual_rates: list[tuple[State, float]]  # ions/s


class EmptySpectra:
    def __init__(self) -> None:
        self._usual_rate: dict[State, float] = {}

    def save(self) -> SavedEmptySpectra:
        return SavedEmptySpectra(list(self._usual_rate.items()))

    def restore(self, saved: SavedEmptySpectra) -> None:
        self._usual_rate = dict(saved.usual_rates)

    def is_empty(self, fitted: Fitted) -> bool:
        """Whether it shows no calibrants and little of the usual signal. Call it once for each spectrum."""
        if fitted.fit is None:
            return False
        state = fitted.signal.spectrum.state
        rate = fitted.fit.total_area / fitted.row.duration
        if fitted.calibrants_seen:
            self._usual_rate[state] = rate
            return False
        return rate < _EMPTY_SHARE * self._usual_rate.get(state, 0.0)
