"""How an aerosol instrument changes between sample and background: by what device, and how that is known."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from tofstream.analysis.calibration.peak_search import DEFAULT_NOISE_FACTOR
from tofstream.analysis.intake.valve.readings import Reading, Series, particles_and_air
from tofstream.analysis.intake.valve.search import find_cycle
from tofstream.analysis.intake.valve.timing import OPENS
from tofstream.analysis.vocabulary.records import Floats, State
from tofstream.kernels.jit import Mask

from .mass_series import MassSeries

_FEWEST_SPECTRA = 2
_CHOPPED_AIR = 0.5  # the air beam's lower level over its upper one
_NO_SIGNAL = 1e-4  # of the usual; a clean vacuum gives more
_FEWEST_SWITCHES = 3
_SWITCHES_NO_CHANCE = 5  # for short blocks
_SPECTRA_IN_A_LONG_BLOCK = 5
_STEP_SIGMAS = 6.0
_EXPLAINED_VARIANCE = 0.5
_ROUND_PERIOD = 0.003  # a period this close to whole seconds is taken to be whole


@dataclass(frozen=True)
class Alternation:
    """`state` holds the keys of `[state]`, and is empty where none is needed or none was found."""

    device: Literal["chopper", "filter"] | None = None
    known_by: Literal["labels", "trace", "signal"] | None = None
    state: dict[str, Any] = field(default_factory=dict)


def find_alternation(series: MassSeries) -> Alternation:
    """A chopper blocks the air beam, and a filter lets it pass."""
    if series.time.size < _FEWEST_SPECTRA:
        return Alternation()
    rates = series.counts / series.duration[:, None]
    particles, air = np.array([particles_and_air(row) for row in rates.astype(np.float32)]).T
    is_sample, is_background = series.state == State.SAMPLE, series.state == State.BACKGROUND
    if is_sample.any() and is_background.any():
        is_chopped = np.median(air[is_background]) < _CHOPPED_AIR * np.median(air[is_sample])
        return Alternation("chopper" if is_chopped else "filter", "labels")
    is_chopped = _is_chopped(air, rates.sum(axis=1))
    device: Literal["chopper", "filter"] = "chopper" if is_chopped else "filter"
    signal = air if is_chopped else particles
    cycle = _pattern(series, particles, air, is_chopped) or _pattern_of_blocks(series, signal)
    trace = _valve_trace(series, signal)
    if trace:
        return Alternation(device, "trace", trace | {key: cycle[key] for key in cycle.keys() & {"transition"}})
    if cycle:
        return Alternation(device, "signal", cycle)
    return Alternation("chopper" if is_chopped else None)


def _is_chopped(air: Floats, total: Floats) -> bool:
    """Behind a chopper the vacuum's own ions remain. With the high voltage off, or a shut inlet, it happens once."""
    air = air[total > _NO_SIGNAL * np.quantile(total, 0.9)]
    if not air.size:
        return False
    is_low = air < _CHOPPED_AIR * np.quantile(air, 0.9)
    return bool(np.count_nonzero(np.diff(is_low)) >= 2 and is_low.mean() > 0.15)


def two_levels(readings: Floats) -> tuple[float, float, Mask] | None:
    """The lower and the upper reading of a trace that switches between two, and where it is at the upper."""
    if not readings.size or not np.isfinite(readings).all():
        return None
    low, high = (float(level) for level in np.quantile(readings, [0.05, 0.95], method="nearest"))
    is_high = np.abs(readings - high) < 0.02 * (high - low)
    is_low = np.abs(readings - low) < 0.02 * (high - low)
    return (low, high, is_high) if (is_high | is_low).mean() > 0.85 else None


