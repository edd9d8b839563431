"""Carries a saved state over to a method that has gained ions or species, as a profile does in an upgrade."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.intervals.intervals import OpenInterval
from tofstream.analysis.intervals.means import Rates
from tofstream.analysis.model.tuning import SavedTuning
from tofstream.analysis.peaks.model import PeakModel
from tofstream.analysis.pipeline import SavedAnalysis
from tofstream.analysis.species.aerosol.quantifier import SavedAerosol
from tofstream.analysis.species_stage import SavedSpecies
from tofstream.analysis.vocabulary.records import Floats, IonFlag
from tofstream.kernels.jit import Indices

from .schema import Fingerprint, SavedState

# A guest this near a new ion is taken to be that ion. If it is not, it soon joins again.
_SAME_PEAK_FWHM = 0.5


@dataclass(frozen=True, eq=False)
class _Growth:
    """Where each saved member stands in a list of `count`."""

    places: Indices
    count: int

    def spread(self, saved: NDArray[Any], of_new: float) -> NDArray[Any]:
        """One value for each member of the longer list."""
        values = np.full(self.count, of_new, saved.dtype)
        values[self.places] = saved
        return values


def carry_over(state: SavedState, wanted: Fingerprint) -> SavedState | None:
    """The state for a method with this fingerprint. None if an ion or a species is lost, or anything else differs."""
    saved = state.fingerprint
    if saved == wanted:
        return state
    if replace(saved, fitted_ions=wanted.fitted_ions, species=wanted.species) != wanted:
        return None
    ions = _growth(saved.fitted_ions, wanted.fitted_ions)
    species = _growth(saved.species, wanted.species)
    # The sums of single particles are not carried over.
    if ions is None or species is None or state.analysis is None:
        return None
    return replace(state, fingerprint=wanted, analysis=_analysis(state.analysis, wanted, ions, species))


def _growth(saved: list[Any], wanted: list[Any]) -> _Growth | None:
    place_of = {member: place for place, member in enumerate(wanted)}
    if not all(member in place_of for member in saved):
        return None
    return _Growth(np.array([place_of[member] for member in saved], np.int64), len(wanted))


def _analysis(saved: SavedAnalysis, wanted: Fingerprint, ions: _Growth, species: _Growth) -> SavedAnalysis:
    new_mz = np.delete([mz for _, mz in wanted.fitted_ions], ions.places)
    open_interval = saved.intervals.open_interval
    end_time = 0.0
    if open_interval is not None:
        end_time = (open_interval.number + 1) * wanted.interval_seconds
        open_interval = _open_interval(open_interval, ions)
    aerosol = saved.species.aerosol
    if aerosol is not None:
        aerosol = _aerosol(aerosol, wanted.unit_masses, ions, species)
    tuning = _tuning(saved.calibrator.tuning, ions, new_mz, end_time)
    earlier_tuning = _tuning(saved.intervals.earlier_tuning, ions, new_mz, end_time)
    return replace(
        saved,
        calibrator=replace(saved.calibrator, tuning=tuning),
        intervals=replace(saved.intervals, open_interval=open_interval, earlier_tuning=earlier_tuning),
        species=SavedSpecies(aerosol),  # single spectra lack the zero air until this interval ends
    )


def _tuning(saved: SavedTuning | None, ions: _Growth, new_mz: Floats, end_time: float) -> SavedTuning | None:
    if saved is None:
        return None
    rolling_sum = saved.learner.rolling_sum
    learner = replace(
        saved.learner,
        rolling_sum=replace(rolling_sum, clipped_seconds=ions.spread(rolling_sum.clipped_seconds, 0.0)),
        model=_model(saved.learner.model, ions, new_mz),
    )
    return replace(saved, learner=learner, keeps_grid_until=end_time)


def _model(saved: PeakModel, ions: _Growth, new_mz: Floats) -> PeakModel:
    guest_mz = saved.guests.mz
    distance_bins = np.abs(saved.calibration.bin(guest_mz)[:, None] - saved.calibration.bin(new_mz))
    is_replaced = distance_bins.min(axis=1, initial=np.inf) < _SAME_PEAK_FWHM * saved.width.fwhm_bins(guest_mz)
    own_shapes = {int(ions.places[ion]): shape for ion, shape in saved.own_shapes.items()}
    return replace(saved, guests=saved.guests[~is_replaced], own_shapes=own_shapes)


def _open_interval(saved: OpenInterval, ions: _Growth) -> OpenInterval:
    parts = [
        replace(
            part,
            sample=_rates(part.sample, ions),
            background=_rates(part.background, ions),
            difference=_rates(part.difference, ions),
        )
        for part in saved.parts
    ]
    return replace(saved, parts=parts, saturated_ions={int(ions.places[ion]) for ion in saved.saturated_ions})


def _rates(saved: Rates | None, ions: _Growth) -> Rates | None:
    """A part that was finished without an ion has not measured it."""
    if saved is None:
        return None
    by_ion: dict[str, Any] = {
        name: ions.spread(values, IonFlag.NOT_MEASURED if name == "ion_flags" else np.nan)
        for name, values in vars(saved).items()
        if name.startswith("ion") and values is not None
    }
    return replace(saved, **by_ion)


def _aerosol(saved: SavedAerosol, unit_masses: int, ions: _Growth, species: _Growth) -> SavedAerosol:
    previous_values = species.spread(saved.actris_flags.previous_values, np.nan)
    # In these, 0 stands for a signal that was not measured.
    backgrounds = [
        np.concatenate([signals[:unit_masses], ions.spread(signals[unit_masses:], 0.0)])
        for signals in saved.recent_backgrounds
    ]
    actris_flags = replace(saved.actris_flags, previous_values=previous_values)
    return replace(saved, actris_flags=actris_flags, recent_backgrounds=backgrounds)
