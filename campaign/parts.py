"""Cuts recorded files into parts that can be analysed apart, and leaves out what the archive holds already."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from tofstream.analysis.model.preview import PREVIEW_SECONDS, PREVIEW_SPECTRA
from tofstream.sources.files.recordings import Recording, in_series
from tofstream.station.settings import Settings
from tofstream.station.station import Station

from .coverage import Coverage, Span, uncovered

_ENOUGH_PARTS = 64
# A part is several times its overlap, and holds some seconds of work.
_OVERLAPS_IN_A_PART = 5
_FEWEST_BINS_IN_A_PART = 8e8
_BINS_FOR_A_SPECTRUM = 1e5  # a spectrum costs as much as this many bins more
_SPECTRA_FOR_A_LOCK = 500
_FEWEST_LEADING_SPECTRA = 30


@dataclass(frozen=True)
class Part:
    recordings: tuple[Recording, ...]  # with those of the lead-in
    span: Span
    lead_in_seconds: float
    covered: Coverage

    @property
    def spectra(self) -> float:
        """Roughly."""
        return sum(one.spectra * _share_within(one, self.span) for one in self.recordings)

    @property
    def work_bins(self) -> float:
        return (self.spectra + _SPECTRA_FOR_A_LOCK) * (self.recordings[0].bins + _BINS_FOR_A_SPECTRUM)


def _share_within(recording: Recording, span: Span) -> float:
    start = recording.start_time
    end = max(recording.end_time, start + 1e-3)
    return max(min(end, span[1]) - max(start, span[0]), 0.0) / (end - start)


def _is_covered(recording: Recording, span: Span, covered: Coverage) -> bool:
    start = max(span[0], recording.middles[0])
    end = min(span[1], math.nextafter(recording.middles[1], math.inf))
    return not uncovered((start, end), covered.get(recording.digest, ()))


def _lead_in_seconds(settings: Settings, series: Sequence[Recording], spacing_seconds: float) -> float:
    """Long enough for the drift to be known, and for the first interval to have its background."""
    state = settings.state
    species = settings.species
    seconds = _FEWEST_LEADING_SPECTRA * spacing_seconds + state.transition
    if state.trace or any(one.state for one in species.categories) or any(one.has_states for one in series):
        seconds += species.background_lifetime
    elif state.pattern:
        unit = spacing_seconds if state.pattern_unit == "spectra" else 1.0
        seconds += min(unit * sum(length for _, length in state.pattern), species.background_lifetime)
    if species.quantifier in ("aerosol", "ams"):
        # The aerosol's quality flags compare each interval with the one before.
        return max(seconds, species.interval)
    return seconds


def _cut(
    series: Sequence[Recording], settings: Settings, share: float, seconds: float | None
) -> Iterator[tuple[Span, float]]:
    """On the ends of intervals, so that none is shared. `share` is the series' share of the whole campaign."""
    start = series[0].start_time
    end = series[-1].end_time
    spectra = sum(one.spectra for one in series)
    spacing = (end - start) / spectra
    interval = settings.species.interval
    lead_in = _lead_in_seconds(settings, series, spacing)
    overlap_seconds = lead_in + min(PREVIEW_SECONDS, PREVIEW_SPECTRA * spacing)
    parts = min(
        (end - start) / (_OVERLAPS_IN_A_PART * overlap_seconds),
        spectra * (series[0].bins + _BINS_FOR_A_SPECTRUM) / _FEWEST_BINS_IN_A_PART,
        max(_ENOUGH_PARTS * share, (end - start) / settings.archive.rotate),
    )
    count = max(round((end - start) / seconds) if seconds else int(parts), 1)
    cuts = {round((start + (end - start) * k / count) / interval) * interval for k in range(1, count)}
    yield from ((span, lead_in) for span in pairwise([-math.inf, *sorted(cuts), math.inf]))


def plan_parts(
    recordings: Sequence[Recording],
    station: Station,
    as_live: bool,
    covered: Coverage,
    part_seconds: float | None = None,
) -> list[Part]:
    """The same parts for any number of workers, so that the numbers are the same too."""
    parts = []
    total = sum(one.spectra for one in recordings)
    all_series = [list(recordings)] if as_live else in_series(recordings)
    for series in all_series:
        # A class of particles keeps its number only within one analysis.
        if as_live or not series[0].bins or series[-1].end_time <= series[0].start_time:
            spans = [((-math.inf, math.inf), 0.0)]
        else:
            spans = list(_cut(series, station.settings, sum(one.spectra for one in series) / total, part_seconds))
        for span, lead_in in spans:
            if not all(_is_covered(one, span, covered) for one in series if _share_within(one, span)):
                needed = tuple(one for one in series if _share_within(one, (span[0] - lead_in, span[1] + 1.0)))
                parts.append(Part(needed, span, lead_in, {one.digest: covered.get(one.digest, []) for one in needed}))
    return parts
