"""Ions that form on the hot vaporiser. They start from another place, so their peaks are wider and shifted."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.isotopes import tie_isotopes
from tofstream.analysis.vocabulary.records import Floats, State

from .instrument import Instrument, Moment, draw_peaks


@dataclass(frozen=True)
class SurfaceIon:
    """The rate is in ions/s of the commonest isotope, during the sample."""

    formula: str
    rate: float
    width_ratio: float
    shift_ppm: float
    share_in_background: float = 0.0


@dataclass(frozen=True, eq=False)
class InstrumentWithSurfaceIons(Instrument):
    """They come on top of its contents, which may hold the same ions at their usual places."""

    surface_ions: tuple[SurfaceIon, ...] = ()

    def expected_spectrum(self, moment: Moment, p1: float) -> Floats:
        counts = super().expected_spectrum(moment, p1)
        _, p2, p3 = self.calibration
        for ion in self.surface_ions:
            table = tie_isotopes([parse_ion(ion.formula)])
            mz = np.append(table.mz, table.tied_mz)
            areas = ion.rate * self.duration * np.append(1.0, table.tied_ratio)
            if moment.state == State.BACKGROUND:
                areas *= ion.share_in_background
            flight = p1 * (mz * (1 + 1e-6 * ion.shift_ppm)) ** p3
            fwhm = ion.width_ratio * flight * p3 / self.resolving_power(mz)
            counts += draw_peaks(self.shape, flight + p2, fwhm, areas, self.bins)
        return counts
