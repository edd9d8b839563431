"""A bipolar single-particle instrument, whose calibration jumps from shot to shot."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import CalibrationHint, Floats, Spectrum

from .instrument import Moment, Truth
from .shapes import area_below

_COMMON = {"C+": 1, "Na+": 1, "C3+": 1, "K+": 1, "Fe+": 0.7, "CN-": 1, "Cl-": 1, "NO2-": 1, "NO3-": 1, "HSO4-": 1}
# Relative peak areas. Every class also has a little of the common ions.
CLASSES: dict[str, Mapping[str, float]] = {
    "sea salt": {"Na+": 30, "Na2Cl+": 12, "Mg+": 5, "Cl-": 18, "[37Cl]-": 6, "NaCl2-": 8},
    "biomass": {"K+": 35, "[41K]+": 2.5, "K2Cl+": 3, "CN-": 18, "CNO-": 10},
    "soot": {"C+": 15, "C2+": 8, "C3+": 20, "C4+": 9, "C5+": 8, "C2-": 12, "C3-": 8, "C4-": 9},
    "organic": {"C2H3+": 12, "C3H5+": 14, "C2H3O+": 18, "C5H7+": 6, "C7H5+": 3, "HSO4-": 22, "SO4-": 4},
    "metal": {"Fe+": 28, "VO+": 8, "[206Pb]+": 4, "[207Pb]+": 4, "[208Pb]+": 9, "NO2-": 14, "NO3-": 20},
}
IONS = tuple({ion: None for pattern in (_COMMON, *CLASSES.values()) for ion in pattern})
# p1 and p2 in bin = p1 * sqrt(m) + p2
_POSITIVE_AXIS = (1500.0, -300.0)
_NEGATIVE_AXIS = (1480.0, -260.0)
_BASELINE_PER_BIN = 0.3


@dataclass(frozen=True, eq=False)
class ParticleInstrument:
    """One spectrum for each particle. `shares` gives the weight of each of CLASSES at any second of the run."""

    shares: Callable[[float], Sequence[float]] = lambda seconds: (1.0,) * len(CLASSES)
    duration: float = 0.2  # seconds from one particle to the next
    bins: int = 25_000
    resolving_power: float = 1300.0
    offset_jitter_th: float = 0.04
    slope_jitter: float = 4e-4
    weak_share: float = 0.1  # of shots that barely hit
    ions: tuple[str, ...] = IONS

    def run(self, seed: int = 0, start_time: float = 0.0, name: str = "simulation") -> Iterator[tuple[Spectrum, Truth]]:
        """Spectra without end, as (polarity, bin).

        The truth's species are 1 for the particle's class, and the mean error of its coarse m/z in Th.
        """
        random = np.random.default_rng(seed)
        parsed = [parse_ion(label) for label in self.ions]
        mz = np.array([ion.mz for ion in parsed])
        negative = np.array([ion.charge < 0 for ion in parsed])
        for seq in count():
            kind, areas = self._particle(seq * self.duration, random)
            apparent = self._jittered(mz, negative, random)
            expected = [
                self._expected(apparent[~negative], areas[~negative], *_POSITIVE_AXIS),
                self._expected(apparent[negative], areas[negative], *_NEGATIVE_AXIS),
            ]
            spectrum = Spectrum(
                run=name,
                seq=seq,
                time=start_time + seq * self.duration,
                duration=self.duration,
                samples=random.poisson(expected).astype(np.float32),
                hint=CalibrationHint(0, _POSITIVE_AXIS),
                negative_hint=CalibrationHint(0, _NEGATIVE_AXIS),
            )
            species = dict.fromkeys(CLASSES, 0.0)
            species[kind] = 1.0
            species["coarse error"] = float(np.abs(apparent - mz)[areas > 0].mean())
            yield spectrum, Truth(Moment(areas, species=species), (*_POSITIVE_AXIS, 0.5))

    def _particle(self, seconds: float, random: np.random.Generator) -> tuple[str, Floats]:
        """Its class, and the ions in each of its peaks."""
        shares = np.array(self.shares(seconds))
        kind = list(CLASSES)[random.choice(len(CLASSES), p=shares / shares.sum())]
        strength = 300 * random.lognormal(0, 0.3)
        if random.random() < self.weak_share:
            strength *= 0.03
        areas = strength * np.array([_COMMON.get(ion, 0) + CLASSES[kind].get(ion, 0) for ion in self.ions])
        return kind, areas * random.lognormal(0, 0.25, areas.size)

    def _jittered(self, mz: Floats, negative: NDArray[np.bool_], random: np.random.Generator) -> Floats:
        """The apparent m/z in one shot. Each polarity has its own error."""
        positive_slope, negative_slope = random.normal(0, self.slope_jitter, 2)
        positive_offset, negative_offset = random.normal(0, self.offset_jitter_th, 2)
        slope = np.where(negative, negative_slope, positive_slope)
        offset = np.where(negative, negative_offset, positive_offset)
        apparent: Floats = mz * (1 + slope) + offset
        return apparent

    def _expected(self, mz: Floats, areas: Floats, p1: float, p2: float) -> Floats:
        flight = p1 * np.sqrt(mz)
        centre = flight + p2
        fwhm = flight / (2 * self.resolving_power)
        edges = np.round(centre).astype(np.int64)[:, None] + np.arange(-60, 61)
        offsets = (edges - 0.5 - centre[:, None]) / fwhm[:, None]
        shares = np.diff(area_below("gaussian", offsets), axis=1)
        counts = np.bincount(edges[:, :-1].ravel(), (areas[:, None] * shares).ravel(), self.bins)
        return counts[: self.bins].astype(np.float64) + _BASELINE_PER_BIN
