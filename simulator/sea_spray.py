"""Sea spray in a laser instrument with the flaws of a real one: a baseline, clipping, wide peaks and a jumping axis."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import CalibrationHint, Floats, Spectrum

from .shapes import REACH_FWHM, area_below

CHLORINE_RATIO = 0.2424 / 0.7576  # 37Cl over 35Cl
# The usual height of each ion, and the share of the particles that hold it.
SEA_SPRAY: Mapping[str, tuple[float, float]] = {
    **{"Na+": (7000, 1.0), "Mg+": (500, 0.8), "K+": (900, 0.9), "Ca+": (250, 0.6), "Na2+": (250, 0.7)},
    **{"Na2O+": (120, 0.5), "Na2Cl+": (900, 0.8), "K2Cl+": (50, 0.4), "C2H3+": (60, 0.3), "C3H3+": (60, 0.3)},
    **{"O-": (300, 0.8), "HO-": (200, 0.7), "CN-": (300, 0.7), "Cl-": (3500, 1.0), "CNO-": (200, 0.6)},
    **{"NO2-": (150, 0.4), "NaCl-": (300, 0.7), "NO3-": (150, 0.4), "NaCl2-": (600, 0.8), "MgCl3-": (90, 0.5)},
}
# Each heavy form's parent, and their ratio in nature.
_ISOTOPES = {
    "[25Mg]+": ("Mg+", 0.1266),
    "[26Mg]+": ("Mg+", 0.1394),
    "[41K]+": ("K+", 0.0722),
    "Na2[37Cl]+": ("Na2Cl+", CHLORINE_RATIO),
    "K2[37Cl]+": ("K2Cl+", CHLORINE_RATIO),
    "[37Cl]-": ("Cl-", CHLORINE_RATIO),
    "Na[37Cl]-": ("NaCl-", CHLORINE_RATIO),
    "NaCl[37Cl]-": ("NaCl2-", 2 * CHLORINE_RATIO),
    "MgCl2[37Cl]-": ("MgCl3-", 3 * CHLORINE_RATIO),
}
_HIGHEST_MZ = 260.0
_ERROR_AT_MZ = 130.0


@dataclass(frozen=True, eq=False)
class Shot:
    """The truth of one particle, with a value for each of the instrument's `ions`."""

    area: Floats  # before clipping
    height: Floats  # above the baseline, before clipping
    coarse_mz: Floats
    is_clipped: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class SeaSprayInstrument:
    """One spectrum for each particle. Levels are in counts."""

    composition: Mapping[str, tuple[float, float]] = field(default_factory=lambda: SEA_SPRAY)
    duration: float = 0.2  # seconds from one particle to the next
    bins: int = 25_000
    even_axis: bool = False  # even in m/z, not in flight time
    shape: str = "tailed"
    resolving_power: tuple[float, float] = (250.0, 1000.0)  # the range of the particles', at m/z 50
    width_exponent: float = 1.0  # of m/z, in the FWHM
    baseline: float = 80.0
    baseline_swell: float = 0.0  # its rise towards the start of the spectrum
    noise: tuple[float, float] = (3.0, 4.0)
    noise_bins: int = 1  # over which it is correlated
    counts_per_ion: float = 1.0
    ceiling: float = 7500.0
    ceiling_ripple: float = 0.0
    axis_error: Literal["offset", "stretch", "both", "delay"] = "both"
    axis_error_th: float = 0.4  # the most, up to m/z 130
    peak_jitter_th: float = 0.003
    strays: int = 3  # peaks at any m/z, in each polarity

    @property
    def ions(self) -> tuple[str, ...]:
        return (*self.composition, *(ion for ion, (parent, _) in _ISOTOPES.items() if parent in self.composition))

    def run(self, seed: int = 0, start_time: float = 0.0, name: str = "simulation") -> Iterator[tuple[Spectrum, Shot]]:
        """Spectra without end, as (polarity, bin)."""
        random = np.random.default_rng(seed)
        parsed = [parse_ion(label) for label in self.ions]
        mz = np.array([ion.mz for ion in parsed])
        is_negative = np.array([ion.charge < 0 for ion in parsed], bool)
        if self.even_axis:
            parabola = (0.0, _HIGHEST_MZ / self.bins, 0.5)
        else:
            root_step = _HIGHEST_MZ**0.5 / self.bins
            parabola = (root_step**2, 2 * 0.2 * root_step, 0.2**2)
        edges_mz = np.polyval(parabola, np.arange(self.bins + 1) - 0.5)
        hint = CalibrationHint(5, parabola)
        for seq in count():
            shot = Shot(np.zeros(mz.size), self._heights(random), np.zeros(mz.size), np.zeros(mz.size, bool))
            power = random.uniform(*self.resolving_power)
            samples = np.array(
                [self._polarity(shot, mine, mz[mine], power, edges_mz, random) for mine in (~is_negative, is_negative)],
                np.float32,
            )
            time = start_time + seq * self.duration
            yield Spectrum(name, seq, time, self.duration, samples, hint=hint, negative_hint=hint), shot

    def _heights(self, random: np.random.Generator) -> Floats:
        strength = random.lognormal(0, 0.8)
        heights = {
            ion: strength * usual * random.lognormal(0, 0.6) * (random.random() < share)
            for ion, (usual, share) in self.composition.items()
        }
        heights |= {ion: ratio * heights[parent] for ion, (parent, ratio) in _ISOTOPES.items() if parent in heights}
        return np.array([heights[ion] for ion in self.ions])

    def _coarse(self, mz: Floats, random: np.random.Generator) -> Floats:
        at_zero, at_end = random.uniform(-self.axis_error_th, self.axis_error_th, 2)
        share = mz / _ERROR_AT_MZ
        error_th = {
            "offset": np.full(mz.size, at_end),
            "stretch": at_end * share,
            "both": at_zero + (at_end - at_zero) * share,
            "delay": at_end * np.sqrt(share),
        }[self.axis_error]
        coarse: Floats = mz + error_th + random.normal(0, self.peak_jitter_th, mz.size)
        return coarse

    def _polarity(
        self,
        shot: Shot,
        mine: NDArray[np.bool_],
        mz: Floats,
        power: float,
        edges_mz: Floats,
        random: np.random.Generator,
    ) -> Floats:
        """Its samples. Fills in the shot's truth, with the heights as they are sampled."""
        centres = self._coarse(np.append(mz, random.uniform(10, 150, self.strays)), random)
        heights = np.append(shot.height[mine], random.lognormal(np.log(100), 1.0, self.strays))
        fwhm_th = 50 / power * (centres / 50) ** self.width_exponent
        # Forms of one ion share their factor, so that their areas have nature's ratio.
        labels = [ion for ion, is_mine in zip(self.ions, mine, strict=True) if is_mine]
        parents = [labels.index(_ISOTOPES[ion][0]) if ion in _ISOTOPES else k for k, ion in enumerate(labels)]
        middles = np.searchsorted(edges_mz, centres)
        fwhm_bins = fwhm_th / (edges_mz[middles] - edges_mz[middles - 1])
        areas = 1.1 * heights * np.append(fwhm_bins[parents], fwhm_bins[mz.size :])
        expected = np.zeros(self.bins)
        tops = np.zeros(centres.size)
        for k in np.flatnonzero(areas):
            start, stop = np.searchsorted(edges_mz, centres[k] + REACH_FWHM * fwhm_th[k] * np.array([-1, 1]))
            peak = areas[k] * np.diff(area_below(self.shape, (edges_mz[start:stop] - centres[k]) / fwhm_th[k]))
            expected[start : start + peak.size] += peak
            tops[k] = peak.max(initial=0.0)
        signal = self.counts_per_ion * random.poisson(expected / self.counts_per_ion) + self._floor(random)
        is_clipped = signal >= self.ceiling
        signal[is_clipped] = self.ceiling + random.normal(0, self.ceiling_ripple, is_clipped.sum())
        shot.area[mine], shot.height[mine], shot.coarse_mz[mine] = areas[: mz.size], tops[: mz.size], centres[: mz.size]
        shot.is_clipped[mine] = [is_clipped[middle - 2 : middle + 1].any() for middle in middles[: mz.size]]
        samples: Floats = np.round(signal).astype(np.float64)
        return samples

    def _floor(self, random: np.random.Generator) -> Floats:
        white = random.normal(0, random.uniform(*self.noise), self.bins + self.noise_bins - 1)
        noise = np.convolve(white, np.full(self.noise_bins, self.noise_bins**-0.5), "valid")
        swell = self.baseline_swell * np.exp(-3 * np.arange(self.bins) / self.bins)
        floor: Floats = self.baseline * random.normal(1, 0.02) + swell + noise
        return floor
