"""Labels for spectra, from conditions on auxiliary traces or ions (Holzinger 2.2.1)."""

from dataclasses import dataclass, replace

from tofstream.analysis.method.method import Method
from tofstream.analysis.model.rows import Fitted
from tofstream.analysis.vocabulary.records import SpectrumResult, State
from tofstream.analysis.vocabulary.settings import Condition

# An ion's noise can meet a condition by chance, so its verdict must last this many spectra.
_ION_HOLD_SPECTRA = 3


@dataclass(frozen=True)
class SavedCategories:
    """Categories go by their place in the station file."""

    current: int | None
    candidate: int | None
    candidate_spectra: int
    started: bool


class Categories:
    """The first category whose conditions all hold gives the label. With none, the label is empty."""

    def __init__(self, method: Method) -> None:
        self._categories = method.settings.species.categories
        ions = [one.ion for category in self._categories for one in category.when if one.ion is not None]
        self._ion_index = {ion: method.listed_index(ion) for ion in ions}
        self._hold = _ION_HOLD_SPECTRA if ions else 1
        self._current: int | None = None
        self._candidate: int | None = None
        self._candidate_spectra = 0
        self._started = False

    def save(self) -> SavedCategories:
        return SavedCategories(self._current, self._candidate, self._candidate_spectra, self._started)

    def restore(self, saved: SavedCategories) -> None:
        self._current = saved.current
        self._candidate = saved.candidate
        self._candidate_spectra = saved.candidate_spectra
        self._started = saved.started

    def label(self, fitted: Fitted) -> Fitted:
        """With its row's category, and the state that this gives it."""
        if not self._categories:
            return fitted
        found = self._first_that_holds(fitted.row)
        self._candidate_spectra = self._candidate_spectra + 1 if found == self._candidate else 1
        self._candidate = found
        if self._candidate_spectra >= self._hold or not self._started:
            self._current = found
            self._started = True
        current = None if self._current is None else self._categories[self._current]
        state = fitted.row.state
        if found != self._current:
            state = State.TRANSITION  # it may be the start of the next category, so it counts for neither
        elif current is not None and current.state is not None and state in (State.SAMPLE, State.BACKGROUND):
            state = State[current.state.upper()]
        return fitted._replace(row=replace(fitted.row, category=current.name if current else "", state=state))

    def _first_that_holds(self, row: SpectrumResult) -> int | None:
        for place, category in enumerate(self._categories):
            if all(self._holds(condition, row) for condition in category.when):
                return place
        return None

    def _holds(self, condition: Condition, row: SpectrumResult) -> bool:
        if condition.ion is not None:
            value = float(row.ions.rate[self._ion_index[condition.ion]])
        else:
            value = row.aux.get(condition.trace or "", float("nan"))
        return condition.above < value < condition.below
