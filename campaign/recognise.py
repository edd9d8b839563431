"""A station for files that come with no profile."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from tofstream.analysis.method.method import Method
from tofstream.analysis.profiles import PROFILES
from tofstream.analysis.recognition.choice import NOTHING_FITS, PARTICLES, Choice, choose
from tofstream.analysis.recognition.spectrum_sum import SUM_SECONDS, sum_spectra
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sources.files.recordings import Recording, in_series, survey
from tofstream.station.found_settings import found_station_text, what_is_missing
from tofstream.station.settings import Settings
from tofstream.station.station import Station, make_station, read_sections, with_tof

from .inputs import Inputs, survey_inputs
from .sums import spectra_from

Tell = Callable[[str], object]

PIN_ADVICE = (
    "`tofstream inspect FILE` draws the spectrum; if it shows peaks that you know, name them as calibration.ions in a"
    " station file, or two of them with their bins as calibration.pins"
)
_MOST_SERIES_COMPARED = 4


class Recognised(NamedTuple):
    station: Station
    choice: Choice | None = None  # None if a profile was given, or if no file can be read
    inputs: Inputs | None = None  # None if a profile was given


def look_at_files(
    paths: Sequence[Path],
    config: Path | None = None,
    profile: str | None = None,
    tof: int | None = None,
    tell: Tell = lambda line: None,
) -> Recognised:
    """The station that `config` and `profile` describe. If neither names a profile, the spectra choose one.

    `tell` is given the choice and each doubt, a line at a time. Where nothing locks, the profile is `generic`.
    """
    given = with_tof(read_sections(config) if config else {}, tof)
    make = partial(make_station, origin=str(config or "settings"), folder=config.parent if config else Path())
    if profile is not None or "profile" in given.get("instrument", {}):
        return Recognised(make(given, profile))
    # Only these two decide what is read; the others may not suit `generic`.
    settings = make({name: given[name] for name in given.keys() & {"source", "digitizer"}}, "generic").settings
    inputs = survey_inputs(paths, settings.reading)
    if not inputs.recordings:
        return Recognised(make(given, "generic"), None, inputs)
    choice = choose_for(inputs.recordings, settings, None, tell) or NOTHING_FITS
    _announce(choice, tell)
    # The user's own section replaces ours whole: half of each could contradict the other.
    return Recognised(make(choice.sections | given, choice.profile), choice, inputs)


def station_text_for_files(paths: Sequence[Path], profile: str | None, tof: int | None, tell: Tell) -> str:
    """What `init --from` prints. Raises UserError if nothing locks."""
    settings = make_station(with_tof({}, tof), "generic").settings
    _, recordings, _, problems = survey_inputs(paths, settings.reading)
    if not recordings:
        raise UserError("; ".join(dict.fromkeys(problems)))
    for problem in dict.fromkeys(problems):
        tell(f"Left out: {problem}")
    choice = choose_for(recordings, settings, profile, tell)
    if choice is None:
        raise UserError(
            f"the spectra match no calibrants that we know, so there is no station file to print. {PIN_ADVICE};"
            " `tofstream init --profile generic` prints one to start from"
        )
    _announce(choice, tell)
    for line in what_is_missing(choice):
        tell(f"Only you can know: {line}")
    notes: list[str] = []
    reading = make_station(with_tof({}, tof), choice.profile).settings.reading
    survey([recordings[0].path], notes, [], reading)
    for note in notes:
        tell(f"Note: {note}")
    return found_station_text(choice, tof)


def choose_for(recordings: Sequence[Recording], settings: Settings, wanted: str | None, tell: Tell) -> Choice | None:
    """From the earliest spectra that lock. Raises UserError if later files are plainly another instrument's."""
    chosen: list[tuple[Recording, Choice]] = []
    for series in _to_compare(recordings):
        tell(f"Looking at {series[0].path}")
        choice = _choose_for_series(series, settings, wanted)
        if choice is not None:
            chosen.append((series[0], choice))
    if not chosen:
        return None
    first, choice = chosen[0]
    for recording, other in chosen[1:]:
        if other.profile == choice.profile:
            continue
        words = f"{first.path} looks like {choice.profile}, but {recording.path} like {other.profile}"
        if {choice.profile, other.profile} != {"acsm", "ams"} or not (choice.doubts or other.doubts):
            raise UserError(f"{words}; take each instrument's files by themselves, or give --profile")
        tell(f"Doubt: {words}")
    same_kind = (other for _, other in chosen if other.profile != choice.profile and not other.doubts)
    return next(same_kind, choice)


def _to_compare(recordings: Sequence[Recording]) -> list[list[Recording]]:
    """The first series of each length of spectrum, and the last of all."""
    every = in_series(recordings)
    firsts = list({series[0].bins: series for series in reversed(every)}.values())
    firsts.sort(key=every.index)
    return (firsts if every[-1] in firsts else [*firsts, every[-1]])[:_MOST_SERIES_COMPARED]


def _choose_for_series(series: list[Recording], settings: Settings, wanted: str | None) -> Choice | None:
    are_particles = not series[0].bins
    if wanted is not None and are_particles != (wanted == PARTICLES.profile):
        kind = "single particles" if are_particles else "no single particles"
        raise UserError(f"{series[0].path}: holds {kind}, so the profile cannot be {wanted}; leave out --profile")
    if are_particles:
        return PARTICLES
    # An instrument may still be starting up as a recording begins.
    half_seconds = (series[-1].end_time - series[0].start_time) / 2
    for start_time in [-math.inf, *[series[0].start_time + half_seconds] * (half_seconds > SUM_SECONDS / 2)]:
        spectra = partial(spectra_from, series, start_time)
        summed = sum_spectra(spectra(), settings.digitizer)
        choice = summed and choose(summed, spectra, _profile_methods(), settings.digitizer, wanted)
        if choice:
            return choice
    return None


@cache
def _profile_methods() -> dict[str, Method]:
    return {name: make_station({}, name).method for name in PROFILES if name != PARTICLES.profile}


def _announce(choice: Choice, tell: Tell) -> None:
    tell(f"Profile: {choice}")
    for doubt in choice.doubts:
        tell(f"Doubt: {doubt}")
