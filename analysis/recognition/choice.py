"""From spectra to a profile, its calibrants and its valve, with the reasons and the doubts."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tofstream.analysis.calibration.lock import find_lock
from tofstream.analysis.method.method import Method, spans_a_range
from tofstream.analysis.species.gas.drift_tube import read_tube
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import Floats, Spectrum
from tofstream.analysis.vocabulary.settings import DigitizerSettings, PtrSettings

from .alternation import Alternation, find_alternation
from .axis_contest import FoundAxis, entrants_of, find_axes, plainest, rival_of
from .ion_source import doubts_about, is_plasma, primary_ion, rank_profiles
from .mass_series import MassSeries, mass_series
from .named_peaks import NamedPeaks, mz_of_labels
from .spectrum_sum import SpectrumSum

_FEWEST_CALIBRANTS = 3
_MOST_CALIBRANTS = 40
_SURE_CALIBRANTS = 4


@dataclass(frozen=True, eq=False)
class Measured:
    """What the choice rests on."""

    axis: FoundAxis
    series: MassSeries
    alternation: Alternation


@dataclass(frozen=True, eq=False)
class Choice:
    """It is clear if it has no doubts. `sections` are the station's changes to the profile."""

    profile: str
    reason: str
    doubts: tuple[str, ...] = ()
    sections: dict[str, dict[str, Any]] = field(default_factory=dict)
    measured: Measured | None = None  # None for single particles, which share no axis

    def __str__(self) -> str:
        return f"{self.profile}, {'a DOUBTFUL' if self.doubts else 'a clear'} choice: {self.reason}"


PARTICLES = Choice("spams", "each spectrum is one particle's, in both polarities")
NOTHING_FITS = Choice(
    "generic",
    "the spectra match no calibrants that we know",
    ("if they calibrate all the same, that may be chance; check the spectrum on the page of `tofstream inspect`",),
)


def choose(
    summed: SpectrumSum,
    spectra: Callable[[], Iterable[Spectrum]],
    methods: Mapping[str, Method],
    digitizer: DigitizerSettings,
    wanted: str | None = None,
) -> Choice | None:
    """None if the spectra lock on nothing that we know.

    `spectra` gives them again from the sum's first, and `methods` are the profiles'. A `wanted` profile wins anyhow.
    """
    axes = find_axes(summed, entrants_of(methods))
    if not axes:
        return None
    axis = axes[0]
    named = axis.named
    series = mass_series(spectra(), summed, named.law, digitizer)
    measured = Measured(axis, series, find_alternation(series))
    ranked = rank_profiles(named, methods, measured.alternation, series.ptof_spectra > 0, _has_drift_tube(summed.first))
    if ranked:
        profile, reason, doubts = ranked[0].profile, ranked[0].reason, doubts_about(ranked)
    elif is_plasma(named):
        profile, reason, doubts = "generic", "the strongest ions are those of an argon plasma", []
    else:
        axis = plainest(axes)
        measured = replace(measured, axis=axis)
        found = ", ".join(axis.named.present(axis.entrant.calibrants))
        profile, reason = "generic", f"the mass axis is fixed by {found}"
        doubts = ["no other profile suits these spectra, so only ion rates are given, and the ion list is yours to add"]
    if wanted is not None:
        doubts = [] if wanted in (profile, "generic") else [f"the spectra look like {profile}: {reason}"]
        profile, reason = wanted, "you named it"
    sections = _sections(profile, methods[profile], measured)
    return Choice(profile, reason, (*_doubts_about_axis(axes), *doubts), sections, measured)


def _has_drift_tube(spectrum: Spectrum) -> bool:
    return not read_tube(PtrSettings(), spectrum.aux).missing or spectrum.primary_ions is not None


def _doubts_about_axis(axes: list[FoundAxis]) -> list[str]:
    best = axes[0]
    rival = rival_of(axes)
    if rival is not None:
        return [f"the calibrants of {rival.entrant.name} fit nearly as well, on another mass axis"]
    count = best.named.lock.calibrants.mz.size
    if count < _SURE_CALIBRANTS and not best.agrees_with_hint:
        return [f"the mass axis rests on only {count} peaks, and no stored calibration confirms it"]
    return []


def _sections(profile: str, method: Method, measured: Measured) -> dict[str, dict[str, Any]]:
    axis = measured.axis
    sections: dict[str, dict[str, Any]] = {}
    own = [ion.label for ion in method.calibrants]
    known_mz = method.known_mz
    library = {}
    if profile == "generic" and axis.entrant.name != "generic":
        # The profile's elements and air are not what this instrument shows.
        listed = axis.named.present(axis.entrant.ions)
        sections["ions"] = {"list": listed, "polarity": listed[0][-1], "unit_masses": _highest_mz(axis.named)}
        own = list(axis.entrant.calibrants)
        library = {"library": axis.entrant.library}
        known_mz = axis.entrant.known_mz
    is_aerosol = method.settings.species.quantifier in ("aerosol", "ams")
    sections["calibration"] = _own_calibrants(own, axis) if is_aerosol else _calibration(own, known_mz, axis) | library
    if is_aerosol and measured.alternation.state:
        sections["state"] = measured.alternation.state
    if profile == "ptr" and (reagent := primary_ion(axis.named)) != "H3O+":
        sections["ptr"] = {"reagent": reagent}
    return sections


def _highest_mz(named: NamedPeaks) -> int:
    return int(np.clip(named.law.mz(named.summed.ranges[-1, 1:])[0], 1, 5000))


def _seen(labels: list[str], named: NamedPeaks) -> list[str]:
    found = set(named.present(labels))
    return [label for label in labels if label in found or named.stands_out(label)]


def _own_calibrants(own: list[str], axis: FoundAxis) -> dict[str, Any]:
    """Fragments lie at every mass, where other sources' ions seem to be too. The air locks a short sum by itself."""
    there = _seen(own, axis.named)
    return {"ions": there if len(there) >= _SURE_CALIBRANTS else own}


def _calibration(own: list[str], known_mz: Floats, axis: FoundAxis) -> dict[str, Any]:
    """The calibrants that are there, if they lock by themselves; else with help, and in the end by two pins."""
    named = axis.named
    summed = named.summed
    there = _seen(own, named)
    identities = {parse_ion(label).identity for label in own}
    charge = parse_ion(own[0]).charge
    helpers = [
        label
        for label in named.present(axis.entrant.calibrants)
        if parse_ion(label).identity not in identities and parse_ion(label).charge * charge > 0
    ]
    for labels in (there, own, (there + helpers)[:_MOST_CALIBRANTS]):
        mz = mz_of_labels(labels)
        if mz.size < _FEWEST_CALIBRANTS or not spans_a_range(mz):
            continue
        lock = find_lock(summed.peaks, mz, known_mz, summed.ranges, summed.first.hint, "auto")
        if lock is not None and named.has_the_axis_of(lock):
            return {"ions": labels}
    pinnable = sorted(named.present(own) + helpers, key=lambda label: parse_ion(label).mz)
    if not spans_a_range(mz_of_labels(pinnable)):
        return {"ions": own}
    ends = [pinnable[0], pinnable[-1]]
    bins = summed.peaks.bin[named.peaks_of(ends)].tolist()
    return {"ions": pinnable, "pins": [{"bin": round(at, 1), "ion": ion} for at, ion in zip(bins, ends, strict=True)]}