def _valve_trace(series: MassSeries, signal: Floats) -> dict[str, Any]:
    """The trace of two levels that the signal follows best. The higher signal is the sample."""
    best: dict[str, Any] = {}
    best_explained = _EXPLAINED_VARIANCE
    for name, readings in series.traces.items():
        levels = two_levels(readings)
        if levels is None or np.count_nonzero(np.diff(levels[2])) < _FEWEST_SWITCHES or not signal.std():
            continue
        low, high, is_high = levels
        correlation = float(np.corrcoef(is_high, signal)[0, 1])
        explained = correlation**2
        if explained > best_explained and explained * signal.size > _STEP_SIGMAS**2 * (1 - explained):
            sample, background = (high, low) if correlation > 0 else (low, high)
            best = {"trace": name, "sample_value": sample, "background_value": background}
            best_explained = explained
    return best


def _pattern(series: MassSeries, particles: Floats, air: Floats, is_chopped: bool) -> dict[str, Any]:
    """The cycle that the signal shows, on the UTC clock."""
    readings = [
        Reading(start, start + seconds, rate, beam, DEFAULT_NOISE_FACTOR / seconds, State.SAMPLE, State.SAMPLE)
        for start, seconds, rate, beam in zip(series.time, series.duration, particles, air, strict=True)
    ]
    found = find_cycle(Series(np.array(readings, np.float64), is_chopped))
    if found is None:
        return {}
    schedule, seen = found
    middle = float(np.median(series.time))
    switches = seen.timing.switches(schedule, middle, middle)
    k = int(np.flatnonzero(switches.direction == OPENS)[0])
    opens, closes, opens_again = switches.time[k : k + 3].tolist()
    period = opens_again - opens
    period = round(period) if abs(round(period) / period - 1) < _ROUND_PERIOD else round(period, 3)
    digits = 1 if period >= 10 else 3
    sample_seconds = round(closes - opens, digits)
    switching_seconds = round(seen.timing.switching_time, digits)
    lengths = [sample_seconds, round(period - sample_seconds, 3)]
    # The analysis divides Unix time by the sum of the lengths, so the offset must come from that very sum.
    offset = math.fmod(opens - switching_seconds / 2, sum(lengths))
    return {
        "pattern": [["sample", lengths[0]], ["background", lengths[1]]],
        "pattern_offset": round(offset, digits),
        "transition": switching_seconds,
    }


def _pattern_of_blocks(series: MassSeries, signal: Floats) -> dict[str, Any]:
    """For too few cycles, or too few spectra in each, to time the switches: whole spectra at two distinct levels."""
    is_high = signal > np.quantile(signal, [0.1, 0.7]).mean()
    starts = np.flatnonzero(np.diff(is_high)) + 1
    if starts.size < _FEWEST_SWITCHES:
        return {}
    high, low = np.median(signal[is_high]), np.median(signal[~is_high])
    off_level = np.abs(signal - np.where(is_high, high, low))
    if high - low < _STEP_SIGMAS * np.quantile(off_level, 0.68):
        return {}
    spectra = np.diff(starts)
    is_sample = is_high[starts[:-1]]
    counts = [int(np.median(spectra[which])) for which in (is_sample, ~is_sample)]
    # A spectrum that holds a switch may fall on either side.
    leeway = int(min(counts) >= _SPECTRA_IN_A_LONG_BLOCK)
    if np.abs(spectra - np.where(is_sample, *counts)).max() > leeway or (
        not leeway and starts.size < _SWITCHES_NO_CHANCE
    ):
        return {}
    opens = starts[is_high[starts]][0]
    spacing = float(series.duration[0])
    is_gapless = np.abs(series.time - series.time[0] - spacing * np.arange(series.time.size)).max() < 0.01 * spacing
    unit, first = (spacing, series.time[opens]) if is_gapless else (1, series.seq[opens])
    lengths = [round(count * unit, 6) for count in counts]
    is_mixed = off_level > 0.1 * (high - low)
    # One mixed spectrum on either side of each switch is left out.
    margin = int(leeway and (is_mixed[starts].any() or is_mixed[starts - 1].any()))
    return {
        "pattern": [["sample", lengths[0]], ["background", lengths[1]]],
        **({} if is_gapless else {"pattern_unit": "spectra"}),
        "pattern_offset": round(math.fmod(first - margin * unit, sum(lengths)), 6),
        "transition": round(2 * margin * spacing, 6),
    }
