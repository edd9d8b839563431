"""A tabulated peak shape: unit area, unit width at half height, and its apex at zero."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tofstream.kernels.shape import ShapeTables, areas_below, heights_in_reach, peak_columns

from .records import SHAPE_OFFSETS_FWHM, Floats

REACH_FWHM = float(SHAPE_OFFSETS_FWHM[-1])
_STEP_FWHM = float(SHAPE_OFFSETS_FWHM[1] - SHAPE_OFFSETS_FWHM[0])
_FINE_OFFSETS = np.linspace(-REACH_FWHM, REACH_FWHM, 4 * (SHAPE_OFFSETS_FWHM.size - 1) + 1)


@dataclass(frozen=True, eq=False)
class PeakShape:
    """The shape that all peaks share. Offsets from the apex are in FWHM."""

    density: Floats  # on SHAPE_OFFSETS_FWHM

    @classmethod
    def gaussian(cls) -> "PeakShape":
        """The shape to assume until one is learned."""
        return cls.normalised(SHAPE_OFFSETS_FWHM, np.exp(-4 * np.log(2) * SHAPE_OFFSETS_FWHM**2))

    @classmethod
    def normalised(cls, offsets: Floats, heights: Floats) -> "PeakShape":
        """The shape of a single peak that is given in any units."""
        apex, fwhm = apex_and_fwhm(offsets, heights)
        density = np.interp(apex + fwhm * SHAPE_OFFSETS_FWHM, offsets, np.maximum(heights, 0.0), left=0.0, right=0.0)
        return cls(density / (density.sum() * _STEP_FWHM))

    @cached_property
    def tables(self) -> ShapeTables:
        """The density and its running integral, as the kernels take them."""
        fine = np.interp(_FINE_OFFSETS, SHAPE_OFFSETS_FWHM, self.density)
        running = np.concatenate([[0.0], np.cumsum(fine[1:] + fine[:-1])])
        return ShapeTables(self.density, running / running[-1], REACH_FWHM)

    def area_below(self, offsets_fwhm: Floats) -> Floats:
        """The share of the area that lies before each offset."""
        return areas_below(self.tables, offsets_fwhm.ravel()).reshape(offsets_fwhm.shape)

    def height(self, offsets_fwhm: Floats) -> Floats:
        """The density at each offset, per FWHM."""
        return heights_in_reach(self.tables, offsets_fwhm.ravel()).reshape(offsets_fwhm.shape)

    def columns(self, edges: Floats, centre: float, fwhm: float) -> Floats:
        """As (3, cell): a peak's share in each cell, and its change with a shift and with the relative width.

        The arguments and the shift are in bins.
        """
        return peak_columns(self.tables, edges, centre, fwhm)

    @cached_property
    def area_beyond_reach(self) -> float:
        """What the table would miss if its wings went on like a Lorentzian's, which the baseline hides."""
        offsets = np.linspace(4.0, 8.0, 9)
        wings = [np.min(self.height(side * offsets) / (offsets**-2 - REACH_FWHM**-2)) for side in (-1, 1)]
        return float(2 * sum(wings) / REACH_FWHM)

    @cached_property
    def fit_window_fwhm(self) -> tuple[float, float]:
        """How far a fit looks before and after a peak: nearly all its area, but little of its unlisted neighbours."""
        low, high = np.interp([0.015, 0.985], self.tables.cumulative, _FINE_OFFSETS)
        return float(np.clip(-low, 1.4, 2.25)), float(np.clip(high, 1.4, 2.25))


def apex_and_fwhm(offsets: Floats, heights: Floats) -> tuple[float, float]:
    """In the offsets' unit. Raises ValueError unless the table rises above half its height and falls again."""
    top = int(heights.argmax())
    half = heights[top] / 2
    before = np.flatnonzero(heights[:top] < half)
    after = top + np.flatnonzero(heights[top:] < half)
    if half <= 0 or not before.size or not after.size:
        raise ValueError("not a single peak")
    rising = slice(before[-1], before[-1] + 2)
    falling = slice(after[0] - 1, after[0] + 1)
    left = float(np.interp(half, heights[rising], offsets[rising]))
    right = float(np.interp(-half, -heights[falling], offsets[falling]))
    # A smooth curve through the whole crown finds the apex with far less noise than the highest point does.
    across = np.linspace(-0.5, 1.5, 4001)
    profile = np.interp(left + (right - left) * across, offsets, heights, left=0.0, right=0.0)
    crown = profile > 0.4 * half
    curve = np.polyfit(across[crown], np.log(profile[crown]), 4, w=np.sqrt(profile[crown]))
    inner = across[(across > 0) & (across < 1)]
    fwhm = right - left
    apex = left + fwhm * float(inner[np.polyval(curve, inner).argmax()])
    return apex, fwhm
