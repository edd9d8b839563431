"""The settings together with the contents of the files that they name."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.ions import Ion, parse_ion
from tofstream.analysis.vocabulary.isotopes import IonTable, tie_isotopes
from tofstream.analysis.vocabulary.peak_shape import PeakShape
from tofstream.analysis.vocabulary.records import Axis, Extra, Floats, Layout
from tofstream.analysis.vocabulary.settings import AnalysisSettings
from tofstream.kernels.jit import Indices, Mask

from .fragmentation import FragmentationTable
from .library import library_mz
from .reagents import PRIMARY_IONS, always_fitted

_SMALLEST_CALIBRANT_SPREAD = 1.1  # the highest m/z over the lowest


def spans_a_range(calibrant_mz: Floats) -> bool:
    """Whether there are two or more calibrants, far enough apart to fix a mass axis."""
    return calibrant_mz.size >= 2 and bool(calibrant_mz.max() > _SMALLEST_CALIBRANT_SPREAD * calibrant_mz.min())


def elements_of(ion: Ion) -> Counter[str]:
    """The count of each element's atoms, whatever their isotopes."""
    counts: Counter[str] = Counter()
    for (element, _), count in ion.atoms:
        counts[element] += count
    return counts


@dataclass(frozen=True, eq=False)
class Method:
    """All that an analysis is given before its first spectrum. `ions` are the listed ones."""

    settings: AnalysisSettings
    ions: tuple[Ion, ...]
    calibrants: tuple[Ion, ...]
    pinned_shape: PeakShape | None = None
    fragmentation: FragmentationTable | None = None

    @cached_property
    def fitted(self) -> tuple[Ion, ...]:
        """The listed ions, then the calibrants and reagent ions that are not among them."""
        unique: dict[object, Ion] = {}
        for ion in (*self.ions, *self.calibrants, *always_fitted(self.settings)):
            unique.setdefault(ion.identity, ion)
        return tuple(unique.values())

    @cached_property
    def table(self) -> IonTable:
        """The m/z of the fitted ions, in their order, and of the isotope peaks that are tied to them."""
        return tie_isotopes(self.fitted)

    @cached_property
    def _places(self) -> dict[object, int]:
        return {ion.identity: index for index, ion in enumerate(self.fitted)}

    def index_of(self, formula: str) -> int | None:
        """An ion's place among the fitted ones, however the list spells it."""
        return self._places.get(parse_ion(formula, self.settings.ions.charge).identity)

    def places_of(self, formulas: Iterable[str]) -> Indices:
        """The places of those that are fitted, each once."""
        places = dict.fromkeys(map(self.index_of, formulas))
        return np.array([place for place in places if place is not None], np.int64)

    def for_listed_ions(self, by_label: Mapping[str, float]) -> Floats:
        """A value for each listed ion; NaN where there is none. Raises UserError for an ion that is not listed."""
        values = np.full(len(self.ions), np.nan)
        for label, value in by_label.items():
            index = self.listed_index(label)
            if not np.isnan(values[index]):
                raise UserError(f"{label!r} is given twice, in two spellings; keep one")
            values[index] = value
        return values

    def listed_index(self, label: str) -> int:
        """An ion's place on the list. Raises UserError for one that is not on it."""
        labels = [ion.label for ion in self.ions]
        index = labels.index(label) if label in labels else self.index_of(label)
        if index is None or index >= len(self.ions):
            raise UserError(f"{label!r} is not on the ion list; add it")
        return index

    def layout(
        self,
        species: tuple[str, ...],
        units: tuple[str, ...],
        extras: tuple[Extra, ...],
        axes: tuple[Axis, ...],
        rate_unit: str = "ions/s",
    ) -> Layout:
        """The Layout of this method's results, given what its quantifier reports."""
        return Layout(
            ions=tuple(ion.label for ion in self.ions),
            ion_mz=np.array([ion.mz for ion in self.ions]),
            ion_names=tuple(ion.name for ion in self.ions),
            rate_unit=rate_unit,
            calibrants=tuple(ion.label for ion in self.calibrants),
            calibrant_mz=np.array([ion.mz for ion in self.calibrants]),
            species=species,
            species_units=units,
            unit_masses=self.settings.ions.unit_masses,
            extras=extras,
            axes=axes,
        )

    @cached_property
    def calibrant_index(self) -> Indices:
        """Each calibrant's place among the fitted ions."""
        return np.array([self._places[ion.identity] for ion in self.calibrants])

    @cached_property
    def calibrant_polarities(self) -> frozenset[str]:
        """As spectra state them: "+", "-" or both."""
        return frozenset("+" if ion.charge > 0 else "-" for ion in self.calibrants)

    @cached_property
    def pins(self) -> Floats:
        """(pin, 2): the m/z of a calibrant, and the bin at which the station says it lies. Two rows, or none."""
        calibrant_mz = self.table.mz[self.calibrant_index]
        rows = []
        for pin in self.settings.calibration.pins:
            written_mz = parse_ion(pin.ion, self.settings.ions.charge).mz
            rows.append((calibrant_mz[np.abs(calibrant_mz - written_mz).argmin()], pin.bin))
        return np.array(rows, np.float64).reshape(-1, 2)

    @cached_property
    def surface_ions(self) -> list[Indices]:
        """For each of `peaks.surface_ions`, the places of its isotopologues among the fitted ions; maybe none."""
        fitted = [(elements_of(ion), ion.charge) for ion in self.fitted]
        named = [(elements_of(ion), ion.charge) for ion in map(parse_ion, self.settings.peaks.surface_ions)]
        return [np.flatnonzero([elements == wanted for elements in fitted]) for wanted in named]

    @cached_property
    def is_surface_ion(self) -> Mask:
        """For each fitted ion."""
        is_named = np.zeros(len(self.fitted), bool)
        for places in self.surface_ions:
            is_named[places] = True
        return is_named

    @cached_property
    def lone_ions(self) -> Indices:
        """The fitted ions whose nominal mass no compound shares, so that all the signal near them is theirs."""
        return self.places_of([PRIMARY_IONS["H3O+"][0]] if self.settings.species.quantifier == "ptr" else [])

    @cached_property
    def known_mz(self) -> Floats:
        """Every m/z at which a peak would be no surprise, in order."""
        table = self.table
        known = [table.mz, table.tied_mz[table.tied_ratio > 0.1]]
        if self.settings.ions.polarity == "+":
            known.append(library_mz(self.settings.calibration.library))
        return np.unique(np.round(np.concatenate(known), 6))
