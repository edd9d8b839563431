"""The last stage: from an interval's mean rates to its published result, by the profile's quantifier."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tofstream.analysis.intervals.intervals import Interval
from tofstream.analysis.method.method import Method
from tofstream.analysis.species.aerosol.ams import AmsQuantifier
from tofstream.analysis.species.aerosol.quantifier import AerosolQuantifier, SavedAerosol
from tofstream.analysis.species.ptr import PtrQuantifier
from tofstream.analysis.species.quantifier import IonQuantifier, Quantifier
from tofstream.analysis.vocabulary.records import IntervalResult

_QUANTIFIERS: dict[str, Callable[[Method], Quantifier]] = {
    "ions": IonQuantifier,
    "aerosol": AerosolQuantifier,
    "ams": AmsQuantifier,
    "ptr": PtrQuantifier,
}


@dataclass(frozen=True, eq=False)
class SavedSpecies:
    aerosol: SavedAerosol | None  # the other quantifiers remember nothing


class Species:
    def __init__(self, method: Method) -> None:
        quantifier = _QUANTIFIERS[method.settings.species.quantifier](method)
        self._quantifier = quantifier
        self.layout = method.layout(quantifier.names, quantifier.units, quantifier.extras, quantifier.axes)

    def save(self) -> SavedSpecies:
        return SavedSpecies(self._quantifier.save() if isinstance(self._quantifier, AerosolQuantifier) else None)

    def restore(self, saved: SavedSpecies) -> None:
        if saved.aerosol is not None and isinstance(self._quantifier, AerosolQuantifier):
            self._quantifier.restore(saved.aerosol)

    def quantify(self, intervals: list[Interval]) -> list[IntervalResult]:
        return [self._result(interval) for interval in intervals]

    def _result(self, interval: Interval) -> IntervalResult:
        quantities = self._quantifier.quantify(interval)
        listed = len(self.layout.ions)
        sample = interval.means.sample
        background = interval.means.background
        missing = np.full(listed, np.nan)
        return IntervalResult(
            run=interval.run,
            seq=interval.seq,
            time=interval.time,
            duration=interval.duration,
            flags=interval.flags | quantities.flags,
            value=quantities.value,
            sigma=quantities.sigma,
            systematic_sigma=quantities.systematic_sigma,
            extras=quantities.extras,
            category=interval.category,
            first_time=interval.first_time,
            note=quantities.note,
            detection_limit=quantities.detection_limit,
            value_flags=quantities.value_flags,
            sample_seconds=sample.seconds if sample else 0.0,
            background_seconds=interval.background_seconds,
            ion_rate=sample.ion[:listed] if sample else missing,
            ion_rate_sigma=sample.ion_sigma[:listed] if sample else missing,
            ion_rate_systematic_sigma=np.sqrt(sample.ion_model_variance[:listed]) if sample else missing,
            ion_background=background.ion[:listed] if background else missing,
            ion_background_sigma=background.ion_sigma[:listed] if background else missing,
        )
