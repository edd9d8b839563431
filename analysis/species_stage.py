"""The last stage: from an interval's mean rates to its published result, by the profile's quantifier."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tofstream.analysis.checks.losses import Losses
from tofstream.analysis.intervals.intervals import Interval
from tofstream.analysis.method.method import Method
from tofstream.analysis.model.rows import Fitted
from tofstream.analysis.species.aerosol.ams import AmsQuantifier
from tofstream.analysis.species.aerosol.quantifier import AerosolQuantifier, SavedAerosol
from tofstream.analysis.species.gas.cims import CimsQuantifier
from tofstream.analysis.species.gas.ptr import PtrQuantifier, SavedZeroAir
from tofstream.analysis.species.measured_rates import ion_rates, spectrum_rates
from tofstream.analysis.species.quantifier import IonQuantifier, Quantifier
from tofstream.analysis.species.uncertain import Uncertain
from tofstream.analysis.vocabulary.records import GuestRates, IntervalResult, MixingRatios, SpectrumResult, Verdict

_QUANTIFIERS: dict[str, Callable[[Method], Quantifier]] = {
    "ions": IonQuantifier,
    "aerosol": AerosolQuantifier,
    "ams": AmsQuantifier,
    "ptr": PtrQuantifier,
    "cims": CimsQuantifier,
}


@dataclass(frozen=True, eq=False)
class SavedSpecies:
    aerosol: SavedAerosol | None
    zero_air: SavedZeroAir | None = None  # of a PTR-MS


class Species:
    def __init__(self, method: Method) -> None:
        quantifier = _QUANTIFIERS[method.settings.species.quantifier](method)
        self._quantifier = quantifier
        self._ptr = quantifier if isinstance(quantifier, PtrQuantifier) else None
        layout = method.layout(quantifier.names, quantifier.units, quantifier.extras, quantifier.axes)
        self.layout = replace(layout, checks=quantifier.checks, has_mixing_ratios=self._ptr is not None)

    def save(self) -> SavedSpecies:
        return SavedSpecies(
            aerosol=self._quantifier.save() if isinstance(self._quantifier, AerosolQuantifier) else None,
            zero_air=self._ptr.zero_air if self._ptr else None,
        )

    def restore(self, saved: SavedSpecies) -> None:
        if saved.aerosol is not None and isinstance(self._quantifier, AerosolQuantifier):
            self._quantifier.restore(saved.aerosol)
        if self._ptr is not None:
            self._ptr.zero_air = saved.zero_air

    def with_mixing_ratios(self, fitted: Fitted, losses: Losses | None) -> SpectrumResult:
        """The spectrum's row, with its own ppb if the profile has any."""
        row = fitted.row
        if self._ptr is None:
            return row
        if fitted.fit is None:
            return replace(row, mixing_ratios=MixingRatios.withheld(len(self.layout.ions)))
        ions, unit_masses = spectrum_rates(fitted, losses)
        return replace(row, mixing_ratios=self._ptr.of_spectrum(ions, unit_masses, fitted.signal.spectrum, row.flags))

    def quantify(self, intervals: list[Interval]) -> list[IntervalResult]:
        return [self._result(interval) for interval in intervals]

    def _result(self, interval: Interval) -> IntervalResult:
        quantities = self._quantifier.quantify(interval)
        listed = len(self.layout.ions)
        sample = interval.means.sample
        background = interval.means.background
        in_sample = ion_rates(sample)[:listed] if sample else Uncertain.withheld(listed)
        in_background = ion_rates(background)[:listed] if background else Uncertain.withheld(listed)
        species = quantities.species
        return IntervalResult(
            run=interval.run,
            seq=interval.seq,
            time=interval.time,
            duration=interval.duration,
            flags=interval.flags | quantities.flags,
            value=species.value,
            sigma=species.sigma,
            systematic_sigma=species.systematic_sigma,
            extras=quantities.extras,
            category=interval.category,
            first_time=interval.first_time,
            note="; ".join([*interval.notes, *quantities.notes, *_notes_on_guests(interval.means.guests)]),
            detection_limit=quantities.detection_limit,
            value_flags=species.flags,
            sample_seconds=sample.seconds if sample else 0.0,
            background_seconds=interval.background_seconds,
            ion_rate=in_sample.value,
            ion_rate_sigma=in_sample.sigma,
            ion_rate_systematic_sigma=in_sample.systematic_sigma,
            ion_background=in_background.value,
            ion_background_sigma=in_background.sigma,
            guests=interval.means.guests,
            verdicts=quantities.verdicts or (Verdict(),) * len(self.layout.checks),
        )


def _notes_on_guests(guests: GuestRates) -> list[str]:
    """Guests that belong to no version of the model have no series of their own, so the note names them."""
    passing = np.flatnonzero(guests.number == 0)
    if not passing.size:
        return []
    largest_mz = guests.mz[passing[np.argmax(np.nan_to_num(guests.rate[passing]))]]
    if passing.size == 1:
        return [f"an unlisted peak at m/z {largest_mz:.3f} was fitted in this interval alone"]
    return [f"{passing.size} unlisted peaks were fitted in this interval alone, the largest at m/z {largest_mz:.3f}"]
