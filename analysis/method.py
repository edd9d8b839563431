"""The settings together with the contents of the files that they name."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.jit import Indices
from .calibration.library import library_mz
from .ions import Ion, parse_ion
from .isotopes import IonTable, tie_isotopes
from .peaks.shape import PeakShape
from .records import Floats
from .settings import AnalysisSettings
from .species.fragmentation import FragmentationTable


@dataclass(frozen=True, eq=False)
class Method:
    settings: AnalysisSettings
    ions: tuple[Ion, ...]
    calibrants: tuple[Ion, ...]
    pinned_shape: PeakShape | None = None
    fragmentation: FragmentationTable | None = None

    @cached_property
    def fitted(self) -> tuple[Ion, ...]:
        """The listed ions, then the calibrants that are not among them."""
        listed = {ion.identity for ion in self.ions}
        return self.ions + tuple(ion for ion in self.calibrants if ion.identity not in listed)

    @cached_property
    def table(self) -> IonTable:
        return tie_isotopes(self.fitted)

    @cached_property
    def _places(self) -> dict[object, int]:
        return {ion.identity: index for index, ion in enumerate(self.fitted)}

    def index_of(self, formula: str) -> int | None:
        """An ion's place among the fitted ones, however the list spells it."""
        return self._places.get(parse_ion(formula).identity)

    @cached_property
    def calibrant_index(self) -> Indices:
        """Each calibrant's place among the fitted ions."""
        return np.array([self._places[ion.identity] for ion in self.calibrants])

    @cached_property
    def known_mz(self) -> Floats:
        """Every m/z at which a peak would be no surprise, in order."""
        table = self.table
        library = library_mz(self.settings.calibration.library if self.settings.ions.polarity == "+" else "none")
        return np.unique(np.round(np.concatenate([table.mz, table.tied_mz[table.tied_ratio > 0.1], library]), 6))
