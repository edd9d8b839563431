"""A mixture and an instrument with named flaws, drawn from a seed."""

import zlib
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from . import flaws, mixtures
from .flawed_instrument import FlawedInstrument
from .mixtures import Mixture

# Longer than the preview of `process`, so that the model has never seen the plume.
_QUIET_SECONDS_BEFORE_PLUME = 300.0
_LAST_CALIBRANT_SHARE = 0.65  # of the highest m/z, under a bent axis

_LIST_FLAWS: dict[str, Callable[[Mixture, Generator], Mixture]] = {
    "unlisted-third": mixtures.with_a_third_unlisted,
    "unlisted-close": mixtures.with_close_unlisted,
    "doubly-charged": mixtures.with_doubly_charged,
    "absent-ions": mixtures.with_absent_ions,
    "plume": lambda mixture, random: mixtures.with_plume(mixture, random, _QUIET_SECONDS_BEFORE_PLUME),
}
# Each name is a field of FlawedInstrument.
_INSTRUMENT_FLAWS: dict[str, Callable[[Generator], Any]] = {
    "bent-axis": flaws.BentAxis.draw,
    "axis-jump": flaws.AxisJump.draw,
    "threshold": flaws.Threshold.draw,
    "compression": flaws.Compression.draw,
    "ringing": flaws.Ringing.draw,
    "shape-with-intensity": flaws.ShapeWithIntensity.draw,
    "shape-with-mass": flaws.ShapeWithMass.draw,
    "odd-ions": flaws.OddIons.draw,
    "width-drift": flaws.WidthDrift.draw,
    "isotope-ratios": flaws.IsotopeRatios.draw,
    "wavy-baseline": flaws.WavyBaseline.draw,
    "stepped-baseline": flaws.SteppedBaseline.draw,
    "spikes": flaws.Spikes.draw,
}
FLAWS = (*_LIST_FLAWS, *_INSTRUMENT_FLAWS)


@dataclass(frozen=True, eq=False)
class Scene:
    """The instrument's ions are the mixture's, in the same order."""

    mixture: Mixture
    instrument: FlawedInstrument
    quiet_seconds: float  # that pass before a plume can begin; 0 without one


def _stream(seed: int, name: str) -> Generator:
    """Each flaw has its own, so that a seed gives the same mixture and the same flaw whatever else is on."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def draw_scene(names: Collection[str], seed: int, iodide: bool = False) -> Scene:
    """With those of FLAWS that are named, under a drift of 30 ppm either way.

    The ions are 240 cations in spectra of 10 s, or with `iodide` 900 anions in spectra of 20 s.
    """
    unknown = sorted(set(names) - set(FLAWS))
    if unknown:
        raise ValueError(f"there is no flaw {unknown[0]!r}; choose among {', '.join(FLAWS)}")
    if iodide and {"unlisted-close", "doubly-charged", "plume"}.intersection(names):
        raise ValueError("unlisted-close, doubly-charged and plume add cations, so they do not go with iodide")

    if iodide:
        mixture = mixtures.iodide_mixture(_stream(seed, "mixture"))
    else:
        mixture = mixtures.protonated_mixture(_stream(seed, "mixture"))
    for name, change in _LIST_FLAWS.items():
        if name in names:
            mixture = change(mixture, _stream(seed, name))
    if "bent-axis" in names:
        last_mz = _LAST_CALIBRANT_SHARE * mixture.highest_mz
        mixture = replace(mixture, calibrants=mixture.calibrants_below(last_mz))

    drawn = {
        name.replace("-", "_"): draw(_stream(seed, name)) for name, draw in _INSTRUMENT_FLAWS.items() if name in names
    }
    instrument = replace(_sound_instrument(mixture, iodide), **drawn)
    return Scene(mixture, instrument, _QUIET_SECONDS_BEFORE_PLUME if mixture.plume else 0.0)


def _sound_instrument(mixture: Mixture, iodide: bool) -> FlawedInstrument:
    bins = 300_000 if iodide else 90_000
    return FlawedInstrument(
        ions=tuple(mixture.rates),
        contents=mixture,
        bins=bins,
        calibration=(bins / (1.05 * mixture.highest_mz) ** 0.5, -300.0, 0.5),
        resolving_power=lambda mz: np.full_like(mz, mixture.resolving_power),
        duration=20.0 if iodide else 10.0,
        bin_width=2.5e-10,
        baseline_per_bin_second=0.002 if iodide else 0.3,
        drift_ppm=lambda seconds: float(30 * np.sin(seconds / 100)),
        polarity="-" if iodide else "+",
    )
