"""Finds the alternation without a timing to start from."""

from dataclasses import replace

import numpy as np

from tofstream.analysis.vocabulary.records import Floats

from .edges import Sighting, fit_timing
from .readings import MOST_READINGS, Series
from .timing import CLOSES, OPENS, Schedule, Timing

_SLIPS_SEARCHED = 0.03
_MOST_DELAYS = 100
# In blocks. Together they span one, since a regular valve that is a block late is one with swapped states.
_EARLIEST_AFTER_MARK = -0.25
_LATEST_AFTER_MARK = 0.75
_FEWEST_CYCLES = 3
_FEWEST_READINGS_IN_A_CYCLE = 4
_PERIODS_TRIED = 3


def _without_plumes(series: Series) -> Floats:
    """The signal about its mean, cut off at the sample's usual level."""
    signal = np.minimum(series.signal, np.quantile(series.signal, 0.8))
    centred: Floats = signal - signal.mean()
    return centred


def find_timing(series: Series, schedule: Schedule, usual_slip: float) -> Sighting | None:
    """Tries every delay against the schedule, with either state as the sample, and for a cycle every likely slip."""
    block = schedule.block
    epoch = float(series.end[-1])
    span = epoch - series.start[0]
    slips = np.zeros(1)
    if schedule.period is None:
        delays = block * np.linspace(_EARLIEST_AFTER_MARK, _LATEST_AFTER_MARK, 20, endpoint=False)
    else:
        count = min(round(8 * schedule.period / block), _MOST_DELAYS)
        delays = schedule.period * np.linspace(-0.5, 0.5, count, endpoint=False)
        steps = min(int(_SLIPS_SEARCHED * span / (0.3 * block)), 4)
        slips = usual_slip + np.arange(-steps, steps + 1) * _SLIPS_SEARCHED / max(steps, 1)
    due = schedule.around(series.start[0] - 0.1 * span, epoch + 0.1 * span)
    signal = _without_plumes(series)
    scores = np.empty((slips.size, delays.size))
    for k, slip in enumerate(slips):
        scheduled = epoch + (series.middle - delays[:, None] - epoch) / (1 + slip)
        is_open = np.append(-due.direction[0], due.direction)[np.searchsorted(due.time, scheduled)]
        scores[k] = is_open @ signal / (is_open.std(axis=1) + 0.01)
    is_inverted = bool(-scores.min() > 1.05 * scores.max())
    if is_inverted:
        scores = -scores
    # Neighbouring delays give the same score where spectra are long. The smallest is the likeliest.
    is_best = scores >= scores.max() - 1e-9 * abs(scores.max())
    cost = np.abs(delays) + span * np.abs(slips - usual_slip)[:, None]
    slip_place, delay_place = np.unravel_index(np.argmin(np.where(is_best, cost, np.inf)), scores.shape)
    rough = Timing(epoch, float(delays[delay_place]), float(slips[slip_place]), is_inverted=is_inverted)
    return fit_timing(series, schedule, rough, usual_slip)


def find_cycle(series: Series) -> tuple[Schedule, Sighting] | None:
    """With nothing to go by: the strongest periods of the signal are tried as those of a valve."""
    spacing = series.usual_length
    series = series.since(series.end[-1] - 2 * MOST_READINGS * spacing)
    times = np.arange(series.middle[0], series.middle[-1], spacing)
    if times.size < _FEWEST_CYCLES * _FEWEST_READINGS_IN_A_CYCLE:
        return None
    signal = np.interp(times, series.middle, _without_plumes(series))
    padded = 8 * 2 ** int(np.ceil(np.log2(times.size)))
    waves = np.fft.rfft(signal - signal.mean(), padded)
    cycles_per_reading = np.fft.rfftfreq(padded)
    height = np.abs(waves)
    is_peak = (height > np.roll(height, 1)) & (height >= np.roll(height, -1))
    is_peak &= height > max(4 * series.noise * np.sqrt(times.size), 0.5 * height[1:].max())
    is_peak &= cycles_per_reading * times.size >= _FEWEST_CYCLES
    is_peak &= cycles_per_reading <= 1.02 / _FEWEST_READINGS_IN_A_CYCLE
    peaks = np.flatnonzero(is_peak)
    low, high = np.quantile(signal, [0.05, 0.95])
    open_share = float(np.clip(np.mean(signal > low + 0.4 * (high - low)), 0.1, 0.9))
    for peak in peaks[np.argsort(-height[peaks])][:_PERIODS_TRIED]:
        period = float(spacing / cycles_per_reading[peak])
        crest = float(times[0] - np.angle(waves[peak]) / (2 * np.pi) * period)
        half_open = open_share * period / 2
        schedule = Schedule((crest - half_open, crest + half_open), (OPENS, CLOSES), period)
        seen = fit_timing(series, schedule, Timing(float(series.end[-1])), None)
        if seen is not None and _is_square(seen):
            return _with_own_skew(schedule, seen)
    return None


def _is_square(seen: Sighting) -> bool:
    """Aerosol may come and go regularly too, but not in sudden steps that keep time."""
    block = seen.edges.block.min()
    keeps_time = seen.timing.delay_sigma < 0.05 * block
    is_sudden = seen.timing.switching_time < 0.45 * block
    return bool(seen.is_current and is_sudden and keeps_time and len(seen.edges) >= 2 * _FEWEST_CYCLES - 1)


def _with_own_skew(schedule: Schedule, seen: Sighting) -> tuple[Schedule, Sighting]:
    """The same switches, from a schedule whose blocks have the lengths that were found."""
    opens, closes = schedule.times
    shift = seen.timing.skew / (1 + seen.timing.slip)
    schedule = replace(schedule, times=(opens + shift, closes - shift))
    return schedule, replace(seen, timing=replace(seen.timing, skew=0.0))
