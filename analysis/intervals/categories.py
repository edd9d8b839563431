"""Labels for spectra, from conditions on auxiliary traces or ions (Holzinger 2.2.1)."""

from dataclasses import replace

from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.records import SpectrumResult, State
from tofstream.analysis.vocabulary.settings import Condition

# An ion's noise can meet a condition by chance, so its verdict must last this many spectra.
_ION_HOLD_SPECTRA = 3


class Categories:
    """The first category whose conditions all hold gives the label. With none, the label is empty."""

    SAVED = ("_current", "_candidate", "_candidate_spectra", "_started")

    def __init__(self, method: Method) -> None:
        self._categories = method.settings.species.categories
        ions = [one.ion for category in self._categories for one in category.when if one.ion is not None]
        self._ion_index = {ion: method.listed_index(ion) for ion in ions}
        self._hold = _ION_HOLD_SPECTRA if ions else 1
        self._current: int | None = None
        self._candidate: int | None = None
        self._candidate_spectra, self._started = 0, False

    def label(self, row: SpectrumResult) -> SpectrumResult:
        if not self._categories:
            return row
        found = next(
            (k for k, category in enumerate(self._categories) if all(self._holds(one, row) for one in category.when)),
            None,
        )
        self._candidate_spectra = self._candidate_spectra + 1 if found == self._candidate else 1
        self._candidate = found
        if self._candidate_spectra >= self._hold or not self._started:
            self._current, self._started = found, True
        current, state = None if self._current is None else self._categories[self._current], row.state
        if found != self._current:
            state = State.TRANSITION  # it may be the start of the next category, so it counts for neither
        elif current is not None and current.state is not None and state in (State.SAMPLE, State.BACKGROUND):
            state = State[current.state.upper()]
        return replace(row, category=current.name if current else "", state=state)

    def _holds(self, condition: Condition, row: SpectrumResult) -> bool:
        if condition.ion is not None:
            value = float(row.ions.rate[self._ion_index[condition.ion]])
        else:
            value = row.aux.get(condition.trace or "", float("nan"))
        return condition.above < value < condition.below
